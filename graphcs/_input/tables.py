"""Taking any library's table apart into values, column labels and a row index."""

import sys
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphcs._input.cells import COMMA, as_array, as_items, as_numbers, stack_numbers
from graphcs._input.headers import STAMP_WORDS, is_called
from graphcs._input.labels import arrange, plain, quote
from graphcs._runtime.aliases import Array, Labels, MatrixLike
from graphcs._runtime.optional import is_frame, is_instance


class Table(NamedTuple):
    """A user's table, behind the door. In one dimension, `columns` label the values."""

    values: Any  # an array, a sparse matrix, or a Dask array that is yet to be computed
    columns: Labels | None = None
    index: Any = None  # a pandas Index or a 1-D array, such as of times


class Indexed(np.ndarray):
    """An array that remembers the index of its rows."""

    index: Any = None


def read_table(X: MatrixLike, name: str, masked: float = np.nan) -> Table:
    """Take `X` apart. Nulls become NaN, and masked entries become `masked`.

    The values of a labelled table are numbers; those of an array keep their type.
    """
    if isinstance(X, Table):
        return X
    if type(X) is np.ndarray and X.dtype.kind in "fiub":
        return Table(X)
    if sparse.issparse(X) or is_instance(X, "dask.array", "Array"):
        return Table(X)
    X = _unwrap(X, name)
    if is_frame(X):
        _refuse_unsplit(X, name)
        return Table(_frame_values(X, name), _labels(X.columns), X.index)
    if is_instance(X, "pandas", "Series"):
        time = _as_index((X.name,)) if isinstance(X.name, date) else None  # of a row
        return Table(stack_numbers({name: X}, name)[:, 0], _labels(X.index), time)
    if is_instance(X, "xarray", "DataArray"):
        labels = _labels(axis_labels(X, X.dims[-1])) if X.ndim else None
        index = _row_index(X, X.dims[-2]) if X.ndim > 1 else None
        if X.ndim == 1:
            dates = (c for c in X.coords.values() if not c.ndim and c.dtype.kind == "M")
            index = next((c.values[None] for c in dates), None)
        values, _, carried = read_table(X.data, name)
        return Table(values, labels, carried if index is None else index)
    if isinstance(X, Mapping):
        values = read_table(list(X.values()), name, masked)
        return _unmix(values.values.T, _labels(X), _as_index(values.columns), name)
    if (columns := _named_columns(X)) is not None:
        index = _take_index(columns, X)
        return Table(stack_numbers(columns, name), tuple(columns), index)
    is_listed = isinstance(X, Sequence) and not isinstance(X, str | bytes)
    if is_listed and not all(map(_is_plain, X)):
        values, labels, _ = _stack([read_table(row, name, masked) for row in X], name)
        names = tuple(getattr(row, "name", None) for row in X)  # as from iterrows
        return _unmix(values, labels, None if None in names else _as_index(names), name)
    return Table(as_array(X, masked), None, X.index if isinstance(X, Indexed) else None)


def read_columns(X: MatrixLike, name: str) -> tuple[dict[Any, Any], Any] | None:
    """Return a table's columns as they are, and its index; None if it has no names."""
    X = _unwrap(X, name)
    if is_instance(X, "xarray", "DataArray") and X.ndim == 2:
        X = X.to_pandas()
    if is_frame(X):
        _refuse_unsplit(X, name)
        if not X.columns.is_unique:
            raise ValueError(f"{name} has columns of the same name. Rename them.")
        return dict(X.items()), X.index
    columns = _named_columns(X)
    return None if columns is None else (columns, None)


def axis_labels(X: Any, dim: Any) -> Any:
    """Return the index along an xarray's dimension, or else its one list of names."""
    names = [c for c in X.coords.values() if c.dims == (dim,) and c.dtype.kind in "OSU"]
    is_named = len(names) == 1 and len(set(names[0].values)) == X.sizes[dim]
    return X.indexes.get(dim, names[0].values if is_named else None)


def _row_index(X: Any, dim: Any) -> Any:
    """Return the index of an xarray's rows: its times, even as ``time(obs)``."""
    along = {name: c for name, c in X.coords.items() if c.dims == (dim,)}
    dated = [name for name, c in along.items() if c.dtype.kind in "Mm"]
    named = [name for name in along if is_called(name, STAMP_WORDS)]
    times = [name for name in named if name in dated] or dated or named
    if dim in dated or dim in times or not times:
        return axis_labels(X, dim)
    return along[times[0]].variable.to_index()


def _unwrap(X: Any, name: str) -> Any:
    """Compute a lazy frame, and turn what only wraps a table into that table."""
    if isinstance(X, np.void) and X.dtype.names:
        return dict(zip(X.dtype.names, X.item(), strict=True))
    if isinstance(X, tuple) and hasattr(X, "_asdict"):
        return X._asdict()
    if type(X).__module__.partition(".")[0] in ("builtins", "numpy", "pandas"):
        return X
    if is_instance(X, "xarray", "Dataset"):
        if len(X.dims) != 1:
            raise ValueError(
                f"{name} is an xarray Dataset of {len(X.dims)} dimensions. Pass one of "
                f"its variables: {quote(list(X.data_vars))}."
            )
        (dim,) = X.dims
        frame = X.to_pandas()[list(X.data_vars)]
        return frame if (index := _row_index(X, dim)) is None else frame.set_axis(index)
    if is_instance(X, "pyarrow", "RecordBatch"):
        return sys.modules["pyarrow"].table(X)
    if any(is_instance(X, "dask.dataframe", kind) for kind in ("DataFrame", "Series")):
        return X.compute()
    import narwhals

    frame = narwhals.from_native(X, pass_through=True)
    return frame.collect().to_native() if isinstance(frame, narwhals.LazyFrame) else X


