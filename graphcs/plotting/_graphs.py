"""Plots that draw on the graph."""

from typing import Any

import numpy as np
from scipy import sparse

from graphcs._input.arrays import check_rows, shape_of
from graphcs._input.params import is_integer
from graphcs._runtime.aliases import Array, GraphLike, Labels, MatrixLike
from graphcs._runtime.arrays import dense
from graphcs._runtime.optional import is_instance
from graphcs.graph._graph import Graph, as_graph, symmetrized
from graphcs.network import RoutePlan, plan_routes
from graphcs.network._trees import aggregators
from graphcs.plotting._layout import positions
from graphcs.plotting._style import COLORS, get_axes
from graphcs.sensing._lookup import find_operator
from graphcs.sensing._operator import SensingOperator

# Beyond this many, edges only gray the picture out, and are slow to draw.
_MAX_EDGES = 50_000


def _area(n_nodes: int) -> float:
    """Return a marker area at which this many nodes just stay apart."""
    return float(np.clip(25_000 / n_nodes, 0.5, 45))


def _draw_lines(
    ax: Any, points: Array, tails: Array, heads: Array, **style: Any
) -> None:
    """Draw segments as one broken line, which is far faster than a collection."""
    path = np.full((len(tails), 3, 2), np.nan)
    path[:, 0], path[:, 1] = points[tails], points[heads]
    for chunk in np.array_split(path, 1 + len(path) // 20_000):
        ax.plot(*chunk.reshape(-1, 2).T, zorder=1, rasterized=len(path) > 5000, **style)


def _draw_nodes(ax: Any, points: Array, area: float, **style: Any) -> Any:
    style = {"linewidths": 0, "zorder": 2, "rasterized": len(points) > 5000} | style
    return ax.scatter(*points.T, s=area, **style)


def _draw_graph(
    ax: Any, graph: Graph | None, points: Array, names: tuple[str, str]
) -> None:
    if graph is not None and graph.adjacency.nnz <= 2 * _MAX_EDGES:
        edges = sparse.triu(symmetrized(graph))
        _draw_lines(ax, points, edges.row, edges.col, color="0.82", linewidth=0.5)
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.set_aspect("equal", adjustable="datalim")


def _draw_aggregators(ax: Any, points: Array, nodes: Array, filled: bool) -> None:
    nodes = np.unique(nodes)
    area = min(1.5 * _area(len(points)) + 14, _area(6 * len(nodes)) * 2)
    face = "black" if filled else "none"
    style = {
        "facecolors": face,
        "edgecolors": "black",
        "linewidths": min(0.8, area / 20),
    }
    _draw_nodes(
        ax, points[nodes], area, marker="^", zorder=3, label="aggregator", **style
    )


def _caption(ax: Any, title: str) -> None:
    """Put the legend under the title, where it hides no node."""
    ax.set_title(title, pad=20)
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
    legend = ax.legend(ncols=2, frameon=False, fontsize="small", **place)
    for handle in legend.legend_handles:
        handle.set_sizes([30])


def plot_sampling(
    sampler: Any,
    *,
    measurements: Any = None,
    coordinates: MatrixLike = None,
    ax: Any = None,
) -> Any:
    """Draw the aggregators, and color the nodes by a sum that holds them.

    Parameters
    ----------
    sampler : fitted sampler or pipeline, or SensingOperator
    measurements : int or list of int, optional
        Color only the neighborhoods of these rows of Φ. By default all, each node by
        the first row that holds it. Colors repeat; nodes in no sum are gray.
    coordinates : array, dict or DataFrame of shape (n_nodes, n_dimensions), optional
        The first two dimensions are drawn.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> from graphcs import RandomizedLocalAggregationSampler, datasets, plotting
    >>> sampler = RandomizedLocalAggregationSampler(datasets.load_minnesota(), 65).fit()
    >>> plotting.plot_sampling(sampler).get_title()
    '65 measurements of 2,642 nodes, 8 hops'
    """
    operator = find_operator(sampler)
    (m, n), nodes = operator.shape, aggregators(operator)
    rows = np.arange(m) if measurements is None else np.atleast_1d(measurements)
    if not all(is_integer(row) and 0 <= row < m for row in rows) or not rows.size:
        raise ValueError(
            f"measurements must be row numbers from 0 to {m - 1}; got {measurements!r}."
        )
    points, names = positions(operator.graph, n, operator.labels, coordinates)
    ax = get_axes(ax)
    _draw_graph(ax, operator.graph, points, names)

    holders = operator.matrix[rows].tocsc()
    held = np.diff(holders.indptr) > 0
    color = np.full(n, -1)
    color[held] = holders.indices[holders.indptr[:-1][held]] % len(COLORS)
    for index, shade in enumerate(["0.7", *COLORS], -1):
        label = "nodes of one sum" if index == 0 and holders.nnz > len(rows) else None
        _draw_nodes(ax, points[color == index], _area(n), color=shade, label=label)
    _draw_aggregators(ax, points, nodes[rows], filled=True)
    p = operator.n_hops
    hops = f", {p} hop{'s' * (p > 1)}" if p else ""
    _caption(ax, f"{m:,} measurements of {n:,} nodes{hops}")
    return ax


def _one_signal(x: MatrixLike, n: int, labels: Labels | None, name: str) -> Array:
    if is_instance(x, "pandas", "Series"):
        x = x.to_frame().T
    elif len(shape_of(x)) == 1:
        x = np.reshape(x, (1, -1))
    rows = dense(check_rows(x, n, "plot_reconstruction", name=name, labels=labels))
    if len(rows) != 1:
        raise ValueError(f"{name} holds {len(rows)} signals. Pass one, such as row 0.")
    return rows[0]


def plot_reconstruction(
    graph: GraphLike,
    x_true: MatrixLike,
    x_pred: MatrixLike,
    *,
    coordinates: MatrixLike = None,
    label: str = "reading",
    ax: Any = None,
) -> Any:
    """Draw a signal and its estimate on one color scale, and the error beside them.

    Parameters
    ----------
    graph : graph-like, or a fitted sampler or pipeline
        After a fit on a DataFrame, pass the pipeline: it knows the order of the
        columns that predictions follow.
    x_true, x_pred : array or Series of shape (n_nodes,)
        Gaps (NaN) are left blank.
    coordinates : as in `plot_sampling`
    label : str, default="reading"
        What the colors show, such as a unit.
    ax : sequence of three matplotlib Axes, optional

    Examples
    --------
    >>> from graphcs import datasets, plotting
    >>> graph = datasets.load_minnesota()
    >>> x = graph.coordinates[:, 0]
    >>> [ax.get_title() for ax in plotting.plot_reconstruction(graph, x, x + 0.5)]
    ['Truth', 'Estimate', 'Error (RMS 0.5)']
    """
    if hasattr(graph, "fit") or isinstance(graph, SensingOperator):
        operator = find_operator(graph)
        graph, n, labels = operator.graph, operator.shape[1], operator.labels
    else:
        graph = as_graph(graph)
        n, labels = graph.n_nodes, graph.labels
        if labels and hasattr(x_true, "iloc") and not hasattr(x_pred, "iloc"):
            _refuse_other_order(x_true, labels)
    truth = _one_signal(x_true, n, labels, "x_true")
    estimate = _one_signal(x_pred, n, labels, "x_pred")
    error = estimate - truth
    if np.isnan(error).all():
        raise ValueError(
            "No node has both a reading and an estimate. Pass another signal."
        )
    if ax is not None and np.size(ax) != 3:
        raise ValueError("ax must hold three axes, as from plt.subplots(1, 3).")
    points, names = positions(graph, n, labels, coordinates)
    ax = get_axes(ax, 3)
    axes = list(np.ravel(ax))

    both, reach = np.r_[truth, estimate], np.nanmax(np.abs(error)) or 1.0
    shared = {"cmap": "viridis", "vmin": np.nanmin(both), "vmax": np.nanmax(both)}
    signed = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    panels = [
        ("Truth", truth, shared),
        ("Estimate", estimate, shared),
        (f"Error (RMS {np.sqrt(np.nanmean(error**2)):.3g})", error, signed),
    ]
    dots = []
    for panel, (title, values, scale) in zip(axes, panels, strict=True):
        _draw_graph(panel, graph, points, names)
        dots.append(_draw_nodes(panel, points, _area(n), c=values, **scale))
        panel.set_title(title)
    axes[1].figure.colorbar(dots[1], ax=axes[:2], label=label)
    axes[2].figure.colorbar(dots[2], ax=axes[2], label="estimate − truth")
    return ax


def _refuse_other_order(x_true: Any, labels: Labels) -> None:
    if list(map(str, x_true.axes[-1])) != list(map(str, labels)):
        raise ValueError(
            "x_true lists the nodes in another order than the graph, and x_pred has no "
            "labels to tell which it follows. Pass the fitted pipeline in place of the "
            "graph, or x_pred as a Series."
        )


def plot_routes(plan: Any, *, coordinates: MatrixLike = None, ax: Any = None) -> Any:
    """Draw the links in use, wider where busier, and color the nodes by their load.

    Parameters
    ----------
    plan : RoutePlan, or what `graphcs.network.plan_routes` takes
    coordinates, ax : as in `plot_sampling`

    Examples
    --------
    >>> from graphcs import RandomizedLocalAggregationSampler
    >>> from graphcs import datasets, network, plotting
    >>> sampler = RandomizedLocalAggregationSampler(datasets.load_minnesota(), 65).fit()
    >>> plotting.plot_routes(network.plan_routes(sampler, "aggregate")).get_title()
    '5,677 transmissions (aggregate)'
    """
    plan = plan if isinstance(plan, RoutePlan) else plan_routes(plan)
    operator, n = plan.operator, len(plan.load)
    points, names = positions(operator.graph, n, operator.labels, coordinates)
    ax = get_axes(ax)
    _draw_graph(ax, operator.graph, points, names)

    ends = np.sort(plan._links(), axis=0)
    links, traffic = np.unique(ends[0] * n + ends[1], return_counts=True)
    grades = np.ceil(4 * traffic / traffic.max(initial=1))
    for grade in np.unique(grades):
        width = grade * np.sqrt(_area(n)) / 10
        tails, heads = np.divmod(links[grades == grade], n)
        _draw_lines(ax, points, tails, heads, color="0.3", linewidth=width)
    dots = _draw_nodes(ax, points, _area(n), c=plan.load, cmap="viridis", vmin=0)
    _draw_aggregators(ax, points, aggregators(operator), filled=False)
    bar = ax.figure.colorbar(dots, ax=ax, label="transmissions sent")
    bar.locator.set_params(integer=True)
    _caption(ax, f"{plan.n_transmissions:,} transmissions ({plan.mode})")
    return ax
