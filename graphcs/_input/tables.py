"""Reading any library's table: its values, labels and index, then rows of floats."""

import re
import sys
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from graphcs._input.cells import (
    COMMA,
    PIVOT,
    as_array,
    as_items,
    as_numbers,
    stack_numbers,
)
from graphcs._input.headers import NODE_WORDS, STAMP_WORDS, is_called
from graphcs._input.labels import (
    arrange,
    find_labels,
    is_default,
    is_text,
    plain,
    quote,
)
from graphcs._runtime.aliases import Array, Labels, MatrixLike
from graphcs._runtime.arrays import is_frame, is_instance, is_lazy
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning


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
    if isinstance(X, Indexed) and X.dtype.kind in "fiub":
        return Table(X.view(np.ndarray), None, X.index)
    if sparse.issparse(X) or is_lazy(X):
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


_MIX_UPS = {
    "node": "Measurements go to the recovery alone, as in pipe[-1].predict(Y).",
    "measurement": "Signals go to the whole pipeline, or to the sampler's transform.",
}


def read_rows(
    X: MatrixLike,
    width: int | None,
    owner: str,
    *,
    name: str = "X",
    unit: str = "node",
    labels: Labels | None = None,
    scan: bool = True,
    lazy: bool = False,
    single: bool = False,
) -> Table:
    """Read one signal a row, as a float array or CSR matrix; NaN is allowed.

    The values come in the order of `labels`, while ``columns`` stays as it was given.
    Without `scan`, calling `refuse_infinity` is left to the caller. With `lazy`, a
    Dask array is not computed, nor scanned. With `single`, a 1-D input is one row.
    """
    values, columns, index = read_table(X, name)
    _refuse_long(Table(values, columns, index), width, name)
    if single and values.ndim == 1:
        values = values.reshape(1, -1)
    if is_lazy(values):
        values = (
            _float_blocks(values) if lazy else read_table(values.compute(), name)[0]
        )
    lazy = is_lazy(values)
    values = values if lazy else _floats(values, name)
    if values.ndim == 2:
        _refuse_transposed(values.shape, columns, index, labels, name)
        what = f"columns of {name} (shape {values.shape}, for {width} {unit}s)"
        if (order := arrange(columns, labels, what, unit)) is not None:
            values = values[:, order].rechunk({1: -1}) if lazy else values[:, order]
    check_shape(values.shape, width, owner, name, unit)
    if scan and not lazy:
        refuse_infinity(values, name, unit)
    return Table(values, columns, index)


def index_labels(index: Any) -> Labels | None:
    """Return the entries of an index as labels; None if there is no index."""
    return None if index is None else tuple(as_items(index))


def labels_to_match(table: Table, labels: Labels | None, owner: str) -> Labels | None:
    """Return `labels`, or None with a warning if names meet a fit that saw none."""
    columns: Any = table.columns
    if not is_text(columns) or is_default(columns):
        return labels
    if labels is None or (
        is_default(labels) and (find_labels(columns, labels) < 0).all()
    ):
        warn(
            f"X has feature names, but {owner} was fitted without feature names, so "
            "its columns are taken by position. Fit on a labelled table or graph.",
            DataWarning,
        )
        return None
    return labels


def check_pairing(first: Table, second: Table, names: tuple[str, str]) -> None:
    """Require a row of each table for every signal, and notice two orders of rows."""
    if first.values.shape[0] != second.values.shape[0]:
        raise ValueError(
            f"{names[0]} has shape {first.values.shape} and {names[1]} "
            f"{second.values.shape}. Give one row of each for every signal."
        )
    one, other = first.index, second.index
    if one is None or other is None or one is other or np.array_equal(one, other):
        return
    if not (is_default(one) or is_default(other)) and set(one) == set(other):
        warn(
            f"{names[0]} and {names[1]} have the same index in two orders, and rows "
            "are paired by position. Sort both alike.",
            DataWarning,
        )