def _named_columns(X: Any) -> dict[Any, Any] | None:
    """Return the columns of a frame that has no index, or of a record array."""
    if isinstance(X, np.ndarray):
        return {field: X[field] for field in X.dtype.names} if X.dtype.names else None
    if isinstance(X, list | tuple):
        return None
    import narwhals

    frame = narwhals.from_native(X, pass_through=True)
    if not isinstance(frame, narwhals.DataFrame):
        return None
    # NumPy's dates have no zone, and a daily season follows the local clock.
    return {
        c.name: np.fromiter(c.to_list(), object)
        if getattr(c.dtype, "time_zone", None)
        else c.to_numpy()
        for c in frame.iter_columns()
    }


def _unmix(values: Any, labels: Labels | None, index: Any, name: str) -> Table:
    """Take the times out of records that hold them among the readings."""
    if labels is None or values.ndim != 2 or values.dtype.kind not in "OU":
        return Table(values, labels, index)
    columns = dict(zip(labels, values.T, strict=True))
    index = _take_index(columns, None) if index is None else index
    return Table(stack_numbers(columns, name), tuple(columns), index)


def _take_index(columns: dict[Any, Any], X: Any) -> Any:
    """Remove and return the column that stands for an index: the only one of its kind.

    That is one that pandas wrote as such, or else one of times or of text.
    """
    written = getattr(getattr(X, "schema", None), "pandas_metadata", None) or {}
    names = [c for c in columns if c in written.get("index_columns", ())]
    names = names or [c for c in columns if _is_index(columns[c])]
    return columns.pop(names[0]) if len(names) == 1 and len(columns) > 1 else None


def _is_index(column: Array) -> bool:
    """Tell times and names from readings, even those that a stray word made text."""
    if column.dtype.kind in "Mm" or any(isinstance(item, date) for item in column[:9]):
        return True
    if as_numbers(column) is not None:
        return False
    items = as_items(column)
    is_distinct = len(set(map(str, items))) == len(items)
    words = [
        i for i in items if as_numbers([i]) is None and not COMMA.fullmatch(str(i))
    ]
    return is_distinct and len(words) > len(items) / 2


def _refuse_unsplit(frame: Any, name: str) -> None:
    """Notice a text file whose lines were each read as one field."""
    if frame.shape[1] > 1:
        return
    fields = [str(f) for f in (frame.index.name, *frame.columns[:2]) if f is not None]
    found = set(fields[0]) & {";", "\t"} if len(fields) == 1 else None
    if found and (frame.shape[1] == 0 or as_numbers(frame.iloc[:, 0]) is None):
        raise ValueError(
            f"{name} has one field, {fields[0][:40]!r}. Read its file with "
            f"sep={found.pop()!r}."
        )


def _frame_values(frame: Any, name: str) -> Array:
    # For a small block of a stream, listing the columns' types takes longer than this.
    if frame.size <= 2**14 and (values := frame.to_numpy()).dtype.kind == "f":
        return values
    kinds = set(frame.dtypes)
    if all(isinstance(kind, np.dtype) and kind.kind in "fiu" for kind in kinds):
        return frame.to_numpy()  # often without a copy
    columns = {(i, label): c for i, (label, c) in enumerate(frame.items())}
    return stack_numbers(columns, name, list(frame.columns))


def _stack(rows: list[Table], name: str) -> Table:
    """Stack rows, each put in the order of the first."""
    if len({row.columns is None for row in rows}) > 1:
        raise ValueError(
            f"Some rows of {name} have labels and some have none. Give all or none."
        )
    labels, values = rows[0].columns, []
    for i, row in enumerate(rows):
        order = arrange(row.columns, labels, f"labels in row {i} of {name}")
        values.append(row.values if order is None else row.values[..., order])
    if len({np.shape(row) for row in values}) > 1:
        raise ValueError(f"The rows of {name} differ in length. Use NaN for a gap.")
    return Table(as_array(values, np.nan), labels)


def _is_plain(row: Any) -> bool:
    """Tell whether NumPy can convert a list's item without losing a label or mask."""
    if type(row) in (list, tuple):
        return np.ma.core.MaskedConstant not in set(map(type, row))
    is_scalar = row is None or (np.isscalar(row) and not isinstance(row, np.void))
    return type(row) is np.ndarray or is_scalar or isinstance(row, date | timedelta)


def _labels(axis: Any) -> Labels | None:
    if axis is None:
        return None
    return tuple(axis.tolist() if hasattr(axis, "tolist") else map(plain, axis))


def _as_index(labels: Labels | None) -> Array | None:
    return None if labels is None else np.fromiter(labels, object, len(labels))
