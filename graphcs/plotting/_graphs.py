"""Plots that draw on the graph."""

from typing import Any

import numpy as np

from graphcs._input.labels import arrange
from graphcs._input.params import is_integer
from graphcs._input.tables import read_rows, read_table
from graphcs._runtime.aliases import Array, GraphLike, Labels, MatrixLike
from graphcs._runtime.arrays import dense
from graphcs.adaptive._operator import AdaptiveSums
from graphcs.graph._graph import as_graph
from graphcs.network import RoutePlan, plan_routes
from graphcs.network._plan import traffic_of
from graphcs.network._trees import aggregators, members_by_aggregator
from graphcs.plotting._drawing import (
    COLORS,
    caption,
    draw_aggregators,
    draw_graph,
    draw_lines,
    draw_nodes,
    get_axes,
    marker_area,
    positions,
)
from graphcs.sensing._lookup import find_operator
from graphcs.sensing._operator import SensingOperator, sums_of
from graphcs.sensing._sums import Sums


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
        the first row that holds it. Colors repeat; nodes in no sum are gray. Of a
        schedule, the default is the first turn. Of adaptive sums, it is the clusters.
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
    slots = np.zeros(m, int) if operator.slots is None else operator.slots
    first_turn = np.flatnonzero(slots == 0)
    rows = first_turn if measurements is None else np.atleast_1d(measurements)
    if not all(is_integer(row) and 0 <= row < m for row in rows) or not rows.size:
        raise ValueError(
            f"measurements must be row numbers from 0 to {m - 1}; got {measurements!r}."
        )
    points, names = positions(operator.graph, n, operator.labels, coordinates)
    ax = get_axes(ax)
    draw_graph(ax, operator.graph, points, names)

    holders, what = operator.matrix[rows].tocsc(), "sum"
    has_clusters = isinstance(sums_of(operator), AdaptiveSums)
    if has_clusters and measurements is None:
        what = "cluster"
        holders = members_by_aggregator(operator.matrix, nodes)[1].tocsc()
    held = np.diff(holders.indptr) > 0
    color = np.full(n, -1)
    color[held] = holders.indices[holders.indptr[:-1][held]] % len(COLORS)
    legend = f"nodes of one {what}" if holders.nnz > holders.shape[0] else None
    for index, shade in enumerate(["0.7", *COLORS], -1):
        label = legend if index == 0 else None
        draw_nodes(ax, points[color == index], marker_area(n), color=shade, label=label)
    draw_aggregators(ax, points, nodes[rows], filled=True)
    p = operator.n_hops
    hops = f", {p} hop{'s' * (p > 1)}" if p else ""
    title = f"{np.bincount(slots).max():,} measurements of {n:,} nodes{hops}"
    if has_clusters:
        title = f"{len(np.unique(nodes)):,} clusters of {n:,} nodes{hops}"
    if slots.any():
        turns = ", ".join(map(str, np.unique(slots[rows])))
        title += f"; slot {turns} of {slots.max() + 1}"
    caption(ax, title)
    return ax


def _one_signal(x: MatrixLike, n: int, labels: Labels | None, name: str) -> Array:
    settings: Any = {"name": name, "labels": labels, "single": True}
    rows = dense(read_rows(x, n, "plot_reconstruction", **settings).values)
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
    x_true, x_pred = read_table(x_true, "x_true"), read_table(x_pred, "x_pred")
    if hasattr(graph, "fit") or isinstance(graph, SensingOperator):
        operator = find_operator(graph)
        graph, n, labels = operator.graph, operator.shape[1], operator.labels
    else:
        graph = as_graph(graph)
        n, labels = graph.n_nodes, graph.labels
        if labels and x_true.columns and not x_pred.columns:
            _refuse_other_order(x_true.columns, labels)
    labels = labels or x_true.columns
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
        draw_graph(panel, graph, points, names)
        dots.append(draw_nodes(panel, points, marker_area(n), c=values, **scale))
        panel.set_title(title)
    axes[1].figure.colorbar(dots[1], ax=axes[:2], label=label)
    axes[2].figure.colorbar(dots[2], ax=axes[2], label="estimate − truth")
    return ax


def _refuse_other_order(columns: Labels, labels: Labels) -> None:
    if arrange(columns, labels, "labels of x_true") is not None:
        raise ValueError(
            "x_true lists the nodes in another order than the graph, and x_pred has no "
            "labels to tell which it follows. Pass the fitted pipeline in place of the "
            "graph, or x_pred as a Series."
        )


def plot_routes(plan: Any, *, coordinates: MatrixLike = None, ax: Any = None) -> Any:
    """Draw the links in use, wider where busier, and color the nodes by their load.

    The sink and failed nodes are marked. Where sums vary, it shows the mean.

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
    draw_graph(ax, operator.graph, points, names)

    senders, receivers, counts = traffic_of(plan)
    ends = np.sort([senders, receivers], axis=0)
    links, link = np.unique(ends[0] * n + ends[1], return_inverse=True)
    traffic = np.bincount(link, counts)
    grades = np.ceil(4 * traffic / traffic.max(initial=1))
    for grade in np.unique(grades):
        width = grade * np.sqrt(marker_area(n)) / 10
        tails, heads = np.divmod(links[grades == grade], n)
        draw_lines(ax, points, tails, heads, color="0.3", linewidth=width)
    dots = draw_nodes(ax, points, marker_area(n), c=plan.load, cmap="viridis", vmin=0)
    roots = np.delete(aggregators(operator), plan.lost)
    if roots.size and (plan.sink is None or operator.n_hops != 0):
        draw_aggregators(ax, points, roots, filled=False)
    area = 2 * marker_area(n) + 20
    if plan.failed.size:
        draw_nodes(
            ax, points[plan.failed], area, marker="X", color=COLORS[5], label="failed"
        )
    if plan.sink is not None:
        star = {"marker": "*", "color": COLORS[1], "zorder": 4}
        draw_nodes(ax, points[[plan.sink]], 3 * area, label="sink", **star)
    bar = ax.figure.colorbar(dots, ax=ax, label="transmissions sent")
    bar.locator.set_params(integer=True)
    title = f"{round(plan.n_transmissions, 1):,} transmissions"
    title += " an instant" * (type(sums_of(operator)) is not Sums)  # where it is a mean
    title += f" ({plan.mode})"
    caption(ax, title + (f", {len(plan.lost):,} lost" if plan.lost.size else ""))
    return ax
