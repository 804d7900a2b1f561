"""Where to draw each node."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from graphcs._input.coordinates import check_coordinates
from graphcs._runtime.aliases import Array, Labels, MatrixLike
from graphcs.graph._graph import Graph, components, symmetrized

GEOGRAPHIC = "longitude", "latitude"
_N_PIVOTS = 16


def positions(
    graph: Graph | None, n_nodes: int, labels: Labels | None, coordinates: MatrixLike
) -> tuple[Array, tuple[str, str]]:
    """Return a point in the plane for each node, and the names of the two axes."""
    if coordinates is None and graph is not None:
        if graph.coordinates is None:
            return _layout(graph), ("layout x", "layout y")
        if graph.geographic:
            return _unwrapped(graph.coordinates), GEOGRAPHIC
        coordinates = graph.coordinates
    if coordinates is None:
        raise ValueError("There is no graph to lay out. Pass coordinates.")
    points = check_coordinates(coordinates, n_nodes, labels)
    return np.c_[points, np.zeros(n_nodes)][:, :2], ("x", "y")


def _unwrapped(points: Any) -> Array:
    """Keep a network that straddles the date line in one piece."""
    east = points[:, 0]
    options = (east + 180) % 360 - 180, east % 360
    return np.c_[min(east, *options, key=lambda x: np.ptp(x).round(6)), points[:, 1]]


def _layout(graph: Graph) -> Array:
    """Lay out each component, and set them in rows, the largest first."""
    parts = components(graph)
    sizes = np.bincount(parts)
    order = np.argsort(parts, kind="stable")
    ends = sizes.cumsum()
    edges = symmetrized(graph)[order][:, order]
    points = np.zeros((graph.n_nodes, 2))
    width, x, y, height = 1.5 * np.sqrt(graph.n_nodes), 0.0, 0.0, 0.0
    for part in np.argsort(-sizes, kind="stable"):
        size, side = sizes[part], np.sqrt(sizes[part])
        members = slice(ends[part] - size, ends[part])
        if size > 8:
            shape = _scale_hops(edges[members, members])
        else:
            turns = 2 * np.pi * np.arange(size) / size
            shape = np.c_[np.cos(turns), np.sin(turns)]
        shape = (shape - shape.min(axis=0)) / (np.ptp(shape, axis=0).max() or 1.0)
        if x + side > width:
            x, y, height = 0.0, y + height, 0.0
        points[order[members]] = (x, y) + 0.85 * side * shape
        x, height = x + side, max(height, side)
    return points


def _scale_hops(edges: sparse.csr_array) -> Array:
    """Apply classical scaling to the hops from a few far-apart nodes.

    That takes a few searches, where a force layout would take minutes on large graphs.
    """
    n = edges.shape[0]
    hops, nearest = np.empty((min(n, _N_PIVOTS), n)), np.full(n, np.inf)
    for row in hops:
        row[:] = csgraph.dijkstra(edges, indices=nearest.argmax(), unweighted=True)
        np.minimum(nearest, row, out=nearest)
    # Nodes at the same distances from every pivot would hide each other.
    squares = (hops + np.random.RandomState(0).uniform(0, 0.3, hops.shape)) ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    _, singular, axes = np.linalg.svd(squares, full_matrices=False)
    return axes[:2].T * np.sqrt(singular[:2])
