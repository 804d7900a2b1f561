"""The NumPy rules that decide when an array still belongs to its operator.

NumPy drops the operator by default. It is put back only by operations known to leave
every column where it was, so an unknown one can lose it but never misplace it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

_ELEMENTWISE = {
    np.around,
    np.atleast_2d,
    np.clip,
    np.copy,
    np.nan_to_num,
    np.reshape,
    np.round,
    np.vstack,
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


def _restore(result: Any, sources: list["OperatorCarrier"]) -> Any:
    """Give `result` the operator of its sources, if they agree and it fits."""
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
    result = result.view(type(sources[0]))
    result.operator = operator
    return result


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


class OperatorCarrier(np.ndarray):
    """An array whose last axis is the rows of `operator`."""

    operator: Any = None

    def __getitem__(self, key: Any) -> Any:
        result = self.view(np.ndarray)[key]
        return _restore(result, [self]) if _selects_rows(key, self.ndim) else result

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
            out.operator = getattr(result, "operator", None)
        return out

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        sources: list[OperatorCarrier] = []
        result = func(*_strip(args, sources), **_strip(kwargs, sources))
        keeps = func in _ELEMENTWISE and kwargs.get("order", "C") == "C"
        if func in _ALONG_AXIS and self.ndim == 2:
            position, default = _ALONG_AXIS[func]
            axis = args[position] if len(args) > position else default
            keeps = kwargs.get("axis", axis) == 0
        return _restore(result, sources) if keeps else result

    def __reduce__(self) -> tuple[Any, ...]:
        plain = self.view(np.ndarray)
        if self.operator is None:
            return np.asarray, (plain,)
        return type(self), (plain, self.operator)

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


def _delegate(name: str, finish: Callable[[Any, OperatorCarrier], Any]) -> None:
    def method(self: OperatorCarrier, *args: Any, **kwargs: Any) -> Any:
        return finish(getattr(self.view(np.ndarray), name)(*args, **kwargs), self)

    setattr(OperatorCarrier, name, method)


for _name in ("astype", "copy", "round", "__copy__", "__deepcopy__"):
    _delegate(_name, lambda result, self: _restore(result, [self]))
for _name in ("sort", "partition"):  # these reorder the array in place
    _delegate(_name, lambda result, self: setattr(self, "operator", None))
for _name in (
    *("argmax", "argmin", "argpartition", "argsort", "compress", "cumprod", "cumsum"),
    *("diagonal", "dot", "flatten", "mean", "ravel", "squeeze", "std", "swapaxes"),
    *("trace", "transpose", "var"),
):
    _delegate(_name, lambda result, self: result)
