"""Plots of scores: those of a search, and those of a comparison of methods."""

from typing import Any

import numpy as np

from graphcs._input.params import check_choice
from graphcs._runtime.aliases import Array
from graphcs.diagnostics._compare import RIVAL, short
from graphcs.model_selection._costs import CostScorer
from graphcs.model_selection._refit import mean_scores, parameter_values
from graphcs.plotting._drawing import COLORS, MARKERS, get_axes

_NAMES = {
    "n_measurements": "measurements m",
    "n_hops": "hops p",
    "max_error": "largest error allowed",
}


def _results(search: Any) -> Any:
    results = getattr(search, "cv_results_", search)
    if not hasattr(results, "keys") or "params" not in results:
        raise ValueError(
            f"Expected a fitted search or its cv_results_; got {type(search).__name__} "
            "without results. Call fit first."
        )
    return results


def _score(results: Any, metric: str | None) -> tuple[str, Array]:
    means = mean_scores(results)
    name = check_choice("metric", metric or next(iter(means)), means)
    return f"mean test {name}", means[name]


def _parameter(results: Any, name: str) -> list[Any]:
    values = parameter_values(results["params"], name)
    if all(value is None for value in values):
        searched = sorted({key for params in results["params"] for key in params})
        raise ValueError(f"The search did not vary {name}. Name one of {searched}.")
    return values


def _levels(values: list[Any]) -> list[str]:
    """List the distinct values as text: numbers in order, then the others."""
    numbers = sorted(
        {value for value in values if isinstance(value, int | float | np.number)}
    )
    return list(dict.fromkeys(map(str, [*numbers, *values])))


def plot_search(
    search: Any,
    *,
    metric: str | None = None,
    x: str = "n_measurements",
    y: str = "n_hops",
    ax: Any = None,
) -> Any:
    """Draw a search over m and p as a heat map.

    Cells that were left out as infeasible, or whose fit failed, are marked ×. The
    candidate that the search chose is framed. Where other parameters vary too, a cell
    shows its best score.

    Parameters
    ----------
    search : fitted search, or its ``cv_results_``
    metric : str, optional
        The scorer to show, if there are several. By default the first.
    x, y : str
        The parameters on the axes, with or without their step's name.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> from graphcs.plotting import plot_search
    >>> grid = [{"n_measurements": m, "n_hops": p} for m, p in [(10, 3), (20, 2)]]
    >>> plot_search({"params": grid, "mean_test_score": [0.7, 0.9]}).get_xlabel()
    'measurements m'
    """
    results = _results(search)
    title, scores = _score(results, metric)
    across, up = _parameter(results, x), _parameter(results, y)
    columns, rows = _levels(across), _levels(up)
    cells = [
        (rows.index(str(b)), columns.index(str(a)))
        for a, b in zip(across, up, strict=True)
    ]
    table = np.full((len(rows), len(columns)), np.nan)
    for cell, score in zip(cells, scores, strict=True):
        table[cell] = np.fmax(table[cell], score)

    ax = get_axes(ax)
    image = ax.imshow(table, origin="lower", aspect="auto", cmap="viridis")
    for (row, column), score in np.ndenumerate(table):
        if not np.isnan(score) and table.size <= 150:
            color = "black" if image.norm(score) > 0.6 else "white"
            text = f"{score:,.0f}" if abs(score) >= 1000 else f"{score:.3g}"
            ax.text(column, row, text, ha="center", va="center", color=color)
    if np.isnan(table).any():
        ax.plot(
            *np.nonzero(np.isnan(table))[::-1], "x", color="0.4", label="infeasible"
        )
    if hasattr(search, "best_index_"):
        row, column = cells[search.best_index_]
        frame = (
            column + 0.47 * np.array([-1, 1, 1, -1, -1]),
            row + 0.47 * np.array([-1, -1, 1, 1, -1]),
        )
        ax.plot(*frame, color=COLORS[5], linewidth=2.5, label="chosen")
    if ax.lines:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    ax.set_xticks(range(len(columns)), columns)
    ax.set_yticks(range(len(rows)), rows)
    ax.set(xlabel=_NAMES.get(x, x), ylabel=_NAMES.get(y, y))
    ax.figure.colorbar(image, ax=ax, label=title)
    return ax


def plot_tradeoff(
    search: Any,
    *,
    cost: str = "n_measurements",
    metric: str | None = None,
    by: str | None = "n_hops",
    ax: Any = None,
) -> Any:
    """Draw curves of accuracy against cost from a search.

    Parameters
    ----------
    search : fitted search, or its ``cv_results_``
    cost : str, default="n_measurements"
        A parameter, or the name of a scorer of cost, whose sign is flipped back. A
        scorer from `make_energy_scorer`, or from `make_transmissions_scorer` with a
        sink, also gets a line at the cost of sending every reading. Beyond it,
        aggregation does not pay.
    metric : str, optional
        The scorer of accuracy, if there are several. By default the first.
    by : str or None, default="n_hops"
        Draw one curve for each value of this parameter, if the search varied it.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> from graphcs.plotting import plot_tradeoff
    >>> grid = [{"n_measurements": m} for m in (10, 20)]
    >>> plot_tradeoff({"params": grid, "mean_test_snr": [8.0, 30.0]}).get_ylabel()
    'mean test snr'
    """
    results = _results(search)
    title, scores = _score(results, metric)
    means = mean_scores(results)
    costs = (
        -means[cost] if cost in means else np.array(_parameter(results, cost), float)
    )
    groups = [None] * len(scores)
    if by is not None:
        lookup = parameter_values(results["params"], by)
        groups = lookup if by == "n_hops" else _parameter(results, by)

    ax = get_axes(ax)
    order = np.argsort(costs, kind="stable")
    for index, level in enumerate(_levels(groups)):
        curve = [i for i in order if str(groups[i]) == level]
        style = {
            "color": COLORS[index % len(COLORS)],
            "marker": MARKERS[index % len(MARKERS)],
        }
        name = (
            "candidates" if level == "None" else f"{_NAMES.get(str(by), by)} = {level}"
        )
        ax.plot(costs[curve], scores[curve], label=name, **style)
    if hasattr(search, "best_index_"):
        chosen = costs[search.best_index_], scores[search.best_index_]
        ax.plot(
            *chosen, "o", markersize=14, fillstyle="none", color="black", label="chosen"
        )
    if limit := _cost_of_everything(search, cost):
        ax.axvline(limit, color="black", linestyle="--", label="sending everything")
        if (costs >= limit).any():
            left, right = ax.get_xlim()
            shade = {"color": "0.9", "zorder": 0, "label": "aggregation does not pay"}
            ax.axvspan(limit, right, **shade)
            ax.set_xlim(left, right)
    ax.set(xlabel=_NAMES.get(cost, cost), ylabel=title)
    ax.locator_params(axis="x", nbins=5)  # costs of five digits would collide
    ax.legend(fontsize="small")
    return ax


def _cost_of_everything(search: Any, cost: str) -> float | None:
    """Ask the search's scorer of that name, if it and the network are known."""
    scoring = getattr(search, "scoring", None)
    scorer = scoring.get(cost) if isinstance(scoring, dict) else None
    if not isinstance(scorer, CostScorer):
        return None
    network = getattr(search, "best_estimator_", None)
    if network is None:
        [network] = parameter_values([search.estimator.get_params()], "graph")
    return None if network is None else scorer.baseline(network)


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
