"""The NumPy rules that decide when an array still belongs to its operator.

NumPy drops the operator by default. It is put back only by operations known to leave
every column where it was, so an unknown one can lose it but never misplace it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from graphcs._input.labels import is_default, join_indexes
from graphcs._input.tables import Indexed, Table
from graphcs._runtime.aliases import Labels
from graphcs._runtime.arrays import dense, is_lazy
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning

_ELEMENTWISE = {
    np.around,
    np.atleast_2d,
    np.clip,
    np.copy,
    np.nan_to_num,
    np.reshape,
    np.round,
    np.where,
}
# Functions that act on whole rows if axis is 0: the axis' position and default.
_ALONG_AXIS: dict[Any, tuple[int, int | None]] = {
    np.compress: (2, None),
    np.concatenate: (1, 0),
    np.delete: (2, None),
    np.repeat: (2, None),
    np.take: (2, None),
}


class Source(NamedTuple):
    """The signal behind each row of some measurements."""

    find: Callable[[], Table | None]  # all that were measured; None if gone or changed
    rows: Any = None  # which of those; None for all, under lazy measurements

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


class Tag(NamedTuple):
    """What measurements bring along."""

    operator: Any = None
    index: Any = None
    # The nodes as the measured table spelled and ordered them.
    columns: Labels | None = None
    source: Source | None = None
    prior: Any = None  # the sampler's, fitted
    # Where rows depend on each other, a record of all that the one call sent.
    receipt: Any = None

    def stored(self) -> "Tag":
        """Leave out what lives in memory only."""
        return self._replace(source=None, prior=None)

    def take(self, rows: Any) -> "Tag":
        """Follow a selection of rows, by a slice or by their numbers."""
        index = None if self.index is None else self.index[rows]
        return self._replace(index=index, source=self.source and self.source.take(rows))


def tagged(array: "OperatorCarrier", tag: Tag) -> Any:
    """Set the tag of `array`, and return it."""
    array.operator, array.index, *array._rest = tag
    return array


def tag_of_array(array: "OperatorCarrier") -> Tag:
    """Return what `tagged` set."""
    return Tag(array.operator, array.index, *array._rest)


def _strip(value: Any, found: list["OperatorCarrier"]) -> Any:
    """Replace carriers with plain views, and collect them in `found`."""
    if isinstance(value, OperatorCarrier):
        found.append(value)
        return value.view(np.ndarray)
    if type(value) in (list, tuple):
        return type(value)(_strip(item, found) for item in value)
    if type(value) is dict:
        return {key: _strip(item, found) for key, item in value.items()}
    return value


def _restore(result: Any, parents: list["OperatorCarrier"], tag: Any = None) -> Any:
    """Give `result` the operator of its parents, if they agree and it fits.

    Without a `tag` the rows have stayed where they were, and so keep their own.
    """
    operator = parents[0].operator if parents else None
    if (
        operator is None
        or type(result) is not np.ndarray
        or result.dtype.kind not in "fiu"
        or result.ndim not in (1, 2)
        or result.shape[-1] != operator.shape[0]
        or any(parent.operator != operator for parent in parents[1:])
    ):
        return result
    tags = [tag_of_array(parent) for parent in parents] if tag is None else [tag]
    count, source = len(np.atleast_2d(result)), tags[0].source
    indexes = (t.index for t in tags if t.index is not None and len(t.index) == count)
    is_same = all(_same_rows(source, t.source) for t in tags)
    source = source if is_same and source and len(source.rows) == count else None
    tag = tags[0]._replace(index=next(indexes, None), source=source)
    return tagged(result.view(type(parents[0])), tag)


def _same_rows(one: Source | None, other: Source | None) -> bool:
    if one is None or other is None or one.find is not other.find:
        return False
    return one is other or np.array_equal(one.rows, other.rows)


def _stacked(result: Any, pieces: Any, parents: list["OperatorCarrier"]) -> Any:
    """Restore the tag of `pieces` put end to end, of which `parents` have one."""
    tags = [
        tag_of_array(p) if isinstance(p, OperatorCarrier) else Tag() for p in pieces
    ]
    index = join_indexes([tag.index for tag in tags])
    source = Source.joined([tag.source for tag in tags])
    tag = tag_of_array(parents[0])._replace(index=index, source=source)
    result = _restore(result, parents, tag)
    if isinstance(result, OperatorCarrier) and index is None:
        _warn_of_lost_index(parents, "Some of the stacked rows have no index")
    return result


def _warn_of_lost_index(parents: list["OperatorCarrier"], cause: str) -> None:
    if any(p.index is not None and not is_default(p.index) for p in parents):
        warn(
            f"{cause}, so these measurements lose theirs, and their rows now count as "
            "consecutive. Give it back with Measurements(values, operator, index).",
            DataWarning,
        )


def _selects_rows(key: Any, ndim: int) -> bool:
    """Tell whether an index leaves the last axis whole and in place."""
    parts = key if isinstance(key, tuple) else (key,)

    def whole(part: Any) -> bool:
        return part is Ellipsis or (isinstance(part, slice) and part == slice(None))

    if not parts:
        return True
    if ndim == 1 or parts[0] is Ellipsis:
        return all(map(whole, parts[1:])) and (parts[0] is None or whole(parts[0]))
    return np.ndim(parts[0]) <= 1 and all(map(whole, parts[1:]))


class _Strides(tuple[int, ...]):
    """Strides that pickle with a tag, so that ``Pipeline(memory=)`` tells Φs apart.

    joblib's hash of an array covers only its class, bytes, type, shape and strides.
    """

    def __new__(cls, strides: tuple[int, ...], tag: Tag | None = None) -> "_Strides":
        self = super().__new__(cls, strides)
        vars(self)["tag"] = tag
        return self


class OperatorCarrier(Indexed):
    """An array whose last axis is the rows of `operator`."""

    operator: Any = None
    _rest: Any = ()  # of the `Tag`

    def __getitem__(self, key: Any) -> Any:
        result = self.view(np.ndarray)[key]
        if not _selects_rows(key, self.ndim):
            return result
        rows = key[0] if isinstance(key, tuple) and key else key
        if self.ndim == 1 or rows is None or rows is Ellipsis:
            return _restore(result, [self])
        if isinstance(rows, int | np.integer):
            rows = [rows]
        elif not isinstance(rows, slice):
            rows = np.arange(len(self))[rows].ravel()
        return _restore(result, [self], tag_of_array(self).take(rows))

    def __setitem__(self, key: Any, value: Any) -> None:
        self.view(np.ndarray)[key] = value
        if not (isinstance(value, OperatorCarrier) and self.ndim == 2):
            return
        if not isinstance(target := self[key], OperatorCarrier):
            return
        # Rows that move in place, as in a shuffle, no longer have their time or signal.
        old, new = tag_of_array(target), tag_of_array(value)
        if not _same_rows(old.source, new.source):
            tagged(self, tag_of_array(self)._replace(source=None))
        if new.index is not None and not np.array_equal(old.index, new.index):
            _warn_of_lost_index([self], "Rows were moved in place")
            self.index = None

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any
    ) -> Any:
        parents: list[OperatorCarrier] = []
        result = getattr(ufunc, method)(*_strip(inputs, parents), **_strip(kwargs, []))
        elementwise = method == "__call__" and ufunc.signature is None
        result = _restore(result, parents) if elementwise else result
        if "out" not in kwargs or ufunc.nout > 1:
            return result
        (out,) = kwargs["out"]
        if isinstance(out, OperatorCarrier):
            is_tagged = isinstance(result, OperatorCarrier)
            tagged(out, tag_of_array(result) if is_tagged else Tag())
        return out

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if func is np.swapaxes and args[1:] == (0, 0):
            return self  # Generator.shuffle starts so, and must reach __setitem__
        parents: list[OperatorCarrier] = []
        result = func(*_strip(args, parents), **_strip(kwargs, parents))
        if func in _ELEMENTWISE and kwargs.get("order", "C") == "C":
            return _restore(result, parents)
        if func in (np.append, np.insert, np.pad) and self.ndim == 2:
            if result.shape[1:] == self.shape[1:]:
                _warn_of_lost_index(parents, "Rows were added")
            return result
        if func in _ALONG_AXIS and self.ndim == 2:
            position, default = _ALONG_AXIS[func]
            axis = args[position] if len(args) > position else default
            if kwargs.get("axis", axis) != 0:
                return result
        elif func is not np.vstack:
            return result
        if func in (np.vstack, np.concatenate):
            return _stacked(result, args[0], parents) if args and parents else result
        # The same call on a column of row numbers tells which rows it took.
        numbers = np.arange(len(self))[:, None]
        others = {
            k: numbers if v is self else v for k, v in kwargs.items() if k != "out"
        }
        rows = func(*(numbers if arg is self else arg for arg in args), **others)
        return _restore(result, parents, tag_of_array(self).take(np.ravel(rows)))

    def __reduce__(self) -> tuple[Any, ...]:
        plain = self.view(np.ndarray)
        if self.operator is None:
            return np.asarray, (plain,)
        return _unpickle, (type(self), plain, *tag_of_array(self).stored())

    @property  # type: ignore[misc]
    def strides(self) -> Any:
        return _Strides(self.view(np.ndarray).strides, tag_of_array(self).stored())

    def __repr__(self) -> str:
        prefix = f"{type(self).__name__}("
        return f"{prefix}{np.array2string(self, separator=', ', prefix=prefix)})"

    @property
    def T(self) -> Any:
        return self.view(np.ndarray).T

    mT = T

    def reshape(self, *shape: Any, **kwargs: Any) -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape, **kwargs)

    def take(self, *args: Any, **kwargs: Any) -> Any:
        return np.take(self, *args, **kwargs)

    def repeat(self, *args: Any, **kwargs: Any) -> Any:
        return np.repeat(self, *args, **kwargs)


def _untag(array: OperatorCarrier) -> None:
    tagged(array, Tag())


def _unpickle(kind: type[OperatorCarrier], values: Any, *tag: Any) -> Any:
    return tagged(values.view(kind), Tag(*tag))


def _delegate(name: str, finish: Callable[[Any, OperatorCarrier], Any]) -> None:
    def method(self: OperatorCarrier, *args: Any, **kwargs: Any) -> Any:
        return finish(getattr(self.view(np.ndarray), name)(*args, **kwargs), self)

    setattr(OperatorCarrier, name, method)


for _name in ("astype", "copy", "round", "__copy__", "__deepcopy__"):
    _delegate(_name, lambda result, self: _restore(result, [self]))
for _name in ("sort", "partition"):  # these reorder the array in place
    _delegate(_name, lambda result, self: _untag(self))
for _name in (
    *("argmax", "argmin", "argpartition", "argsort", "compress", "cumprod", "cumsum"),
    *("diagonal", "dot", "flatten", "mean", "ravel", "squeeze", "std", "swapaxes"),
    *("trace", "transpose", "var"),
):
    _delegate(_name, lambda result, self: result)
