"""Edges, nodes and captions, which all plots on the graph share."""

from typing import Any

import numpy as np
from scipy import sparse

from graphcs._runtime.aliases import Array
from graphcs.graph._graph import Graph, symmetrized
from graphcs.plotting._layout import GEOGRAPHIC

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


def caption(ax: Any, title: str) -> None:
    """Put the legend under the title, where it hides no node."""
    ax.set_title(title, pad=20)
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
    legend = ax.legend(ncols=2, frameon=False, fontsize="small", **place)
    for handle in legend.legend_handles:
        handle.set_sizes([30])
