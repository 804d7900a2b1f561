"""The one form that every accepted graph is turned into."""

import copy
import hashlib
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from graphcs._input.arrays import check_coordinates
from graphcs._input.labels import check_labels
from graphcs._runtime.aliases import Array, GraphLike, Labels, MatrixLike
from graphcs._runtime.arrays import freeze
from graphcs.graph._convert import unpack


def digest_matrix(matrix: sparse.csr_array) -> bytes:
    """Fingerprint the content of a canonical CSR matrix."""
    digest = hashlib.sha256(repr(tuple(map(int, matrix.shape))).encode())
    for part in (matrix.indptr, matrix.indices, matrix.data):
        digest.update(np.ascontiguousarray(part).data)
    return digest.digest()


class Graph:
    """An immutable weighted graph, with optional node labels and coordinates.

    Estimators convert their ``graph`` argument themselves. Build a `Graph` to attach
    labels or coordinates, or to convert a large graph only once.

    Parameters
    ----------
    adjacency : PyGSP graph, NetworkX graph, sparse matrix, array or DataFrame
        ``adjacency[i, j] != 0`` is an edge from i to j. Self-loops are dropped, and
        the weights of parallel edges add up.
    labels : sequence of hashable, optional
        A name for each node. By default NetworkX's nodes or the DataFrame's index.
    coordinates : array, dict or DataFrame of shape (n_nodes, n_dimensions), optional
        By default PyGSP's ``coords`` or NetworkX's ``"pos"`` node attribute.

    Examples
    --------
    >>> from graphcs import Graph
    >>> Graph([[0, 1, 0], [1, 0, 1], [0, 1, 0]], labels=["a", "b", "c"])
    Graph(3 nodes, 2 edges)
    """

    _matrix: sparse.csr_array
    _labels: Labels | None
    _coordinates: Array | None
    # Where each node stood before the graph was put in the order of a DataFrame's
    # columns. Bases are computed in that first order, so that they ignore this one.
    _origin: Array | None

    def __init__(
        self,
        adjacency: GraphLike,
        *,
        labels: Iterable[Hashable] | None = None,
        coordinates: MatrixLike = None,
    ) -> None:
        if isinstance(adjacency, Graph):
            matrix, names, points, origin = adjacency.__getstate__()
        else:
            (matrix, names, points), origin = unpack(adjacency), None
        n_nodes = matrix.shape[0]
        names = names if labels is None else check_labels(labels, n_nodes)
        points = points if coordinates is None else coordinates
        if points is not None:
            points = check_coordinates(points, n_nodes, names)
        self.__setstate__((matrix, names, points, origin))

    @property
    def adjacency(self) -> sparse.csr_array:
        """The read-only n × n weight matrix."""
        return copy.copy(self._matrix)

    @property
    def labels(self) -> Labels | None:
        """The name of each node, or None."""
        return self._labels

    @property
    def coordinates(self) -> Array | None:
        """The position of each node, one a row, or None."""
        return self._coordinates

    @property
    def n_nodes(self) -> int:
        """The number of nodes, n."""
        return int(self._matrix.shape[0])

    @property
    def directed(self) -> bool:
        """Whether some edge lacks a reverse edge of the same weight."""
        return self._incoming is not self._matrix

    def __repr__(self) -> str:
        count = self._matrix.nnz
        edges = f"{count} directed" if self.directed else count // 2
        return f"Graph({self.n_nodes} nodes, {edges} edges)"

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> tuple[Any, ...]:
        return self._matrix, self._labels, self._coordinates, self._origin

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._matrix, self._labels, self._coordinates, self._origin = state
        self._matrix.has_canonical_format = True
        for part in (self._matrix, self._coordinates, self._origin):
            if part is not None:
                freeze(part)

    @cached_property
    def _incoming(self) -> sparse.csr_array:
        ours, flipped = self._matrix, freeze(self._matrix.T.tocsr())
        symmetric = (
            np.array_equal(ours.indptr, flipped.indptr)
            and np.array_equal(ours.indices, flipped.indices)
            and (
                np.array_equal(ours.data, flipped.data)
                or np.allclose(ours.data, flipped.data, rtol=1e-12, atol=0)
            )
        )
        return ours if symmetric else flipped

    @cached_property
    def _digest(self) -> bytes:
        return digest_matrix(self._matrix)

    @cached_property
    def _components(self) -> Array:
        return freeze(csgraph.connected_components(self._matrix, directed=False)[1])


# What the package needs of a graph is given by functions, which keeps it out of the
# public class.


def incoming(graph: Graph) -> sparse.csr_array:
    """Return the transposed matrix: row i lists the in-neighbors of node i."""
    return graph._incoming


def graph_digest(graph: Graph) -> bytes:
    """Fingerprint the edges and their weights."""
    return graph._digest


def components(graph: Graph) -> Array:
    """Give the weakly connected component of each node."""
    return graph._components


def symmetrized(graph: Graph) -> sparse.csr_array:
    """Average the weights of each edge and its reverse."""
    return (graph._matrix + graph._incoming) / 2 if graph.directed else graph.adjacency


def origin_of(graph: Graph) -> Array | None:
    """Give each node's position before any reordering; None if there was none."""
    return graph._origin


def with_origin(graph: Graph, origin: Array | None) -> Graph:
    """Return the same graph, remembering another first order of its nodes."""
    graph = Graph(graph)
    moved = origin is not None and (np.diff(origin) < 0).any()
    graph._origin = freeze(np.array(origin)) if moved else None
    return graph


def reordered(graph: Graph, nodes: Array) -> Graph:
    """Return the same graph with node ``nodes[j]`` at position j."""
    labels, points, origin = graph.labels, graph.coordinates, graph._origin
    moved = Graph(
        graph._matrix[nodes][:, nodes],
        labels=None if labels is None else [labels[node] for node in nodes],
        coordinates=None if points is None else points[nodes],
    )
    return with_origin(moved, nodes if origin is None else origin[nodes])


def as_graph(graph: GraphLike) -> Graph:
    """Convert `graph`, unless it is already canonical."""
    return graph if isinstance(graph, Graph) else Graph(graph)


def neighbor_graph(points: Array, n_neighbors: int = 6) -> sparse.csr_array:
    """Join each point to its nearest neighbors by undirected edges of weight 1."""
    from sklearn.neighbors import kneighbors_graph

    if len(points) == 1:
        return sparse.csr_array((1, 1))
    edges = kneighbors_graph(points, min(n_neighbors, len(points) - 1))
    return sparse.csr_array(edges.maximum(edges.T))
