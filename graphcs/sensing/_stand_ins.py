"""The rules by which a network stands in for a missing reading, and learning them."""

import hashlib
from typing import Any, NamedTuple, Self

import numpy as np

from graphcs._input.tables import refuse_infinity
from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import dense, spread_rows
from graphcs._runtime.parallel import slices
from graphcs.graph._graph import Graph
from graphcs.graph._hops import nearby_nodes


class StandIns(NamedTuple):
    """For each node, whose readings of the same instant take the place of its own.

    A *learned* rule takes the expectation given the first `n_used` live sources. Any
    other takes the mean of the live sources one hop away, or else of those two hops
    away. With no live source a rule gives ``means[node, 0]``, or NaN without `means`.
    The rules do not depend on Φ.
    """

    sources: Array  # (n, k), best first; -1 pads
    hops: Array  # (n, k), from each source to the node; 0 pads
    n_used: int
    means: Array | None = None  # (n, 1 + k), of the node and its sources
    covariances: Array | None = None  # among those, of any scale; 0 if not learned

    @property
    def arrays(self) -> dict[str, Array]:
        """The arrays that are there, by name."""
        parts = self._asdict().items()
        return {name: part for name, part in parts if isinstance(part, np.ndarray)}

    def digest(self) -> bytes:
        """Fingerprint the rules."""
        digest = hashlib.sha256(bytes([self.n_used]))
        for array in self.arrays.values():
            digest.update(np.ascontiguousarray(array).data)
        return digest.digest()

    def is_learned(self, nodes: Any) -> Array:
        """Tell for each of `nodes` whether training signals shaped its rule."""
        if self.covariances is None:
            return np.zeros(np.shape(nodes), bool)
        return self.covariances[nodes, 0, 0] > 0

    def choose(self, nodes: Array, live: Array) -> Array:
        """Mark the sources that each gap uses, among those marked `live`."""
        used = live & (live.cumsum(axis=1, dtype=np.uint8) <= self.n_used)
        plain = np.flatnonzero(~self.is_learned(nodes))
        near = live[plain] & (self.hops[nodes[plain]] == 1)
        used[plain] = np.where(near.any(axis=1, keepdims=True), near, live[plain])
        return used

    def estimate(self, nodes: Array, readings: Array, used: Array) -> Array:
        """Return a stand-in for each gap, from the `readings` of its node's sources."""
        # Outages last, so most gaps share their weights with many others.
        keys = nodes.astype(np.int64) << used.shape[1]
        keys += used @ (1 << np.arange(used.shape[1]))
        _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
        weights, offsets = self._weigh(nodes[first], used[first])
        terms = np.where(used, readings, 0)
        return offsets[kind] + np.einsum("ij,ij->i", weights[kind], terms)

    def _weigh(self, nodes: Array, used: Array) -> tuple[Array, Array]:
        """Return each rule as weights on its sources, and a constant."""
        counts = used.sum(axis=1)
        weights = used / np.maximum(counts, 1)[:, None]
        if self.means is None or self.covariances is None:
            return weights, np.where(counts > 0, 0, np.nan)
        learned = self.is_learned(nodes)
        for count in np.unique(counts[learned & (counts > 0)]):
            gaps = np.flatnonzero(learned & (counts == count))
            picks = np.nonzero(used[gaps])[1].reshape(-1, count)
            owners, rows = nodes[gaps, None, None], 1 + picks[:, :, None]
            among = self.covariances[owners, rows, rows.transpose(0, 2, 1)]
            toward = self.covariances[owners, rows, 0].astype(float)
            weights[gaps[:, None], picks] = np.linalg.solve(among, toward)[..., 0]
        means = self.means[nodes]
        offsets = means[:, 0] - np.einsum("ij,ij->i", weights, means[:, 1:])
        return weights, np.where(learned | (counts == 0), offsets, 0)

    def fill(self, signals: Array, gaps: Array) -> None:
        """Put stand-ins at the marked gaps, in place. None is made from another."""
        rows, nodes = np.nonzero(gaps)
        values = np.empty(len(rows))
        for part in slices(len(rows), 2**15):
            sources = self.sources[nodes[part]]
            readings = signals[rows[part, None], sources]
            used = self.choose(nodes[part], (sources >= 0) & ~np.isnan(readings))
            values[part] = self.estimate(nodes[part], readings, used)
        signals[rows, nodes] = values

    def reordered(self, order: Array) -> Self:
        """Return the same rules with node ``order[j]`` as node j."""
        place = np.r_[np.argsort(order), -1].astype(self.sources.dtype)
        means, covariances = (
            None if part is None else part[order]
            for part in (self.means, self.covariances)
        )
        sources = place[self.sources[order]]
        return type(self)(sources, self.hops[order], self.n_used, means, covariances)

    def checked(self, n: int) -> Self:
        """Refuse rules from a file that do not fit n nodes."""
        k = max(np.shape(self.sources)[1:], default=0)
        shapes: dict[str, Any] = {"sources": (n, k), "hops": (n, k)}
        if self.means is not None or self.covariances is not None:
            shapes |= {"means": (n, 1 + k), "covariances": (n, 1 + k, 1 + k)}
        if not (
            {name: array.shape for name, array in self.arrays.items()} == shapes
            and all(np.isfinite(array).all() for array in self.arrays.values())
            and self.sources.dtype.kind == "i"
            and -1 <= self.sources.min() <= self.sources.max() < n
            and self.n_used in range(1, 33)
            and k <= 32  # which sources are live must fit in a key of 64 bits
        ):
            raise ValueError("the stand-ins do not fit the operator")
        return self


