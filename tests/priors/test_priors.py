"""The priors as users pass them, against dense formulas and scikit-learn."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from graphcs import (
    Graph,
    KalmanRecovery,
    LearnedLocalAggregationSampler,
    LearnedNodeSampler,
    UniformSampler,
    WienerRecovery,
    load_recovery,
)
from graphcs.priors import EmpiricalPrior, FixedPrior, SeasonalPrior
from graphcs.priors._empirical import EmpiricalModel
from tests.helpers import geometric_graph, laplacian, pipeline, smooth_signals

KERNEL = Matern(0.7, nu=0.5)  # that of smooth_signals


def learned(graph, **settings):
    return LearnedLocalAggregationSampler(graph, 8, random_state=0, **settings)


def documented_estimate(pipe, graph, train, test, shrinkage):
    """Blend the covariances with all graph frequencies, and condition on the sums."""
    count, variance = len(train), train.var(axis=0, ddof=1)
    typical = np.exp(np.log(variance).mean())
    scale = np.sqrt(((count - 1) * variance + 2 * typical) / (count + 1))
    U = np.linalg.eigh(laplacian(graph.adjacency.toarray()))[1]
    power = np.var(train / scale @ U, axis=0, ddof=1)
    power[1:] = np.convolve(np.pad(power[1:], 1, "edge"), [0.25, 0.5, 0.25], "valid")
    stationary = (U * power) @ U.T * np.outer(scale, scale)
    C = (1 - shrinkage) * np.cov(train.T) + shrinkage * stationary
    Phi, mean = pipe[0].components_.toarray(), train.mean(axis=0)
    return mean + (test - mean) @ Phi.T @ np.linalg.solve(Phi @ C @ Phi.T, Phi @ C)


def test_the_empirical_prior_is_the_documented_blend(graph, X):
    pipe = pipeline(graph, 12, WienerRecovery(prior=EmpiricalPrior(0.4))).fit(X)
    expected = documented_estimate(pipe, graph, X, X, 0.4)
    assert_allclose(pipe.predict(X), expected, atol=1e-4)


@pytest.mark.parametrize(("n", "excess"), [(900, 1.01), (1600, 1.04)])
def test_the_lowest_graph_frequencies_are_nearly_as_good_as_all(n, excess):
    graph = geometric_graph(n)
    train, test = np.split(smooth_signals(graph, 60), 2)
    pipe = pipeline(graph, 40, WienerRecovery()).fit(train)
    with_all = documented_estimate(pipe, graph, train, test, pipe[-1].shrinkage_)
    assert np.std(pipe.predict(test) - test) < excess * np.std(with_all - test)


@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_fixed_kernel_gives_scikit_learns_gaussian_process(graph, X, noise, tmp_path):
    sampler = LearnedNodeSampler(graph, 9, prior=FixedPrior(10, KERNEL), noise=noise)
    nodes, points = sampler.fit().sampling_nodes_, graph.coordinates
    pipe = make_pipeline(sampler, WienerRecovery(noise=noise)).fit(X[:1])
    process = GaussianProcessRegressor(KERNEL, alpha=noise**2 + 1e-12, optimizer=None)
    process.fit(points[nodes], X[:, nodes].T - 10)
    mean, std = process.predict(points, return_std=True)
    pipe[1].save(tmp_path / "receiver.npz")
    for recovery in pipe[1], load_recovery(tmp_path / "receiver.npz"):
        found = recovery.predict(X[:, nodes], return_std=True)
        assert_allclose(found, [10 + mean.T, std.T], atol=1e-4)
    assert sampler.error_curve_[-1] == pytest.approx(np.mean(std**2) ** 0.5)


def test_sites_and_weights_from_the_true_kernel_match_those_from_many_signals(graph):
    train, test = smooth_signals(graph, 500), smooth_signals(graph, 500, seed=1)
    for sampler in LearnedNodeSampler(graph, 8), learned(graph):
        pipe = make_pipeline(sampler, WienerRecovery())
        taught = np.std(pipe.fit(train).predict(test) - test)
        sampler.set_params(prior=FixedPrior(10, KERNEL))
        assert np.std(pipe.fit(train[:1]).predict(test) - test) < 1.02 * taught


def test_a_covariance_alone_tells_the_nodes(X):
    table = pd.DataFrame(X).add_prefix("s")
    sampler = LearnedNodeSampler(None, 1, prior=FixedPrior(0, table.cov())).fit()
    covariance = np.cov(X.T)
    explained = (covariance**2).sum(axis=0) / covariance.diagonal()
    assert sampler.operator_.labels == tuple(table.columns)
    assert list(sampler.sampling_nodes_) == [explained.argmax()]
    with pytest.raises(ValueError, match="graph with coordinates"):
        sampler.set_params(prior=FixedPrior(0, KERNEL)).fit()


def test_a_labelled_covariance_is_matched_to_the_nodes(graph, X, rng):
    names, order = [f"s{i}" for i in range(60)], rng.permutation(60)
    table, named = pd.DataFrame(X, columns=names), Graph(graph, labels=names)
    shuffled = table.iloc[:, order]
    priors = [
        (FixedPrior(X.mean(axis=0), np.cov(X.T)), table),
        (FixedPrior(shuffled.mean(), shuffled.cov()), table),
        (FixedPrior(X.mean(axis=0)[order], np.cov(X[:, order].T)), shuffled),
    ]
    first, *others = (
        make_pipeline(LearnedNodeSampler(named, 5, prior=prior), WienerRecovery())
        .fit(given)
        .predict(given, as_frame=True)[names]
        for prior, given in priors
    )
    assert_allclose(others, [first, first], atol=1e-8)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (FixedPrior(0, np.eye(59)), r"shape \(60, 60\)"),
        (FixedPrior(0, np.tri(60)), "symmetric"),
        (FixedPrior(0, 2 * np.eye(60) - 1), "not positive semidefinite"),
        (FixedPrior(np.nan, np.eye(60)), "mean holds NaN"),
        (EmpiricalPrior(2), "shrinkage"),
        (KERNEL, "graphcs.priors"),
    ],
)
def test_bad_priors_are_refused(graph, X, prior, message):
    with pytest.raises(ValueError, match=message):
        LearnedNodeSampler(graph, 5, prior=prior).fit(X)


@pytest.mark.parametrize("prior", [None, SeasonalPrior(5)])
@pytest.mark.parametrize("recovery", [WienerRecovery, KalmanRecovery])
def test_a_pipeline_tunes_its_prior_once_and_warns_once(graph, X, prior, recovery):
    X[:, 7] = X[3, 2] = np.nan
    pipe = make_pipeline(learned(graph, prior=prior, missing="estimate"), recovery())
    with warnings.catch_warnings(record=True, action="always") as caught:
        pipe.fit(X, X.copy())
    assert len(caught) == 1
    assert pipe[0].prior_.shrinkage_ == pipe[1].prior_.shrinkage_
    assert not hasattr(prior, "mean_")


@pytest.mark.parametrize("prior", [None, SeasonalPrior(5)])
def test_a_recovery_is_spared_the_pass_in_which_its_sampler_learned(graph, prior):
    da = pytest.importorskip("dask.array")
    X, reads = smooth_signals(graph, 36_000), []
    archive = da.from_array(X, chunks=(12_000, -1))
    archive = archive.map_blocks(lambda block: reads.append(1) or block, meta=X[:0])

    def reads_after(sampler):
        Y = sampler.fit(archive).transform(X)
        reads.clear()
        WienerRecovery(prior=prior).fit(Y, archive)
        return len(reads)

    learning = LearnedNodeSampler(graph, 3, prior=prior)
    assert 0 < reads_after(learning) <= reads_after(UniformSampler(graph, 3)) - 3


def test_other_signals_are_learned_anew(graph, X):
    sampler, other = learned(graph).fit(X), smooth_signals(graph, 40, seed=1)
    recovery = WienerRecovery().fit(sampler.transform(other))
    assert_allclose(recovery.mean_, other.mean(axis=0))


def test_a_pickle_holds_no_training_signals(graph):
    X = smooth_signals(graph, 1000)
    assert len(pickle.dumps(learned(graph).fit(X).prior_)) < X.nbytes / 100


def test_rounding_the_training_signals_moves_no_error_bar(graph, X):
    pipe = make_pipeline(learned(graph), WienerRecovery())
    exact, rounded = (
        clone(pipe).fit(X, y).predict(X, return_std=True)[1] for y in (X, X.round(10))
    )
    assert_allclose(rounded, exact, rtol=1e-6)


class DiagonalModel(EmpiricalModel):
    def gaussian(self, without=None):
        found = super().gaussian(without)
        nothing = [(1.0, np.zeros((1, len(found.mean))))]
        return found._replace(sample=nothing, nugget=found.variances(0))


class DiagonalPrior(EmpiricalPrior):
    def _build_model(self, task):
        return DiagonalModel(task, shrinkage=0.0)


def test_a_new_prior_is_a_few_lines_and_can_be_searched(graph, X):
    pipe = make_pipeline(LearnedNodeSampler(graph, 5), WienerRecovery())
    grid = {"learnednodesampler__prior": [DiagonalPrior(), EmpiricalPrior()]}
    assert GridSearchCV(pipe, grid, cv=2).fit(X).best_index_ == 1
    pipe.set_params(learnednodesampler__prior=DiagonalPrior()).fit(X)
    unread = np.setdiff1d(np.arange(60), pipe[0].sampling_nodes_)
    assert_allclose(pipe.predict(X)[0, unread], X.mean(axis=0)[unread])
