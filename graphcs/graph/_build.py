"""Adjacency matrices from points and from edges, and the canonical form of weights."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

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


def laplacian(weights: sparse.csr_array) -> sparse.csr_array:
    """Return the combinatorial Laplacian D − A of symmetric weights."""
    return sparse.csr_array(sparse.diags_array(weights.sum(axis=1)) - weights)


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


_EARTH_RADIUS = 6371.0088  # the mean, in km


def embed(points: Array, geographic: bool) -> Array:
    """Return points whose straight-line distances rank as the true ones do.

    Longitudes and latitudes become places on the Earth, in km from its center.
    """
    if not geographic:
        return points
    east, north = np.moveaxis(np.radians(points), -1, 0)
    ring = np.cos(north)
    unit = ring * np.cos(east), ring * np.sin(east), np.sin(north)
    return _EARTH_RADIUS * np.stack(unit, axis=-1)


def metric_points(graph: Any) -> Array:
    """Return `embed` of a graph that has coordinates."""
    return embed(graph.coordinates, graph.geographic)


def chord(distance: float, geographic: bool) -> float:
    """Return how far apart `embed` puts two points at this true distance."""
    if not geographic:
        return distance
    angle = min(distance / (2 * _EARTH_RADIUS), np.pi / 2)
    return float(2 * _EARTH_RADIUS * np.sin(angle))


def ground_distances(a: Array, b: Array, geographic: bool) -> Array:
    """Return the distance between paired points: on the globe, along it, in km."""
    straight = np.linalg.norm(embed(a, geographic) - embed(b, geographic), axis=-1)
    if not geographic:
        return straight
    return 2 * _EARTH_RADIUS * np.arcsin(np.minimum(straight / (2 * _EARTH_RADIUS), 1))


def join_points(
    points: Array, geographic: bool, n_neighbors: int, radius: float | None
) -> sparse.coo_array:
    """Join each point to its nearest, or to all within `radius`, both ways."""
    n, tree = len(points), KDTree(embed(points, geographic))
    if radius is not None:
        reach = chord(radius, geographic)
        reach += _slack(points, tree.data, reach)
        tails, heads = tree.query_pairs(reach, output_type="ndarray").T
    else:
        count = min(n_neighbors, n - 1)
        nearest = tree.query(tree.data, range(1, count + 2))[1]
        # Among points that coincide, a point need not come first in its own list.
        others = np.argsort(nearest == np.arange(n)[:, None], axis=1, kind="stable")
        heads = np.take_along_axis(nearest, others[:, :count], axis=1).ravel()
        tails = np.repeat(np.arange(n), count)
    lengths = ground_distances(points[tails], points[heads], geographic)
    return join_edges(n, tails, heads, lengths, directed=False, are_distances=True)


def _slack(points: Array, places: Array, reach: float) -> float:
    """Allow for rounding, which moves a grid's neighbors just beyond its spacing."""
    was_single = (points == points.astype(np.float32)).all() and (points % 1).any()
    rounding = 4 * np.finfo(np.float32 if was_single else float).eps * abs(places).max()
    return float(min(rounding, 1e-3 * reach) + 1e-9 * reach)


def join_edges(
    n: int,
    tails: Array,
    heads: Array,
    values: Array,
    directed: bool,
    are_distances: bool,
) -> sparse.coo_array:
    """Build the matrix; an edge that is listed more than once gets the mean value."""
    if not directed:
        tails, heads = np.minimum(tails, heads), np.maximum(tails, heads)
    keys, edge = np.unique(tails.astype(np.int64) * n + heads, return_inverse=True)
    values = np.bincount(edge, values) / np.bincount(edge)
    weights = similarity(values) if are_distances else values
    matrix = sparse.coo_array((weights, np.divmod(keys, n)), (n, n))
    return matrix if directed else matrix + matrix.T


def neighbor_graph(points: Array, n_neighbors: int = 6) -> sparse.csr_array:
    """Join each point to its nearest neighbors by undirected edges of weight 1."""
    from sklearn.neighbors import kneighbors_graph

    if len(points) == 1:
        return sparse.csr_array((1, 1))
    edges = kneighbors_graph(points, min(n_neighbors, len(points) - 1))
    return sparse.csr_array(edges.maximum(edges.T))
