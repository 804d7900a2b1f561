"""Timing contenders in turn, and weighing their memory."""

import ctypes
import gc
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Settings(NamedTuple):
    threads: int
    repeats: int
    tiny: bool

    def size(self, full: int) -> int:
        return max(20, full // 100) if self.tiny else full


class Run(NamedTuple):
    seconds: np.ndarray  # one for each round
    megabytes: float
    result: Any


def _resident(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(re.search(rf"{field}:\s+(\d+)", status)[1]) / 1024


def _weigh(work: Callable[[], Any]) -> tuple[Any, float]:
    """Return the result, and how far resident memory rose; NaN outside Linux."""
    gc.collect()
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = _resident("VmRSS")
    except OSError:
        return work(), np.nan
    return work(), _resident("VmHWM") - before


def race(
    contenders: dict[str, Callable[[], Any]], repeats: int, warm: bool = True
) -> dict[str, Run]:
    """Time each contender once a round, so that drift in the machine hits all alike.

    An untimed run first compiles kernels, and the first round also weighs memory.
    """
    seconds = {name: [] for name in contenders}
    first = {}
    for work in contenders.values() if warm else ():
        work()
    for _ in range(repeats):
        for name, work in contenders.items():

            def timed(name: str = name, work: Callable[[], Any] = work) -> Any:
                start = time.perf_counter()
                result = work()
                seconds[name].append(time.perf_counter() - start)
                return result

            time.sleep(0.3)  # the last contender's idle threads spin for a while
            if name in first:
                timed()
            else:
                first[name] = _weigh(timed)
    return {
        name: Run(np.array(seconds[name]), *first[name][::-1]) for name in contenders
    }


def report(
    runs: dict[str, Run], check: str, quality: Callable[[Any], Any]
) -> list[dict[str, Any]]:
    """Give a row for each contender, with its median ratio to the first one."""
    base = next(iter(runs.values())).seconds
    return [
        {
            "contender": name,
            "seconds": float(np.median(run.seconds)),
            "time ratio": float(np.median(run.seconds / base)),
            "peak MB": f"{run.megabytes:.0f}",
            check: quality(run.result),
        }
        for name, run in runs.items()
    ]


def require(condition: bool, message: str) -> None:
    """Stop a benchmark whose contenders did not do equally good work."""
    if not condition:
        raise SystemExit(f"Unequal answers: {message}")
