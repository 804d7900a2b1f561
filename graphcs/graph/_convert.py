"""Reading a graph out of the containers that other libraries keep it in."""

from typing import Any

import numpy as np
from scipy import sparse

from graphcs._input.labels import check_labels, match_labels, name_nodes
from graphcs._runtime.aliases import GraphLike, Labels
from graphcs._runtime.optional import is_frame, is_instance


def unpack(data: GraphLike) -> tuple[sparse.csr_array, Labels | None, Any]:
    """Return a clean copy of the adjacency matrix, and any labels and coordinates."""
    labels = coordinates = None
    if is_instance(data, "pygsp.graphs", "Graph"):
        data, coordinates = data.W, getattr(data, "coords", None)
    elif is_instance(data, "networkx", "Graph"):
        data, labels, coordinates = _from_networkx(data)
    elif is_frame(data):
        data, labels = _from_frame(data)
    return _clean(_as_matrix(data), labels), labels, coordinates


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
    if any(point is None or isinstance(point, str) for point in points):
        points = []
    matrix = sparse.coo_array((weights, (tails, heads)), shape=shape)
    return matrix, check_labels(graph), points or None


def _from_frame(frame: Any) -> tuple[Any, Labels | None]:
    _check_square(frame.shape)
    default = list(range(len(frame)))
    rows, columns = list(frame.index), list(frame.columns)
    if rows == default and columns == default:
        return frame, None
    if default in (rows, columns) and set(map(str, rows)) != set(map(str, columns)):
        return frame, check_labels(columns if rows == default else rows)
    labels = check_labels(rows)
    nodes = match_labels(columns, labels, "columns of the adjacency DataFrame")
    return frame.iloc[:, np.argsort(nodes)], labels


def _check_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(
            "The graph must be a square adjacency matrix of at least one node; got "
            f"shape {shape}. Turn an edge list or points into a graph first, with "
            "networkx.from_edgelist or sklearn.neighbors.kneighbors_graph."
        )


def _as_matrix(data: Any) -> Any:
    matrix = data
    if not sparse.issparse(data):
        try:
            matrix = np.asarray(data)
            if matrix.dtype.kind not in "bc":
                matrix = matrix.astype(np.float64, copy=False)
        except (TypeError, ValueError):
            matrix = np.array(0)
        if matrix.ndim == 0:
            raise TypeError(
                "The graph must be a PyGSP or NetworkX graph, or a square sparse "
                f"matrix, array or DataFrame of numbers; got {type(data).__name__}."
            )
    _check_square(matrix.shape)
    if matrix.dtype.kind == "c":
        raise ValueError("The graph has complex weights. Pass abs(graph) instead.")
    return matrix


def _clean(matrix: Any, labels: Labels | None) -> sparse.csr_array:
    """Copy to sorted float CSR with no self-loop, stored zero or duplicate."""
    is_csr = sparse.issparse(matrix) and matrix.format == "csr"
    matrix = sparse.csr_array(matrix) if is_csr else sparse.coo_array(matrix)
    weights = matrix.data
    if weights.size and not (weights.min() >= 0 and weights.max() < np.inf):
        entries = matrix.tocoo()
        bad = np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))[0]
        edge = name_nodes([entries.row[bad], entries.col[bad]], labels)
        raise ValueError(
            f"The graph's entry ({edge}) is {weights[bad]}, but weights must be finite "
            "and not negative. Pass the adjacency matrix, with 0 where there is no "
            "edge."
        )
    is_bool = matrix.dtype == bool
    matrix.data = weights.astype(np.float64)  # on our wrapper, not the user's matrix
    matrix = matrix.tocsr()
    index = np.int32 if matrix.nnz < 2**31 else np.int64
    parts = matrix.data, matrix.indices.astype(index), matrix.indptr.astype(index)
    matrix = sparse.csr_array(parts, shape=matrix.shape)
    matrix.sum_duplicates()
    if is_bool:
        np.minimum(matrix.data, 1, out=matrix.data)
    if matrix.diagonal().any():
        matrix.data[matrix.tocoo().row == matrix.indices] = 0
    matrix.eliminate_zeros()
    return matrix
