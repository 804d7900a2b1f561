"""Threads, their limits in the linear algebra libraries, progress bars and Ctrl-C."""

import contextlib
import functools
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from joblib import effective_n_jobs
from threadpoolctl import ThreadpoolController

from graphcs._runtime.aliases import Array

T = TypeVar("T")
Advance = Callable[[int], object]

# Slots of the array through which `run_watched` and its kernel talk.
STOP, DONE = 0, 1


def _ignore(_: int) -> None:
    """Stand in for a progress bar that is switched off."""


@contextlib.contextmanager
def progress(title: str, total: int | None, verbose: bool) -> Iterator[Advance]:
    """Yield a function that advances a progress bar, shown only if `verbose`."""
    if not verbose:
        yield _ignore
        return
    # Not tqdm.auto, which warns in a notebook that lacks ipywidgets.
    from tqdm import tqdm

    with tqdm(total=total, desc=title) as bar:
        yield bar.update


def slices(total: int, size: int) -> list[slice]:
    """Cut ``range(total)`` into slices of at most `size`, and at least one, item."""
    size = max(1, size)
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def map_threads(
    function: Callable[[Any], T], tasks: Sequence[Any], n_jobs: int | None
) -> list[T]:
    """Apply `function` to each task in order, on `n_jobs` threads."""
    if len(tasks) <= 1 or (n_threads := effective_n_jobs(n_jobs)) == 1:
        return [function(task) for task in tasks]
    # joblib's threads wait 10 ms at a time, which cost batched OMP a tenth of its time.
    # An error or Ctrl-C cancels the tasks that have not begun.
    with single_threaded_blas(), ThreadPoolExecutor(n_threads) as pool:
        return list(pool.map(function, tasks))


def run_watched(work: Callable[[Array], T], advance: Advance = _ignore) -> T:
    """Run one long native call so that Ctrl-C and the progress bar still work.

    Python handles signals only between native calls, so ``work(pulse)`` runs on
    another thread. It should count in ``pulse[DONE]``, and return early once
    ``pulse[STOP]`` is set.
    """
    pulse = np.zeros(2, np.int64)
    outcome: list[Any] = []

    def target() -> None:
        try:
            outcome.append(work(pulse))
        except BaseException as error:
            outcome.append(error)

    thread = threading.Thread(target=target, daemon=True)
    shown = 0
    try:
        thread.start()
        while thread.is_alive() or shown < pulse[DONE]:
            thread.join(0.2)
            done = int(pulse[DONE])
            advance(done - shown)
            shown = done
    finally:
        pulse[STOP] = 1
    if isinstance(outcome[0], BaseException):
        raise outcome[0]
    return outcome[0]


# On fewer nodes, the matrices of a prior are too small to gain from threads.
_THREADED_FROM = 1000

_lock = threading.Lock()
_users: Counter[Any] = Counter()
_usual_threads: dict[Any, int] = {}


@functools.cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextlib.contextmanager
def _one_thread(libraries: list[Any]) -> Iterator[None]:
    """Limit some libraries. That holds process-wide, so the last user lifts it."""
    with _lock:
        for library in libraries:
            if not _users[library]:
                _usual_threads[library] = library.num_threads
                library.set_num_threads(1)
            _users[library] += 1
    try:
        yield
    finally:
        with _lock:
            for library in libraries:
                _users[library] -= 1
                if not _users[library]:
                    library.set_num_threads(_usual_threads[library])


def single_threaded_blas(enabled: bool = True) -> Any:
    """Keep BLAS to one thread, for small matrices or beside threads of our own."""
    return _one_thread(_libraries() if enabled else [])


def blas_threads_for(n_nodes: int) -> Any:
    """Set the threads for work that alternates between products and factorizations.

    The wheels of NumPy and SciPy each bring a BLAS, whose idle threads spin on the
    cores that the other needs. With SciPy's kept to one, a fit is 2 to 3 times as fast.
    """
    if n_nodes < _THREADED_FROM:
        return single_threaded_blas()
    return _one_thread([lib for lib in _libraries() if _is_scipys(lib.filepath)])


def _is_scipys(file: str) -> bool:
    folder = Path(file).parent  # scipy.libs, or on macOS scipy/.dylibs
    return folder.name == "scipy.libs" or folder.parent.name == "scipy"
