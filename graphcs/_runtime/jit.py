"""The decorators behind every compiled kernel.

A first run waits for the compiler, which is slowest on reference counts and on NumPy's
functions. So the kernels that most users meet are lean: plain loops over arrays that
their caller allocates.
"""

import contextlib
import hashlib
import threading
from collections.abc import Callable
from functools import cached_property, update_wrapper
from pathlib import Path
from types import FunctionType
from typing import Any

_LOCK = threading.RLock()
_COMMON = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class _Kernel:
    """A function that is compiled when it is first called.

    Waiting until then keeps Numba out of ``import graphcs``.
    """

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        self._function = function
        self._options: dict[str, Any] = _COMMON | options
        self._entry: Any = None

    def __call__(self, *args: Any) -> Any:
        entry = self._entry or self._make_entry()
        try:
            return entry(*args)
        except (MemoryError, SystemError):
            raise
        except Exception:  # kernels raise nothing else, so the cache is at fault
            with contextlib.suppress(Exception):
                entry.recompile()  # this empties it, for the next process to fill
            self._entry = self._compile()
        return self._entry(*args)

    def _make_entry(self) -> Any:
        with _LOCK:
            # There may be no source to read, or no folder to write to.
            with contextlib.suppress(OSError, RuntimeError):
                self._entry = self._entry or self._compile(self._digest(), cache=True)
            self._entry = self._entry or self._compile()
            return self._entry

    @cached_property
    def _as_callee(self) -> Any:
        """A version that only compiled code can call, which is cached within that."""
        return self._compile(no_cpython_wrapper=True)

    def _callees(self) -> dict[str, "_Kernel"]:
        scope, names = self._function.__globals__, self._function.__code__.co_names
        return {n: scope[n] for n in names if isinstance(scope.get(n), _Kernel)}

    def _compile(self, suffix: str = "", **options: Any) -> Any:
        """Give Numba a copy of the function that finds its callees in Numba's form."""
        import numba

        callees = {name: other._as_callee for name, other in self._callees().items()}
        scope = self._function.__globals__ | callees
        function = FunctionType(self._function.__code__, scope)
        function.__qualname__ += suffix
        return numba.njit(function, **self._options, **options)

    def _digest(self) -> str:
        """Name the cached files after all their sources: Numba overlooks callees'."""
        text = b"".join(Path(file).read_bytes() for file in sorted(self._sources()))
        return "_" + hashlib.sha256(text).hexdigest()[:16]

    def _sources(self) -> set[str]:
        """Name the files that the compiled code depends on."""
        below = (other._sources() for other in self._callees().values())
        return {__file__, self._function.__code__.co_filename}.union(*below)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile like ``njit(cache=True, nogil=True)``."""
    return _Kernel(function, _nrt=True)


def lean_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile like `kernel`, but sooner: it may neither make nor return an array."""
    return _Kernel(function, _nrt=False)


def simd_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile like `lean_kernel`, and let sums be reordered so that they vectorize."""
    return _Kernel(function, _nrt=False, fastmath={"reassoc", "contract", "nsz"})
