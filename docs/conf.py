"""The manual as a site: ``sphinx-build -W -c docs . build/html``, from the root.

The pages are plain Markdown that also reads well in the repository, so what only a site
needs is added here: the tables of contents, the reference pages, and links to those.
"""

import importlib
import inspect
import pkgutil
import re
from pathlib import Path

from docutils import nodes
from sphinx import addnodes

import graphcs

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "docs" / "reference"

project, release = "graphcs", graphcs.__version__
author = copyright = "The graphcs developers"
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
root_doc = "README"
include_patterns = ["README.md", "docs/**", "notebooks/*"]
default_role = "py:obj"
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks are saved with their outputs
autodoc_typehints = "none"
autosummary_generate = False
numpydoc_show_class_members = False
smartquotes = False  # they would change the quotes of default="auto"
toc_object_entries_show_parents = "hide"
html_theme = "pydata_sphinx_theme"
html_title = f"graphcs {release}"
html_show_sourcelink = False
html_sidebars = {"README": []}
# Without a second sidebar, 88 columns of code fit on a laptop.
html_theme_options = {"secondary_sidebar_items": []}
html_extra_path = ["site/index.html"]
html_static_path = ["site/style.css"]
html_css_files = ["style.css"]

MODULES = {
    info.name: importlib.import_module(f"graphcs.{info.name}")
    for info in pkgutil.iter_modules(graphcs.__path__)
    if not info.name.startswith("_")
}
# The folders of the features export nothing themselves.
MODULES = {name: m for name, m in MODULES.items() if hasattr(m, "__all__")}
# Each public name has one page, under the shortest path that imports it.
PATHS = {
    name: f"graphcs.{name}" if name in graphcs.__all__ else f"graphcs.{short}.{name}"
    for short, module in MODULES.items()
    for name in module.__all__
} | {"load_recovery": "graphcs.load_recovery"}


def write_page(name, title, body):
    path, text = REFERENCE / f"{name}.rst", f"{title}\n{'=' * len(title)}\n\n{body}\n"
    if not path.exists() or path.read_text(encoding="utf-8") != text:
        path.write_text(text, encoding="utf-8")
    return path


def write_reference(app):
    """Write a page for each public module, and for each name in its ``__all__``."""
    REFERENCE.mkdir(exist_ok=True)
    stale = set(REFERENCE.iterdir())
    for short, module in MODULES.items():
        names = [*module.__all__, *["load_recovery"] * (short == "recovery")]
        table = "".join(f"   ~{PATHS[name]}\n" for name in names)
        pages = "".join(f"   {PATHS[name]}\n" for name in names)
        body = (
            f".. automodule:: graphcs.{short}\n\n.. currentmodule:: None\n\n"
            f".. autosummary::\n   :nosignatures:\n\n{table}\n"
            f".. toctree::\n   :hidden:\n\n{pages}"
        )
        stale.discard(write_page(short, f"graphcs.{short}", body))
        for name in names:
            if inspect.isclass(getattr(module, name, None)):
                body = f".. autoclass:: {PATHS[name]}\n   :members:\n"
                if name != "Measurements":  # which inherits only an array's methods
                    body += "   :inherited-members:"
            else:
                body = f".. autofunction:: {PATHS[name]}"
            stale.discard(write_page(PATHS[name], name, body))
    for path in stale:
        path.unlink()


def skip_foreign_members(app, what, name, member, skip, options):
    """Leave methods such as ``get_params`` to scikit-learn's manual."""
    function = getattr(member, "fget", member)
    is_ours = (getattr(function, "__module__", None) or "").startswith("graphcs")
    return None if is_ours else True


def add_contents(app, docname, source):
    """Append a hidden table of contents to each page that opens a section."""
    if docname == "README":
        entries = ["Guide <docs/README>", "Notebooks <notebooks/README>", "docs/api"]
    elif docname == "docs/README":
        linked = re.findall(r"\]\(([\w-]+)\.md", source[0])
        pages = sorted(page.stem for page in ROOT.glob("docs/*.md"))
        entries = [
            p for p in dict.fromkeys(linked + pages) if p not in ("README", "api")
        ]
    elif docname == "notebooks/README":
        entries = sorted(page.stem for page in ROOT.glob("notebooks/*.ipynb"))
    elif docname == "docs/api":
        entries = [f"reference/{short}" for short in MODULES]
    else:
        return
    source[0] += "\n```{toctree}\n:hidden:\n\n" + "\n".join(entries) + "\n```\n"


def link_public_names(app, doctree):
    """Link `OMPRecovery` or `metrics.rmse` in running text to its reference page."""
    for link in doctree.findall(addnodes.pending_xref):
        if link.get("refdomain") == "py":
            link["reftarget"] = PATHS.get(link["reftarget"], link["reftarget"])
    for literal in list(doctree.findall(nodes.literal)):
        *owners, name = literal.astext().partition("(")[0].split(".")
        is_ours = name in PATHS and set(owners) <= {"graphcs", *MODULES}
        is_link = isinstance(literal.parent, nodes.reference | addnodes.pending_xref)
        if is_ours and not is_link and isinstance(literal.parent, nodes.paragraph):
            link = addnodes.pending_xref(
                refdomain="py", reftype="obj", reftarget=PATHS[name]
            )
            literal.replace_self(link)
            link += literal


def setup(app):
    app.connect("builder-inited", write_reference)
    app.connect("autodoc-skip-member", skip_foreign_members)
    app.connect("source-read", add_contents)
    app.connect("doctree-read", link_public_names)
