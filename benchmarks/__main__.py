"""Run one benchmark: ``python -m benchmarks NAME [options]``.

A benchmark is a public module of this package with a ``main()`` that reads the command
line, or a public subpackage whose ``_main`` has one. Each takes ``--help``, and
``--tiny`` to check only that it runs.
"""

import argparse
import ast
import importlib
import sys
from pathlib import Path

FOLDER = Path(__file__).parent


def find_benchmarks() -> dict[str, Path]:
    """Map each benchmark's name to the file that holds its ``main``."""
    files = {file.stem: file for file in FOLDER.glob("[!_]*.py")}
    files |= {file.parent.name: file for file in FOLDER.glob("[!_]*/_main.py")}
    return dict(sorted(files.items()))


def summary(file: Path) -> str:
    """Read the first line of a docstring, without importing the module's peers."""
    docstring = ast.get_docstring(ast.parse(file.read_text(encoding="utf-8")))
    return (docstring or "").partition("\n")[0]


def main() -> None:
    files = find_benchmarks()
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="\n".join(f"{name:<11}{summary(files[name])}" for name in files),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", nargs="?", choices=files, metavar="NAME")
    parser.add_argument("options", nargs=argparse.REMAINDER, help="see NAME --help")
    arguments = parser.parse_args()
    if arguments.name is None:
        print(parser.description)
        return
    parts = files[arguments.name].relative_to(FOLDER.parent).with_suffix("").parts
    sys.argv = [f"{parser.prog} {arguments.name}", *arguments.options]
    importlib.import_module(".".join(parts)).main()


if __name__ == "__main__":
    main()
