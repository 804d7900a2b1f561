import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csgraph

from graphcs import RandomizedLocalAggregationSampler, SensingOperator
from graphcs.network import RoutePlan, plan_routes
from graphcs.network._trees import Messages
from tests.helpers import KINDS, SAMPLERS, random_adjacency, seeded

MODES = ["forward", "aggregate", "best"]


def fitted_samplers(kind, strategy):
    for seed in range(6):
        A = random_adjacency(kind, seed)
        sampler = RandomizedLocalAggregationSampler(
            A, n_hops=1 + seed, strategy=strategy, random_state=0
        )
        least = len(sampler.fit().dominating_set_)
        yield A, sampler.set_params(n_measurements=min(30, least + 3 * seed)).fit()


@pytest.mark.filterwarnings("ignore:Gaps void")
@pytest.mark.parametrize("strategy", ["insert", "repeat"])
@pytest.mark.parametrize("kind", KINDS)
def test_simulation_equals_transform_and_sends_the_count(kind, strategy, rng):
    X = rng.normal(size=(3, 30))
    X[0, 4] = np.nan
    for A, sampler in fitted_samplers(kind, strategy):
        counts = {}
        for mode in MODES:
            plan = plan_routes(sampler.operator_, mode)
            Y, counts[mode] = plan.simulate(X, return_count=True)
            assert_allclose(Y, sampler.transform(X), atol=1e-12)
            table = plan.to_frame()
            assert counts[mode] == plan.n_transmissions == len(table)
            assert_array_equal(plan.load, np.bincount(table.sender, minlength=30))
            assert A[table.sender, table.receiver].all()
            assert not table.duplicated().any()
        assert counts["aggregate"] == sampler.components_.nnz - len(
            sampler.sampling_nodes_
        )
        assert counts["best"] == min(counts.values())


@pytest.mark.parametrize("kind", KINDS)
def test_forwarding_uses_shortest_paths_and_each_link_once(kind):
    for A, sampler in fitted_samplers(kind, "insert"):
        hops, expected = csgraph.shortest_path(A), set()
        for row, reading in zip(*sampler.components_.nonzero(), strict=True):
            node, goal = reading, sampler.sampling_nodes_[row]
            while node != goal:
                nearer = np.flatnonzero(A[node] * (hops[:, goal] < hops[node, goal]))[0]
                expected.add((reading, node, nearer))
                node = nearer
        table = plan_routes(sampler, "forward").to_frame()
        assert (
            set(zip(table.content, table.sender, table.receiver, strict=True))
            == expected
        )


def test_mixing_can_beat_both_pure_modes(minnesota):
    sampler = RandomizedLocalAggregationSampler(minnesota, 65, strategy="repeat").fit()
    forward, aggregate, best = (plan_routes(sampler, m).n_transmissions for m in MODES)
    assert best < min(forward, aggregate)


@pytest.mark.parametrize("mode", [*MODES, "direct"])
@pytest.mark.parametrize("kind", SAMPLERS)
def test_every_sampler_can_be_deployed(kind, mode, graph, X):
    sampler = seeded(kind, graph, 6).fit(X)
    assert_allclose(plan_routes(sampler, mode).simulate(X), sampler.transform(X))


@pytest.mark.parametrize("exponent", [2, 3.5])
def test_energy_adds_up_every_transmission(graph, exponent):
    sampler = RandomizedLocalAggregationSampler(graph, 9, strategy="repeat").fit()
    plan, points = plan_routes(sampler), graph.coordinates
    table = plan.to_frame()
    local = (
        np.hypot(*(points[table.sender] - points[table.receiver]).T) ** exponent
    ).sum()
    uplink = (np.hypot(*(points[sampler.sampling_nodes_] - [5, 0]).T) ** exponent).sum()
    for coordinates in (None, points, dict(reversed(list(enumerate(points))))):
        assert_allclose(
            plan.energy(coordinates, [5, 0], exponent), [local, uplink, local + uplink]
        )


def test_sum_through_a_relay_and_an_empty_row():
    operator = SensingOperator([[0, 0, 2], [0, 0, 0]], [0, 1], nx.path_graph(3))
    Y, count = plan_routes(operator, "aggregate").simulate(
        [[1, 1, 4]], return_count=True
    )
    assert (Y.tolist(), count) == ([[8, 0]], 2)


def test_a_plan_from_given_messages():
    operator = SensingOperator([[1, 2, 3]], [0], nx.path_graph(3))
    readings, sums = (Messages(*np.c_[step]) for step in ([2, 2, 1], [0, 1, 0]))
    plan = RoutePlan(operator, "best", readings, sums, np.array([0, 1, 1]))
    Y, count = plan.simulate([[1, 10, 100]], return_count=True)
    assert (Y.item(), count, plan.load.tolist()) == (321, 2, [0, 1, 1])


def test_what_cannot_be_routed_is_explained():
    one_way = nx.DiGraph(["ab"])
    with pytest.raises(ValueError, match="from node 'b' to its aggregator 'a'"):
        plan_routes(SensingOperator([[1, 1]], [0], one_way))
    with pytest.raises(ValueError, match="no graph"):
        plan_routes(SensingOperator([[1, 1]], [0]))
    with pytest.raises(ValueError, match="which node computes"):
        plan_routes(SensingOperator([[1, 1]], graph=one_way))
    with pytest.raises(ValueError, match="Call fit first"):
        plan_routes(RandomizedLocalAggregationSampler(one_way))
    plan = plan_routes(SensingOperator([[1, 1]], [1], one_way))
    with pytest.raises(ValueError, match="Pass coordinates"):
        plan.energy(None, [0, 0])
    with pytest.raises(ValueError, match="base_station"):
        plan.energy(np.eye(2), 5)
