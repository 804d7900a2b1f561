import sys

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import distance
from sklearn.model_selection import GridSearchCV

from graphcs import Graph, RandomizedLocalAggregationSampler, SmoothRecovery, plotting
from graphcs.metrics import snr_scorer
from graphcs.model_selection import feasible_grid, transmissions_scorer
from graphcs.network import plan_routes
from graphcs.plotting._drawing import positions
from tests.helpers import pipeline, random_adjacency


@pytest.fixture
def pipe(graph, X):
    return pipeline(graph, 12, SmoothRecovery()).fit(X)


@pytest.fixture
def search(graph, pipe, X):
    scoring = {"snr": snr_scorer, "sent": transmissions_scorer}
    grid = feasible_grid(graph, [6, 30], [1, 3])
    return GridSearchCV(pipe, grid, scoring=scoring, refit="snr", cv=2).fit(X)


@pytest.mark.parametrize(
    "name", ["plot_sampling", "plot_routes", "plot_search", "plot_tradeoff"]
)
def test_draws_on_the_given_axes_and_labels_them(name, search, monkeypatch):
    monkeypatch.setattr(plt, "show", pytest.fail)
    figure, ax = plt.subplots()
    assert getattr(plotting, name)(search, ax=ax) is ax
    figure.canvas.draw()
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    assert plt.get_fignums() == [figure.number]


def test_sampling_shows_a_neighborhood_and_its_aggregator(pipe, graph):
    _, members, *_, aggregator = plotting.plot_sampling(
        pipe, measurements=3
    ).collections
    assert_array_equal(
        members.get_offsets(), graph.coordinates[pipe[0].components_[[3]].indices]
    )
    assert_array_equal(
        aggregator.get_offsets(), graph.coordinates[pipe[0].sampling_nodes_[[3]]]
    )


def test_routes_show_the_load(pipe):
    plan = plan_routes(pipe)
    assert_array_equal(plotting.plot_routes(plan).collections[0].get_array(), plan.load)


def test_reconstruction_shares_its_scale(graph, X):
    truth, estimate, error = (
        ax.collections[0] for ax in plotting.plot_reconstruction(graph, X[0], X[1])
    )
    assert truth.get_clim() == estimate.get_clim() == (X[:2].min(), X[:2].max())
    assert_allclose(error.get_array(), X[1] - X[0])


def test_reconstruction_never_mixes_up_column_orders(graph, X):
    graph = Graph(graph, labels=[f"s{node}" for node in range(60)])
    frame = pd.DataFrame(X, columns=graph.labels).iloc[:, ::-1]
    pipe = pipeline(graph, 60, SmoothRecovery(1e-9)).fit(frame)
    signals = frame.iloc[0], pipe.predict(frame)[0]
    assert (
        np.abs(
            plotting.plot_reconstruction(pipe, *signals)[2].collections[0].get_array()
        ).max()
        < 1e-3
    )
    with pytest.raises(ValueError, match="Pass the fitted pipeline"):
        plotting.plot_reconstruction(graph, *signals)


def test_search_map_marks_the_infeasible_cell(search):
    ax, scores = plotting.plot_search(search), search.cv_results_["mean_test_snr"]
    assert_array_equal(
        ax.images[0].get_array().filled(np.nan).ravel(), [np.nan, *scores]
    )
    assert ax.lines[0].get_xydata().tolist() == [[0, 0]]


def test_tradeoff_shows_costs_as_positive(search):
    curve = plotting.plot_tradeoff(search, cost="sent", by=None).lines[0]
    assert_array_equal(
        curve.get_xdata(), np.sort(-search.cv_results_["mean_test_sent"])
    )


def test_computed_layout_keeps_neighbors_close_and_nodes_apart():
    points, _ = positions(Graph(nx.grid_2d_graph(9, 9)), 81, None, None)
    true = np.argwhere(np.ones((9, 9)))
    assert np.corrcoef(distance.pdist(points), distance.pdist(true))[0, 1] > 0.95
    points, _ = positions(Graph(random_adjacency("disconnected", 0)), 30, None, None)
    assert distance.pdist(points).min() > 0


def test_missing_matplotlib_says_how_to_get_it(graph, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plotting.plot_sampling(RandomizedLocalAggregationSampler(graph).fit())
