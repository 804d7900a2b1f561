import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from graphcs import Graph
from graphcs._runtime.optional import quiet_pygsp
from tests.helpers import random_adjacency

A = random_adjacency("directed", 0, 12)
FORMATS = ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"]


@pytest.mark.parametrize("dtype", [bool, np.uint8, int, np.float32, float])
@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.ndarray.tolist,
        pd.DataFrame,
        lambda A: nx.from_numpy_array(A, create_using=nx.DiGraph),
        lambda A: nx.from_numpy_array(A, create_using=nx.MultiDiGraph),
        *(
            getattr(sparse, f"{f}_{kind}")
            for f in FORMATS
            for kind in ("array", "matrix")
        ),
    ],
)
def test_every_container_gives_the_same_graph(convert, dtype):
    assert_array_equal(Graph(convert(A.astype(dtype))).adjacency.toarray(), A)


def test_pygsp_graph_brings_its_coordinates():
    with quiet_pygsp() as pygsp:
        source = pygsp.graphs.Sensor(20, seed=0)
    graph = Graph(source)
    assert_array_equal(graph.adjacency.toarray(), source.W.toarray())
    assert_array_equal(graph.coordinates, source.coords)

    source.coords = np.arange(20)
    assert_array_equal(Graph(source).coordinates, np.arange(20)[:, None])
    source.coords = np.ones((10, 2))
    assert Graph(source).coordinates is None


def test_parallel_edges_add_up():
    graph = Graph(nx.MultiGraph([("a", "b"), ("b", "a", {"weight": 2})]))
    assert graph.labels == ("a", "b")
    assert_array_equal(graph.adjacency.toarray(), [[0, 3], [3, 0]])


def test_untidy_sparse_input_is_cleaned_but_not_modified():
    data = np.array([0.5, 7.0, 0.5, 0.0, 1.0, 1.0])
    indices, indptr = np.array([2, 0, 2, 1, 2, 0]), np.array([0, 4, 6, 6])
    untidy = sparse.csr_array((data.copy(), indices.copy(), indptr), (3, 3))
    graph = Graph(untidy)
    assert_array_equal(graph.adjacency.toarray(), [[0, 0, 1], [1, 0, 1], [0, 0, 0]])
    assert graph.adjacency.nnz == 3
    assert_array_equal(untidy.data, data)
    assert_array_equal(untidy.indices, indices)
    assert untidy.data.flags.writeable


def test_adjacency_frame_is_matched_by_label():
    names = list("abcdefghijkl")
    graph = Graph(pd.DataFrame(A, names, names).iloc[:, ::-1])
    assert graph.labels == tuple(names)
    assert_array_equal(graph.adjacency.toarray(), A)


@pytest.mark.parametrize("weight", [-1.0, np.nan, np.inf])
def test_bad_weight_is_named(weight):
    with pytest.raises(ValueError, match=rf"entry \(1, 0\) is {weight}"):
        Graph([[0, 1], [weight, 0]])
    with pytest.raises(ValueError, match=r"entry \('a', 'b'\)"):
        Graph(nx.DiGraph([("a", "b", {"weight": weight})]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"adjacency": np.ones((3, 2))}, r"shape \(3, 2\)"),
        ({"adjacency": nx.Graph()}, "at least one node"),
        ({"adjacency": 1j * np.ones((2, 2))}, "complex"),
        ({"adjacency": "edges.csv"}, "got str"),
        ({"adjacency": np.eye(2), "labels": "aa"}, "more than once: 'a'"),
        ({"adjacency": np.eye(2), "labels": "abc"}, "3 labels for 2 nodes"),
        ({"adjacency": np.eye(2), "coordinates": np.ones((3, 2))}, r"\(3, 2\)"),
        ({"adjacency": np.eye(2), "coordinates": [[0], [np.nan]]}, "Row 1"),
    ],
)
def test_bad_graph_is_explained(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Graph(**arguments)


def test_graph_is_read_only_also_after_pickling(graph):
    for copy in (graph, pickle.loads(pickle.dumps(graph))):
        with pytest.raises(ValueError, match="read-only"):
            copy.adjacency.data[0] = 5
