import contextlib
import itertools
import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, ParameterGrid

from graphcs import (
    LocalizationSampler,
    OMPRecovery,
    RandomizedLocalAggregationSampler,
    UniformSampler,
)
from graphcs.datasets import make_sparse_signals
from graphcs.metrics import snr_scorer
from graphcs.model_selection import (
    feasible_grid,
    fewest_measurements,
    make_energy_scorer,
    transmissions_scorer,
)
from graphcs.network import plan_routes
from tests.helpers import KINDS, pipeline, random_adjacency


@pytest.mark.parametrize("rule", ["degree", "coverage", "fast"])
@pytest.mark.parametrize("kind", KINDS)
def test_feasible_grid_holds_exactly_the_pairs_that_fit(kind, rule):
    for seed in range(4):
        A, budgets, radii = (
            random_adjacency(kind, seed),
            [*range(1, 16), 0.9],
            [1, 2, 4, "auto"],
        )
        expected = set()
        for m, p in itertools.product(budgets, radii):
            with contextlib.suppress(ValueError):
                RandomizedLocalAggregationSampler(
                    A, m, n_hops=p, dominating_set=rule
                ).fit()
                expected.add((m, p))
        grid = ParameterGrid(feasible_grid(A, budgets, radii, "s", dominating_set=rule))
        assert {(c["s__n_measurements"], c["s__n_hops"]) for c in grid} == expected


def test_empty_grid_says_what_would_work(minnesota):
    with pytest.raises(ValueError, match="n_hops=4"):
        feasible_grid(minnesota, [100, 300], [1, 2])


def test_one_search_trades_cost_against_error(graph):
    X = make_sparse_signals(graph, 8, 3, random_state=0)
    scoring = {
        "snr": snr_scorer,
        "sent": transmissions_scorer,
        "energy": make_energy_scorer(None, [5, 0]),
    }
    grid = feasible_grid(graph, [4, 30, 50], [1, 2, 4])
    search = GridSearchCV(
        pipeline(graph, None, OMPRecovery()),
        grid,
        scoring=scoring,
        cv=2,
        refit=fewest_measurements(100),
    )
    search = pickle.loads(pickle.dumps(search.fit(X)))
    assert search.best_params_ == {"sampler__n_measurements": 30, "sampler__n_hops": 1}
    plan = plan_routes(search)
    assert (
        search.cv_results_["mean_test_sent"][search.best_index_]
        == -plan.n_transmissions
    )
    assert (
        search.cv_results_["mean_test_energy"][search.best_index_]
        == -plan.energy(None, [5, 0]).total
    )


RESULTS = {
    "params": [
        {"n_measurements": m, "n_hops": p}
        for m, p in [(5, 9), (10, 3), (10, 2), (20, 1)]
    ],
    "mean_test_cost": [-1, -9, -8, -4],
    "mean_test_r2": [np.nan, 0.96, 0.95, 0.99],
}


def test_cheapest_by_size_or_by_a_cost_scorer():
    assert fewest_measurements(0.95, metric="r2")(RESULTS) == 2
    assert fewest_measurements(0.95, cost="cost")(RESULTS) == 3


def test_missed_target_is_said_clearly():
    message = "No candidate reaches.*the best is 0.99"
    with pytest.raises(ValueError, match=message):
        fewest_measurements(0.999, metric="r2")(RESULTS)
    with pytest.warns(UserWarning, match=message):
        assert fewest_measurements(0.999, metric="r2", fallback=True)(RESULTS) == 3


def test_counts_and_fractions_are_not_compared():
    results = {
        "params": [{"n_measurements": 0.9}, {"n_measurements": 5}],
        "mean_test_score": [1, 1],
    }
    with pytest.raises(ValueError, match="counts only or as fractions only"):
        fewest_measurements(0.5)(results)


