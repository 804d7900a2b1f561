"""Graphs from coordinates and from edges."""

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import distance
from sklearn.metrics.pairwise import haversine_distances
from sklearn.neighbors import kneighbors_graph

from graphcs import Graph, UniformSampler, plotting
from graphcs.exceptions import DataWarning

# Around the date line and near the pole, where degrees mislead most.
PLACES = np.random.RandomState(0).uniform([60, 170], [85, 190], (30, 2))
PLACES[:, 1] = (PLACES[:, 1] + 180) % 360 - 180
KM = 6371.0088 * haversine_distances(np.radians(PLACES))
POINTS = np.random.RandomState(0).uniform(size=(60, 2))
GAPS = distance.cdist(POINTS, POINTS)


@pytest.mark.parametrize(
    "names",
    [
        ("latitude", "longitude"),
        ("LAT", "Lng"),
        ("Lat.", "Long."),
        ("lat_deg", "lon_deg"),
        ("decimalLatitude", "decimalLongitude"),
        (" Latitude (°N)", "Longitude (°E)"),
    ],
)
def test_latitude_and_longitude_mean_great_circles(names):
    table = pd.DataFrame(PLACES, columns=names).iloc[:, ::-1]
    table = table.assign(elevation=1e4 * PLACES[:, 0], station=range(100, 130))
    graph = Graph.from_coordinates(table, n_neighbors=4)
    edges = kneighbors_graph(KM, 4, metric="precomputed").toarray() > 0
    edges |= edges.T
    weights = edges / (1 + (KM / np.median(KM[edges])) ** 2)
    assert_allclose(graph.adjacency.toarray(), weights)
    assert (graph.geographic, graph.labels) == (True, tuple(range(100, 130)))
    assert_array_equal(graph.coordinates, PLACES[:, ::-1])


def test_a_column_of_ids_names_the_nodes_of_a_filtered_table():
    columns = {"name": list("ABC"), "id": [7, 8, 9], "lat": [1, 2, 3], "lon": [4, 5, 6]}
    assert Graph.from_coordinates(columns).labels == (7, 8, 9)
    assert Graph.from_coordinates(pd.DataFrame(columns)[::-2]).labels == (9, 7)


def test_radius_is_in_km_or_in_the_units_of_the_plane():
    for graph, near in [
        (Graph.from_coordinates(PLACES, radius=700, geographic=True), KM <= 700),
        (Graph.from_coordinates(POINTS, radius=0.3), GAPS <= 0.3),
    ]:
        assert_array_equal(
            graph.adjacency.toarray() > 0, near ^ np.eye(len(near), dtype=bool)
        )
        assert graph.labels is None


def test_remote_and_coinciding_stations_keep_their_neighbors():
    points = np.r_[np.zeros((9, 2)), POINTS, [[1e9, 0]]]
    weights = Graph.from_coordinates(points).adjacency.toarray()
    assert (weights > 1e-9).sum(axis=1).min() == 6
    assert Graph.from_coordinates([[0, 0]]).n_nodes == 1


def test_a_map_is_in_one_piece_and_to_scale():
    graph = Graph.from_coordinates(PLACES, geographic=True)
    ax = plotting.plot_sampling(UniformSampler(graph, 3).fit())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("longitude", "latitude")
    assert ax.dataLim.width < 20
    assert ax.get_aspect() == pytest.approx(1 / np.cos(np.radians(72.5)), rel=0.05)


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (PLACES[:, ::-1], {"geographic": True}, "Swap the columns"),
        (pd.DataFrame({"lat": [1, 2], "x": [1, 2]}), {}, "one of longitude"),
        (pd.DataFrame({"x": [1, None], "y": 0}, ["a", "b"]), {}, "nodes 'b'"),
        (pd.DataFrame({"x": [1, 2], "y": 0}, ["a", "a"]), {}, "more than once"),
        (pd.DataFrame({"x": [1, 2], "y": 0}), {"labels": "id"}, "no column"),
        (POINTS, {"radius": 0}, "radius"),
        (POINTS, {"n_neighbors": 0}, "n_neighbors"),
        (np.empty((0, 2)), {}, "empty"),
    ],
)
def test_bad_coordinates_are_explained(table, settings, message):
    with pytest.raises(ValueError, match=message):
        Graph.from_coordinates(table, **settings)


