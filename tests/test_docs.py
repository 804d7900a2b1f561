import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import graphcs

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def read(name):
    return PAGES[name].read_text(encoding="utf-8")


@pytest.mark.parametrize("name", [name for name in PAGES if "```python" in read(name)])
def test_code_blocks_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, scope = re.findall(r"```python\n(.*?)```", read(name), re.DOTALL), {}
    assert len(blocks) == read(name).count("```python")
    for block in blocks:
        exec(compile(block, name, "exec"), scope)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_files(name):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", read(name))
    assert [t for t in targets if not (PAGES[name].parent / t).exists()] == []


def test_every_public_name_has_an_example_and_is_listed():
    for info in pkgutil.iter_modules(graphcs.__path__):
        if not info.name.startswith("_"):
            module = importlib.import_module(f"graphcs.{info.name}")
            for name in getattr(module, "__all__", ()):
                assert ">>>" in getattr(module, name).__doc__
                assert f"`{name}`" in read("api.md")
