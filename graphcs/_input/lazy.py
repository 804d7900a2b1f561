"""Applying a fitted estimator to a Dask array, block by block."""

from collections.abc import Callable
from typing import Any

import numpy as np

from graphcs._input.arrays import check_shape
from graphcs._runtime.aliases import Array
from graphcs._runtime.optional import is_instance


def is_lazy(X: object) -> bool:
    """Tell whether `X` is a Dask array."""
    return is_instance(X, "dask.array", "Array")


def _call(block: Array, method: Callable[[Array], Array], meta: Array) -> Array:
    return method(block) if len(block) else meta


def map_rows(
    method: Callable[[Array], Array], X: Any, widths: tuple[int, int], unit: str
) -> Any:
    """Map rows of `X` lazily, from ``widths[0]`` columns to ``widths[1]``."""
    import dask

    check_shape(X.shape, widths[0], "the estimator", "X", unit)
    X = X.rechunk({1: -1})
    meta = np.empty((0, widths[1]), np.float32 if X.dtype == np.float32 else float)
    # As one task of its own, the estimator travels to each worker once.
    shared = dask.delayed(method, traverse=False)
    chunks = X.chunks[0], (widths[1],)
    return X.map_blocks(_call, shared, meta, chunks=chunks, dtype=meta.dtype, meta=meta)
