"""Axes and colors that all plots share."""

from typing import Any

from graphcs._runtime.optional import require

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
