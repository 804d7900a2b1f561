"""Plots of a learned choice of nodes."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from graphcs._runtime.aliases import MatrixLike
from graphcs.placement._sampler import LearnedNodeSampler, error_left
from graphcs.plotting._drawing import (
    COLORS,
    caption,
    draw_graph,
    draw_nodes,
    get_axes,
    marker_area,
    positions,
)

# Beyond this many, ranks and markers would hide each other.
_MAX_MARKED = 40


def _find_sampler(source: Any) -> LearnedNodeSampler:
    source = getattr(source, "best_estimator_", source)
    for _, step in getattr(source, "steps", [("", source)]):
        if isinstance(step, LearnedNodeSampler):
            check_is_fitted(step)
            return step
    raise ValueError(
        "Expected a fitted LearnedNodeSampler, or a pipeline or fitted search that "
        f"holds one; got {type(source).__name__}. For other samplers, call "
        "plot_sampling."
    )


def plot_error_curve(sampler: Any, *, label: str | None = None, ax: Any = None) -> Any:
    """Draw the RMSE to expect against the number of sensors.

    Parameters
    ----------
    sampler : fitted `LearnedNodeSampler`, or a pipeline that holds one
    label : str, optional
        The curve's name in a legend, to tell several on one `ax` apart.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import LearnedNodeSampler, plotting
    >>> X = np.random.RandomState(0).standard_normal((100, 30)).cumsum(axis=1)
    >>> sampler = LearnedNodeSampler(n_measurements=8).fit(X)
    >>> plotting.plot_error_curve(sampler).get_ylabel()
    'held-out RMSE'
    """
    curve = _find_sampler(sampler).error_curve_
    if np.isnan(curve).any():
        raise ValueError(
            "The error curve is measured on held-out signals, which takes at least "
            "three training signals. Fit on more."
        )
    ax = get_axes(ax)
    ax.plot(
        np.arange(1, len(curve) + 1),
        curve,
        color=COLORS[len(ax.lines) % len(COLORS)],
        marker="o" if len(curve) <= _MAX_MARKED else None,
        markersize=4,
        label=label,
    )
    ax.update_datalim([(1, 0)])
    ax.lines[-1].sticky_edges.y.append(0)
    ax.autoscale_view()
    ax.set(xlabel="sensors", ylabel="held-out RMSE")
    ax.locator_params(axis="x", integer=True)
    ax.grid(True, color="0.9")
    if label is not None:
        ax.legend(frameon=False)
    return ax


def plot_sites(sampler: Any, *, coordinates: MatrixLike = None, ax: Any = None) -> Any:
    """Draw the chosen nodes, numbered by rank, over a map of the error that is left.

    A node's color is its posterior standard deviation, scaled so that the map agrees
    with the last entry of ``error_curve_``.

    Parameters
    ----------
    sampler : fitted `LearnedNodeSampler`, or a pipeline that holds one
    coordinates, ax : as in `plot_sampling`

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import LearnedNodeSampler, plotting
    >>> X = np.random.RandomState(0).standard_normal((100, 30)).cumsum(axis=1)
    >>> sampler = LearnedNodeSampler(n_measurements=4).fit(X)
    >>> plotting.plot_sites(sampler, coordinates=np.c_[:30, :30]).get_title()
    '4 sensors for 30 sites'
    """
    sampler = _find_sampler(sampler)
    operator, nodes = sampler.operator_, sampler.sampling_nodes_
    m, n = operator.shape
    points, names = positions(operator.graph, n, operator.labels, coordinates)
    ax = get_axes(ax)
    draw_graph(ax, operator.graph, points, names)
    errors = error_left(sampler)
    # The sensors' own errors are hidden, and would flatten the scale.
    least = np.delete(errors, nodes).min(initial=errors.max())
    dots = draw_nodes(ax, points, marker_area(n), c=errors, cmap="viridis", vmin=least)
    ax.figure.colorbar(dots, ax=ax, label="RMSE left")

    ranked = m <= _MAX_MARKED
    style = {"facecolors": "white", "edgecolors": "black", "linewidths": 0.8}
    area = 130 if ranked else marker_area(8 * m)
    draw_nodes(ax, points[nodes], area, zorder=3, label="sensor", **style)
    for rank, (x, y) in enumerate(points[nodes] if ranked else [], 1):
        ax.text(x, y, rank, ha="center", va="center_baseline", size=7, zorder=4)
    caption(ax, f"{m:,} sensor{'s' * (m > 1)} for {n:,} sites")
    return ax
