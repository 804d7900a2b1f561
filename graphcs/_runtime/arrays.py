"""Telling kinds of array apart, and steps on those that may be dense or sparse."""

import sys
from typing import Any

import numpy as np
from scipy import sparse

from graphcs._runtime.aliases import Array, MatrixLike


def is_instance(value: object, module: str, name: str) -> bool:
    """Tell whether `value` is a ``module.name``, without importing the module."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)


def is_frame(value: object) -> bool:
    """Tell whether `value` is a pandas DataFrame."""
    return is_instance(value, "pandas", "DataFrame")


def is_lazy(X: object) -> bool:
    """Tell whether `X` is a Dask array."""
    return is_instance(X, "dask.array", "Array")


def freeze(array: Any) -> Any:
    """Make a dense or compressed sparse array read-only, in place."""
    is_sparse = sparse.issparse(array)
    for part in (array.data, array.indices, array.indptr) if is_sparse else (array,):
        part.setflags(write=False)
    return array


def dense(matrix: MatrixLike) -> Array:
    """Return `matrix` as a plain dense array."""
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def with_weights(mask: sparse.csr_array, weights: Array) -> sparse.csr_array:
    """Return the matrix that has these values at the stored entries of `mask`."""
    return sparse.csr_array((weights, mask.indices, mask.indptr), mask.shape)


def entry_rows(matrix: sparse.csr_array) -> Array:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def with_values(matrix: sparse.csr_array, values: Array) -> sparse.csr_array:
    """Put `values` at the entries of `matrix`, with a copy of its indices.

    Those are 32-bit where that is enough, as SciPy 1.13's shortest paths require.
    """
    index = np.int32 if matrix.nnz < 2**31 else np.int64
    where = matrix.indices.astype(index), matrix.indptr.astype(index)
    return sparse.csr_array((values, *where), shape=matrix.shape)


def fill_with_means(signals: Array) -> Array:
    """Fill each gap with its node's mean, or the overall mean if it has none."""
    known = ~np.isnan(signals)
    counts = known.sum(axis=0)
    sums = np.nansum(signals, axis=0, dtype=np.float64)
    overall = sums.sum() / max(1, counts.sum())
    means = np.where(counts > 0, sums / np.maximum(counts, 1), overall)
    return np.where(known, signals, means)


def fill_lost(estimates: Any) -> Array:
    """Give each row that is all NaN the mean of the others, so that it can be scored.

    Leaving it out would favor a setting that loses the hard rows.
    """
    estimates = np.array(estimates, float)
    lost = np.isnan(estimates).all(axis=1)
    if lost.any() and not lost.all():
        estimates[lost] = estimates[~lost].mean(axis=0)
    return estimates


def first_best(scores: Array) -> int:
    """Return the lowest index of the top score, so that rounding breaks no tie."""
    top = scores.max()
    return int(np.argmax(scores >= top - 1e-9 * abs(top)))


def spread_rows(count: int, size: int) -> Array:
    """Draw a row from each of `size` runs; even steps could keep to one time of day."""
    edges = np.arange(size + 1) * count // size
    return np.random.RandomState(0).randint(edges[:-1], edges[1:])


def reader(nodes: Array, n: int, weights: Array | None = None) -> sparse.csr_array:
    """Return the Φ whose row i reads ``nodes[i]`` alone."""
    m = len(nodes)
    data = np.ones(m) if weights is None else weights
    return sparse.csr_array((data, nodes, np.arange(m + 1)), (m, n))
