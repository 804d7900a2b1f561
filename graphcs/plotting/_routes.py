"""The picture of a route plan."""

from typing import Any

import numpy as np

from graphcs._runtime.aliases import MatrixLike
from graphcs.network import RoutePlan, plan_routes
from graphcs.network._plan import traffic_of
from graphcs.network._trees import aggregators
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
        draw_nodes(
            ax,
            points[[plan.sink]],
            3 * area,
            marker="*",
            color=COLORS[1],
            zorder=4,
            label="sink",
        )
    bar = ax.figure.colorbar(dots, ax=ax, label="transmissions sent")
    bar.locator.set_params(integer=True)
    title = f"{round(plan.n_transmissions, 1):,} transmissions"
    title += " an instant" * (operator.slots is not None or operator.is_adaptive)
    title += f" ({plan.mode})"
    caption(ax, title + (f", {len(plan.lost):,} lost" if plan.lost.size else ""))
    if len(ax.get_legend().legend_handles) > 2:  # a second line of legend
        ax.set_title(ax.get_title(), pad=34)
    return ax
