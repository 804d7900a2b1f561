"""A first pass over training signals, and which of their readings to use."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from graphcs._input.arrays import refuse_infinity
from graphcs._input.lazy import is_lazy, reduce_rows
from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import spread_rows
from graphcs._runtime.parallel import slices

# Whatever takes many passes, or single rows, is done on a sample of about this size.
_SAMPLE_VALUES, _SAMPLE_ROWS = 2**20, 1000


class Usable(NamedTuple):
    """Which readings to learn from."""

    nodes: Array  # those that have any, in the order in which they are learned
    stuck: list[tuple[int, int, int, float]]  # node, start, stop, value
    # What to take off them: tables over `nodes`, each with its row for every signal.
    offsets: tuple[tuple[Array, Array], ...] = ()

    def take(self, block: Array, rows: Array) -> Array:
        """Return these rows at `nodes`, with NaN where stuck; it may be a view."""
        block = (np.array if self.stuck else np.asarray)(block, np.float64)
        for node, start, stop, value in self.stuck:
            inside = (start <= rows) & (rows < stop)
            block[inside & (block[:, node] == value), node] = np.nan
        if not np.array_equal(self.nodes, np.arange(block.shape[1])):
            block = block.take(self.nodes, axis=1)
        for table, places in self.offsets:
            block = block - table[places[rows]]
        return block


class Survey(NamedTuple):
    """What one pass tells of the signals."""

    rows: Array  # of the sample, in order
    sample: Array
    first: Array  # the first row in which each node reports; infinite if in none
    has_gaps: bool
    sums: Array  # of the bits of each column, to tell these signals from others

    def merge(self, other: "Survey") -> "Survey":
        rows, sample = (np.concatenate([self[i], other[i]]) for i in (0, 1))
        first, sums = np.minimum(self.first, other.first), self.sums + other.sums
        return Survey(rows, sample, first, self.has_gaps or other.has_gaps, sums)


def survey(signals: Any) -> Survey:
    """Go once over an array or Dask array. The sample holds every node that reports."""
    count, n = signals.shape
    step = max(1, count // max(_SAMPLE_ROWS, _SAMPLE_VALUES // n))
    scan = partial(_scan, spread_rows(count, count // step))
    found = reduce_rows(scan, Survey.merge, signals)
    missed = np.isnan(found.sample).all(axis=0) & np.isfinite(found.first)
    if not missed.any():
        return found
    rows = np.union1d(found.rows, found.first[missed].astype(int))
    sample = signals[rows].compute() if is_lazy(signals) else signals[rows]
    return found._replace(rows=rows, sample=sample)


def _scan(rows: Array, block: Array, start: int) -> Survey:
    n, has_gaps = block.shape[1], False
    first, sums = np.full(n, np.inf), np.zeros(n, np.uint64)
    for part in slices(len(block), 2**16 // n):
        values, offset = np.asarray(block[part], np.float64), start + part.start
        sums += values.view(np.uint64).sum(axis=0)
        if not (known := np.isfinite(values)).all():
            has_gaps = True
            refuse_infinity(values, "The training set", "node", offset)
        new = np.flatnonzero(np.isinf(first) & known.any(axis=0))
        first[new] = offset + known[:, new].argmax(axis=0)
    rows = rows[(start <= rows) & (rows < start + len(block))]
    sample = block if len(rows) == len(block) else block[rows - start]
    return Survey(rows, sample, first, has_gaps, sums)
