import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csgraph
from sklearn.metrics.pairwise import haversine_distances

from graphcs import (
    Graph,
    RandomizedLocalAggregationSampler,
    ScheduledSampler,
    SensingOperator,
)
from graphcs.network import plan_collection, plan_routes
from graphcs.sensing._operator import operator_of, replace, sums_of
from graphcs.sensing._sums import ScheduledSums
from tests.helpers import KINDS, random_adjacency
from tests.network.firmware import as_json, obey

MODES = ["forward", "aggregate", "best", "direct"]
pytestmark = pytest.mark.filterwarnings("ignore:Gaps void")


def fitted(graph, m, X=None, missing="estimate", **settings):
    settings |= {"missing": missing, "random_state": 0}
    return RandomizedLocalAggregationSampler(graph, m, **settings).fit(X)


def signals(rng, count, n=30, gaps=0.0):
    X = rng.normal(size=(count, n)) + rng.normal(size=(count, 1))
    return np.where(rng.uniform(size=X.shape) < gaps, np.nan, X)


@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_stand_ins_are_simulated_and_counted(kind, trained, rng):
    for seed, mode in enumerate(MODES):
        A, X = random_adjacency(kind, seed), signals(rng, 6, gaps=0.3)
        sampler = fitted(A, 20, signals(rng, 40, gaps=0.1) if trained else None)
        plan = plan_routes(sampler, mode)
        Y, count = plan.simulate(X, return_count=True)
        assert_allclose(Y, sampler.transform(X), atol=1e-12)
        runs = [obey(as_json(plan), x) for x in X]
        assert_allclose([y for y, _ in runs], Y, atol=1e-12)
        assert count == np.mean([len(links) for _, links in runs])
        assert mode == "direct" or all(A[link] for _, links in runs for link in links)
        without_gaps = plan.simulate(np.ones((2, 30)), return_count=True)[1]
        assert count > without_gaps == plan.n_transmissions


@pytest.mark.parametrize("missing", ["propagate", "estimate", "untrained"])
@pytest.mark.parametrize("kind", KINDS)
def test_routes_avoid_failed_nodes_and_name_the_lost_sums(kind, missing, rng):
    for seed in range(8):
        A, mode, x = random_adjacency(kind, seed), MODES[seed % 4], signals(rng, 1)[0]
        train = None if missing == "untrained" else signals(rng, 40)
        sampler = fitted(A, 20, train, missing.replace("untrained", "estimate"))
        failed = rng.choice(30, 1 + seed, replace=False)
        plan = plan_routes(sampler, mode, failed=failed)
        Y, count = plan.simulate([x], return_count=True)
        x[failed] = np.nan
        y, links = obey(as_json(plan), x)
        assert_allclose(Y[0], y, atol=1e-12)
        assert_array_equal(np.flatnonzero(np.isnan(y)), plan.lost)
        table = plan.to_frame()
        assert sorted(links) == sorted(zip(table.sender, table.receiver, strict=True))
        assert count == len(links) == plan.n_transmissions == plan.load.sum()

        A = np.ones_like(A) if mode == "direct" else A
        A[failed], A[:, failed] = 0, 0
        assert all(A[link] for link in links)
        arrives = np.isfinite(csgraph.shortest_path(A)) & ~np.isnan(x)[:, None]
        arrives = arrives[:, sampler.sampling_nodes_].T
        members = sampler.components_.toarray() != 0
        if missing == "propagate":
            assert_array_equal(np.isnan(y), (members & ~arrives).any(axis=1))
        elif missing == "estimate":
            assert_array_equal(np.isnan(y), ~(members & arrives).any(axis=1))
        for row in np.flatnonzero(~np.isnan(y)):
            heard = np.where(arrives[row], x, np.nan)
            assert y[row] == pytest.approx(sampler.transform([heard])[0, row])


def test_gaps_beside_failed_nodes_and_a_sink(graph, X, rng):
    sampler = fitted(graph, 12, X)
    failed = [sampler.sampling_nodes_[2], 11, 17]
    plan = plan_routes(sampler, sink=0, failed=failed)
    X[rng.uniform(size=X.shape) < 0.2] = np.nan
    Y, count = plan.simulate(X, return_count=True)
    X[:, failed] = np.nan
    expected = sampler.transform(X)
    expected[:, np.isin(sampler.sampling_nodes_, failed)] = np.nan
    assert_allclose(Y, expected)
    document = as_json(plan)
    runs = [obey(document, x) for x in X]
    assert_allclose([y for y, _ in runs], Y)
    assert count == np.mean([len(links) for _, links in runs])
    assert f"{len(plan.lost)} of 12 measurements lost" in repr(plan)


@pytest.mark.parametrize("sink", [0, 31])
def test_a_sink_adds_each_sums_shortest_path(graph, X, sink):
    hops = csgraph.shortest_path(graph.adjacency.toarray(), unweighted=True)[:, sink]
    sampler = fitted(graph, 9, missing="propagate", strategy="repeat")
    local, plan = plan_routes(sampler), plan_routes(sampler, sink=sink)
    extra = hops[sampler.sampling_nodes_].sum()
    assert plan.n_transmissions == local.n_transmissions + extra
    assert plan.simulate(X, return_count=True)[1] == len(obey(as_json(plan), X[0])[1])
    assert (plan.to_frame().kind == "measurement").sum() == extra
    assert (local.to_dict()["version"], plan.to_dict()["version"]) == (1, 2)
    everything = plan_collection(graph, sink)
    assert everything.n_transmissions == hops.sum()
    X[::2, ::3] = np.nan
    Y, count = everything.simulate(X, return_count=True)
    assert_array_equal(Y, X)
    assert count == np.mean(~np.isnan(X) @ hops)


