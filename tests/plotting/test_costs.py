import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csgraph
from sklearn.model_selection import GridSearchCV

from graphcs import RandomizedLocalAggregationSampler, SmoothRecovery, plotting
from graphcs.metrics import rmse_scorer
from graphcs.model_selection import make_energy_scorer, make_transmissions_scorer
from graphcs.network import plan_collection, plan_routes
from tests.helpers import pipeline


def drawn(ax):
    return dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))


@pytest.mark.parametrize("refit", ["rmse", False])
def test_tradeoff_says_where_aggregation_stops_paying(graph, X, refit):
    scoring = {
        "rmse": rmse_scorer,
        "total": make_transmissions_scorer(0),
        "busiest": make_transmissions_scorer(0, busiest=True),
        "energy": make_energy_scorer(None, [50, 0]),
        "local": make_transmissions_scorer(),
    }
    pipe, grid = (
        pipeline(graph, 4, SmoothRecovery()),
        {"sampler__n_measurements": [4, 40]},
    )
    search = GridSearchCV(pipe, grid, scoring=scoring, refit=refit, cv=2).fit(X)
    plan = plan_routes(pipe.fit(X), sink=0)
    assert search.cv_results_["mean_test_total"][0] == -plan.n_transmissions
    assert search.cv_results_["mean_test_busiest"][0] == -plan.load.max()
    limits = {
        "total": csgraph.shortest_path(graph.adjacency.toarray() > 0)[0].sum(),
        "busiest": plan_collection(graph, 0).load.max(),
        "energy": ((graph.coordinates - [50, 0]) ** 2).sum(),
    }
    for cost, limit in limits.items():
        parts = drawn(plotting.plot_tradeoff(search, cost=cost))
        assert_allclose(parts["sending everything"].get_xdata(), limit)
        assert ("aggregation does not pay" in parts) == (cost == "total")
    assert "sending everything" not in drawn(
        plotting.plot_tradeoff(search, cost="local")
    )


def test_routes_show_the_sink_the_failed_and_the_lost(graph):
    sampler = RandomizedLocalAggregationSampler(graph, 9, missing="estimate").fit()
    dead = sampler.sampling_nodes_[:2]
    ax = plotting.plot_routes(plan_routes(sampler, sink=0, failed=dead))
    parts = drawn(ax)
    assert_allclose(parts["sink"].get_offsets(), graph.coordinates[[0]])
    assert_allclose(parts["failed"].get_offsets(), graph.coordinates[np.sort(dead)])
    assert ax.get_title().endswith("2 lost")
    assert list(drawn(plotting.plot_routes(plan_collection(graph, 0)))) == ["sink"]
    nothing = plan_routes(sampler, failed=np.ones(60, bool))
    assert plotting.plot_routes(nothing).get_title() == "0 transmissions (best), 9 lost"
