import json
import tracemalloc
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from graphcs import Graph, SmoothRecovery
from graphcs import RandomizedLocalAggregationSampler as Sampler
from tests.helpers import KINDS, grid_adjacency, pipeline, random_adjacency, reach

SETS = json.loads((Path(__file__).parents[1] / "data/sampling_sets.json").read_text())
RULES = ["degree", "coverage", "fast"]


@pytest.mark.parametrize(
    ("name", "index"),
    [(name, i) for name in SETS for i in range(len(SETS[name]["cases"]))],
)
def test_sampling_sets_are_the_authors(name, index, minnesota):
    entry, case, graph = SETS[name], SETS[name]["cases"][index], minnesota
    if name != "minnesota":
        graph = np.zeros((entry["n_nodes"],) * 2)
        graph[tuple(np.transpose(entry["edges"]))] = 1
        graph += graph.T
    sampler = Sampler(graph, case["n_measurements"], strategy=case["strategy"]).fit()
    assert sampler.sampling_nodes_.tolist() == case["sampling_nodes"]
    assert sampler.n_hops_ == case["n_hops"]
    assert (
        Sampler(graph).fit().sampling_nodes_.tolist() == entry["one_hop_dominating_set"]
    )


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("strategy", ["insert", "repeat"])
@pytest.mark.parametrize("kind", KINDS)
def test_rows_are_independent_neighborhoods_that_cover(kind, strategy, rule):
    for seed in range(8):
        A = random_adjacency(kind, seed)
        least = len(Sampler(A, n_hops=30, dominating_set=rule).fit().dominating_set_)
        for m in np.linspace(least, 30, 5).astype(int):
            sampler = Sampler(
                A, m, strategy=strategy, dominating_set=rule, random_state=seed
            )
            Phi = sampler.fit().components_.toarray()
            assert Phi.shape == (m, 30)
            assert_array_equal(
                Phi != 0, reach(A, sampler.n_hops_)[sampler.sampling_nodes_]
            )
            assert_array_equal(sampler.multiplicity_, (Phi != 0).sum(axis=0))
            assert Phi.any(axis=0).all()
            assert np.linalg.matrix_rank(Phi) == m
            distinct = m if strategy == "insert" else len(sampler.dominating_set_)
            assert len(set(sampler.sampling_nodes_)) == distinct


def plain_cover(B, rule):
    nodes, covered = [], np.zeros(len(B), bool)
    while not covered.all():
        gain = (
            (B & ~covered).sum(axis=1)
            if rule == "coverage"
            else B.sum(axis=1) * ~covered
        )
        nodes.append(gain.argmax())
        covered |= B[nodes[-1]]
    return nodes


def plain_nodes(A, m, strategy, rule, rng):
    """The paper's algorithm, with its p-hop matrix and its rank test."""
    p = next(p for p in range(1, len(A)) if len(plain_cover(reach(A, p), rule)) <= m)
    B = reach(A, p)
    nodes = plain_cover(B, rule)
    pool = list(nodes) if strategy == "repeat" else sorted({*range(len(A))} - {*nodes})
    while len(nodes) < m:
        g = B[nodes].sum(axis=0)
        level = g[B[pool].any(axis=0)].min()
        best = pool[(B[pool] & (g == level)).sum(axis=1).argmax()]
        rows = B[[*nodes, best]]
        independent = np.linalg.matrix_rank(rows * rng.normal(size=rows.shape)) == len(
            rows
        )
        nodes += [best] * int(independent)
        if strategy == "insert" or not independent:
            pool.remove(best)
    return nodes


@pytest.mark.parametrize("rule", ["degree", "coverage"])
@pytest.mark.parametrize("strategy", ["insert", "repeat"])
@pytest.mark.parametrize("kind", KINDS)
def test_nodes_follow_the_plain_algorithm(kind, strategy, rule, rng):
    for seed in range(6):
        A = random_adjacency(kind, seed)
        least = len(plain_cover(reach(A, 30), rule))
        for m in np.linspace(least, 30, 6).astype(int):
            sampler = Sampler(A, m, strategy=strategy, dominating_set=rule).fit()
            assert sampler.sampling_nodes_.tolist() == plain_nodes(
                A, m, strategy, rule, rng
            )


@pytest.mark.parametrize("strategy", ["insert", "repeat"])
@pytest.mark.parametrize("kind", KINDS)
def test_gram_matrix_averages_to_the_identity(kind, strategy, rng):
    sampler = Sampler(
        random_adjacency(kind, 0, 12), 9, strategy=strategy, random_state=rng
    )
    draws = np.vstack([sampler.fit().components_.toarray() for _ in range(500)])
    assert_allclose(draws.T @ draws / 500, np.eye(12), atol=0.25)  # 4 standard errors


def test_other_weights_are_the_sizes_or_the_signs_of_the_gaussian_ones(graph):
    gaussian, positive, sign = (
        Sampler(graph, 20, weights=kind, random_state=0).fit().components_.toarray()
        for kind in ("gaussian", "positive", "sign")
    )
    assert_array_equal(positive, np.abs(gaussian))
    assert_allclose(sign, np.sign(gaussian) / np.sqrt((gaussian != 0).sum(axis=0)))
    assert_allclose(np.diag(sign.T @ sign), 1)


