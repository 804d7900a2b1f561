"""Training signals, screened and cut into folds of consecutive rows."""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.stats import rankdata

from graphcs._input.labels import name_nodes
from graphcs._input.lazy import reduce_rows
from graphcs._input.tables import refuse_infinity
from graphcs._runtime.aliases import Array, Labels
from graphcs._runtime.arrays import dense, is_lazy, spread_rows
from graphcs._runtime.parallel import slices
from graphcs.graph._graph import Graph, graph_digest, origin_of, reordered, symmetrized
from graphcs.graph._hops import bridged

# Whatever takes many passes, or single rows, is done on a sample of about this size.
_SAMPLE_VALUES, _SAMPLE_ROWS = 2**20, 1000


class Usable(NamedTuple):
    """Which readings to learn from."""

    nodes: Array  # those that have any, in the order in which they are learned
    stuck: list[tuple[int, int, int, float]]  # node, start, stop, value
    # Seasons to subtract: a table over `nodes`, and the row of it for each signal.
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


def _survey(signals: Any) -> Survey:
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


# A stuck run has at least this many readings, or half as many if the node has no other.
_LEAST_READINGS = 20
# It is also this many times as long as a typical node's longest run, so that coarse
# sensors and signals that change in steps do not seem stuck.
_TIMES_TYPICAL = 8


class Stuck(NamedTuple):
    """A run of rows in which a node reports one value, or nothing."""

    node: int
    rows: slice
    value: float


