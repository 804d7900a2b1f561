"""The NumPy rules that decide when an array still belongs to its operator.

NumPy drops the operator by default. It is put back only by operations known to leave
every column where it was, so an unknown one can lose it but never misplace it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from graphcs._input.results import join_indexes
from graphcs._input.tables import Indexed
from graphcs._runtime.aliases import Labels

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


class Tag(NamedTuple):
    """What measurements bring along."""

    operator: Any = None
    index: Any = None
    # The nodes as the measured table had them, if the operator has another order.
    columns: Labels | None = None


def tagged(array: "OperatorCarrier", tag: Tag) -> Any:
    """Set the tag of `array`, and return it."""
    array.operator, array.index, array._columns = tag
    return array


def tag_of_array(array: "OperatorCarrier") -> Tag:
    """Return what `tagged` set."""
    return Tag(array.operator, array.index, array._columns)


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


def _restore(result: Any, sources: list["OperatorCarrier"], index: Any = ...) -> Any:
    """Give `result` the operator of its sources, if they agree and it fits.

    By default the rows have stayed where they were, and so keep their index.
    """
    operator = sources[0].operator if sources else None
    if (
        operator is None
        or type(result) is not np.ndarray
        or result.dtype.kind not in "fiu"
        or result.ndim not in (1, 2)
        or result.shape[-1] != operator.shape[0]
        or any(source.operator != operator for source in sources[1:])
    ):
        return result
    rows = len(result) if result.ndim == 2 else 1
    options = [source.index for source in sources] if index is ... else [index]
    index = next((i for i in options if i is not None and len(i) == rows), None)
    tag = Tag(operator, index, sources[0]._columns)
    return tagged(result.view(type(sources[0])), tag)


def _picked(index: Any, pick: Callable[[Any], Any]) -> Any:
    """Select from `index` as `pick` selects from a column of row numbers."""
    if index is None:
        return None
    return index[np.ravel(pick(np.arange(len(index))[:, None]))]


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


class OperatorCarrier(Indexed):
    """An array whose last axis is the rows of `operator`."""

    operator: Any = None
    _columns: Labels | None = None

    def __getitem__(self, key: Any) -> Any:
        result = self.view(np.ndarray)[key]
        if not _selects_rows(key, self.ndim):
            return result
        rows = key[0] if isinstance(key, tuple) and key else key
        if self.index is None or self.ndim == 1 or rows is None or rows is Ellipsis:
            return _restore(result, [self])
        if isinstance(rows, slice):
            return _restore(result, [self], self.index[rows])
        if isinstance(rows, int | np.integer):
            return _restore(result, [self], self.index[[rows]])
        return _restore(result, [self], _picked(self.index, lambda at: at[rows]))

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any
    ) -> Any:
        sources: list[OperatorCarrier] = []
        result = getattr(ufunc, method)(*_strip(inputs, sources), **_strip(kwargs, []))
        elementwise = method == "__call__" and ufunc.signature is None
        result = _restore(result, sources) if elementwise else result
        if "out" not in kwargs or ufunc.nout > 1:
            return result
        (out,) = kwargs["out"]
        if isinstance(out, OperatorCarrier):
            is_tagged = isinstance(result, OperatorCarrier)
            tagged(out, tag_of_array(result) if is_tagged else Tag())
        return out

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        sources: list[OperatorCarrier] = []
        result = func(*_strip(args, sources), **_strip(kwargs, sources))
        if func in _ELEMENTWISE and kwargs.get("order", "C") == "C":
            return _restore(result, sources)
        joined = func in (np.vstack, np.concatenate)
        if func in _ALONG_AXIS and self.ndim == 2:
            position, default = _ALONG_AXIS[func]
            axis = args[position] if len(args) > position else default
            if kwargs.get("axis", axis) != 0:
                return result
        elif func is not np.vstack:
            return result
        if joined:
            return _restore(result, sources, join_indexes([s.index for s in sources]))

        def pick(rows: Any) -> Any:
            others = {
                k: rows if v is self else v for k, v in kwargs.items() if k != "out"
            }
            return func(*(rows if arg is self else arg for arg in args), **others)

        return _restore(result, sources, _picked(self.index, pick))

    def __reduce__(self) -> tuple[Any, ...]:
        plain = self.view(np.ndarray)
        if self.operator is None:
            return np.asarray, (plain,)
        return _unpickle, (type(self), plain, *tag_of_array(self))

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
