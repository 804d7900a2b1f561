import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg
from scipy.spatial import distance
from sklearn.cluster import KMeans

from graphcs import (
    ClusterAggregationSampler,
    LocalizationSampler,
    MinPinvSampler,
    SuccessiveAggregationSampler,
    UniformSampler,
    WeightedSampler,
)
from graphcs.graph import compute_basis
from tests.helpers import KINDS, laplacian, random_adjacency


def test_uniform_draws_distinct_nodes_evenly(rng):
    sampler = UniformSampler(np.ones((6, 6)), 3, random_state=rng)
    counts = np.array([sampler.fit().components_.sum(axis=0) for _ in range(400)])
    assert counts.max() == 1
    assert_allclose(counts.mean(axis=0), 0.5, atol=0.1)


def test_weighted_draws_by_row_norm_and_rescales(graph, rng):
    q = (compute_basis(graph)[:, [1, 4, 9]] ** 2).sum(axis=1) / 3
    sampler = WeightedSampler(graph, 60, support=[1, 4, 9], random_state=rng)
    nodes = np.concatenate([sampler.fit().sampling_nodes_ for _ in range(200)])
    assert_allclose(np.bincount(nodes, minlength=60) / len(nodes), q, atol=0.01)
    assert_allclose(sampler.components_.data, (60 * q[sampler.sampling_nodes_]) ** -0.5)


def test_weighted_without_replacement(graph):
    sampler = WeightedSampler(graph, 50, n_components=4, replace=False)
    assert len(set(sampler.fit().sampling_nodes_)) == 50
    with pytest.raises(ValueError, match="only 4 nodes"):
        sampler.set_params(basis=np.eye(60)).fit()


@pytest.mark.parametrize("seed", range(5))
def test_min_pinv_equals_an_svd_for_each_candidate(graph, seed):
    support = np.random.RandomState(seed).choice(60, 3 + seed, replace=False)
    U, nodes = compute_basis(graph)[:, support], []
    for _ in range(20):
        rest = [node for node in range(60) if node not in nodes]
        nodes.append(
            min(rest, key=lambda v: (linalg.svdvals(U[[*nodes, v]]) ** -2).sum())
        )
    assert (
        MinPinvSampler(graph, 20, support=support).fit().sampling_nodes_.tolist()
        == nodes
    )


def test_localization_equals_its_statement_with_the_exact_kernel(graph):
    heat = linalg.expm(-5 * laplacian(graph.adjacency.toarray(), normalized=True))
    nodes = [heat.sum(axis=1).argmax()]
    for _ in range(11):
        coverage = heat[nodes].sum(axis=0)
        overlap = heat @ np.maximum(coverage.mean() - coverage, 0)
        overlap[nodes] = -1
        nodes.append(overlap.argmax())
    assert LocalizationSampler(graph, 12).fit().sampling_nodes_.tolist() == nodes


@pytest.mark.parametrize(
    "A", [*(random_adjacency(k, 2) for k in KINDS), np.zeros((30, 30))]
)
def test_greedy_samplers_can_take_every_node_of_any_graph(A):
    for sampler in (
        LocalizationSampler(A, 30),
        MinPinvSampler(A, 30, basis="dct", n_components=4),
    ):
        assert sorted(sampler.fit().sampling_nodes_) == list(range(30))


def test_successive_rows_are_shifts_seen_at_one_node(rng):
    A, x = (
        random_adjacency("directed", 0) * rng.uniform(size=(30, 30)),
        rng.normal(size=30),
    )
    sampler = SuccessiveAggregationSampler(A, 4, node=3, normalize=False)
    expected = [(np.linalg.matrix_power(A.T, shift) @ x)[3] for shift in range(4)]
    assert_allclose(sampler.fit_transform([x])[0], expected)
    lengths = np.linalg.norm(sampler.components_.toarray(), axis=1)
    assert_allclose(
        sampler.set_params(normalize=True).fit_transform([x])[0], expected / lengths
    )


def test_successive_warns_when_ill_conditioned(graph):
    with pytest.warns(UserWarning, match="ill conditioned"):
        SuccessiveAggregationSampler(graph, 30).fit()


@pytest.mark.parametrize("m", [5, 23, 60])
def test_clusters_are_blocks_around_the_nearest_head(graph, m):
    sampler = ClusterAggregationSampler(graph, m, n_clusters=5, random_state=0).fit()
    points, Phi = graph.coordinates, sampler.components_.toarray()
    head = sampler.heads_[distance.cdist(points, points[sampler.heads_]).argmin(axis=1)]
    assert_array_equal(Phi != 0, sampler.sampling_nodes_[:, None] == head)
    assert_array_equal(sampler.heads_[sampler.labels_], head)
    assert np.linalg.matrix_rank(Phi) == m


@pytest.mark.parametrize(
    ("module", "settings"),
    [("kmedoids", {}), ("sklearn_extra.cluster", {"init": "build", "method": "pam"})],
)
def test_heads_from_k_medoids(module, settings, rng):
    clusterer = pytest.importorskip(module).KMedoids(3, **settings)
    points = np.repeat([[0, 0], [9, 0], [0, 9]], 10, axis=0) + rng.normal(size=(30, 2))
    sampler = ClusterAggregationSampler(
        None, 9, coordinates=points, clusterer=clusterer
    )
    spread = [distance.cdist(blob, blob).sum(axis=1) for blob in np.split(points, 3)]
    assert_array_equal(
        sampler.fit().heads_, np.argmin(spread, axis=1) + np.array([0, 10, 20])
    )
    assert not hasattr(clusterer, "labels_") or clusterer.labels_ is None


def test_labelled_coordinates_are_matched_to_columns(graph, X):
    names = [f"s{node}" for node in range(60)]
    places, frame = (
        pd.DataFrame(graph.coordinates, names),
        pd.DataFrame(X, columns=names),
    )
    sampler = ClusterAggregationSampler(None, 9, coordinates=places, random_state=0)
    labels = sampler.fit(frame).labels_
    assert_array_equal(sampler.fit(frame.iloc[:, ::-1]).labels_, labels[::-1])


def test_cluster_errors_say_what_to_pass(graph):
    with pytest.raises(ValueError, match="Pass coordinates"):
        ClusterAggregationSampler(graph.adjacency, 9).fit()
    with pytest.raises(ValueError, match="medoid_indices_"):
        ClusterAggregationSampler(graph, 9, clusterer=KMeans(3)).fit()
    with pytest.raises(ValueError, match="n_clusters must be an integer from 1 to 9"):
        ClusterAggregationSampler(graph, 9, n_clusters=10).fit()