def find_stuck(values: Array) -> list[Stuck]:
    """Find the runs of equal readings that are too long to be real; NaN is a gap."""
    known = ~np.isnan(values)
    readings = np.count_nonzero(known, axis=0)
    least = readings.clip(_LEAST_READINGS // 2, _LEAST_READINGS).clip(readings // 10)
    # No run is longer than this, which clears most nodes at once.
    most = 1 + ((values[1:] == values[:-1]) | (known[1:] > known[:-1])).sum(axis=0)
    if (most < least).all():
        return []
    longest, natural = np.ones(len(least)), set()
    for node in np.flatnonzero(most > 1):
        *_, levels, lengths = _runs(values[:, node])
        longest[node] = lengths.max()
        # A value that is natural at one node, like 0 for snow, is so at the others.
        natural.add(_natural_value(levels, lengths, least[node]))
    least = np.maximum(least, _TIMES_TYPICAL * np.median(longest[readings > 0]))
    return [
        Stuck(node, slice(int(first), int(last) + 1), float(level))
        for node in np.flatnonzero(longest >= least).tolist()
        for first, last, level, length in zip(*_runs(values[:, node]), strict=True)
        if length >= least[node] and level not in natural
    ]


def _runs(column: Array) -> tuple[Array, Array, Array, Array]:
    """Return the first row, last row, value and number of readings of each run."""
    rows = np.flatnonzero(~np.isnan(column))
    readings = column[rows]
    edges = np.flatnonzero(np.r_[True, readings[1:] != readings[:-1], True])
    return rows[edges[:-1]], rows[edges[1:] - 1], readings[edges[:-1]], np.diff(edges)


def _natural_value(levels: Array, lengths: Array, least: float) -> float | None:
    """Return the value of a node's longest run, if it rests there by nature."""
    level = levels[lengths.argmax()]
    there = levels == level
    visits, others = lengths[there], levels[~there]
    # Rain: the node is mostly there, and leaves and returns often.
    scattered = len(visits) >= 3 and visits.max() <= 0.8 * visits.sum()
    if scattered and visits.sum() >= 0.8 * lengths.sum():
        return level
    if visits.max() < least or len(others) < _LEAST_READINGS:
        return None
    # Heating: it is off each season, and zero is within reach of its other readings.
    returns = np.count_nonzero(visits >= least) > 1
    if level == 0 and returns and abs(others.mean()) < 4 * others.std():
        return level
    # Snow: the node nears its floor gradually, where a fault would jump. A rank test at
    # the 1% level asks if the readings just before and after are among the closest.
    if others.min() < level < others.max():
        return None
    ranks = rankdata(abs(others - level)) / len(others)
    ranks = ranks[np.convolve(there, [1, 0, 1], "same")[~there] > 0]
    return level if ranks.mean() < min(0.3, 0.5 - 0.67 / len(ranks) ** 0.5) else None


class Extension:
    """Takes values at the live nodes to all: the others follow their neighbors."""

    def __init__(self, graph: Graph | None, live: Array, n: int) -> None:
        self.live, self.others = live, np.setdiff1d(np.arange(n), live)
        links = _links(graph if len(self.others) else None, n)
        self._links = links[self.others][:, live]

    def __call__(self, values: Array) -> Array:
        """Extend each row."""
        rest = _follow(self._links, values) if len(self.others) else 0.0
        return self.place(values, rest)

    def place(self, values: Array, rest: Array | float) -> Array:
        """Put the last axis in node order, with `rest` at the other nodes."""
        n = len(self.live) + len(self.others)
        if np.array_equal(self.live, np.arange(n)):
            return values
        placed = np.empty((*values.shape[:-1], n), values.dtype)
        placed[..., self.live], placed[..., self.others] = values, rest
        return placed


def _follow(weights: sparse.csr_array, values: Array) -> Array:
    """Average each row of `values` by each row of `weights`; evenly, if empty."""
    total = weights.sum(axis=1)
    local = (weights @ values.T).T / np.where(total > 0, total, 1)
    return np.where(total > 0, local, values.mean(axis=-1, keepdims=True))


def _links(graph: Graph | None, n: int) -> sparse.csr_array:
    return sparse.csr_array((n, n)) if graph is None else symmetrized(graph)


def misfit_of_following(graph: Graph | None, signals: Array) -> float:
    """Return the mean square by which nodes differ from their neighbors' average."""
    followed = _follow(_links(graph, signals.shape[1]), signals)
    return float(np.mean((signals - followed) ** 2) or signals.var())


_N_FOLDS = 5


class TrainingSet:
    """Signals that may have gaps and need not fit in memory, in five folds.

    Folds are blocks of consecutive rows, since neighbors in time resemble each other
    and scattered folds would understate the error. Learning sees only the *live* nodes,
    those with usable readings, in the graph's first order. So neither dead nodes nor
    the order of the columns matter, and `extend` takes a result back to all nodes.
    """

    def __init__(self, signals: Any, graph: Graph | None, found: Survey) -> None:
        self.signals, (count, n), (rows, sample) = signals, signals.shape, found[:2]
        origin = None if graph is None else origin_of(graph)
        order = np.arange(n) if origin is None else np.argsort(origin)
        self._silent, self._sums = np.isinf(found.first), found.sums[order]
        self.is_whole = len(rows) == count  # whether the sample is all the signals

        # A stuck stretch may reach as far as the sampled rows on either side of it.
        edges, stuck = np.r_[-1, rows, count], []
        self.stuck_at = np.full(n, np.nan)  # the value at which a node ends stuck
        for node, run, value in find_stuck(sample):
            stuck.append((node, edges[run.start] + 1, edges[run.stop + 1], value))
            if np.isnan(sample[run.stop :, node]).all():
                self.stuck_at[node] = value
        known: Any = ~np.isnan(Usable(np.arange(n), stuck).take(sample, rows))
        live, heard = order[known.any(axis=0)[order]], known.any(axis=1)
        if not heard.all():
            rows, sample = rows[heard], sample[heard]
        self.usable, self.rows = Usable(live, stuck), rows
        self.sample = self.usable.take(sample, rows)
        may_hide_gaps = found.has_gaps and not self.is_whole
        self.has_gaps = may_hide_gaps or np.isnan(self.sample).any()

        self.extend = Extension(graph, live, n)
        # From here on, the graph is that of the live nodes.
        self.graph = reordered(graph, order) if graph and origin is not None else graph
        if self.graph is not None and len(live) < n:
            self.graph = bridged(self.graph, np.argsort(order)[live])

        folds = min(_N_FOLDS, len(rows)) if len(rows) >= 3 else 1
        cuts = np.arange(folds + 1) * len(rows) // folds
        # Each fold's rows among all signals, and among the sample.
        ends = [0, *rows[cuts[1:-1]].tolist(), count]
        self.spans = [slice(*p) for p in pairwise(ends)]
        self.parts = [slice(*p) for p in pairwise(cuts)]

    def cache_key(self) -> tuple[Any, ...]:
        """Return a key that is equal for training sets that would teach the same."""
        rows = self.sample.view(np.uint64).sum(axis=1)
        graph = self.graph and graph_digest(self.graph)
        return len(self.signals), self._sums.tobytes(), rows.tobytes(), graph

    def warnings(self, labels: Labels | None) -> list[str]:
        """Describe the silent and stuck nodes, alike in any order of the columns."""
        key, messages = (lambda node: str(labels[node])) if labels else None, []
        if silent := sorted(np.flatnonzero(self._silent).tolist(), key=key):
            messages.append(
                f"Nodes {name_nodes(silent, labels)} have no training reading. They "
                "are taken to follow their neighbors, with wide error bars, and "
                "learned samplers leave them out. Add readings, or drop them."
            )
        if stuck := sorted({node for node, *_ in self.usable.stuck}, key=key):
            value = min(stretch[1:] for stretch in self.usable.stuck)[2]
            messages.append(
                f"Nodes {name_nodes(stuck, labels)} seem stuck: they repeat one value "
                f"(the first, {value:.6g}) for long stretches of training while the "
                "others vary. Those readings count as missing, and a node that ends "
                "stuck is estimated from the others. Set such readings to NaN, or "
                "drop nodes that are truly constant."
            )
        return messages


def read_training(signals: Any, graph: Graph | None) -> TrainingSet | None:
    """Screen an array, sparse matrix or Dask array; None if it holds no reading."""
    if signals is None or not signals.shape[0]:
        return None
    found = _survey(signals := signals if is_lazy(signals) else dense(signals))
    return None if np.isinf(found.first).all() else TrainingSet(signals, graph, found)
