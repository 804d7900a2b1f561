"""Reading a search's results, and choosing the cheapest candidate that will do."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from graphcs._input.params import (
    check_choice,
    is_integer,
)
from graphcs._runtime.aliases import Array
from graphcs._runtime.warn import warn


def mean_scores(results: Any) -> dict[str, Array]:
    """Return each scorer's mean test scores, by its name."""
    return {
        key.removeprefix("mean_test_"): np.asarray(values, float)
        for key, values in results.items()
        if key.startswith("mean_test_")
    }


def parameter_values(candidates: Iterable[dict[str, Any]], name: str) -> list[Any]:
    """Return each candidate's value of a parameter, in whatever step; else None."""
    return [_look_up(params, name) for params in candidates]


def _look_up(params: dict[str, Any], name: str) -> Any:
    """Look among the parameters, and then inside those that are whole estimators."""
    found = list(params.items())
    for key, value in params.items():
        if hasattr(value, "get_params"):
            found += [(f"{key}__{k}", v) for k, v in value.get_params().items()]
    return next((v for key, v in found if f"__{key}".endswith(f"__{name}")), None)


def fewest_measurements(
    min_score: float,
    *,
    metric: str | None = None,
    cost: str | None = None,
    fallback: bool = False,
) -> Callable[[dict[str, Any]], int]:
    """Make a ``refit`` that picks the cheapest candidate with a good enough score.

    By accuracy alone, a search always picks the largest m.

    Parameters
    ----------
    min_score : float
        The least mean test score to accept.
    metric : str, optional
        The scorer that must reach it, if there are several. By default the first.
    cost : str, optional
        The name of a scorer of cost, such as `transmissions_scorer`, to rank by. By
        default the fewest measurements win, then the fewest hops, then the best score.
    fallback : bool, default=False
        If no candidate is good enough, warn and take the best scoring one. By default
        that is an error.

    Examples
    --------
    >>> from graphcs.model_selection import fewest_measurements
    >>> cv_results = {
    ...     "params": [{"sampler__n_measurements": m} for m in (100, 200, 300)],
    ...     "mean_test_score": [12.0, 45.0, 60.0],
    ... }
    >>> fewest_measurements(min_score=40)(cv_results)
    1
    """
    if not isinstance(min_score, Real) or math.isnan(min_score):
        raise ValueError(
            f"min_score must be a number; got {type(min_score).__name__}. Pass the "
            "result of the call, as in refit=fewest_measurements(0.95)."
        )
    return partial(
        _pick_cheapest, min_score=min_score, metric=metric, cost=cost, fallback=fallback
    )


def _pick_cheapest(
    results: dict[str, Any],
    *,
    min_score: float,
    metric: str | None,
    cost: str | None,
    fallback: bool,
) -> int:
    means = mean_scores(results)
    if metric is None:
        metric = next((name for name in means if name != cost), None)
    scores = means[check_choice("metric", metric, means)]
    if cost is None:
        ranks = _sizes(results["params"])
    else:
        ranks = [-means[check_choice("cost", cost, means)]]
    order = np.lexsort([-scores, *ranks[::-1]])
    good = order[scores[order] >= min_score]
    if good.size:
        return int(good[0])

    if np.isnan(scores).all():
        raise ValueError(
            f"Every candidate's {metric} is NaN. See the search's warnings."
        )
    best = int(np.nanargmax(scores))
    message = (
        f"No candidate reaches a {metric} of {min_score}: the best is "
        f"{scores[best]:.4g}, with {results['params'][best]}. Add larger "
        "n_measurements to the grid, or lower min_score"
    )
    if not fallback:
        raise ValueError(f"{message}, or pass fallback=True to take that one.")
    warn(f"{message}. Taking that one.", UserWarning)
    return best


def _sizes(candidates: list[dict[str, Any]]) -> list[Array]:
    """Return each candidate's m and p; "auto" is the fewest hops."""
    budgets = parameter_values(candidates, "n_measurements")
    radii = parameter_values(candidates, "n_hops")
    if None in budgets or len(set(map(is_integer, budgets))) > 1:
        raise ValueError(
            "To compare candidates by size, each needs n_measurements in the grid, as "
            f"counts only or as fractions only; got {list(dict.fromkeys(budgets))}. Or "
            "rank them by a scorer, with cost=."
        )
    return [np.array(budgets), np.array([p if is_integer(p) else 0 for p in radii])]
