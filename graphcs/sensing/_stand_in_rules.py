"""Choosing each node's sources, and learning how its reading follows theirs."""

from typing import Any

import numpy as np

from graphcs._input.arrays import refuse_infinity
from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import dense, spread_rows
from graphcs._runtime.parallel import slices
from graphcs.graph._graph import Graph
from graphcs.graph._hops import nearby_nodes
from graphcs.sensing._stand_ins import StandIns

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
