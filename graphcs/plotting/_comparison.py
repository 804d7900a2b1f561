"""The plot of a comparison of methods."""

from typing import Any

from graphcs.diagnostics._compare import RIVAL, short
from graphcs.plotting._drawing import COLORS, get_axes


def plot_comparison(table: Any, *, ax: Any = None) -> Any:
    """Draw the table of `diagnostics.compare` as bars, with a panel for each column.

    Shorter is better in every panel. Send-on-delta, the rival, is gray.

    Parameters
    ----------
    table : pandas DataFrame
        The result of `diagnostics.compare`, or some of its rows or columns.
    ax : sequence of matplotlib Axes, optional
        One for each column.

    Examples
    --------
    >>> import pandas as pd
    >>> from graphcs.plotting import plot_comparison
    >>> scores = {"RMSE": [1.2, 2.0], "numbers sent": [4, 4]}
    >>> table = pd.DataFrame(scores, ["adaptive sums", "send-on-delta"])
    >>> [panel.get_title() for panel in plot_comparison(table)]
    ['RMSE', 'numbers sent']
    """
    axes = get_axes(ax, len(table.columns))
    panels = axes if hasattr(axes, "__len__") else [axes]
    if ax is None:
        panels[0].figure.set_size_inches(1.8 + 2.3 * len(panels), 1 + len(table) / 3)
    colors = ["0.6" if name == RIVAL else COLORS[0] for name in table.index]
    for panel, column in zip(panels, table.columns, strict=True):
        bars = panel.barh(list(map(str, table.index)), table[column], color=colors)
        panel.bar_label(bars, table[column].map(short), padding=3)
        panel.set(title=column, xticks=[], xlim=(0, 1.3 * table[column].max() or 1))
        panel.tick_params(left=False, labelleft=panel is panels[0])
        panel.spines[["top", "right", "bottom"]].set_visible(False)
        panel.invert_yaxis()
    return axes
