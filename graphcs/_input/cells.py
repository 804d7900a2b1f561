"""The cells of a column: as Python values, as numbers, or as an error naming one."""

import re
from collections import Counter
from typing import Any

import numpy as np

from graphcs._input.labels import is_default, plain, quote
from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import is_instance

PIVOT = (
    "If it is a long table, with a row for each reading, give each node a column: "
    "pivot(index='time', columns='station', values='value'), or unstack()."
)
COMMA = re.compile(r"\s*[+-]?[\d.]*,[\d,.]+\s*")  # in a number


def as_items(column: Any) -> list[Any]:
    """List the entries of any 1-D container as Python values, with None for a gap."""
    for method in ("to_pylist", "tolist", "to_list"):
        if hasattr(column, method):
            column = getattr(column, method)()
            break
    return [None if _is_null(item) else plain(item) for item in column]


def as_index(column: Any) -> Any:
    """Return any library's column as an index of rows. Times keep their zone."""
    if hasattr(column, "get_indexer"):
        return column
    if is_instance(column, "xarray", "DataArray") and column.ndim == 1:
        return column.variable.to_index()
    kind = getattr(column, "dtype", getattr(column, "type", None))
    if getattr(kind, "time_zone", None) or getattr(kind, "tz", None):
        return np.fromiter(as_items(column), object)  # NumPy's dates have no zone
    return np.asarray(column)


def as_numbers(column: Any) -> Array | None:
    """Return a column as numbers, with NaN for a gap; None if it holds other things."""
    kind = getattr(getattr(column, "dtype", None), "kind", "O")
    if kind in "Mm":
        return None
    if kind in "fiubc" and isinstance(column.dtype, np.dtype):
        return as_array(column, np.nan)
    try:
        if kind in "fiub":  # pandas' nullable and Arrow types
            single = kind == "f" and getattr(column.dtype, "itemsize", 8) == 4
            return column.to_numpy(np.float32 if single else float, na_value=np.nan)
        numbers = np.array([_unblank(item) for item in as_items(column)], float)
    except (TypeError, ValueError):
        return None
    return numbers if numbers.ndim == 1 else None


def as_array(X: Any, masked: float) -> Array:
    if isinstance(X, np.ma.MaskedArray) and X.dtype.kind in "fiubc":
        floats = X.astype(np.result_type(X.dtype, np.float32))
        return np.asarray(np.ma.filled(floats, masked))
    if isinstance(X, np.ma.MaskedArray):
        X = np.where(np.ma.getmaskarray(X), masked, X.data.astype(object))
    array = np.asarray(X)
    if array.dtype.kind == "O" and array.ndim:
        numbers = as_numbers(array.ravel())
        return array if numbers is None else numbers.reshape(array.shape)
    return array


def stack_numbers(columns: dict[Any, Any], name: str, labels: Any = None) -> Array:
    """Put columns side by side, or name the first cell that is no number."""
    arrays: list[Any] = list(map(as_numbers, columns.values()))
    found = zip(labels or columns, columns.values(), arrays, strict=True)
    if text := {label: column for label, column, array in found if array is None}:
        raise ValueError(
            f"These columns of {name} do not hold numbers: {quote(list(text))}. "
            + _explain_text(*next(iter(text.items())))
        )
    return np.array(arrays).T if arrays else np.empty((0, 0))


def _explain_text(label: Any, column: Any) -> str:
    """Tell a stray word, decimal commas, a long table and a column of names apart."""
    items = as_items(column)
    is_time = getattr(getattr(column, "dtype", None), "kind", "O") in "Mm"
    cells = [str(item) for item in items if _unblank(item) is not None]
    counts = Counter(cells)
    words = {cell for cell in counts if is_time or as_numbers([cell]) is None}
    row = next((i for i, item in enumerate(items) if str(item) in words), None)
    if row is None:
        return "Convert them with pandas.to_numeric."
    index = column.index if is_instance(column, "pandas", "Series") else ()
    where = f"row {row}" + ("" if is_default(index) else f" ({index[row]})")
    first = f"The first is {str(items[row])!r}, in {where} of {label!r}."
    if all(map(COMMA.fullmatch, words)):
        return f"{first} Read the file with decimal=',' or thousands=','."
    if len(words) < len(counts) or len(words) == 1:
        return (
            f"{first} If it marks a gap, read the file with "
            f"na_values=[{str(items[row])!r}], or convert them with pandas.to_numeric."
        )
    fix = f"{first} Move them to the index with set_index, or drop them."
    return f"{fix} {PIVOT}" if len(counts) < len(cells) else fix


def drop_blank_rows(columns: list[Any]) -> list[list[Any]]:
    """Leave out the rows with nothing in them, which spreadsheets often write.

    pandas made floats of the whole numbers in such a table, so they are turned back.
    """
    rows = zip(*map(as_items, columns), strict=True)
    kept = [row for row in rows if any(_unblank(item) is not None for item in row)]
    return [[_whole(row[i]) for row in kept] for i in range(len(columns))]


def _whole(item: Any) -> Any:
    return int(item) if isinstance(item, float) and item.is_integer() else item


def _is_null(item: Any) -> bool:
    if isinstance(item, float):
        return item != item
    return item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType")


def _unblank(item: Any) -> Any:
    """Take a cell of only spaces, as "1, , 3" has, for the gap that it is."""
    return None if isinstance(item, str) and not item.strip() else item
