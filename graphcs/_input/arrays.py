"""Checks of the arrays that users pass: signals, measurements, coordinates."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from graphcs._input.labels import match_labels, quote
from graphcs._runtime.aliases import Array, Labels, MatrixLike
from graphcs._runtime.optional import is_frame

_MIX_UPS = {
    "node": "Measurements go to the recovery alone, as in pipe[-1].predict(Y).",
    "measurement": "Signals go to the whole pipeline, or to the sampler's transform.",
}


def shape_of(X: MatrixLike) -> tuple[int, ...]:
    """Give the shape of any array-like."""
    return tuple(X.shape) if hasattr(X, "shape") else np.asarray(X).shape


def has_text_columns(X: MatrixLike) -> bool:
    """Tell whether `X` has what scikit-learn counts as feature names."""
    return is_frame(X) and all(isinstance(name, str) for name in X.columns)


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


def check_rows(
    X: MatrixLike,
    width: int | None,
    owner: str,
    *,
    name: str = "X",
    unit: str = "node",
    labels: Labels | None = None,
    scan: bool = True,
) -> Any:
    """Return a float array or CSR matrix with one signal a row; NaN is allowed.

    A DataFrame's columns are put in the order of `labels`. Without `scan`, calling
    `refuse_infinity` is left to the caller.
    """
    if is_frame(X):
        X = _align_frame(X, width, owner, name, unit, labels)
    elif isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(np.result_type(X.dtype, np.float32)), np.nan)
    elif isinstance(X, np.matrix):
        X = np.asarray(X)
    if not (type(X) is np.ndarray and X.dtype in (np.float64, np.float32) and X.size):
        X = check_array(
            X,
            accept_sparse="csr",
            dtype=[np.float64, np.float32],
            ensure_all_finite=False,
            ensure_2d=False,
            allow_nd=True,
            ensure_min_samples=min(1, len(shape_of(X))),
            input_name=name,
        )
    if X.ndim == 2 and X.shape[1] == 0:
        check_array(X, accept_sparse=True)  # scikit-learn's wording for no columns
    check_shape(X.shape, width, owner, name, unit)
    if scan:
        refuse_infinity(X, name, unit)
    return X


def _align_frame(
    X: Any, width: int | None, owner: str, name: str, unit: str, labels: Labels | None
) -> Any:
    if labels is not None:
        X = X.iloc[:, np.argsort(column_nodes(X, labels, owner, name))]
    text = [
        column
        for column, kind in X.dtypes.items()
        if kind.kind in "Mm" or (kind.kind == "O" and not _is_numeric(X[column]))
    ]
    if text:
        raise ValueError(
            f"These columns of {name} do not hold numbers: {quote(text)}. Move them to "
            "the index, drop them, or convert them with pandas.to_numeric."
        )
    check_shape(X.shape, width, owner, name, unit)
    return X


def _is_numeric(column: Any) -> bool:
    try:
        column.astype(float)
    except (TypeError, ValueError):
        return False
    return True


def column_nodes(frame: Any, labels: Labels, owner: str, name: str) -> Array:
    """Give the node that each column of a DataFrame is labelled with."""
    if len(frame) == len(labels) and set(map(str, frame.index)) == set(
        map(str, labels)
    ):
        check_shape(frame.shape, len(labels), owner, name, "node")  # transposed
    what = f"columns of {name} (shape {frame.shape}, for {len(labels)} nodes)"
    return match_labels(frame.columns, labels, what)


def refuse_infinity(X: Any, name: str, unit: str) -> None:
    """Name the first infinite value, if there is one."""
    values = X.data if sparse.issparse(X) else X
    # Reductions make no temporary, however large the batch.
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(values.sum()):
            return
    if np.isinf([np.fmax.reduce(values, None), np.fmin.reduce(values, None)]).any():
        rows, columns = (abs(X) == np.inf).nonzero()
        raise ValueError(
            f"{name} contains infinity, first in row {rows[0]} at {unit} {columns[0]}. "
            "Use NaN for a missing value."
        )


def check_coordinates(
    coordinates: MatrixLike, n_nodes: int, labels: Labels | None = None
) -> Array:
    """Return an (n_nodes, n_dimensions) array; a dict or DataFrame goes by label."""
    keys = None
    if isinstance(coordinates, dict):
        keys, coordinates = list(coordinates), list(coordinates.values())
    elif is_frame(coordinates) and labels is not None:
        keys = coordinates.index
    points = np.array(coordinates, dtype=np.float64)
    if keys is not None:
        names = tuple(range(n_nodes)) if labels is None else labels
        points = points[np.argsort(match_labels(keys, names, "rows of coordinates"))]
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or len(points) != n_nodes or points.size == 0:
        raise ValueError(
            f"coordinates has shape {points.shape}, not ({n_nodes}, n_dimensions). "
            "Give one row for each node."
        )
    if not np.isfinite(points).all():
        row = np.flatnonzero(~np.isfinite(points).all(axis=1))[0]
        raise ValueError(
            f"Row {row} of coordinates is {points[row]}. Give each node a finite "
            "position."
        )
    return points