# A node keeps this many sources, so that some outlive a wide outage, and asks a few.
_N_SOURCES = 12
_N_USED = 4
# Fewer readings than this, at a node or in common with a source, teach too little.
_LEAST_READINGS = 8


def fit_stand_ins(graph: Graph, signals: Any) -> StandIns:
    """Make the rules, learned wherever `signals` (dense, sparse or Dask) allow it.

    Time and memory are linear in the nodes, and bounded in the signals.
    """
    if signals is None or (sample := _sample(signals)) is None:
        return StandIns(*nearby_nodes(graph, _N_SOURCES), _N_USED)
    (center, scale, scores), n = sample, graph.n_nodes
    # On a very large graph, fewer sources keep the covariances near 128 MB.
    width = int(np.clip(np.sqrt(2**25 / n) - 1, 6, _N_SOURCES))
    sources, hops = nearby_nodes(graph, width)
    width = sources.shape[1]
    means = np.zeros((n, 1 + width))
    covariances = np.zeros((n, 1 + width, 1 + width), np.float32)
    for block in slices(n, 2**19 // (width * scores.shape[1])):
        order, usable, mean, covariance = _regress(
            scores[block], scores[sources[block]]
        )
        learned = np.flatnonzero(usable[:, 0])
        nodes, order, usable = block.start + learned, order[learned], usable[learned]
        sources[nodes] = np.where(usable, sources[nodes[:, None], order], -1)
        hops[nodes] = usable * hops[nodes[:, None], order]
        group = np.c_[nodes, sources[nodes]]
        level = center[group] + scale[group] * mean[learned]
        means[nodes] = np.where(group >= 0, level, 0)
        ratios = (group >= 0) * scale[group] / scale[nodes, None]
        covariances[nodes] = covariance[learned] * ratios[:, None] * ratios[:, :, None]

    # Without a rule, a node falls back on its mean, or its sources', or all nodes'.
    plain = np.flatnonzero(covariances[:, 0, 0] == 0)
    own, around = center[plain], center[sources[plain]]
    around[np.isnan(around).all(axis=1)] = np.nanmean(center)
    means[plain, 0] = np.where(np.isnan(own), np.nanmean(around, axis=1), own)
    return StandIns(sources, hops, _N_USED, means, covariances)


def _sample(signals: Any) -> tuple[Array, Array, Array] | None:
    """Standardize some of the signals, a row for each node; None if they teach nothing.

    A node that is silent or constant is all NaN, as is the extra last row that pads.
    """
    count, n = signals.shape
    if count < _LEAST_READINGS:
        return None
    most = int(np.clip(2**21 // n, 128, 4096))
    rows: Any = spread_rows(count, most) if count > most else slice(None)
    if not isinstance(signals, np.ndarray):
        signals, rows = dense(signals[rows]), slice(None)
        refuse_infinity(signals, "A sample of X", "node")  # Dask's is yet unchecked
    center, scale = np.full(n + 1, np.nan), np.ones(n + 1)
    scores = np.full((n + 1, min(count, most)), np.nan, np.float32)
    for block in slices(n, 2**17 // scores.shape[1]):
        values = signals[rows, block].T.astype(float)
        counts = (~np.isnan(values)).sum(axis=1)
        varies = np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)
        good = varies & (counts >= _LEAST_READINGS)
        nodes, values = block.start + np.flatnonzero(good), values[good]
        center[nodes] = np.nansum(values, axis=1) / counts[good]
        values -= center[nodes, None]
        scale[nodes] = np.sqrt(np.nansum(values**2, axis=1) / counts[good])
        scores[nodes] = values / scale[nodes, None]
    return None if np.isnan(center).all() else (center, scale, scores)


def _regress(x: Array, y: Array) -> tuple[Array, Array, Array, Array]:
    """Regress the sources `y` on their nodes `x`, over the rows that both have.

    So an outage that spans one season biases nothing, and the covariance is positive
    definite whatever the gaps. Returns the sources' order, best correlated first, and
    in that order: which are of use, and their means and covariances with the node's.
    """
    both = ~np.isnan(x[:, None] + y)
    count = np.count_nonzero(both, axis=2).clip(1)
    x, y = np.where(both, x[:, None], 0), np.where(both, y, 0)
    mean_x, mean_y = (v.sum(axis=2) / count.astype(v.dtype) for v in (x, y))
    x, y = both * (x - mean_x[..., None]), both * (y - mean_y[..., None])
    xx, yy, xy = (np.einsum("ijk,ijk->ij", a, b) for a, b in ((x, x), (y, y), (x, y)))
    usable = (count >= _LEAST_READINGS) & (np.minimum(xx, yy) > 1e-4 * count)
    slope = xy / np.where(usable, xx, 1)
    fit = np.where(usable, slope * xy / np.where(usable, yy, 1), -1)
    order = np.argsort(-fit, kind="stable")
    at = np.arange(len(x))[:, None], order

    residuals = (y - slope[..., None] * x)[at]
    loading, count = np.c_[np.ones(len(x)), slope[at]], count[at][:, None]
    covariance = loading[:, None] * loading[:, :, None]
    spread = residuals @ residuals.transpose(0, 2, 1)
    # A ridge of one row keeps like sources apart: from 20 signals, 1% less RMSE.
    spread += np.eye(count.shape[2])
    covariance[:, 1:, 1:] += spread / np.sqrt(count * count.transpose(0, 2, 1))
    mean = np.c_[np.zeros(len(x)), (mean_y - slope * mean_x)[at]]
    return order, usable[at], mean, covariance
