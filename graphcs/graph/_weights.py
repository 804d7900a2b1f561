"""Edge weights: their canonical form, and whether they are similarities."""

from typing import Any

import numpy as np
from scipy import sparse

from graphcs._input.labels import name_nodes
from graphcs._runtime.aliases import Array, Labels
from graphcs._runtime.arrays import with_values
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning

_N_DRAWS = 1000


def canonical(matrix: Any, labels: Labels | None) -> sparse.csr_array:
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
    matrix = with_values(matrix, matrix.data)
    matrix.sum_duplicates()
    if is_bool:
        np.minimum(matrix.data, 1, out=matrix.data)
    if matrix.diagonal().any():
        matrix.data[matrix.tocoo().row == matrix.indices] = 0
    matrix.eliminate_zeros()
    return matrix


def similarity(distances: Array) -> Array:
    """Turn distances into weights: 1 / (1 + (d / typical d)²).

    Unlike a Gaussian's, that tail never cuts a remote station off.
    """
    apart = distances[distances > 0]
    ratio = distances / (np.median(apart) if apart.size else 1.0)
    return 1 / (1 + np.minimum(ratio, 1e4) ** 2)


def warn_if_distances(matrix: sparse.csr_array, points: Array | None) -> None:
    """Warn of weights that grow with an edge's length, or that behave like lengths."""
    if matrix.nnz < 20 or matrix.data.min() == matrix.data.max():
        return
    rng = np.random.RandomState(0)
    edges = rng.randint(matrix.nnz, size=_N_DRAWS)
    if len(np.unique(matrix.data[edges])) < 8:
        return  # a few grades of weight, such as counts
    tails = np.searchsorted(matrix.indptr, edges, "right") - 1
    if points is not None:
        lengths = np.linalg.norm(points[tails] - points[matrix.indices[edges]], axis=1)
        pair = lengths, matrix.data[edges]
        ranks = [np.unique(values, return_inverse=True)[1] for values in pair]
        suspect = ranks[0].any() and np.corrcoef(ranks).min() > 0.9
    else:
        others = rng.randint(matrix.indptr[tails], matrix.indptr[tails + 1])
        suspect = _are_sides_of_triangles(matrix, edges, others)
    if suspect:
        warn(
            "The graph's weights look like distances, but they are taken as "
            "similarities: the larger, the more alike two nodes are. Build the graph "
            "with Graph.from_coordinates or Graph.from_edges(..., distance=...), or "
            "pass distances < radius.",
            DataWarning,
        )


def _are_sides_of_triangles(matrix: sparse.csr_array, one: Array, two: Array) -> bool:
    """Judge the triangles that pairs of edges from one node close.

    Lengths often come close to the triangle inequality, and never break it. Other
    weights either stay far from it or break it about as often as they come close.
    """
    third = np.ravel(matrix[matrix.indices[one], matrix.indices[two]])
    sides = np.sort(np.c_[matrix.data[one], matrix.data[two], third][third > 0])
    sides = np.unique(sides, axis=0)
    if len(sides) < 20:
        return False
    stretch = sides[:, 2] / (sides[:, 0] + sides[:, 1])
    return bool(np.mean(stretch > 1.001) < 0.01 and np.mean(stretch > 0.9) > 0.2)
