import pickle

import dask.array as da
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.pipeline import make_pipeline

from graphcs import (
    ClusterAggregationSampler,
    Graph,
    LearnedLocalAggregationSampler,
    RandomizedLocalAggregationSampler,
    SensingOperator,
    UniformSampler,
    WienerRecovery,
)
from graphcs.exceptions import DataWarning
from graphcs.sensing._operator import sums_of
from tests.helpers import KINDS, random_adjacency, reach, smooth_signals

SUMMING = [
    RandomizedLocalAggregationSampler,
    LearnedLocalAggregationSampler,
    ClusterAggregationSampler,
]


def estimating(graph, m=10, kind=RandomizedLocalAggregationSampler):
    return kind(graph, m, missing="estimate", random_state=0)


def with_gaps(X, share, seed=0):
    return np.where(
        np.random.RandomState(seed).uniform(size=X.shape) < share, np.nan, X
    )


def filled(sampler, X):
    X = np.array(X, float)
    sums_of(sampler.operator_).stand_ins.fill(X, np.isnan(X))
    return X


@pytest.mark.parametrize("kind", SUMMING)
def test_every_sum_arrives_and_whole_ones_are_untouched(kind, graph, X):
    sampler = estimating(graph, 10, kind).fit(X)
    plain = kind(graph, 10, random_state=0).fit(X)
    assert_array_equal(sampler.transform(X), plain.transform(X))
    gappy = with_gaps(X, 0.05)
    before, Y = gappy.copy(), sampler.transform(gappy)
    whole = np.isnan(gappy) @ abs(sampler.components_).T == 0
    assert 0 < whole.mean() < 1
    assert_array_equal(Y[whole], plain.transform(X)[whole])
    assert_array_equal(np.isnan(Y), ~np.isnan(gappy) @ abs(sampler.components_).T == 0)
    assert np.nanstd(Y - plain.transform(X)) < 0.25 * np.nanstd(Y, axis=0).mean()
    assert_array_equal(gappy, before)


@pytest.mark.parametrize("kind", SUMMING)
def test_gaps_cost_little_accuracy(kind, graph):
    train, test = np.split(smooth_signals(graph, 400), [300])
    pipe = make_pipeline(estimating(graph, 10, kind), WienerRecovery()).fit(
        train, train
    )
    whole, gappy = (
        np.std(pipe.predict(rows) - test) for rows in (test, with_gaps(test, 0.2))
    )
    assert gappy < 1.08 * whole


def test_a_learned_stand_in_is_the_regression_on_the_best_live_sources(graph):
    X = smooth_signals(graph, 4000) * np.linspace(1, 3, 60)
    sampler = estimating(graph).fit(X)
    rules = sums_of(sampler.operator_).stand_ins
    for node in range(0, 60, 7):
        sources = rules.sources[node]
        assert (np.diff(np.corrcoef(X.T)[node, sources[sources >= 0]]) < 0).all()
        rows = X[:5].copy()
        rows[:, [node, sources[0], sources[2]]] = np.nan
        design = np.c_[np.ones(len(X)), X[:, sources[[1, 3, 4, 5]]]]
        expected = design[:5] @ np.linalg.lstsq(design, X[:, node], rcond=None)[0]
        assert_allclose(filled(sampler, rows)[:, node], expected, atol=0.01)


@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_sources_are_within_two_hops_along_the_edges(kind, trained, rng):
    for seed in range(5):
        A = random_adjacency(kind, seed)
        X = rng.normal(size=(50, 30)) if trained else None
        rules = sums_of(estimating(A, 30).fit(X).operator_).stand_ins
        one, two = reach(A, 1), reach(A, 2)
        for node, (sources, hops) in enumerate(zip(*rules[:2], strict=True)):
            sources, hops = sources[sources >= 0], hops[sources >= 0]
            assert len({node, *sources}) == min(two[node].sum(), 13) == len(sources) + 1
            assert two[node, sources].all()
            assert_array_equal(hops == 1, one[node, sources])


@pytest.mark.parametrize(
    "X", [None, np.zeros((1, 7)), np.zeros((50, 7)), np.eye(7), np.full((9, 7), np.nan)]
)
def test_with_nothing_to_learn_from_the_live_neighbors_are_averaged(X):
    sampler, nan = estimating(nx.path_graph(np.arange(7)), 2).fit(X), np.nan
    rows = [[1, nan, 5, 6, nan, nan, 9], [2, nan, nan, nan, 8, 3, nan]]
    expected = [[1, 3, 5, 6, 6, 9, 9], [2, 2, 5, 8, 8, 3, 3]]
    assert_array_equal(filled(sampler, rows), expected)


