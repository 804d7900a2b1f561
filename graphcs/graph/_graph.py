"""The one form that every accepted graph is turned into."""

import copy
import hashlib
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from graphcs._input.adjacency import read_adjacency, read_edges
from graphcs._input.coordinates import check_coordinates, read_positions
from graphcs._input.labels import check_labels
from graphcs._input.nodes import Nodes, address_nodes
from graphcs._input.params import check_amount, check_count, check_flag
from graphcs._input.tables import Table, read_rows
from graphcs._runtime.aliases import Array, GraphLike, Labels, MatrixLike
from graphcs._runtime.arrays import dense, fill_with_means, freeze
from graphcs.graph._build import (
    canonical,
    join_edges,
    join_points,
    neighbor_graph,
    warn_if_distances,
)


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
    adjacency : PyGSP graph, NetworkX graph, sparse matrix, array or table
        ``adjacency[i, j] != 0`` is an edge from i to j. Weights are similarities, not
        distances. Self-loops are dropped, and the weights of parallel edges add up.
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
    _geographic: bool

    def __init__(
        self,
        adjacency: GraphLike,
        *,
        labels: Iterable[Hashable] | None = None,
        coordinates: MatrixLike = None,
    ) -> None:
        origin, geographic = None, False
        if is_new := not isinstance(adjacency, Graph):
            matrix, names, points = read_adjacency(adjacency)
            matrix = canonical(matrix, names)
        else:
            matrix, names, points, origin, geographic = adjacency.__getstate__()
        n_nodes = matrix.shape[0]
        names = names if labels is None else check_labels(labels, n_nodes)
        if coordinates is not None:
            points, geographic = check_coordinates(coordinates, n_nodes, names), False
        if is_new:
            warn_if_distances(matrix, points)
        self.__setstate__((matrix, names, points, origin, geographic))

    @classmethod
    def from_coordinates(
        cls,
        coordinates: MatrixLike,
        *,
        n_neighbors: int = 6,
        radius: float | None = None,
        geographic: bool | str = "auto",
        labels: Iterable[Hashable] | None = None,
    ) -> "Graph":
        """Join nodes that stand near each other.

        The graph is symmetric. An edge of length d weighs 1 / (1 + (d / s)²), where s
        is the median length, so even a remote station keeps its neighbors.

        Parameters
        ----------
        coordinates : table, dict or array with a row for each node
            Of a table, the columns named like latitude and longitude are used, or
            else a column of points, as in a GeoDataFrame, or else those named like x
            and y; failing that, all of them.
        n_neighbors : int, default=6
            Join each node to this many nearest ones.
        radius : float, optional
            Instead, join all nodes at most this far apart; in km if geographic.
        geographic : bool or "auto", default="auto"
            Whether distances are along the globe. ``"auto"`` goes by the names of the
            columns, or the points' reference system. Without names, pass True, and the
            latitude first.
        labels : sequence of hashable, or the name of a column, optional
            By default the table's index, or its column of station names.

        Examples
        --------
        >>> from graphcs import Graph
        >>> cities = {"Turin": (45.1, 7.7), "Milan": (45.5, 9.2), "Rome": (41.9, 12.5)}
        >>> Graph.from_coordinates(cities, radius=200, geographic=True)
        Graph(3 nodes, 1 edges)
        """
        check_count("n_neighbors", n_neighbors)
        if radius is not None:
            radius = check_amount("radius", radius, also="None", zero=False)
        points, names, on_globe = read_positions(coordinates, geographic, labels)
        matrix = join_points(points, on_globe, n_neighbors, radius)
        return assemble(matrix, names, points, geographic=on_globe)

    @classmethod
    def from_edges(
        cls,
        table: Any,
        *,
        source: Hashable = "source",
        target: Hashable = "target",
        weight: Hashable = None,
        distance: Hashable = None,
        directed: bool = False,
    ) -> "Graph":
        """Build a graph from a table with a row for each edge.

        The nodes are those that the table names: sorted if they are numbers, else as
        they appear. An edge that is listed more than once gets its mean value.

        Parameters
        ----------
        table : table, or list of pairs
        source, target : column names
            The two ends of each edge.
        weight : column name, optional
            Similarities: the larger, the more alike. By default all weigh 1.
        distance : column name, optional
            Lengths, which become weights as in `from_coordinates`.
        directed : bool, default=False

        Examples
        --------
        >>> from graphcs import Graph
        >>> Graph.from_edges([("roof", "attic"), ("attic", "hall")]).labels
        ('roof', 'attic', 'hall')
        """
        if weight is not None and distance is not None:
            raise ValueError("Give weight or distance, not both.")
        check_flag("directed", directed)
        column = weight if distance is None else distance
        tails, heads, values, names = read_edges(table, source, target, column)
        are_distances = distance is not None
        matrix = join_edges(len(names), tails, heads, values, directed, are_distances)
        graph = assemble(matrix, names)
        if weight is not None:
            warn_if_distances(graph.adjacency, None)
        return graph

    def subgraph(self, nodes: Any) -> "Graph":
        """Return the graph on some of the nodes, with their labels and coordinates.

        Parameters
        ----------
        nodes : labels, indices or mask
            A list also sets the order, so that ``subgraph(j)`` suits ``X[:, j]``.

        Examples
        --------
        >>> from graphcs import Graph
        >>> Graph.from_edges([("a", "b"), ("b", "c")]).subgraph(["b", "c"])
        Graph(2 nodes, 1 edges)
        """
        kept = Nodes(self.n_nodes, self.labels).find(nodes, "nodes")
        if not 0 < len(kept) == len(set(kept.tolist())):
            raise ValueError("nodes must name at least one node, and none twice.")
        return _restricted(self, kept, None)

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
    def geographic(self) -> bool:
        """Whether `coordinates` are longitude and latitude, and distances in km."""
        return self._geographic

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
        places = self._coordinates, self._origin, self._geographic
        return self._matrix, self._labels, *places

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._matrix, self._labels, *places = state
        self._coordinates, self._origin, self._geographic = places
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


