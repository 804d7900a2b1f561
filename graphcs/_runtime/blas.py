"""Limits on the threads of the linear algebra libraries."""

import contextlib
import functools
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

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


def single_threaded_blas(enabled: bool = True) -> AbstractContextManager[None]:
    """Keep BLAS to one thread, for small matrices or beside threads of our own."""
    return _one_thread(_libraries() if enabled else [])


def blas_threads_for(n_nodes: int) -> AbstractContextManager[None]:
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