def test_in_a_wide_outage_the_training_mean_stands_in_or_the_sum_is_lost(rng):
    path, X = nx.path_graph(9), rng.normal(np.arange(9), size=(30, 9))
    row = np.r_[np.full(8, np.nan), 1][None]
    assert_allclose(filled(estimating(path, 1).fit(X), row)[0, :6], X.mean(axis=0)[:6])
    with pytest.warns(DataWarning, match="two hops"):
        assert np.isnan(estimating(path, 1).fit().transform(row)).all()


def test_a_sum_with_no_live_reading_is_lost(graph, X):
    sampler = estimating(graph, 20).fit(X)
    members = sampler.components_.toarray() != 0
    X[0, members[3]], X[1] = np.nan, np.nan
    assert_array_equal(np.isnan(sampler.transform(X)), ~np.isnan(X) @ members.T == 0)


def test_an_outage_in_one_season_does_not_bias_the_rule(graph):
    X = smooth_signals(graph, 600) + 10 * np.linspace(-1, 1, 600)[:, None]
    train, rows = X.copy(), X[:100].copy()
    train[:300, 5], rows[:, 5] = np.nan, np.nan
    errors = filled(estimating(graph).fit(train), rows)[:, 5] - X[:100, 5]
    assert abs(errors.mean()) < 0.3  # its training mean is 13 too high


def test_silent_and_constant_nodes_follow_their_neighbors_and_are_no_sources(graph, X):
    train = X.copy()
    train[:, 3], train[:, 4] = np.nan, -50
    sampler = estimating(graph).fit(train)
    assert not np.isin(
        np.delete(sums_of(sampler.operator_).stand_ins.sources, [3, 4], 0), [3, 4]
    ).any()
    X[:, [3, 4]] = np.nan
    assert abs(filled(sampler, X) - 10).max() < 5


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_units_do_not_matter(graph, X, scale):
    gappy = with_gaps(X, 0.2)
    Y = estimating(graph).fit_transform(scale * gappy)
    assert_allclose(Y / scale, estimating(graph).fit_transform(gappy), atol=1e-4)


@pytest.mark.parametrize(
    "convert",
    [
        sparse.csr_array,
        np.float32,
        np.asfortranarray,
        lambda X: da.from_array(X, (700, 25)),
    ],
)
def test_every_form_of_input_gives_the_same_sums(convert, graph):
    X = with_gaps(smooth_signals(graph, 4200), 0.02)  # more rows than are sampled
    Y = estimating(graph).fit(convert(X)).transform(convert(X[:50]))
    assert Y.dtype == convert(X[:1]).dtype
    assert_allclose(Y, estimating(graph).fit(X).transform(X[:50]), atol=1e-4)


def test_rules_follow_the_labels_into_files_and_pickles(graph, X, rng, tmp_path):
    graph = Graph(graph, labels=[f"s{node}" for node in range(60)])
    table = pd.DataFrame(with_gaps(X, 0.2), columns=graph.labels)
    sampler = estimating(graph).fit(table.iloc[:, rng.permutation(60)])
    assert_allclose(sampler.transform(table), estimating(graph).fit_transform(table))
    operator = sampler.operator_
    operator.save(tmp_path / "operator.npz")
    assert SensingOperator.load(tmp_path / "operator.npz") == operator
    assert pickle.loads(pickle.dumps(operator)) == operator
    assert sampler.fit(table[list(operator.labels)] + 1).operator_ != operator
    assert not sums_of(operator).stand_ins.means.flags.writeable


def test_a_hub_does_not_make_every_node_a_source():
    sampler = estimating(nx.star_graph(np.arange(20_000)), 1).fit()
    row = np.r_[np.nan, np.nan, np.full(19_998, 7.0)][None]
    assert_allclose(filled(sampler, row), 7)


def test_infinity_is_refused_beside_gaps(graph, X):
    sampler = estimating(graph).fit(X)
    X[2, :2] = np.nan, np.inf
    for call in (sampler.transform, sampler.fit, lambda X: sampler.fit(da.asarray(X))):
        with pytest.raises(ValueError, match="infinity"):
            call(X)


def test_an_unknown_choice_is_refused(graph):
    with pytest.raises(ValueError, match="missing must be"):
        RandomizedLocalAggregationSampler(graph, missing="impute").fit()


def test_the_default_warns_when_gaps_void_over_a_tenth_of_the_sums():
    cliques = np.kron(np.eye(10), np.ones((3, 3)))
    sampler, X = RandomizedLocalAggregationSampler(cliques).fit(), np.ones((40, 30))
    X[:, 0], X[20:] = np.nan, np.nan  # a tenth, and rows with nothing to save
    sampler.transform(X)
    X[0, 5] = np.nan
    with pytest.warns(DataWarning, match=r"21 of 200 sums.*missing='estimate'"):
        sampler.transform(X)


def test_a_gap_at_a_selected_node_is_only_a_lost_packet(graph, X):
    Y = UniformSampler(graph, 10, random_state=0).fit_transform(with_gaps(X, 0.5))
    assert np.isnan(Y).mean() > 0.3
