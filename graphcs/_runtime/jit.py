"""The decorator behind every compiled kernel."""

import functools
import threading
from collections.abc import Callable
from typing import Any

_LOCK = threading.RLock()


class _Kernel:
    """A function that becomes a Numba dispatcher when it is first called.

    Waiting until then keeps Numba out of ``import graphcs``.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._options = options
        self._dispatcher: Callable[..., Any] | None = None

    def _resolve(self) -> Callable[..., Any]:
        import numba

        with _LOCK:
            if self._dispatcher is None:
                # Compiled code can only call dispatchers, so swap its callees in.
                scope = self._function.__globals__
                for name in self._function.__code__.co_names:
                    if isinstance(scope.get(name), _Kernel):
                        scope[name] = scope[name]._resolve()
                jit = functools.partial(numba.njit, nogil=True, **self._options)
                try:
                    self._dispatcher = jit(cache=True)(self._function)
                except RuntimeError:  # no writable folder to cache in
                    self._dispatcher = jit(cache=False)(self._function)
            return self._dispatcher

    def __call__(self, *args: Any) -> Any:
        return (self._dispatcher or self._resolve())(*args)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile like ``njit(cache=True, nogil=True)``."""
    return _Kernel(function, {"error_model": "numpy"})


def simd_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile like `kernel`, and let sums be reordered so that they vectorize."""
    fastmath = {"reassoc", "contract", "nsz"}
    return _Kernel(function, {"error_model": "numpy", "fastmath": fastmath})
