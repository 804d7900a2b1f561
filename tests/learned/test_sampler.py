import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse import csgraph
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline

from graphcs import LearnedLocalAggregationSampler as Learned
from graphcs import RandomizedLocalAggregationSampler, WienerRecovery
from tests.helpers import KINDS, random_adjacency, reach, smooth_signals


def error(sampler, train, test, noise=0.0):
    recovery = WienerRecovery(noise=noise).fit(sampler.fit_transform(train), train)
    Y = sampler.transform(test)
    Y += np.random.RandomState(0).normal(0, noise, Y.shape)
    return np.sqrt(np.mean((recovery.predict(Y) - test) ** 2))


@pytest.mark.filterwarnings("ignore::graphcs.exceptions.DataWarning")
def test_given_hops_cover_the_nodes_that_report_and_no_others(graph, X):
    X[:, ::10] = np.nan
    reports = np.isfinite(X[0])
    sampler = Learned(graph, 8, n_hops=2, random_state=0).fit(X)
    near = reach(graph.adjacency.toarray(), 2)[sampler.sampling_nodes_]
    assert reports[sampler.sampling_nodes_].all()
    assert_array_equal(sampler.components_.toarray() != 0, near & reports)
    assert near.any(axis=0)[reports].all()
    with pytest.raises(ValueError, match="cannot cover the nodes that report"):
        Learned(graph, 2, n_hops=1).fit(X)
    with pytest.raises(ValueError, match="Use at most 54"):
        Learned(graph, 55).fit(X)


@pytest.mark.parametrize("strategy", ["insert", "repeat"])
def test_same_neighborhoods_as_the_randomized_sampler(graph, X, strategy):
    settings = {"strategy": strategy, "candidates": range(30), "required": [40]}
    Phi = Learned(graph, 14, **settings, random_state=0).fit(X).components_.toarray()
    random = RandomizedLocalAggregationSampler(graph, 14, **settings).fit()
    assert_array_equal(Phi != 0, random.components_.toarray() != 0)
    assert_allclose(np.linalg.norm(Phi, axis=1), 1)
    assert np.linalg.cond(Phi) < 10


def test_learned_weights_come_close_to_dense_pca(graph):
    train, test = smooth_signals(graph, 200), smooth_signals(graph, 200, seed=1)
    pca = PCA(12).fit(train)
    dense = np.sqrt(np.mean((pca.inverse_transform(pca.transform(test)) - test) ** 2))
    random = error(
        RandomizedLocalAggregationSampler(graph, 12, random_state=0), train, test
    )
    learned = error(Learned(graph, 12, random_state=0), train, test)
    assert learned < min(1.07 * dense, 0.8 * random)


def test_weights_fitted_for_noise_do_better_under_it(graph):
    train, test = smooth_signals(graph, 200), smooth_signals(graph, 500, seed=1)
    naive, aware = (Learned(graph, 12, noise=noise, random_state=0) for noise in (0, 2))
    assert error(aware, train, test, 2) < error(naive, train, test, 2)


@pytest.mark.parametrize("kind", KINDS)
def test_without_overlap_each_node_goes_to_a_nearest_aggregator(kind, rng):
    A = random_adjacency(kind, 0)
    sampler = Learned(A, 15, overlap=False, random_state=0).fit(
        rng.normal(size=(9, 30))
    )
    mask = sampler.components_.toarray() != 0
    assert_array_equal(mask.sum(axis=0), 1)
    hops = csgraph.shortest_path(A)[:, sampler.sampling_nodes_]
    assert_array_equal(hops[mask.T], hops.min(axis=1))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(graph, X, unit):
    test = smooth_signals(graph, 50, seed=1)
    sampler = Learned(graph, 10, random_state=0)
    assert error(sampler, X * unit, test * unit) / unit == pytest.approx(
        error(sampler, X, test), rel=0.01
    )


@pytest.mark.parametrize(
    "signals", [np.zeros((5, 60)), np.ones((1, 60)), np.eye(2, 60)]
)
def test_degenerate_training_sets_still_give_a_working_pipeline(graph, signals):
    pipe = make_pipeline(Learned(graph, 8, random_state=0), WienerRecovery())
    assert_allclose(pipe.fit(signals, signals).predict(signals), signals, atol=0.2)


def test_too_large_a_problem_is_refused():
    with pytest.raises(ValueError, match="limit.*RandomizedLocalAggregationSampler"):
        Learned(sparse.eye_array(50_000, k=1), 5000).fit(np.ones((2, 50_000)))