@pytest.mark.parametrize("convert", [lambda table: table, pl.from_pandas])
@pytest.mark.parametrize("directed", [False, True])
def test_edges_give_the_graph_that_networkx_builds(directed, convert, rng):
    source = nx.gnm_random_graph(20, 60, seed=0, directed=directed)
    table = nx.to_pandas_edgelist(source, "a", "b").assign(w=rng.uniform(size=60))
    kind = type(source)
    expected = nx.from_pandas_edgelist(table, "a", "b", "w", create_using=kind)
    graph = Graph.from_edges(
        convert(table[::-1]), source="a", target="b", weight="w", directed=directed
    )
    assert graph.labels == tuple(range(20))
    weights = nx.to_numpy_array(expected, range(20), weight="w")
    assert_array_equal(graph.adjacency.toarray(), weights)


def test_distances_become_weights_and_an_edge_listed_twice_is_one():
    rows = [(1, "2", 1.0), (2, "1", 1.0), (2, " 3", 2.0), (3, "end", 4.0)]
    graph = Graph.from_edges(rows, distance=2)
    assert graph.labels == (1, 2, 3, "end")
    assert_allclose(graph.adjacency.diagonal(1), [0.8, 0.5, 0.2])


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (pd.DataFrame({"from": [1], "to": [2]}), {}, "only 'from', 'to'"),
        ([(1, 2), (2, None)], {}, "gap in row 1"),
        ([(1, 2, -1)], {"weight": 2}, "at least 0"),
        ([(1, 2, 1)], {"weight": 2, "distance": 2}, "not both"),
        ("edges.csv", {}, "read_csv"),
    ],
)
def test_bad_edges_are_explained(table, settings, message):
    with pytest.raises(ValueError, match=message):
        Graph.from_edges(table, **settings)


def test_a_subgraph_keeps_the_order_asked_for():
    graph = Graph.from_coordinates(PLACES, geographic=True, labels=range(100, 130))
    part, nodes = graph.subgraph([107, 102, 120]), [7, 2, 20]
    assert (part.labels, part.geographic) == ((107, 102, 120), True)
    assert_array_equal(part.coordinates, graph.coordinates[nodes])
    whole = graph.adjacency.toarray()
    assert_array_equal(part.adjacency.toarray(), whole[np.ix_(nodes, nodes)])
    with pytest.raises(ValueError, match="none twice"):
        graph.subgraph([107, 107])


@pytest.mark.parametrize(
    "build",
    [
        lambda: Graph(GAPS),
        lambda: Graph(KM.round()),
        lambda: Graph(kneighbors_graph(POINTS, 6, mode="distance")),
        lambda: Graph(kneighbors_graph(POINTS, 1, mode="distance"), coordinates=POINTS),
        lambda: Graph.from_edges(
            [(*edge, GAPS[edge]) for edge in np.ndindex(12, 12)], weight=2
        ),
    ],
)
def test_weights_that_are_distances_warn(build):
    with pytest.warns(DataWarning, match="look like distances"):
        build()


@pytest.mark.parametrize("reach", [0.25, 2])
@pytest.mark.parametrize("width", [0.05, 0.2, 0.5, 1, 2, 5])
@pytest.mark.parametrize(
    "kernel", [lambda d: np.exp(-d), lambda d: np.exp(-(d**2)), lambda d: 1 / (1 + d)]
)
def test_similarities_do_not_warn(kernel, width, reach, recwarn):
    Graph(kernel(GAPS / width) * (reach > GAPS))
    assert not recwarn.list


def test_masked_weights_are_no_edges():
    masked = np.ma.masked_greater([[0, 1, 9], [1, 0, 1], [9, 1, 0]], 5)
    assert_array_equal(Graph(masked).adjacency.toarray(), masked.filled(0))


@pytest.mark.parametrize("position", [(np.nan, np.nan), (1,), "here", None])
def test_positions_that_came_with_a_graph_may_be_incomplete(position):
    graph = nx.path_graph(3)
    nx.set_node_attributes(graph, {0: (0, 0), 1: position, 2: (2, 0)}, "pos")
    assert Graph(graph).coordinates is None
