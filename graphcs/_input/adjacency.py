"""Adjacency matrices from edge tables, and from the graphs of other libraries."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphcs._input.cells import as_items, as_numbers, drop_blank_rows
from graphcs._input.labels import (
    arrange,
    check_labels,
    find_labels,
    is_default,
    quote,
    trimmed,
)
from graphcs._input.tables import Table, index_labels, read_columns, read_table
from graphcs._runtime.aliases import Array, GraphLike, Labels
from graphcs._runtime.arrays import is_instance
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning


class EdgeList(NamedTuple):
    """The two ends of each edge, as indices into `labels`, and its number."""

    tails: Array
    heads: Array
    values: Array
    labels: Labels


def read_edges(table: Any, source: Any, target: Any, value: Any) -> EdgeList:
    """Read the named columns; without `value`, each edge has the number 1."""
    columns = _columns(table)
    if (source, target) == ("source", "target") and {0, 1} <= set(columns):
        source, target = 0, 1
    wanted = [source, target] if value is None else [source, target, value]
    if absent := [name for name in wanted if name not in columns]:
        raise ValueError(
            f"The table of edges has no column {quote(absent)}, only "
            f"{quote(list(columns))}. Name the ones to use, as in source=, target=."
        )
    if None in as_items(columns[source]):
        rows = drop_blank_rows([columns[name] for name in wanted])
        columns = dict(zip(wanted, rows, strict=True))
    ends = as_items(columns[source]) + as_items(columns[target])
    count = len(ends) // 2
    if not ends or None in ends:
        where = f"a gap in row {ends.index(None) % count}" if ends else "no rows"
        raise ValueError(
            f"The table of edges has {where}. Give both ends of each edge."
        )
    values = np.ones(count) if value is None else as_numbers(columns[value])
    if values is None or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(
            f"The column {value!r} must hold a finite number of at least 0 for each "
            "edge. Fill or drop the other rows."
        )
    # One column of a CSV file may be read as numbers and the other as text.
    spelling: dict[Any, Any] = {}
    label_of = {
        end: spelling.setdefault(trimmed(end), end) for end in dict.fromkeys(ends)
    }
    labels = list(spelling.values())
    if all(isinstance(label, int | float) for label in labels):
        labels.sort()  # so that column i of an array is node i
    position = {label: i for i, label in enumerate(labels)}
    nodes = np.array([position[label_of[end]] for end in ends])
    return EdgeList(nodes[:count], nodes[count:], values.astype(float), tuple(labels))


def _columns(table: Any) -> dict[Any, Any]:
    if (named := read_columns(table, "The table of edges")) is not None:
        return named[0]
    if isinstance(table, dict):
        return table
    try:
        rows = [] if isinstance(table, str) else list(table)
        if rows and isinstance(rows[0], dict):
            return {name: [row.get(name) for row in rows] for name in rows[0]}
        if rows:
            return dict(enumerate(zip(*map(as_items, rows), strict=True)))
    except (TypeError, ValueError):
        pass
    raise ValueError(
        "Edges must be a table, or a list of pairs, with a row for each edge; got "
        f"{type(table).__name__}. Read a file first, as with pandas.read_csv."
    )


def read_adjacency(data: GraphLike) -> tuple[Any, Labels | None, Any]:
    """Return a square dense or sparse matrix, and any labels and coordinates."""
    labels = coordinates = None
    if is_instance(data, "pygsp.graphs", "Graph"):
        data, coordinates = data.W, getattr(data, "coords", None)
    elif is_instance(data, "networkx", "Graph"):
        data, labels, coordinates = _from_networkx(data)
    is_dict = isinstance(data, dict) and not sparse.issparse(data)  # DOK is both
    table = Table(None) if is_dict else read_table(data, "the graph", 0)
    matrix = _as_matrix(table.values, type(data).__name__)
    columns, index = table.columns, table.index
    rows = index_labels(index)
    named = [axis for axis in (rows, columns) if axis and not is_default(axis)]
    # An axis that only counts may still number the same nodes as the other.
    if (
        rows
        and columns
        and named
        and (len(named) == 2 or (find_labels(columns, rows) >= 0).all())
    ):
        order = arrange(columns, check_labels(rows), "columns of the adjacency table")
        matrix, named = matrix if order is None else matrix[:, order], [rows]
    elif named and matrix.diagonal().any() and not np.allclose(matrix, matrix.T):
        warn(
            "The adjacency table is labelled along one axis only, and has both "
            "self-loops and one-way edges, as if its rows and columns were in two "
            "orders. Label both.",
            DataWarning,
        )
    labels = check_labels(named[0]) if named else labels
    return matrix, labels, _usable(coordinates, matrix.shape[0])


def _usable(points: Any, n_nodes: int) -> Array | None:
    """Drop the positions that came with a graph unless every node has one."""
    try:
        points = np.array(points, float)
    except (TypeError, ValueError):
        return None
    if points.size and points.shape[:1] == (n_nodes,) and np.isfinite(points).all():
        return points.reshape(n_nodes, -1)
    return None


def _from_networkx(graph: Any) -> tuple[sparse.coo_array, Labels, Any]:
    # NetworkX's own export sums parallel edges, which can hide a negative weight.
    position = {node: index for index, node in enumerate(graph)}
    edges = list(graph.edges(data="weight", default=1.0))
    if not graph.is_directed():
        edges += [(v, u, weight) for u, v, weight in edges]
    tails = np.array([position[edge[0]] for edge in edges], int)
    heads = np.array([position[edge[1]] for edge in edges], int)
    try:
        weights = np.array([edge[2] for edge in edges], float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The edges' 'weight' attributes must be numbers: {error}."
        ) from error
    shape = len(graph), len(graph)
    points = [point for _, point in graph.nodes(data="pos")]
    matrix = sparse.coo_array((weights, (tails, heads)), shape=shape)
    return matrix, check_labels(graph), points


def _as_matrix(matrix: Any, kind: str) -> Any:
    if not sparse.issparse(matrix):
        try:
            matrix = np.asarray(matrix)
            if matrix.dtype.kind not in "bc":
                matrix = matrix.astype(np.float64, copy=False)
        except (TypeError, ValueError):
            matrix = np.array(0)
        if matrix.ndim == 0:
            raise TypeError(
                "The graph must be a PyGSP or NetworkX graph, or a square sparse "
                f"matrix, array or table of numbers; got {kind}."
            )
    shape = matrix.shape
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(
            "The graph must be a square adjacency matrix of at least one node; got "
            f"shape {shape}. For an edge list use Graph.from_edges, and for points "
            "Graph.from_coordinates."
        )
    if matrix.dtype.kind == "c":
        raise ValueError("The graph has complex weights. Pass abs(graph) instead.")
    return matrix
