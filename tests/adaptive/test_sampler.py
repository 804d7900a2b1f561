"""Adaptive sums and their recovery: the bound, the budget, and what they learn."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csgraph
from sklearn.gaussian_process.kernels import Matern

from graphcs import AdaptiveLocalAggregationSampler, Graph, ScheduledSampler
from graphcs.priors import FixedPrior, SeasonalPrior
from tests.helpers import (
    KINDS,
    adaptive,
    moving_signals,
    random_adjacency,
    rough_signals,
)


@pytest.fixture(scope="module")
def X(graph):
    return moving_signals(graph, 1200)


def n_sent(pipe, X):
    return np.isfinite(pipe[0].transform(X)).sum()


def send_on_delta(X, delta):
    held, count = np.zeros(X.shape[1]), 0
    for row in X:
        moved = abs(row - held) > delta
        held[moved], count = row[moved], count + moved.sum()
    return count


@pytest.mark.parametrize("seed", range(40))
def test_no_reading_is_ever_further_off_than_its_bound(graph, seed):
    rng = np.random.RandomState(seed)
    unit, shift = rng.choice([1e-200, 1e-6, 1, 1e150]), rng.choice([0, 273, -1e8])
    X = (rough_signals(graph, 300, rng) + shift) * unit
    max_error = (
        rng.choice([1e-3, 0.1, 30]) * unit * rng.choice([1, 9], 60) ** (seed % 2)
    )
    settings = {"max_error": max_error} if seed % 4 < 3 else {"n_measurements": 6}
    pipe = adaptive(graph, n_hops=["auto", 0, 1, 9][rng.randint(4)], **settings)
    pipe.fit(X[: rng.choice([1, 10, 100])])
    X = X[rng.permutation(300)] if seed % 5 == 0 else X
    estimate, bound = pipe.predict(X, return_bound=True)
    assert np.isfinite([estimate, bound]).all()
    assert not (abs(estimate - X) > bound).any()
    if "max_error" in settings:
        assert_array_equal(bound, np.broadcast_to(max_error, X.shape))


@pytest.mark.parametrize("n_rows", [1, 600])
def test_a_budget_outlasts_a_fill_value(graph, X, n_rows):
    pipe, test = adaptive(graph, 6).fit(X[:n_rows]), X[600:].copy()
    test[100:103, 7] = 9.97e36
    estimate, bound = pipe.predict(test, return_bound=True)
    assert (abs(estimate - test) <= bound).all()
    assert bound[300:].max() < 5


@pytest.mark.parametrize("n_rows", [1, 600])
def test_the_receiver_makes_the_least_change_that_agrees(graph, X, n_rows):
    pipe = adaptive(graph, max_error=0.2).fit(X[:n_rows])
    Y, Phi = pipe[0].transform(X[600:700]), pipe[0].components_.toarray()
    estimate, sent = pipe[1].predict(Y), ~np.isnan(Y)
    assert_allclose((estimate @ Phi.T)[sent], Y[sent])
    assert_allclose(np.linalg.norm(Phi, axis=1), 1)
    if n_rows == 1:  # the prediction is then the last estimate
        x = X[0]
        for y, rows, found in zip(np.array(Y), sent, estimate, strict=True):
            x = x + np.linalg.pinv(Phi[rows]) @ (y[rows] - Phi[rows] @ x)
            assert_allclose(found, x)


@pytest.mark.parametrize("settings", [{"max_error": 0.2}, {"n_measurements": 6}])
def test_an_aggregator_sees_only_its_own_past(graph, X, settings):
    sampler = AdaptiveLocalAggregationSampler(graph, **settings).fit(X[:600])
    Y, changed = np.array(sampler.transform(X[600:])), X[600:].copy()
    own = sampler.sampling_nodes_ == sampler.dominating_set_[0]
    changed[300:, sampler.components_[own].indices] *= 30
    other = np.array(sampler.transform(changed))
    assert_array_equal(other[:300], Y[:300])
    assert_array_equal(other[:, ~own], Y[:, ~own])
    assert not np.array_equal(other[:, own], Y[:, own], equal_nan=True)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n_hops", ["auto", 0, 2])
def test_each_node_belongs_to_its_nearest_aggregator(kind, n_hops):
    A = random_adjacency(kind, 3)
    sampler = AdaptiveLocalAggregationSampler(A, 2, n_hops=n_hops, required=[4]).fit()
    hops = csgraph.shortest_path(A, unweighted=True)
    rows, nodes = sampler.components_.nonzero()
    nearest = hops[:, sampler.dominating_set_].min(axis=1)
    assert_array_equal(hops[nodes, sampler.sampling_nodes_[rows]], nearest[nodes])
    assert nearest.max() <= sampler.n_hops_
    assert 4 in sampler.dominating_set_


@pytest.mark.parametrize("n_rows", [1, 600])
@pytest.mark.parametrize("storm", [0.1, 1, 20])
def test_the_budget_is_kept_when_the_weather_changes(graph, X, n_rows, storm):
    pipe = adaptive(graph, 6).fit(X[:n_rows])
    assert 0.7 < n_sent(pipe, 10 + storm * (X[600:] - 10)) / (6 * 600) < 1.1


def test_it_sends_less_than_send_on_delta_and_least_with_a_history(graph, X):
    counts = [
        n_sent(adaptive(graph, max_error=0.3).fit(history), X[600:])
        for history in (X[:600], np.zeros((1, 60)))
    ]
    assert counts[0] < counts[1] < 0.7 * send_on_delta(X[600:], 0.3)


def test_single_nodes_without_a_history_are_send_on_delta(graph, X):
    pipe = adaptive(graph, max_error=0.3, n_hops=0).fit(np.zeros((1, 60)))
    assert n_sent(pipe, X) == pytest.approx(send_on_delta(X, 0.3), rel=0.02)


def test_dry_weather_costs_nothing(graph, rng):
    rain = rng.exponential(3, (1200, 60)) * (rng.rand(1200, 60) < 0.01)
    pipe = adaptive(graph, max_error=0.25).fit(rain[:600])
    assert n_sent(pipe, rain[600:]) <= send_on_delta(rain[600:], 0.25)
    assert n_sent(pipe, np.zeros((50, 60))) == 0


def test_a_cluster_holds_when_its_predictor_fails(graph, X, rng):
    fire = 200 + X[600:] / 10 + 50 * rng.rand(60)
    pipe = adaptive(graph, max_error=0.3).fit(X[:600])
    assert n_sent(pipe, fire) < 2 * send_on_delta(fire, 0.3)


@pytest.mark.parametrize("n_rows", [1, 600])
def test_a_silent_node_stays_plausible_and_follows_its_neighbors(graph, X, n_rows):
    train, test = X[:n_rows].copy(), X[600:].copy()
    train[:, :3] = test[20:, ::5] = np.nan
    estimate = adaptive(graph, max_error=0.1).fit(train).predict(test)[20:, ::5]
    assert X.min() - 1 < estimate.min() < estimate.max() < X.max() + 1
    truth = X[620:, ::5]
    assert np.linalg.norm(estimate - truth) < 0.6 * np.linalg.norm(X[619, ::5] - truth)


def test_a_stand_in_is_the_conditional_mean(rng):
    root = rng.normal(size=(6, 6))
    C, x = root @ root.T / 6 + 1, np.array([2, np.nan, -3, np.nan, np.nan, 1])
    prior, gaps = FixedPrior(0, C), np.isnan(x)
    pipe = adaptive(np.ones((6, 6)), max_error=1e-6, prior=prior).fit([x])
    C = C + 0.01 * C.diagonal().mean() * np.eye(6)
    expected = C[gaps][:, ~gaps] @ np.linalg.solve(C[~gaps][:, ~gaps], x[~gaps])
    assert_allclose(pipe.predict([x])[0, gaps], expected.clip(-3, 2), atol=1e-5)


def test_a_season_saves_sums_and_needs_the_rows_times(graph, X, rng):
    times = pd.date_range("2025-01-01", periods=1200, freq="h")
    frame = pd.DataFrame(X + np.tile(rng.normal(size=(24, 60)), (50, 1)), times)
    train, test = frame[:600], frame[607:].drop(times[700:711])
    plain = adaptive(graph, max_error=0.3).fit(train)
    pipe = adaptive(graph, max_error=0.3, prior=SeasonalPrior("1D")).fit(train)
    assert n_sent(pipe, test) < 0.5 * n_sent(plain, test)
    assert abs(pipe.predict(test, as_frame=True) - test).max(axis=None) <= 0.3
    with pytest.raises(ValueError, match="rows have none"):
        pipe[1].predict(np.array(pipe[0].transform(test)))


def test_showers_that_coincide_by_chance_cost_no_sums(graph, rng):
    rain = np.zeros((4000, 60))
    for start in rng.randint(3990, size=40):
        rain[start : start + 10] += rng.exponential(size=(10, 60))
    train, test = rain[:3000], rain[3000:]
    assert np.ptp(SeasonalPrior(1000).fit(train).phase_means_, axis=0).max() > 0.1
    plain, seasonal = (
        adaptive(graph, max_error=0.05, prior=prior).fit(train)
        for prior in (None, SeasonalPrior(1000))
    )
    assert n_sent(seasonal, test) <= 1.03 * n_sent(plain, test)


def test_a_fixed_prior_gives_the_mean_and_shapes_the_sums(graph, X):
    prior = FixedPrior(10, Matern(0.7, nu=0.5))
    sampler = AdaptiveLocalAggregationSampler(graph, max_error=0.3, prior=prior).fit()
    assert np.isnan(sampler.transform(np.full((1, 60), 10.0))).all()
    Phi = sampler.components_[sampler.sampling_nodes_ == sampler.dominating_set_[0]]
    members = np.unique(Phi.indices)
    leading = np.linalg.eigh(prior.covariance(graph.coordinates[members]))[1][:, -1]
    assert abs(Phi[:, members] @ leading).max() == pytest.approx(1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "got neither"),
        ({"max_error": 1, "n_measurements": 3}, "got both"),
        *[({"max_error": e}, "above 0") for e in (0, -1, np.nan, np.inf, "5", True)],
        ({"max_error": np.arange(60)}, "nodes 0 have 0"),
        ({"max_error": {0: 1.0}}, "max_error"),
        ({"max_error": 1e-15}, "below the rounding"),
        ({"max_error": 1, "n_hops": -1}, "n_hops must be"),
        ({"max_error": 1, "n_hops": 0, "candidates": [0]}, "candidates leave out"),
        ({"max_error": 1, "prior": "daily"}, "prior must be"),
    ],
)
def test_impossible_requests_are_refused(graph, X, settings, message):
    with pytest.raises(ValueError, match=message):
        AdaptiveLocalAggregationSampler(graph, **settings).fit(X)


def test_readings_that_cannot_be_bounded_are_refused(graph):
    sampler = AdaptiveLocalAggregationSampler(graph, max_error=1).fit()
    with pytest.raises(ValueError, match=r"below the rounding of node 3's .* 1e\+30"):
        sampler.transform(1e30 * np.eye(60)[3:4])
    with pytest.raises(ValueError, match="infinity.*node 3"):
        sampler.transform(np.where(np.eye(60)[3:4], np.inf, 0))


def test_clusters_that_are_too_large_are_refused():
    star = Graph.from_edges([(0, leaf) for leaf in range(1, 1200)])
    with pytest.raises(ValueError, match="one has 1,200 members"):
        AdaptiveLocalAggregationSampler(star, max_error=1).fit()


def test_it_cannot_take_turns(graph, X):
    with pytest.raises(ValueError, match="cannot take turns"):
        ScheduledSampler(AdaptiveLocalAggregationSampler(graph, 6), 2).fit(X)
