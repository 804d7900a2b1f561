"""What a new user waits for."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.speed.harness import Settings, race, report, require


def _run(arguments: list[str], **variables: str) -> bytes:
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, env=os.environ | variables)


def _run_cold(arguments: list[str]) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        return _run(arguments, NUMBA_CACHE_DIR=folder)


def first_run(settings: Settings) -> Iterator[dict[str, Any]]:
    """The demo and the README's first example, with kernels cached and without."""
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    example = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
    programs = {"demo": ["-m", "graphcs"], "example": ["-c", example]}
    if settings.tiny:
        programs = {"version": ["-m", "graphcs", "--version"]}
    for name, arguments in programs.items():
        _run(arguments)
        contenders = {
            f"{name}, later runs": partial(_run, arguments),
            f"{name}, first run": partial(_run_cold, arguments),
        }
        runs = race(contenders, settings.repeats, warm=False)
        require(len({run.result for run in runs.values()}) == 1, "the outputs differ")
        yield from report(runs, "lines", lambda output: output.count(b"\n"))