def test_positive_weights_suit_smooth_fields(graph, X):
    gaussian, positive = (
        pipeline(graph, 8, SmoothRecovery(), weights=kind).fit(X).predict(X) - X
        for kind in ("gaussian", "positive")
    )
    assert np.linalg.norm(positive) < 0.9 * np.linalg.norm(gaussian)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_seed_gives_these_weights_in_every_release(n_jobs):
    Phi = Sampler(nx.path_graph(4), 3, random_state=0, n_jobs=n_jobs).fit().components_
    expected = [
        [1.2473733762018, 0.28295387557714, 0.69207226556602, 0],
        [0, 0, 1.5845507770702, 1.86755799015],
        [-0.69103981596422, 0.67181396275914, 0, 0],
    ]
    assert_allclose(Phi.toarray(), expected, rtol=1e-12)


def test_weights_are_the_frozen_stream_in_row_order(minnesota):
    sampler = Sampler(minnesota, 300, random_state=7, n_jobs=2).fit()
    Phi = sampler.components_
    normal = np.random.RandomState(7).standard_normal(Phi.nnz)
    assert_array_equal(Phi.data, normal / np.sqrt(sampler.multiplicity_[Phi.indices]))


def test_coverage_rule_finds_a_smaller_set_on_the_grid():
    fits = [Sampler(grid_adjacency(10), dominating_set=r).fit() for r in RULES[:2]]
    assert [len(fit.dominating_set_) for fit in fits] == [50, 30]


def test_fraction_of_the_nodes(graph):
    assert Sampler(graph, 0.25).fit().components_.shape == (15, 60)


def test_too_few_hops_names_both_ways_out(minnesota):
    with pytest.raises(ValueError, match="n_measurements=493 or more, or n_hops=4"):
        Sampler(minnesota, 300, n_hops=2).fit()


@pytest.mark.parametrize("rule", RULES)
def test_too_few_measurements_gives_the_minimum(rule):
    with pytest.raises(ValueError, match="minimum is n_measurements=3"):
        Sampler(np.kron(np.eye(3), np.ones((2, 2))), 2, dominating_set=rule).fit()


@pytest.mark.parametrize(
    "setting",
    [
        *({"n_measurements": value} for value in (0, 61, 1.5, True, "ten")),
        *({"n_hops": value} for value in (0, 1.0, None)),
        {"weights": "uniform"},
        {"strategy": "new"},
        {"dominating_set": "best"},
        {"n_jobs": 0},
        {"random_state": np.random.default_rng(0)},
        {"candidates": [60]},
        {"required": 3},
    ],
)
def test_bad_parameter_is_named(graph, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        Sampler(graph, **setting).fit()


def test_exact_rules_refuse_too_much_work_and_name_the_fast_one():
    assert 32 < Sampler(nx.path_graph(2000), 25).fit().n_hops_ <= 100
    graph = Graph(nx.barabasi_albert_graph(80_000, 3, seed=0))
    for rule in ("degree", "coverage"):
        with pytest.raises(ValueError, match="edge visits.*dominating_set='fast'"):
            Sampler(graph, 1, dominating_set=rule).fit()
    assert Sampler(graph, 1, dominating_set="fast").fit().multiplicity_.min() >= 1


def test_too_many_weights_are_refused():
    sampler = Sampler(nx.star_graph(30_000), 20_000, n_hops=2, dominating_set="fast")
    with pytest.raises(ValueError, match="600,020,000 weights, above the limit"):
        sampler.fit()


def test_a_large_graph_needs_nothing_n_by_n():
    n = 30_000
    path = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n))
    Sampler(path, 0.4).fit()  # compiles
    tracemalloc.start()
    try:
        assert Sampler(path, 0.4).fit().multiplicity_.min() >= 1
        assert tracemalloc.get_traced_memory()[1] < 1000 * n  # a mask has 12,000 n
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("strategy", ["insert", "repeat"])
def test_placement_constraints_hold(graph, strategy, rule):
    allowed = np.arange(60) % 3 == 0
    sampler = Sampler(
        graph, 15, strategy=strategy, dominating_set=rule, required=[1, 9]
    )
    by_mask = sampler.set_params(candidates=allowed).fit().sampling_nodes_
    assert {1, 9} <= set(by_mask) <= {1, *np.flatnonzero(allowed)}
    assert sampler.multiplicity_.min() >= 1
    sampler.set_params(candidates=np.flatnonzero(allowed))
    assert_array_equal(sampler.fit().sampling_nodes_, by_mask)


def test_candidates_that_cannot_cover_name_who_is_left_out():
    graph = nx.Graph(["ab", "bc", "cd", "xy"])
    with pytest.raises(ValueError, match="nodes 'x', 'y'"):
        Sampler(graph, candidates=["a"]).fit()
    with pytest.raises(ValueError, match="leave out nodes 'c', 'd'.*n_hops=3"):
        Sampler(graph, n_hops=1, candidates=["a", "x"]).fit()
    with pytest.raises(ValueError, match="strategy='repeat'"):
        Sampler(graph, 3, candidates=["a", "x"]).fit()
