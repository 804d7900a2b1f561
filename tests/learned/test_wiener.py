import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from graphcs import (
    Graph,
    LearnedLocalAggregationSampler,
    RandomizedLocalAggregationSampler,
    WienerRecovery,
)
from tests.helpers import pipeline, smooth_signals


def rmse(pipe, train, test):
    return np.sqrt(np.mean((pipe.fit(train, train).predict(test) - test) ** 2))


@pytest.mark.parametrize("noise", [0, 0.5])
def test_unshrunk_estimate_is_the_textbook_formula(graph, noise):
    X = smooth_signals(graph, 100)
    pipe = pipeline(graph, 12, WienerRecovery(noise=noise, shrinkage=0)).fit(X, X)
    Phi, mean, C = pipe[0].components_.toarray(), X.mean(axis=0), np.cov(X.T)
    gain = C @ Phi.T @ np.linalg.inv(Phi @ C @ Phi.T + noise**2 * np.eye(12))
    assert_allclose(pipe.predict(X), mean + (X - mean) @ Phi.T @ gain.T, atol=1e-7)


def test_shrinkage_makes_twenty_signals_enough(graph):
    few, test = smooth_signals(graph, 20), smooth_signals(graph, 200, seed=1)
    pipe = pipeline(graph, 15, WienerRecovery())
    shrunk, ample = rmse(pipe, few, test), rmse(pipe, smooth_signals(graph, 500), test)
    assert shrunk < 1.3 * ample
    assert shrunk < 0.7 * rmse(pipe.set_params(recovery__shrinkage=0), few, test)


@pytest.mark.parametrize("loss", [0, 0.3])
@pytest.mark.parametrize("count", [25, 150])
@pytest.mark.parametrize(
    "kind", [RandomizedLocalAggregationSampler, LearnedLocalAggregationSampler]
)
def test_intervals_cover_unseen_readings(graph, kind, count, loss, rng):
    train, test = smooth_signals(graph, count), smooth_signals(graph, 200, seed=1)
    sampler = kind(graph, 12, random_state=0)
    recovery = WienerRecovery().fit(sampler.fit_transform(train), train)
    Y = sampler.transform(test)
    Y[rng.uniform(size=Y.shape) < loss] = np.nan
    estimate, std = recovery.predict(Y, return_std=True)
    assert 0.85 <= np.mean(np.abs(estimate - test) <= 1.645 * std) <= 0.95


@pytest.mark.filterwarnings("ignore:Gaps void")
def test_gaps_in_training_cost_little(graph, rng):
    train, test = smooth_signals(graph, 100), smooth_signals(graph, 200, seed=1)
    gappy = np.where(rng.uniform(size=train.shape) < 0.2, np.nan, train)
    pipe = pipeline(graph, 12, WienerRecovery())
    assert rmse(pipe, gappy, test) < 1.06 * rmse(pipe, train, test)


@pytest.mark.filterwarnings("ignore:Gaps void")
def test_node_without_training_readings_is_named(graph, X):
    X[:, 7] = np.nan
    with pytest.warns(UserWarning, match="Nodes 7 have no training reading"):
        pipe = pipeline(graph, 12, WienerRecovery()).fit(X, X)
    assert pipe[1].mean_[7] == pytest.approx(10, abs=0.5)


def test_noise_of_a_pipeline_step_is_measured(graph, X, rng):
    noisy = FunctionTransformer(lambda Y: Y + rng.normal(0, 0.3, Y.shape))
    pipe = make_pipeline(
        RandomizedLocalAggregationSampler(graph, 12), noisy, WienerRecovery()
    )
    assert pipe.fit(X, X)[-1].noise_ == pytest.approx(0.3, rel=0.15)


def test_signals_that_do_not_match_the_measurements_warn(graph, X):
    with pytest.warns(UserWarning, match="same units"):
        pipeline(graph, 12, WienerRecovery()).fit(X, 1.8 * X + 32)


def test_large_graph_holds_no_n_by_n_matrix(graph, X, rng):
    rmse(pipeline(graph, 10, WienerRecovery()), X, X)  # compiling takes memory too
    n = 4000
    graph = Graph.from_coordinates(rng.uniform(size=(n, 2)))
    train, test = rng.normal(size=(2, 30, n))
    tracemalloc.start()
    try:
        rmse(pipeline(graph, 40, WienerRecovery()), train, test)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * n**2 / 2


def test_error_bars_need_three_signals(graph, X):
    pipe = pipeline(graph, 12, WienerRecovery()).fit(X[:2], X[:2])
    with pytest.raises(ValueError, match="three training signals"):
        pipe.predict(X, return_std=True)