def test_collection_follows_directions_and_labels():
    ring = nx.cycle_graph("abcde", nx.DiGraph)
    assert plan_collection(ring, "b").load.tolist() == [4, 0, 1, 2, 3]
    plan = plan_collection(ring, "b", failed=["d"])
    assert (plan.load.tolist(), plan.lost.tolist()) == ([2, 0, 0, 0, 1], [2, 3])
    assert plan_collection(nx.grid_2d_graph(2, 2), (0, 1)).n_transmissions == 4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sink": "z"}, "sink holds 'z'"),
        ({"sink": ["a", "b"]}, "one node"),
        ({"sink": "a"}, "No path leads from nodes 'b', 'c' to the sink 'a'"),
        ({"sink": "c", "failed": ["c"]}, "among the failed"),
        ({"sink": "c", "failed": "a"}, "failed must be a list"),
    ],
)
def test_a_sink_that_cannot_be_is_explained(settings, message):
    with pytest.raises(ValueError, match=message):
        plan_collection(nx.path_graph("abc", nx.DiGraph), **settings)


def test_failures_do_not_hide_a_path_that_never_was():
    operator = SensingOperator([[1, 1, 0]], [0], nx.DiGraph(["ab", "bc"]))
    with pytest.raises(ValueError, match="to its aggregator"):
        plan_routes(operator, failed=["c"])
    assert plan_routes(operator, "direct", failed=list("abc")).lost.tolist() == [0]


def test_each_slot_is_routed_alone_and_costs_are_for_an_instant(graph, X, rng):
    stacked = fitted(graph, 12, X, strategy="repeat").operator_
    slots = np.arange(12) % 3
    in_turns = ScheduledSums(**sums_of(stacked).parts(), slots=slots)
    plan = plan_routes(operator_of(in_turns), sink=0)
    matrix, nodes = stacked.matrix, stacked.nodes
    alone = [
        plan_routes(replace(stacked, matrix=matrix[rows], nodes=nodes[rows]), sink=0)
        for rows in (np.flatnonzero(slots == slot) for slot in range(3))
    ]
    assert_allclose(plan.load, np.mean([p.load for p in alone], axis=0))
    energies = [p.energy(base_station=[5, 0]) for p in alone]
    assert_allclose(plan.energy(base_station=[5, 0]), np.mean(energies, axis=0))
    assert plan.simulate(X[:6], return_count=True)[1] == plan.n_transmissions
    assert plan.to_frame().groupby("slot").size().tolist() == [
        p.n_transmissions for p in alone
    ]
    X[rng.uniform(size=X.shape) < 0.1] = np.nan
    due = (1 + np.arange(len(X)))[:, None] % 3 == slots
    Y = plan.simulate(X, start=1)
    assert_allclose(Y, np.where(due, plan_routes(stacked).simulate(X), np.nan))
    assert_allclose(obey(as_json(plan), X[0], slot=1)[0], Y[0])


class TestEnergyOnTheGlobe:
    stations = pd.DataFrame(
        {"lon": [13.4, 10.0, 11.6], "lat": [52.5, 53.6, 48.1]}, index=list("bhm")
    )

    def plan(self, stations):
        graph = Graph.from_coordinates(stations)
        return plan_routes(SensingOperator(np.ones((1, 3)), [0], graph))

    @pytest.mark.parametrize(
        "station",
        [
            (50.1, 8.7),
            (8.7, 50.1),
            {"longitude": 8.7, "Lat": 50.1},
            pd.Series({"name": "Frankfurt", "lat": 50.1, "lon": 8.7}),
        ],
    )
    def test_distances_are_great_circle_kilometers(self, station):
        places = np.radians([*self.stations[["lat", "lon"]].to_numpy(), (50.1, 8.7)])
        km = 6371.0088 * haversine_distances(places)[0]
        plan = self.plan(self.stations)
        for given in (None, self.stations[::-1], plan.operator.graph.coordinates):
            assert_allclose(plan.energy(given, station, 1)[:2], [km[:3].sum(), km[3]])

    def test_an_order_that_is_not_evident_is_refused(self):
        plan = self.plan(self.stations + np.array([38, 0]))
        with pytest.raises(ValueError, match="which is the latitude"):
            plan.energy(base_station=(50, 51))


def test_a_sink_may_be_the_end():
    plan = plan_collection(nx.path_graph(3), 0)
    assert plan.energy([[0], [1], [3]]) == (6, 0, 6)
    assert plan.energy([[0], [1], [3]], [-2]).uplink == 3 * 4


def test_a_saved_schedule_keeps_its_turns_through_missing_times(graph, X, tmp_path):
    times = pd.date_range("2025-01-01", periods=len(X), freq="10min")
    frame = pd.DataFrame(X, times)
    sampler = ScheduledSampler(RandomizedLocalAggregationSampler(graph, 8), 3).fit(
        frame
    )
    sampler.operator_.save(tmp_path / "operator.npz")
    plan = plan_routes(SensingOperator.load(tmp_path / "operator.npz"))
    Y = plan.simulate(frame.iloc[[0, 2, 7]])
    assert (~np.isnan(Y)).argmax(axis=1).tolist() == [0, 16, 8]
    assert_allclose(Y, sampler.transform(frame.iloc[[0, 2, 7]]))
