"""Going over a Dask array block by block, to fit or to apply an estimator."""

import copy
import uuid
from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from graphcs._input.tables import check_shape
from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import is_lazy

T = TypeVar("T")


def _call(block: Array, method: Callable[[Array], Array], meta: Array) -> Array:
    return method(block) if len(block) else meta


def map_rows(
    method: Callable[[Array], Array],
    X: Any,
    widths: tuple[int, int],
    unit: str,
    estimator: object,
    name: str = "graphcs",
) -> Any:
    """Map rows of `X` lazily, from ``widths[0]`` columns to ``widths[1]``.

    `method` is tied to `estimator` as it is now, whatever it is fitted on later. The
    tasks get a `name` that starts with "graphcs" and has no hyphen.
    """
    import dask

    check_shape(X.shape, widths[0], "the estimator", "X", unit)
    X = X.rechunk({1: -1})
    meta = np.empty((0, widths[1]), np.float32 if X.dtype == np.float32 else float)
    # A fit replaces attributes, so a shallow copy in the estimator's place is enough.
    method = copy.deepcopy(method, {id(estimator): copy.copy(estimator)})
    # As one task of its own, the estimator travels to each worker once.
    shared = dask.delayed(method, traverse=False)
    chunks = X.chunks[0], (widths[1],)
    return X.map_blocks(
        _call,
        shared,
        meta,
        chunks=chunks,
        dtype=meta.dtype,
        meta=meta,
        name=f"{name}-{widths[1]}-{uuid.uuid4().hex}",
    )


def last_mapped(X: Any) -> str:
    """Return the `name` of the last `map_rows` behind `X`, if `X` has its columns."""
    tasks = [key.split("-") for key in X.dask.layers if key.startswith("graphcs")]
    return tasks[-1][0] if tasks and tasks[-1][1] == str(X.shape[-1]) else ""


def reduce_rows(
    summarize: Callable[[Array, int], T], merge: Callable[[T, T], T], X: Any
) -> T:
    """Merge ``summarize(block, its first row)`` over the blocks of `X`, in order.

    An array in memory is one block. A Dask array, chunked by rows, is reduced as a tree
    on its scheduler, so that few blocks and summaries are held at once.
    """
    if not is_lazy(X):
        return summarize(X, 0)
    import dask

    shared = dask.delayed(summarize, traverse=False)
    starts = np.cumsum([0, *X.chunks[0]]).tolist()
    blocks = zip(X.to_delayed().ravel(), starts, X.chunks[0], strict=False)
    tasks = [shared(block, start) for block, start, size in blocks if size]
    while len(tasks) > 1:
        pairs = (tasks[i : i + 2] for i in range(0, len(tasks), 2))
        tasks = [reduce(dask.delayed(merge), pair) for pair in pairs]
    return tasks[0].compute()
