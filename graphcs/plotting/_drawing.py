"""Axes, colors, positions, edges and nodes, which the plots share."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from graphcs._input.coordinates import check_coordinates
from graphcs._runtime.aliases import Array, Labels, MatrixLike
from graphcs._runtime.optional import require
from graphcs.graph._graph import Graph, components, symmetrized

# Okabe and Ito's palette, which people with any color vision can tell apart.
COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442")
MARKERS = "osD^vPX"


def get_axes(ax: Any, n_panels: int = 1) -> Any:
    """Return `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", "graphcs.plotting")
    size = (6.4, 4.8) if n_panels == 1 else (4.2 * n_panels, 3.9)
    return pyplot.subplots(1, n_panels, figsize=size, layout="constrained")[1]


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


# Beyond this many, edges only gray the picture out, and are slow to draw.
_MAX_EDGES = 50_000


def marker_area(n_nodes: int) -> float:
    """Return a marker area at which this many nodes just stay apart."""
    return float(np.clip(25_000 / n_nodes, 0.5, 45))


def draw_lines(
    ax: Any, points: Array, tails: Array, heads: Array, **style: Any
) -> None:
    """Draw segments as one broken line, which is far faster than a collection."""
    path = np.full((len(tails), 3, 2), np.nan)
    path[:, 0], path[:, 1] = points[tails], points[heads]
    for chunk in np.array_split(path, 1 + len(path) // 20_000):
        ax.plot(*chunk.reshape(-1, 2).T, zorder=1, rasterized=len(path) > 5000, **style)


def draw_nodes(ax: Any, points: Array, area: float, **style: Any) -> Any:
    style = {"linewidths": 0, "zorder": 2, "rasterized": len(points) > 5000} | style
    return ax.scatter(*points.T, s=area, **style)


def draw_graph(
    ax: Any, graph: Graph | None, points: Array, names: tuple[str, str]
) -> None:
    if graph is not None and graph.adjacency.nnz <= 2 * _MAX_EDGES:
        edges = sparse.triu(symmetrized(graph))
        draw_lines(ax, points, edges.row, edges.col, color="0.82", linewidth=0.5)
    ax.set(xlabel=names[0], ylabel=names[1])
    aspect = 1.0
    if names == GEOGRAPHIC:  # degrees of longitude shrink toward the poles
        middle = (points[:, 1].min() + points[:, 1].max()) / 2
        aspect = 1 / max(np.cos(np.radians(middle)), 0.1)
    ax.set_aspect(aspect, adjustable="datalim")


def draw_aggregators(ax: Any, points: Array, nodes: Array, filled: bool) -> None:
    nodes = np.unique(nodes)
    area = min(1.5 * marker_area(len(points)) + 14, marker_area(6 * len(nodes)) * 2)
    face = "black" if filled else "none"
    style = {
        "facecolors": face,
        "edgecolors": "black",
        "linewidths": min(0.8, area / 20),
    }
    draw_nodes(
        ax, points[nodes], area, marker="^", zorder=3, label="aggregator", **style
    )


def caption(ax: Any, title: str, n_columns: int = 2) -> None:
    """Put the legend under the title, where it hides nothing. The title stays text."""
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
    legend = ax.legend(ncols=n_columns, frameon=False, fontsize="small", **place)
    has_two_lines = len(legend.legend_handles) > n_columns
    ax.set_title(title, pad=34 if has_two_lines else 20, parse_math=False)
    for handle in legend.legend_handles:
        if hasattr(handle, "set_sizes"):  # a marker of nodes
            handle.set_sizes([30])
