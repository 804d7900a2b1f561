import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

from graphcs import RandomizedLocalAggregationSampler, SensingOperator
from graphcs.network import plan_routes
from tests.network.firmware import as_json, obey

DATA = Path(__file__).parents[1] / "data"


def saved(version):
    text = (DATA / f"route_plan_format{version}.json").read_text(encoding="utf-8")
    return json.loads(text), SensingOperator.load(
        DATA / f"operator_format{version}.npz"
    )


@pytest.mark.parametrize("mode", ["forward", "aggregate", "best", "direct"])
def test_json_alone_is_enough_to_run_the_network(mode, rng):
    graph = nx.relabel_nodes(nx.grid_2d_graph(5, 5), lambda v: f"nœud {v}")
    sampler = RandomizedLocalAggregationSampler(
        graph, 6, strategy="repeat", random_state=0
    ).fit()
    plan, x = plan_routes(sampler, mode), rng.normal(size=25)
    y, links = obey(as_json(plan), x)
    assert_allclose(y, sampler.components_ @ x)
    assert len(links) == plan.n_transmissions


def test_a_plain_plan_is_still_written_in_version_1():
    document, operator = saved(1)
    assert as_json(plan_routes(operator)) == document
    x = np.arange(1.0, 5)
    assert_allclose(obey(document, x)[0], operator.matrix @ x)


def test_version_2_keeps_its_form_and_its_meaning():
    document, operator = saved(2)
    plan = plan_routes(operator, sink="Zürich", failed=[("row", 2)])
    assert as_json(plan) == document
    # The last node has failed, and its neighbor's 3 stands in. The first has a gap,
    # and its rule gives 10 + (24 - 20) / 2.
    X, nan = np.array([[np.nan, 24, 3, np.nan]] * 2), np.nan
    expected = [[nan, 0.5 * 24 - 3 + 4 * 3], [12 + 2 * 24, nan]]
    assert_allclose([obey(document, X[0], slot)[0] for slot in (0, 1)], expected)
    assert_allclose(plan.simulate(X), expected)
