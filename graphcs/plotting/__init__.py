"""Pictures of samplers, recoveries, routes and searches.

They need matplotlib, the ``plot`` extra. Each function draws on ``ax``, or on a new
figure, and returns it; none calls ``show``. Nodes stand at `coordinates`, else at the
graph's, else at a layout computed from hop distances.
"""

from graphcs.plotting._graphs import plot_reconstruction, plot_routes, plot_sampling
from graphcs.plotting._scores import plot_comparison, plot_search, plot_tradeoff
from graphcs.plotting._sites import plot_error_curve, plot_sites
from graphcs.plotting._tracking import plot_tracking

__all__ = [
    "plot_comparison",
    "plot_error_curve",
    "plot_reconstruction",
    "plot_routes",
    "plot_sampling",
    "plot_search",
    "plot_sites",
    "plot_tracking",
    "plot_tradeoff",
]
