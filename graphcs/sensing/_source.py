"""The way back from measurements to the signals that they were taken from.

Measurements are small and are kept, while signals may be a large archive. So the
signals are found again for as long as someone else holds them, and are not kept alive.
"""

import weakref
import zlib
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from graphcs._input.labels import join_indexes
from graphcs._input.lazy import is_lazy
from graphcs._input.tables import Table, read_table
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.arrays import dense
from graphcs._runtime.callers import running_pipelines

# Nobody holds the signals in fit(transform(X[mask])), so the latest few small batches
# are copied. The whole process spends at most 16 MiB on that.
_SMALL = 2**22
_COPIES: deque[Any] = deque(maxlen=4)


class Source(NamedTuple):
    """The signal behind each row of some measurements."""

    find: Callable[[], Table | None]  # all that were measured; None if gone or changed
    rows: Any = None  # which of those; None for all, under lazy measurements

    @classmethod
    def of(cls, X: MatrixLike, table: Table, count: int) -> Self:
        """Remember the `count` signals `X`, which were read as `table`."""
        # An earlier step's output has no other holder. The pipeline drops it, with the
        # measurements, when its fit or score returns.
        is_held = any(running_pipelines())
        find = (lambda: table) if is_held else _Weak(X, table)
        return cls(find, np.arange(count))

    @classmethod
    def joined(cls, parts: list[Any]) -> Self | None:
        """Put sources end to end; None if any is."""
        if any(part is None for part in parts):
            return None
        if all(part.find is parts[0].find for part in parts):
            return cls(parts[0].find, np.concatenate([part.rows for part in parts]))
        count = sum(len(part.rows) for part in parts)
        return cls(partial(_stack, parts), np.arange(count))

    def take(self, rows: Any) -> Self:
        """Follow a selection of the measurements' rows."""
        return self._replace(rows=self.rows[rows])

    def is_run(self) -> bool:
        """Tell whether these are the first rows of one call, in their order."""
        if self.rows is None:
            return True
        is_joined = getattr(self.find, "func", None) is _stack
        return not is_joined and np.array_equal(self.rows, np.arange(len(self.rows)))

    def read(self) -> Table | None:
        """Return the signals as they were given; None if they are gone or changed."""
        table = self.find()
        if table is None or self.rows is None:
            return table
        values, columns, index = table
        if is_lazy(values) and np.isnan(values.shape[0]):
            values = values.copy().compute_chunk_sizes()
        if np.array_equal(self.rows, np.arange(values.shape[0])):
            return Table(values, columns, index)
        values = values.tocsr() if sparse.issparse(values) else values
        index = None if index is None else index[self.rows]
        return Table(values[self.rows], columns, index)


def _stack(parts: list[Source]) -> Table | None:
    tables: list[Any] = [part.read() for part in parts]
    if any(table is None or table.columns != tables[0].columns for table in tables):
        return None
    values = np.vstack([dense(table.values) for table in tables])
    return Table(values, tables[0].columns, join_indexes([t.index for t in tables]))


class _Weak:
    """Finds a table again by its recent copy, its memory, or its container."""

    def __init__(self, X: MatrixLike, table: Table) -> None:
        values = table.values
        self._labels, self._checksum = table[1:], _checksum(values)
        self._ways: list[Callable[[], Any]] = []
        if not is_lazy(values) and 8 * values.size <= _SMALL:
            copy = values.copy() if sparse.issparse(values) else np.copy(values)
            _COPIES.append(copy)
            self._ways.append(weakref.ref(copy))
        if isinstance(values, np.ndarray):
            self._ways.append(_weak_view(values))
        if type(X).__weakrefoffset__:
            self._ways.append(weakref.ref(X))

    def __call__(self) -> Table | None:
        for way in self._ways:
            if (found := way()) is not None:
                values = read_table(found, "X").values
                if _checksum(values) == self._checksum:
                    return Table(values, *self._labels)
        return None


def _weak_view(view: Array) -> Callable[[], Array | None]:
    """Refer to a view such as ``X[:100]`` for as long as `X` lives."""
    owner = view
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    if not owner.flags.forc:
        return weakref.ref(view)
    memory, offset = weakref.ref(owner), view.ctypes.data - owner.ctypes.data
    shape, dtype, strides = view.shape, view.dtype, view.strides

    def rebuild() -> Array | None:
        if (buffer := memory()) is None or dtype.hasobject:
            return None
        return np.ndarray(shape, dtype, buffer, offset, strides)

    return rebuild


def _checksum(values: Any) -> Any:
    """Sum up 16 rows and 2 columns, which shows a change to any whole row or column.

    Reading every value would take as long as measuring it.
    """
    if is_lazy(values):
        return values.name
    if sparse.issparse(values):
        return values.shape, zlib.crc32(values.tocsr().data.tobytes())
    count, n = values.shape
    parts = values[:: 1 + count // 16], values[:, :: 1 + n // 2]
    return [zlib.crc32(part.tobytes()) for part in parts]