def assemble(
    matrix: Any,
    labels: Labels | None = None,
    points: Array | None = None,
    origin: Array | None = None,
    geographic: bool = False,
) -> Graph:
    """Make a graph of parts that come from the package, and need no second look."""
    moved = origin is not None and (np.diff(origin) < 0).any()
    origin = np.array(origin) if moved else None
    graph = Graph.__new__(Graph)
    graph.__setstate__((canonical(matrix, labels), labels, points, origin, geographic))
    return graph


def reordered(graph: Graph, nodes: Array) -> Graph:
    """Return the same graph with node ``nodes[j]`` at position j."""
    origin = graph._origin
    return _restricted(graph, nodes, nodes if origin is None else origin[nodes])


def _restricted(graph: Graph, nodes: Array, origin: Array | None) -> Graph:
    labels, points = graph.labels, graph.coordinates
    return assemble(
        graph._matrix[nodes][:, nodes],
        labels and tuple(labels[node] for node in nodes),
        None if points is None else points[nodes],
        origin,
        graph.geographic,
    )


def as_graph(graph: GraphLike) -> Graph:
    """Convert `graph`, unless it is already canonical."""
    return graph if isinstance(graph, Graph) else Graph(graph)


def graph_and_signals(
    given: GraphLike, X: MatrixLike, owner: str, needs_graph: bool
) -> tuple[Any, Table, Nodes]:
    """Read a graph and its signals, either of which may be None, in one node order.

    With `needs_graph`, a missing one is made from the signals. A Dask array stays lazy.
    """
    graph = None if given is None else as_graph(given)
    if X is None:
        if graph is None:
            raise ValueError(
                f"{owner} has neither a graph nor signals to build one from. Pass "
                "graph=..., or call fit(X)."
            )
        return graph, Table(None), Nodes(graph.n_nodes, graph.labels)
    labels, n = (graph.labels, graph.n_nodes) if graph else (None, None)
    table = read_rows(X, n, owner, labels=labels, lazy=True)
    nodes = address_nodes(labels, table, positional=needs_graph)
    if graph is None and needs_graph:
        graph = Graph(neighbor_graph(fill_with_means(dense(table.values)).T))
    if graph is not None and graph.labels != nodes.labels:
        graph = Graph(graph, labels=nodes.labels)
    return graph, table, nodes
