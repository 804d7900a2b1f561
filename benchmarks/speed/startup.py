"""What a new user waits for."""

import os
import subprocess
import sys
import tempfile
from typing import Any

from benchmarks.speed.harness import Settings, race, report, require


def first_run(settings: Settings) -> list[dict[str, Any]]:
    """The demo with its kernels cached, and with an empty cache."""
    command = [sys.executable, "-m", "graphcs", *["--version"] * settings.tiny]

    def demo(**variables: str) -> bytes:
        return subprocess.check_output(command, env=os.environ | variables)

    def cold() -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            return demo(NUMBA_CACHE_DIR=folder)

    demo()
    runs = race({"later runs": demo, "first run": cold}, settings.repeats, False)
    require(len({run.result for run in runs.values()}) == 1, "the outputs differ")
    return report(runs, "lines", lambda output: output.count(b"\n"))
