import contextlib
import itertools
import pickle

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, ParameterGrid

from graphcs import OMPRecovery, RandomizedLocalAggregationSampler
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
