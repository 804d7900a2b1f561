"""From clusters and a prior to Φ and its tracking model."""

import hashlib
from typing import Any

import numpy as np
from scipy import sparse

from graphcs._input.labels import name_nodes
from graphcs._runtime.aliases import Array
from graphcs.adaptive._dictionary import (
    from_covariance,
    heat_kernels,
    precision_of,
)
from graphcs.adaptive._model import N_MARKERS, Tracking, unit_rows
from graphcs.adaptive._records import MAX_RATIO, too_large
from graphcs.adaptive._training import (
    Design,
    first_threshold,
    share_out,
    train,
)
from graphcs.adaptive._transition import robust_mean
from graphcs.graph._graph import Graph

# With fewer rows than this, a learned predictor is worse than holding.
_LEAST_ROWS = 24


def design_tracking(
    graph: Graph,
    clusters: list[Array],
    X: Array,
    prior: Any,
    bounds: Array | None,
    budget: float | None,
) -> tuple[sparse.csr_array, Array, Tracking]:
    """Return Φ, its number of rows for each cluster, and the tracking model.

    `X` holds the training rows less their season, and may have none. `prior` is the
    prior's model, or None.
    """
    season, n = None if prior is None else prior.season, graph.n_nodes
    mean = _mean(X, prior)
    if bounds is not None:
        _check_bounds(bounds, np.vstack([mean, X]), graph)
    X = X - mean
    is_long = np.count_nonzero(~np.isnan(X).all(axis=1)) >= _LEAST_ROWS
    threshold = first_threshold(X, budget or 1) if is_long else 0.0
    scale = np.full(n, threshold or 1.0) if bounds is None else bounds
    designs = _first_designs(graph, clusters, prior, scale)
    if threshold:
        scale = train(designs, X, scale, budget)

    members, sizes = np.concatenate(clusters), np.array(list(map(len, clusters)))
    blocks = [_weights(design, scale) for design in designs]
    heights = np.array(list(map(len, blocks)))
    learned = [np.ravel(design.transition) for design in designs]
    counts = np.concatenate([design.counts for design in designs])
    tracking = Tracking(
        fingerprint="",
        sizes=sizes,
        mean=mean[members],
        scale=scale[members],
        transitions=np.concatenate(learned) if threshold else None,
        precisions=np.concatenate([design.precision.ravel() for design in designs]),
        shares=None if budget is None else share_out(designs, sizes, budget),
        counts=counts if threshold else np.zeros(heights.sum(), np.int64),
        n_rows=len(X) - 1 if threshold else 0,
        season=season and season.reordered(members),
    )
    matrix = sparse.csr_array(sparse.block_diag(blocks))
    names = [graph.labels[node] for node in members] if graph.labels else members
    tracking = tracking._replace(fingerprint=_fingerprint(matrix, tracking, names))
    return matrix[:, np.argsort(members)], heights, tracking


def _mean(X: Array, prior: Any) -> Array:
    if prior is None or prior.is_given:
        return np.zeros(X.shape[1]) if prior is None else np.array(prior.mean)
    mean = robust_mean(X)
    return np.where(np.isnan(mean), prior.mean, mean)


def _check_bounds(bounds: Array, X: Array, graph: Graph) -> None:
    if (beyond := abs(X) / MAX_RATIO > bounds).any():
        row, node = np.argwhere(beyond)[-1]
        name = name_nodes([node], graph.labels)
        raise too_large(X[row, node], name, bounds[node], has_budget=False)


def _first_designs(
    graph: Graph, clusters: list[Array], prior: Any, scale: Array
) -> list[Design]:
    """Start each cluster from the user's covariance, or else from its heat kernel."""
    members = np.concatenate(clusters)
    edges, designs, start = graph.adjacency[members][:, members], [], 0
    for cluster in clusters:
        own = slice(start, start := start + len(cluster))
        near, far, laplacian = heat_kernels(edges[own, own].toarray())
        # This makes a silent node change by the average of its neighbors' changes.
        precision = laplacian + 1e-6 * np.eye(len(cluster))
        if prior is not None and prior.is_given:
            unit = scale[cluster] / scale[cluster].max()
            near = prior.covariance_among(cluster) / np.outer(unit, unit)
            precision = precision_of(near)
        designs.append(Design(cluster, near, precision, from_covariance(near, far)))
    return designs


def _weights(design: Design, scale: Array) -> Array:
    """Return a cluster's rows of Φ. Its markers read its first member."""
    markers = 0 if design.transition is None else N_MARKERS
    atoms = np.vstack([design.atoms, design.atoms[[0] * markers]])
    own = scale[design.members]
    return unit_rows(atoms / (own / own.max()))


def _fingerprint(matrix: sparse.csr_array, tracking: Tracking, names: Any) -> str:
    header, arrays = tracking.pack()
    digest = hashlib.sha256(repr([header, list(map(str, names))]).encode())
    for array in (matrix.data, *arrays.values()):
        digest.update(b"" if array is None else array.tobytes())
    return digest.hexdigest()[:32]
