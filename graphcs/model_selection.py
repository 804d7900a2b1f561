"""Searching over the measurements m and the hops p."""

import math
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from graphcs._input.nodes import Nodes
from graphcs._input.params import (
    check_amount,
    check_choice,
    check_count,
    count_measurements,
    is_auto,
    is_integer,
)
from graphcs._runtime.aliases import Array, GraphLike, MatrixLike
from graphcs.graph._graph import as_graph
from graphcs.network._routing import MODES, plan_routes
from graphcs.sampling._design.dominating import CoverSearch

__all__ = [
    "feasible_grid",
    "fewest_measurements",
    "make_energy_scorer",
    "transmissions_scorer",
]


def _as_list(values: Any) -> list[Any]:
    single = isinstance(values, str) or not isinstance(values, Iterable)
    return [values] if single else list(values)


def _can_cover(search: CoverSearch, m: int) -> bool:
    try:
        search.find(m, "auto")
    except ValueError:
        return False
    return True


def feasible_grid(
    graph: GraphLike,
    n_measurements: Iterable[int | float],
    n_hops: Iterable[int | str],
    step: str | None = "sampler",
    *,
    dominating_set: str = "degree",
    candidates: Any = None,
    required: Any = None,
) -> list[dict[str, list[Any]]]:
    """Build a ``param_grid`` of the (m, p) pairs that can cover the graph.

    Parameters
    ----------
    graph : graph-like
    n_measurements : list of int or float
        Counts, or fractions of the nodes.
    n_hops : list of int or "auto"
    step : str or None, default="sampler"
        The sampler's name in the pipeline; None for a sampler on its own.
    dominating_set, candidates, required
        The sampler's own, since they change what is feasible. Indices and masks
        follow the graph's node order.

    Returns
    -------
    param_grid : list of dict
        One for each p that works with some m.

    Examples
    --------
    >>> from graphcs.datasets import load_minnesota
    >>> from graphcs.model_selection import feasible_grid
    >>> feasible_grid(load_minnesota(), [200, 300], [3, 4], step=None)
    [{'n_measurements': [300], 'n_hops': [4]}]
    """
    graph = as_graph(graph)
    n = graph.n_nodes
    budgets, radii = _as_list(n_measurements), _as_list(n_hops)
    if not budgets or not radii:
        raise ValueError("n_measurements and n_hops each need at least one value.")
    counts = [count_measurements(m, n) or n for m in budgets]
    select = Nodes(n, graph.labels).select
    masks = select(candidates, "candidates"), select(required, "required")
    search = CoverSearch(graph, dominating_set, *masks)
    prefix = f"{step}__" if step else ""
    grid = []
    for p in radii:
        if (
            not is_auto(p)
            and check_count("n_hops", p, also="'auto'") < search.least_hops
        ):
            continue
        least = search.minimum if is_auto(p) else len(search.at(p).nodes)
        if is_auto(p) and search.rule == "fast" and graph.directed:
            # Only there can a rule fall short of the minimum.
            least = min((m for m in counts if _can_cover(search, m)), default=n + 1)
        enough = [m for m, count in zip(budgets, counts, strict=True) if count >= least]
        if enough:
            grid.append({f"{prefix}n_measurements": enough, f"{prefix}n_hops": [p]})
    if not grid:
        raise ValueError(
            f"No pair of n_measurements={budgets} and n_hops={radii} covers the graph. "
            "Add more measurements, or "
            f"n_hops={search.find(max(counts), 'auto').n_hops}."
        )
    return grid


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


def _mean_scores(results: Any) -> dict[str, Array]:
    """Return each scorer's mean test scores, by its name."""
    return {
        key.removeprefix("mean_test_"): np.asarray(values, float)
        for key, values in results.items()
        if key.startswith("mean_test_")
    }


def _parameter_values(candidates: Iterable[dict[str, Any]], name: str) -> list[Any]:
    """Return each candidate's value of a parameter, in whatever step; else None."""
    return [
        next((v for key, v in params.items() if f"__{key}".endswith(f"__{name}")), None)
        for params in candidates
    ]


def _pick_cheapest(
    results: dict[str, Any],
    *,
    min_score: float,
    metric: str | None,
    cost: str | None,
    fallback: bool,
) -> int:
    means = _mean_scores(results)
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
    warnings.warn(f"{message}. Taking that one.", stacklevel=2)
    return best


def _sizes(candidates: list[dict[str, Any]]) -> list[Array]:
    """Return each candidate's m and p; "auto" is the fewest hops."""
    budgets = _parameter_values(candidates, "n_measurements")
    radii = _parameter_values(candidates, "n_hops")
    if None in budgets or len(set(map(is_integer, budgets))) > 1:
        raise ValueError(
            "To compare candidates by size, each needs n_measurements in the grid, as "
            f"counts only or as fractions only; got {list(dict.fromkeys(budgets))}. Or "
            "rank them by a scorer, with cost=."
        )
    return [np.array(budgets), np.array([p if is_integer(p) else 0 for p in radii])]


def transmissions_scorer(
    estimator: Any, X: MatrixLike = None, y: MatrixLike = None
) -> float:
    """Score a fitted pipeline by minus the transmissions of its best route plan.

    The sign follows scikit-learn, where a higher score is better.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import RandomizedLocalAggregationSampler
    >>> from graphcs.model_selection import transmissions_scorer
    >>> transmissions_scorer(RandomizedLocalAggregationSampler(np.ones((5, 5))).fit())
    -4.0
    """
    return -float(plan_routes(estimator).n_transmissions)


def make_energy_scorer(
    coordinates: MatrixLike,
    base_station: MatrixLike,
    exponent: float = 2,
    *,
    mode: str = "best",
) -> Callable[..., float]:
    """Make a scorer that gives minus the total energy of a pipeline's route plan.

    The parameters are those of `RoutePlan.energy` and `plan_routes`.

    Examples
    --------
    >>> from graphcs import RandomizedLocalAggregationSampler
    >>> from graphcs.model_selection import make_energy_scorer
    >>> scorer = make_energy_scorer([[0, 0], [1, 0]], base_station=[0, 5])
    >>> scorer(RandomizedLocalAggregationSampler([[0, 1], [1, 0]]).fit())
    -26.0
    """
    check_choice("mode", mode, MODES)
    layout = coordinates, base_station, check_amount("exponent", exponent)
    return partial(_score_energy, layout=layout, mode=mode)


def _score_energy(
    estimator: Any,
    X: MatrixLike = None,
    y: MatrixLike = None,
    *,
    layout: Any,
    mode: str,
) -> float:
    return -plan_routes(estimator, mode).energy(*layout).total