def test_a_setting_chosen_over_draws_works_for_new_draws(graph):
    X = make_sparse_signals(graph, 6, 3, support="random", random_state=0)
    search = GridSearchCV(
        pipeline(graph, None, OMPRecovery()),
        feasible_grid(graph, [14, 20, 26, 34], [3], n_draws=20),
        scoring=snr_scorer,
        refit=fewest_measurements(30, success=0.9),
        cv=2,
    ).fit(X)
    assert snr_scorer(search, X) >= 30

    def share_of_new_draws(index):
        pipe = clone(search.estimator).set_params(**search.cv_results_["params"][index])
        pipes = (pipe.set_params(sampler__random_state=s) for s in range(100, 140))
        return np.mean([snr_scorer(new.fit(X), X) >= 30 for new in pipes])

    lucky = fewest_measurements(30)(search.cv_results_)
    assert share_of_new_draws(lucky) < 0.75 <= share_of_new_draws(search.best_index_)


def draws(scores):
    """Make the results of a search from each m's scores, one for each seed."""
    params = [
        {"s__n_measurements": m, "s__random_state": seed}
        for m, row in scores.items()
        for seed in range(len(row))
    ]
    return {"params": params, "mean_test_score": np.concatenate([*scores.values()])}


@pytest.mark.parametrize(("success", "best"), [(None, 1), (0.25, 1), (0.75, 6), (1, 9)])
def test_success_is_the_share_of_draws_that_must_reach_the_score(success, best):
    results = draws({5: [0, 9, 0, 0], 10: [5, np.nan, 7, 6], 20: [5, 8, 5, 5]})
    assert fewest_measurements(5, success=success)(results) == best


@pytest.mark.parametrize(("success", "best"), [(None, 2), (0.5, 2), (1, 5)])
def test_infinite_scores_are_ranked_like_others(success, best):
    results = draws({5: [-np.inf, 0], 10: [np.inf, -np.inf], 20: [6, np.inf]})
    assert fewest_measurements(5, success=success)(results) == best


def test_one_exact_fold_does_not_make_a_draw_succeed():
    results = draws({10: [150, 150], 20: [150, 40]})
    results["split0_test_score"] = [298, 298, 298, 40]
    results["split1_test_score"] = [2, 2, 2, 40]
    assert fewest_measurements(30, success=0.5)(results) == 3


def test_settings_are_ranked_by_their_median_cost():
    results = draws({10: [5, 5, 5], 20: [5, 6, 5]})
    results["mean_test_sent"] = [-1, -9, -9, -4, -5, -30]
    assert fewest_measurements(5, success=1, cost="sent")(results) == 4


def test_too_few_successes_are_said_clearly():
    results, message = draws({5: [9, 0, 0], 10: [5, 0, 6]}), "90% of.*2 of 3 draws"
    with pytest.raises(ValueError, match=message):
        fewest_measurements(5, success=0.9)(results)
    with pytest.warns(UserWarning, match=message):
        assert fewest_measurements(5, success=0.9, fallback=True)(results) == 5


def test_whole_samplers_are_grouped_by_their_contents(graph):
    A = graph.adjacency.toarray()
    samplers = [
        UniformSampler(A.copy(), m, random_state=seed)
        for m in (5, 10)
        for seed in (0, 1)
    ]
    results = {
        "params": [{"sampler": s} for s in [*samplers, LocalizationSampler(A, 8)]],
        "mean_test_score": [9, 0, 7, 8, 5],
    }
    assert fewest_measurements(6, success=1)(results) == 3
    assert fewest_measurements(5, success=1)(results) == 4  # it has no draws to repeat


@pytest.mark.parametrize(
    "params",
    [
        [{"n_measurements": 5}, {"n_measurements": 6}],
        [{"n_measurements": 5, "random_state": 0}] * 2,
        [*draws({5: [1, 1]})["params"], {"s__n_measurements": 4}],
        [*draws({5: [1, 1]})["params"], {"s": UniformSampler(None, 4)}],
        [{"s": LocalizationSampler(None, 4)}],
    ],
)
def test_success_needs_repeats(params):
    results = {"params": params, "mean_test_score": np.ones(len(params))}
    with pytest.raises(ValueError, match="only one of.*n_draws=20"):
        fewest_measurements(0, success=0.9)(results)


@pytest.mark.parametrize("value", [0, -1, 1.5, True, "0.9", np.nan])
def test_bad_shares_and_counts_of_draws_are_refused(graph, value):
    with pytest.raises(ValueError, match="success must be a number above 0"):
        fewest_measurements(30, success=value)
    with pytest.raises(ValueError, match="n_draws must be an integer"):
        feasible_grid(graph, [30], [2], n_draws=value)
