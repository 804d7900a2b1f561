"""Limits on the threads of the linear algebra libraries."""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_blas_lock = threading.Lock()
_blas_users = 0
_blas_limit = contextlib.ExitStack()


@functools.cache
def _blas_controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def single_threaded_blas(enabled: bool = True) -> Iterator[None]:
    """Keep BLAS to one thread, for small matrices or beside threads of our own.

    The limit is process-wide, so users are counted and the last one lifts it.
    """
    global _blas_users
    if not enabled:
        yield
        return
    with _blas_lock:
        if _blas_users == 0:
            limit = _blas_controller().limit(limits=1, user_api="blas")
            _blas_limit.enter_context(limit)
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if _blas_users == 0:
                _blas_limit.close()
