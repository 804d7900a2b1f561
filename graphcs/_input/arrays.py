"""Signals and measurements: float rows, with their columns in the order expected."""

import re
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from graphcs._input.cells import PIVOT, as_items
from graphcs._input.headers import NODE_WORDS
from graphcs._input.labels import arrange, find_labels, is_default, is_text
from graphcs._input.tables import Table, read_table
from graphcs._runtime.aliases import Labels, MatrixLike
from graphcs._runtime.optional import is_instance
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning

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
    if is_instance(values, "dask.array", "Array"):
        values = (
            _float_blocks(values) if lazy else read_table(values.compute(), name)[0]
        )
    lazy = is_instance(values, "dask.array", "Array")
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


def check_rows(X: MatrixLike, width: int | None, owner: str, **settings: Any) -> Any:
    """Return only the values of `read_rows`."""
    return read_rows(X, width, owner, **settings).values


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