def _floats(values: Any, name: str) -> Any:
    kinds = [np.float64, np.float32]
    if type(values) is np.ndarray and values.dtype in kinds and values.size:
        return values
    if values.dtype.kind in "Mm":
        raise ValueError(f"{name} holds times, not readings. Move them to the index.")
    values = check_array(
        values,
        accept_sparse="csr",
        dtype=kinds,
        ensure_all_finite=False,
        ensure_2d=False,
        allow_nd=True,
        ensure_min_samples=min(1, values.ndim),
        input_name=name,
    )
    if values.ndim == 2 and values.shape[1] == 0:
        check_array(values, accept_sparse=True)  # scikit-learn's wording for no columns
    return values


def _float_blocks(values: Any) -> Any:
    """Make a Dask array's blocks plain floats, of whole rows and of known size."""
    if np.isnan(values.shape).any():
        values = values.copy().compute_chunk_sizes()
    kind = np.float32 if values.dtype == np.float32 else np.float64
    meta = np.empty((0,) * values.ndim, kind)
    values = values.map_blocks(_float_block, kind, meta=meta)
    return values.rechunk({1: -1}) if values.ndim == 2 else values


def _float_block(block: Any, kind: type) -> Any:
    block = block.toarray() if sparse.issparse(block) else block
    return read_table(block, "X").values.astype(kind, copy=False)


def _refuse_long(table: Table, width: int | None, name: str) -> None:
    """Notice a table with a row for each reading, by the times that it repeats."""
    values, columns, index = table
    if columns is None or (width is not None and len(columns) == width):
        return
    if values.ndim == 1:  # a Series, as from stack()
        is_long = all(isinstance(c, tuple) for c in columns)
    elif index is None or len(columns) > 16:
        return
    else:
        names = {re.sub(r"[\W_]*id$", "", str(c).lower()) or "id" for c in columns}
        if width is None and len(columns) > 1 and not names & NODE_WORDS:
            return
        times = [k[0] if isinstance(k, tuple) else k for k in as_items(index)]
        is_long = 0 < 2 * len(set(times)) <= len(times)
    if is_long:
        raise ValueError(
            f"{name} has shape {values.shape}, and repeats its index. {PIVOT}"
        )


def _refuse_transposed(
    shape: tuple[int, ...], columns: Any, index: Any, labels: Labels | None, name: str
) -> None:
    """Notice a table whose rows, and not its columns, are labelled as the nodes."""
    if labels is None or index is None or shape[0] != len(labels):
        return
    names = set(map(str, labels))
    if set(map(str, index)) == names and not is_default(index):
        if columns is None or set(map(str, columns)) != names:
            raise ValueError(
                f"The rows of {name} (shape {shape}) are labelled as the nodes. It "
                f"looks transposed: pass {name}.T."
            )
    elif shape[1] != len(labels) and is_default(labels):
        check_shape(shape, len(labels), "the estimator", name, "node")


def check_shape(
    shape: tuple[int, ...], width: int | None, owner: str, name: str, unit: str
) -> None:
    """Require one row per signal and `width` columns, each a `unit`."""
    expected = f"(n_signals, {width or f'n_{unit}s'})"
    if len(shape) != 2:
        raise ValueError(
            f"{name} has shape {shape}, but {owner} expects a 2-D array of shape "
            f"{expected}. Reshape your data to one row per signal: for a single "
            f"signal, np.reshape({name}, (1, -1)), or for a Series, which that would "
            f"strip of its labels, {name}.to_frame().T."
        )
    if width is not None and shape[1] != width:
        fix = f"Give one column for each {unit}. {_MIX_UPS[unit]}"
        if shape[0] == width:
            fix = f"It looks transposed: pass {name}.T."
        # The opening is the sentence that scikit-learn's tools look for.
        raise ValueError(
            f"X has {shape[1]} features, but {owner} is expecting {width} features as "
            f"input: {name} has shape {shape}, not {expected}. {fix}"
        )


def refuse_infinity(X: Any, name: str, unit: str, start: int = 0) -> None:
    """Name the first infinite value, if there is one; rows count from `start`."""
    values = X.data if sparse.issparse(X) else X
    # Reductions make no temporary, however large the batch.
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(values.sum()):
            return
    if np.isinf([np.fmax.reduce(values, None), np.fmin.reduce(values, None)]).any():
        rows, columns = (abs(X) == np.inf).nonzero()
        raise ValueError(
            f"{name} contains infinity, first in row {start + rows[0]} at {unit} "
            f"{columns[0]}. Use NaN for a missing value."
        )
