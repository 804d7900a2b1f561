"""Plots of scores: those of a search, and those of a comparison of methods."""

from typing import Any

import numpy as np

from graphcs._input.params import check_choice
from graphcs._runtime.aliases import Array
from graphcs.diagnostics._compare import RIVAL, short
from graphcs.model_selection._costs import CostScorer
from graphcs.model_selection._refit import (
    check_min_score,
    group_draws,
    is_named,
    mean_scores,
    parameter_values,
    percentiles,
    worst_scores,
)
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
    return name, means[name]


def _score_title(metric: str, settings: list[Array]) -> str:
    has_draws = any(len(draws) > 1 for draws in settings)
    return f"test {metric}, median over draws" if has_draws else f"mean test {metric}"


def _parameter(search: Any, name: str) -> list[Any]:
    """Return each candidate's value, or the pipeline's own where it sets none."""
    candidates = _results(search)["params"]
    steps = dict(getattr(getattr(search, "estimator", None), "steps", []))
    values = parameter_values((steps | params for params in candidates), name)
    if all(value is None for value in values):
        searched = sorted({key for params in candidates for key in params})
        raise ValueError(f"The search did not vary {name}. Name one of {searched}.")
    return values


def _settings(results: Any, *shown: str | None) -> list[Array]:
    """Group the draws of each setting, unless the plot is to show them apart."""
    if any(is_named(name or "", "random_state") for name in shown):
        return list(np.arange(len(results["params"]))[:, None])
    return group_draws(results["params"])


def _levels(values: list[Any], across: str) -> tuple[list[str], Array]:
    """Name the distinct values, numbers first and in order, and say which each is.

    An estimator is named by its class, and by the parameters that tell it from others
    of that class, apart from its seed, its m and the one that the plot runs `across`.
    """
    names, inner = list(map(_short_name, values)), {}
    for index, value in enumerate(values):
        if hasattr(value, "get_params"):
            inner[index] = [
                f"{key}={_short_name(setting)}"
                for key, setting in value.get_params().items()
                if not is_named(key, "random_state", "n_measurements", across)
            ]
    for index, own in inner.items():
        kin = [inner[i] for i in inner if type(values[i]) is type(values[index])]
        if differences := [text for text in own if any(text not in k for k in kin)]:
            names[index] += f"({', '.join(differences)})"
    numbers = sorted(v for v in values if isinstance(v, int | float | np.number))
    levels = list(dict.fromkeys([*map(str, numbers), *names]))
    return levels, np.array([levels.index(name) for name in names])


def _short_name(value: Any) -> str:
    return type(value).__name__ if hasattr(value, "get_params") else str(value)


