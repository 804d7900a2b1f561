"""The decorators behind every compiled kernel, and the vector steps that they share.

A first run waits for the compiler, which is slowest on reference counts and on NumPy's
functions. So the kernels that most users meet are lean: plain loops over arrays that
their caller allocates. A count that starts as ``np.int64(0)``, and not as 0, keeps the
functions that it is passed to from being compiled once more for that constant.
"""

import contextlib
import hashlib
import threading
from collections.abc import Callable
from functools import cached_property, update_wrapper
from pathlib import Path
from types import FunctionType
from typing import Any

from graphcs._runtime.aliases import Array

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


@simd_kernel
def dot(a: Array, b: Array) -> float:
    """Return the inner product, in the arrays' own precision."""
    total = a.dtype.type(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@simd_kernel
def add_scaled(out: Array, weight: float, row: Array) -> None:
    """Add ``weight * row`` to `out`, in the precision of that."""
    cast = out.dtype.type
    for j in range(len(out)):
        out[j] += cast(weight) * cast(row[j])


@simd_kernel
def add_rows(out: Array, weights: Array, rows: Array, which: Array) -> None:
    """Add ``weights @ rows[which]`` to `out`.

    Four rows a pass overlap their waits for memory.
    """
    cast, n_odd = out.dtype.type, len(which) % 4
    for i in range(n_odd):
        add_scaled(out, weights[i], rows[which[i]])
    for i in range(n_odd, len(which), 4):
        a, b, c, d = which[i], which[i + 1], which[i + 2], which[i + 3]
        s, t = cast(weights[i]), cast(weights[i + 1])
        u, v = cast(weights[i + 2]), cast(weights[i + 3])
        for j in range(len(out)):
            pair = s * cast(rows[a, j]) + t * cast(rows[b, j])
            out[j] += pair + u * cast(rows[c, j]) + v * cast(rows[d, j])


@simd_kernel
def correlate(atoms: Array, vector: Array, out: Array) -> None:
    """Set `out` to ``atoms @ vector``, on the calling thread alone."""
    last, zero = len(atoms) - 1, atoms.dtype.type(0)
    for j in range(0, len(atoms), 4):  # four independent sums keep the adders busy
        k, m, n = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        a, b, c, d = atoms[j], atoms[k], atoms[m], atoms[n]
        s = t = u = v = zero
        for i in range(len(vector)):
            s += a[i] * vector[i]
            t += b[i] * vector[i]
            u += c[i] * vector[i]
            v += d[i] * vector[i]
        out[j], out[k], out[m], out[n] = s, t, u, v


@simd_kernel
def clear(out: Array) -> None:
    """Set `out` to zero; a slice assignment takes far longer to compile."""
    for j in range(len(out)):
        out[j] = 0


@simd_kernel
def copy(source: Array, out: Array) -> None:
    """Copy `source` to `out`, in the precision of that."""
    for j in range(len(source)):
        out[j] = source[j]
