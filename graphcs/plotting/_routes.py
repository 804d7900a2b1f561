"""The picture of a route plan."""

from typing import Any

import numpy as np

from graphcs._runtime.aliases import MatrixLike
from graphcs.network import RoutePlan, plan_routes
from graphcs.network._trees import aggregators
from graphcs.plotting._drawing import (
    caption,
    draw_aggregators,
    draw_graph,
    draw_lines,
    draw_nodes,
    marker_area,
)
from graphcs.plotting._layout import positions
from graphcs.plotting._style import get_axes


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
    draw_graph(ax, operator.graph, points, names)

    ends = np.sort(plan._links(), axis=0)
    links, traffic = np.unique(ends[0] * n + ends[1], return_counts=True)
    grades = np.ceil(4 * traffic / traffic.max(initial=1))
    for grade in np.unique(grades):
        width = grade * np.sqrt(marker_area(n)) / 10
        tails, heads = np.divmod(links[grades == grade], n)
        draw_lines(ax, points, tails, heads, color="0.3", linewidth=width)
    dots = draw_nodes(ax, points, marker_area(n), c=plan.load, cmap="viridis", vmin=0)
    draw_aggregators(ax, points, aggregators(operator), filled=False)
    bar = ax.figure.colorbar(dots, ax=ax, label="transmissions sent")
    bar.locator.set_params(integer=True)
    caption(ax, f"{plan.n_transmissions:,} transmissions ({plan.mode})")
    return ax
