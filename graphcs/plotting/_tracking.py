"""The picture of one node under adaptive sums."""

from typing import Any

import numpy as np

from graphcs._input.labels import name_nodes
from graphcs._input.nodes import Nodes
from graphcs._runtime.aliases import MatrixLike
from graphcs._runtime.arrays import dense
from graphcs._runtime.optional import require
from graphcs.adaptive._operator import adaptive_sums
from graphcs.plotting._drawing import COLORS, caption, get_axes
from graphcs.sensing._lookup import find_operator, sampled_rows


def plot_tracking(sampler: Any, X: MatrixLike, node: Any, *, ax: Any = None) -> Any:
    """Draw a node's readings, their estimate, its bound, and when sums were sent.

    The sums are those of the node's aggregator, which serve its whole cluster.

    Parameters
    ----------
    sampler : fitted adaptive sampler or pipeline, or its SensingOperator
    X : array or table of shape (n_signals, n_nodes)
    node : label or index
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> from graphcs import AdaptiveLocalAggregationSampler, plotting
    >>> sampler = AdaptiveLocalAggregationSampler([[0, 1], [1, 0]], max_error=0.5).fit()
    >>> plotting.plot_tracking(sampler, [[3, 0], [3, 0], [3, 6]], node=1).get_title()
    'Node 1 (cluster: 2 sums for 6 readings)'
    """
    operator = find_operator(sampler)
    adaptive = adaptive_sums(
        operator, "plot_tracking draws adaptive sums", "Use plot_reconstruction."
    )
    column = Nodes(operator.shape[1], operator.labels).find([node], "node")[0]
    table = sampled_rows(sampler, X, "plot_tracking")
    readings, index, Y = dense(table.values), table.index, adaptive.measure(table)
    estimate, bound = (part[:, column] for part in adaptive.recover(Y, index))
    [own] = [cluster for cluster in adaptive.clusters if column in cluster.members]
    n_sent = np.isfinite(Y[:, own.rows]).sum(axis=1)

    ax, times = get_axes(ax), np.arange(len(Y))
    if getattr(getattr(index, "dtype", None), "kind", "O") in "Mfiu":
        times = index
    band = {"color": COLORS[4], "alpha": 0.35, "linewidth": 0, "step": "mid"}
    ax.fill_between(times, estimate - bound, estimate + bound, label="bound", **band)
    ax.step(times, estimate, where="mid", color=COLORS[0], label="estimate")
    ax.plot(times, readings[:, column], ".", color="black", ms=3, label="reading")
    along_bottom = {"transform": ax.get_xaxis_transform(), "color": COLORS[5]}
    sent = times[n_sent > 0]
    ax.plot(sent, np.full(len(sent), 0.02), "|", label="sums sent", **along_bottom)
    ax.margins(y=0.1)
    if times.dtype.kind == "M":
        formatter = require("matplotlib.dates", "plot_tracking").ConciseDateFormatter
        zone = getattr(times, "tz", None)
        ax.xaxis.set_major_formatter(formatter(ax.xaxis.get_major_locator(), zone))
    count = np.isfinite(readings[:, own.members]).sum()
    sums = f"{n_sent.sum():,} sums for {count:,} readings"
    title = f"Node {name_nodes([column], operator.labels)} (cluster: {sums})"
    caption(ax, title, n_columns=4)
    return ax