def plot_search(
    search: Any,
    *,
    min_score: float | None = None,
    metric: str | None = None,
    x: str = "n_measurements",
    y: str = "n_hops",
    ax: Any = None,
) -> Any:
    """Draw a search over m and p as a heat map.

    Cells that were left out as infeasible, or whose fit failed, are marked ×. The
    candidate that the search chose is framed. A cell shows the median over the draws
    of Φ, if there are several. Where other parameters vary too, it shows the best.

    Parameters
    ----------
    search : fitted search, or its ``cv_results_``
    min_score : float, optional
        Show the share of draws that reach this score on every fold, as
        `graphcs.model_selection.fewest_measurements` counts them.
    metric : str, optional
        The scorer to show, if there are several. By default the first.
    x, y : str
        The parameters on the axes, with or without their step's name. The name of
        a step, such as ``"sampler"``, stands for the whole estimators in the grid.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> from graphcs.plotting import plot_search
    >>> grid = [{"n_measurements": m, "n_hops": p} for m, p in [(10, 3), (20, 2)]]
    >>> plot_search({"params": grid, "mean_test_score": [0.7, 0.9]}).get_xlabel()
    'measurements m'
    """
    results = _results(search)
    metric, scores = _score(results, metric)
    columns, across = _levels(_parameter(search, x), y)
    rows, up = _levels(_parameter(search, y), x)
    settings = _settings(results, x, y)
    values, title = percentiles(scores, settings), _score_title(metric, settings)
    if min_score is not None:
        reached = worst_scores(results, metric) >= check_min_score(min_score)
        shares = [reached[draws].mean() for draws in settings]
        values = np.where(np.isnan(values), np.nan, shares)
        title = f"share of draws with {metric} ≥ {min_score:g}"
    table = np.full((len(rows), len(columns)), np.nan)
    for (first, *_), value in zip(settings, values, strict=True):
        cell = up[first], across[first]
        table[cell] = np.fmax(table[cell], value)

    ax = get_axes(ax)
    image = ax.imshow(table, origin="lower", aspect="auto", cmap="viridis")
    if min_score is not None:
        image.set_clim(0, 1)
    for (row, column), score in np.ndenumerate(table):
        if not np.isnan(score) and table.size <= 150:
            color = "black" if image.norm(score) > 0.6 else "white"
            text = f"{score:,.0f}" if abs(score) >= 1000 else f"{score:.3g}"
            ax.text(column, row, text, ha="center", va="center", color=color)
    if np.isnan(table).any():
        gaps = np.nonzero(np.isnan(table))
        ax.plot(gaps[1], gaps[0], "x", color="0.4", label="infeasible")
    if hasattr(search, "best_index_"):
        row, column = up[search.best_index_], across[search.best_index_]
        corners = 0.47 * np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]])
        frame = column + corners[0], row + corners[1]
        ax.plot(*frame, color=COLORS[5], linewidth=2.5, label="chosen")
    if ax.lines:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    ax.set_xticks(range(len(columns)), columns, parse_math=False)
    ax.set_yticks(range(len(rows)), rows, parse_math=False)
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

    With several draws of Φ, a curve is their median, and its band runs from their 10th
    to their 90th percentile. Of settings that cost the same, it then takes the best.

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
        Draw one curve for each value of this parameter. The name of a step, such as
        ``"sampler"``, gives a curve to each of the whole estimators in the grid.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> from graphcs.plotting import plot_tradeoff
    >>> grid = [{"n_measurements": m} for m in (10, 20)]
    >>> plot_tradeoff({"params": grid, "mean_test_snr": [8.0, 30.0]}).get_ylabel()
    'mean test snr'
    """
    results = _results(search)
    metric, scores = _score(results, metric)
    means, settings = mean_scores(results), _settings(results, cost, by)
    costs = -means[cost] if cost in means else np.array(_parameter(search, cost), float)
    groups = [None] * len(scores)
    if by is not None:
        lookup = parameter_values(results["params"], by)
        groups = lookup if by == "n_hops" else _parameter(search, by)
    levels, level_of = _levels(groups, cost)
    level_of = level_of[[draws[0] for draws in settings]]
    costs = percentiles(costs, settings)
    low, middle, high = (percentiles(scores, settings, q) for q in (10, 50, 90))
    is_estimator = any(hasattr(group, "get_params") for group in groups)
    prefix = "" if is_estimator else f"{_NAMES.get(str(by), by)} = "

    ax = get_axes(ax)
    order = np.lexsort([-middle, costs])
    for index, level in enumerate(levels):
        curve, color = order[level_of[order] == index], COLORS[index % len(COLORS)]
        if len(settings) < len(scores):
            curve = curve[np.unique(costs[curve], return_index=True)[1]]
            band = costs[curve], low[curve], high[curve]
            ax.fill_between(*band, color=color, alpha=0.2, linewidth=0)
        name = "candidates" if level == "None" else prefix + level
        style = {"color": color, "marker": MARKERS[index % len(MARKERS)]}
        ax.plot(costs[curve], middle[curve], label=name, **style)
    if hasattr(search, "best_index_"):
        [own] = [i for i, draws in enumerate(settings) if search.best_index_ in draws]
        ring = {"markersize": 14, "fillstyle": "none", "color": "black"}
        ax.plot(costs[own], middle[own], "o", label="chosen", **ring)
    if limit := _cost_of_everything(search, cost):
        ax.axvline(limit, color="black", linestyle="--", label="sending everything")
        if (costs >= limit).any():
            left, right = ax.get_xlim()
            shade = {"color": "0.9", "zorder": 0, "label": "aggregation does not pay"}
            ax.axvspan(limit, right, **shade)
            ax.set_xlim(left, right)
    ax.set(xlabel=_NAMES.get(cost, cost), ylabel=_score_title(metric, settings))
    ax.locator_params(axis="x", nbins=5)  # costs of five digits would collide
    for text in ax.legend(fontsize="small").get_texts():
        text.set_parse_math(False)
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
    for panel, (title, values) in zip(panels, table.items(), strict=True):
        bars = panel.barh(range(len(table)), values, color=colors)
        panel.bar_label(bars, values.map(short), padding=3)
        panel.set_yticks(range(len(table)), [*map(str, table.index)], parse_math=False)
        panel.set_title(str(title), parse_math=False)
        panel.set(xticks=[], xlim=(0, 1.3 * values.max() or 1))
        panel.tick_params(left=False, labelleft=panel is panels[0])
        panel.spines[["top", "right", "bottom"]].set_visible(False)
        panel.invert_yaxis()
    return axes
