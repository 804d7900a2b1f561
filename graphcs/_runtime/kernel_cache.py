"""Numba's cache of compiled kernels, made safe to lose. Imports Numba.

Numba's own raises on a damaged file, and has no public hook, hence the subclasses.
"""

import contextlib
import hashlib
import pickle
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from numba.core import caching, serialize


class _Checksummed(caching.CompileResultCacheImpl):
    """Stores a digest beside the machine code, which would crash if it were damaged."""

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        payload = serialize.dumps(super().reduce(compiled))
        return hashlib.sha256(payload).digest(), payload

    def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
        digest, payload = stored
        if hashlib.sha256(payload).digest() != digest:
            raise ValueError("The cached kernel is damaged.")
        return super().rebuild(context, pickle.loads(payload))


class _ForgivingCache(caching.FunctionCache):
    """Takes what it cannot read as missing, and drops what it cannot write."""

    _impl_class = _Checksummed

    def __init__(self, function: Callable[..., Any], sources: Iterable[str]) -> None:
        super().__init__(function)
        texts = (Path(source).read_bytes() for source in sorted(sources))
        self._sources_digest = hashlib.sha256(b"".join(texts)).digest()

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        # Numba watches the kernel's own file, and not those of the kernels it calls.
        return super()._index_key(signature, codegen), self._sources_digest

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling damaged bytes can raise anything
            with contextlib.suppress(OSError):
                self.flush()  # so that the next save starts a sound index
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):  # it reads the index, too
            super().save_overload(signature, compiled)


def cached(
    dispatcher: Any, function: Callable[..., Any], sources: Iterable[str]
) -> Any:
    """Give the `dispatcher` of a function a cache that holds until `sources` change."""
    # There may be no folder to write to, or no source to read.
    with contextlib.suppress(RuntimeError, OSError):
        dispatcher._cache = _ForgivingCache(function, sources)
    return dispatcher
