"""Reading a search's results, and choosing the cheapest candidate that will do.

Candidates that differ only in ``random_state`` are *draws* of one *setting*.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from numbers import Real
from typing import Any

import joblib
import numpy as np

from graphcs._input.params import check_amount, check_choice, is_integer
from graphcs._runtime.aliases import Array
from graphcs._runtime.warn import warn
from graphcs.base import BaseSampler

Params = dict[str, Any]


def mean_scores(results: Any) -> dict[str, Array]:
    """Return each scorer's mean test scores, by its name."""
    return {
        key.removeprefix("mean_test_"): np.asarray(values, float)
        for key, values in results.items()
        if key.startswith("mean_test_")
    }


def worst_scores(results: Any, metric: str) -> Array:
    """Return each candidate's score on its worst fold, by which a draw is judged.

    A mean would not do: one exact fold, at 300 dB, hides four that failed.
    """
    pattern = re.compile(rf"(split\d+|mean)_test_{re.escape(metric)}")
    return np.min([results[key] for key in results if pattern.fullmatch(key)], axis=0)


def _flatten(params: Params) -> Params:
    """Add the parameters inside whole estimators, unless the grid sets them too."""
    flat = dict(params)
    for step, value in params.items():
        if hasattr(value, "get_params"):
            for name, inner in value.get_params().items():
                flat.setdefault(f"{step}__{name}", inner)
    return flat


def is_named(key: str, *names: str) -> bool:
    """Tell whether `key` is one of these parameters, in whatever step."""
    return any(f"__{key}".endswith(f"__{name}") for name in names)


def parameter_values(candidates: Iterable[Params], name: str) -> list[Any]:
    """Return each candidate's value of a parameter, in whatever step; else None."""
    return [
        next((v for key, v in _flatten(params).items() if is_named(key, name)), None)
        for params in candidates
    ]


def _fingerprint(value: Any) -> Any:
    """Stand for a value by something hashable, which is equal if contents are."""
    if hasattr(value, "get_params"):  # its parameters have entries of their own
        return type(value)
    return value if callable(value) else joblib.hash(value)


def group_draws(candidates: Iterable[Params]) -> list[Array]:
    """Return, for each setting, the indices of its draws."""
    flat = [_flatten(params) for params in candidates]
    # Many candidates hold the same graph, which is hashed only once.
    values = {id(value): value for params in flat for value in params.values()}
    prints = {address: _fingerprint(value) for address, value in values.items()}
    settings = defaultdict(list)
    copies: Counter[Any] = Counter()
    for index, params in enumerate(flat):
        whole = frozenset((key, prints[id(value)]) for key, value in params.items())
        copies[whole] += 1  # the same seed again is no new draw
        setting = frozenset(p for p in whole if not is_named(p[0], "random_state"))
        settings[setting, copies[whole]].append(index)
    return [np.array(draws) for draws in settings.values()]


def percentiles(values: Array, settings: list[Array], q: float = 50) -> Array:
    """Return a percentile of each setting's values, without the fits that failed."""
    known = (values[draws][~np.isnan(values[draws])] for draws in settings)
    method: Any = "nearest" if np.isinf(values).any() else "linear"  # or inf - inf
    return np.array(
        [np.percentile(v, q, method=method) if v.size else np.nan for v in known]
    )


def fewest_measurements(
    min_score: float,
    *,
    success: float | None = None,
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
    success : float, optional
        The share of draws of Φ that must succeed, above 0 and at most 1. Candidates
        that differ only in ``random_state`` are draws of one setting, as from
        ``feasible_grid(..., n_draws=20)``. A draw succeeds if it reaches `min_score`
        on every fold, and the best one that did is refitted. By default each
        candidate stands alone, which is right if that very Φ will be deployed.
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
    >>> draws = [(100, 0), (100, 1), (200, 0), (200, 1)]
    >>> cv_results = {
    ...     "params": [{"n_measurements": m, "random_state": r} for m, r in draws],
    ...     "mean_test_score": [45.0, 3.0, 44.0, 46.0],
    ... }
    >>> fewest_measurements(min_score=40)(cv_results)  # one lucky draw is enough
    0
    >>> fewest_measurements(min_score=40, success=0.9)(cv_results)
    3
    """
    check_min_score(min_score)
    if success is not None:
        check_amount("success", success, 1, zero=False)
    return partial(_pick_cheapest, min_score, success, metric, cost, fallback)


def check_min_score(min_score: Any) -> float:
    """Return `min_score` if it is a number."""
    if not isinstance(min_score, Real) or math.isnan(min_score):
        raise ValueError(
            f"min_score must be a number; got {type(min_score).__name__}. Write, for "
            "example, refit=fewest_measurements(0.95) or min_score=0.95."
        )
    return float(min_score)


def _pick_cheapest(
    min_score: float,
    success: float | None,
    metric: str | None,
    cost: str | None,
    fallback: bool,
    results: dict[str, Any],
) -> int:
    means, candidates = mean_scores(results), results["params"]
    metric = metric or next((name for name in means if name != cost), "")
    scores = means[check_choice("metric", metric, means)]
    if cost is None:
        costs = _sizes(candidates)
    else:
        costs = [-means[check_choice("cost", cost, means)]]
    if np.isnan(scores).all():
        raise ValueError(
            f"Every candidate's {metric} is NaN. See the search's warnings."
        )
    if success is None:
        settings, reached = list(np.arange(len(scores))[:, None]), scores >= min_score
    else:
        settings = _repeated_settings(candidates)
        reached = worst_scores(results, metric) >= min_score

    # np.lexsort sorts by its last key first.
    shares = np.array([reached[draws].mean() for draws in settings])
    merits = [-percentiles(scores, settings), -shares]
    order = np.lexsort(merits + [percentiles(c, settings) for c in costs[::-1]])
    good = order[shares[order] >= (success or 1)]
    draws = settings[good[0] if good.size else np.lexsort(merits)[0]]
    best = int(draws[np.lexsort([-scores[draws], ~reached[draws]])[0]])
    if good.size:
        return best

    goal, found = f"a {metric} of {min_score}", f"{scores[best]:.4g}"
    if success is not None:
        goal += f" on every fold in {100 * success:g}% of its draws"
        found = f"{reached[draws].sum()} of {len(draws)} draws, and a mean of {found}"
    message = (
        f"No candidate reaches {goal}: the best is {found}, with {candidates[best]}. "
        "Add larger n_measurements or n_hops to the grid, or lower min_score"
    )
    if not fallback:
        raise ValueError(f"{message}, or pass fallback=True to take that one.")
    warn(f"{message}. Taking that one.", UserWarning)
    return best


def _repeated_settings(candidates: list[Params]) -> list[Array]:
    """Group the draws. Only a sampler that is not random may have a single one."""
    settings = group_draws(candidates)
    has_repeats = len(settings) < len(candidates)
    for draws in settings:
        params = _flatten(candidates[draws[0]])
        names_sampler = any(isinstance(v, BaseSampler) for v in params.values())
        has_seed = any(is_named(key, "random_state") for key in params)
        if len(draws) == 1 and (has_seed or not names_sampler or not has_repeats):
            raise ValueError(
                "success is a share of several draws of Φ, but the grid has only one "
                f"of {candidates[draws[0]]}. Use feasible_grid(..., n_draws=20), add "
                "distinct values of the sampler's random_state to the grid, or leave "
                "out success."
            )
    return settings


def _sizes(candidates: list[Params]) -> list[Array]:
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
