"""Clusters that the user gives, with or without a graph."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from graphcs import AdaptiveLocalAggregationSampler, Graph, SensingOperator
from graphcs.diagnostics import summary
from graphcs.network import Receiver, Sender, plan_routes
from tests.helpers import adaptive, geometric_graph, moving_signals

FARM = {"roof": ["attic", "roof", "hall"], "barn": ["barn"], "well": ["well", "pond"]}
NAMES = ["attic", "roof", "hall", "barn", "well", "pond"]


@pytest.fixture(scope="module")
def frame():
    return pd.DataFrame(moving_signals(geometric_graph(6), 100), columns=NAMES)


def clusters_in(sampler):
    """Read off Φ which nodes each aggregator sums."""
    names = np.array(sampler.operator_.labels or range(sampler.n_features_in_))
    Phi, heads = sampler.components_, sampler.sampling_nodes_
    return {names[h]: set(names[Phi[heads == h].indices]) for h in heads}


@pytest.mark.parametrize("setting", [{"max_error": 0.2}, {"n_measurements": 2}])
@pytest.mark.parametrize("graph", [None, Graph(np.eye(6, k=1), labels=sorted(NAMES))])
def test_sums_keep_to_the_clusters_and_the_bound(frame, graph, setting, tmp_path):
    frame = frame.iloc[:, ::-1]
    pipe = adaptive(graph, clusters=FARM, **setting).fit(frame)
    assert clusters_in(pipe[0]) == {head: set(own) for head, own in FARM.items()}
    assert list(frame.columns[pipe[0].dominating_set_]) == list(FARM)
    estimate, bound = pipe.predict(frame, return_bound=True)
    assert (abs(estimate - frame) <= bound).all(axis=None)
    pipe[0].operator_.save(tmp_path / "operator.npz")
    packets = Sender(SensingOperator.load(tmp_path / "operator.npz")).send(frame)
    assert list(packets) == list(FARM)
    assert_array_equal(Receiver(pipe).receive(packets, 100)[0], estimate)


def test_neither_a_graph_nor_readings_are_needed():
    sampler = AdaptiveLocalAggregationSampler(max_error=1, clusters=FARM).fit()
    assert list(sampler.operator_.labels) == NAMES
    assert plan_routes(sampler).n_transmissions == 3  # one hop for each other member
    assert summary(sampler)["transmission_bound"] == 3


@pytest.mark.parametrize("columns", [None, list("abcd")])
@pytest.mark.parametrize("kind", [list, set, np.array, pd.Index])
def test_integers_are_positions(kind, columns):
    clusters = {3: kind([3, 0]), 1: kind([2, 1])}
    sampler = AdaptiveLocalAggregationSampler(max_error=1, clusters=clusters)
    sampler.fit(pd.DataFrame(np.eye(4), columns=columns))
    a, b, c, d = columns or range(4)
    assert clusters_in(sampler) == {d: {a, d}, b: {b, c}}


def test_routes_need_a_path_that_sums_do_not():
    apart = Graph(np.zeros((6, 6)), labels=NAMES)
    sampler = AdaptiveLocalAggregationSampler(apart, 2, clusters=FARM).fit()
    assert plan_routes(sampler, "direct").n_transmissions == 3
    with pytest.raises(ValueError, match="No path leads from .* to its aggregator"):
        plan_routes(sampler)


def test_the_clusters_that_a_graph_gives_make_the_same_operator(graph):
    X = moving_signals(graph, 100)
    found = AdaptiveLocalAggregationSampler(graph, 6).fit(X)
    given = AdaptiveLocalAggregationSampler(graph, 6, clusters=clusters_in(found))
    assert_array_equal(given.fit_transform(X), found.transform(X))


@pytest.mark.parametrize("graph", [None, Graph(np.eye(6, k=1), labels=NAMES)])
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        *[({"clusters": bad}, "must map each") for bad in ({}, [NAMES], 3, "roof")],
        *[({"clusters": FARM | {"barn": b}}, "got {'barn'") for b in ("barn", [], 1)],
        ({"clusters": FARM | {"mast": ["hall"]}}, "gateway that has no sensor"),
        ({"clusters": FARM | {"barn": ["barn", "hall"]}}, "repeats 'hall'"),
        ({"clusters": FARM | {"barn": ["barn", "barn"]}}, "repeats 'barn'"),
        ({"clusters": FARM | {"barn": ["barn", "shed"]}}, "'shed'"),
        ({"clusters": FARM | {"barn": ["barn", ["a", "b"]]}}, "must map each"),
        ({"clusters": FARM | {"well": ["well"]}}, "'pond'"),
        ({"clusters": FARM, "n_hops": 1}, "not both"),
        ({"clusters": FARM, "required": ["roof"]}, "not both"),
    ],
)
def test_bad_clusters_are_refused(frame, graph, settings, message):
    with pytest.raises(ValueError, match=message):
        AdaptiveLocalAggregationSampler(graph, max_error=1, **settings).fit(frame)
