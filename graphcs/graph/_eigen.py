"""Eigenvectors of a graph, in a form that is the same on every machine."""

from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from graphcs._runtime.aliases import Array
from graphcs._runtime.parallel import run_watched
from graphcs.graph._graph import Graph, components, symmetrized
from graphcs.graph._lowest import SAME_EIGENVALUE, lowest_eigenpairs


def laplacian(graph: Graph) -> sparse.csr_array:
    """Return the combinatorial Laplacian D − A of the symmetrized graph."""
    weights = symmetrized(graph)
    return sparse.csr_array(sparse.diags_array(weights.sum(axis=1)) - weights)


def needs_dense_solver(graph: Graph, kind: str, count: int) -> bool:
    """Tell whether `count` vectors are best had from the full decomposition."""
    small = graph.n_nodes <= 500 or 8 * count > graph.n_nodes
    return small or (kind == "adjacency" and graph.directed)


def eigenpairs(graph: Graph, kind: str, count: int) -> tuple[Array, Array]:
    """Return at least `count` eigenvalues and eigenvectors, smoothest first."""
    if kind == "adjacency" and graph.directed:
        return _directed_eigenpairs(graph)
    matrix, flat = _variation_matrix(graph, kind)
    if needs_dense_solver(graph, kind, count):
        values, vectors = run_watched(lambda _: np.linalg.eigh(matrix.toarray()))
    else:
        # A few spare vectors show whether the cut splits an eigenspace.
        null = _null_vectors(graph, flat, count + 4)
        values, vectors = lowest_eigenpairs(matrix, null, count + 4, flat is not None)
    return values, _standardize(values, np.asfortranarray(vectors))


def _variation_matrix(graph: Graph, kind: str) -> tuple[sparse.csr_array, Array | None]:
    """Return a matrix with spectrum in [0, 2] and, for a Laplacian, its null vector."""
    weights = symmetrized(graph)
    degree = weights.sum(axis=1)
    top = degree.max() or 1.0
    if kind == "adjacency":
        return sparse.eye_array(len(degree), format="csr") - weights / top, None
    if kind == "combinatorial":
        return laplacian(graph) / top, np.ones(len(degree))
    root = np.sqrt(np.where(degree > 0, degree, 1))
    scale = sparse.diags_array(1 / root)
    return sparse.csr_array(scale @ laplacian(graph) @ scale), root


def _null_vectors(graph: Graph, flat: Array | None, most: int) -> Array:
    """Cut a Laplacian's null vector into one for each component."""
    if flat is None:
        return np.empty((graph.n_nodes, 0))
    parts = components(graph)
    vectors = flat[:, None] * (parts[:, None] == np.unique(parts)[:most])
    return np.asfortranarray(vectors / np.linalg.norm(vectors, axis=0))


def _probe(n: int) -> Array:
    """Return fixed positive node weights that no symmetry of a graph preserves."""
    return np.random.RandomState(0).uniform(1, 2, n)


def _standardize(values: Array, vectors: Array) -> Array:
    """Fix, in place, each sign and the axes of each repeated eigenvalue.

    LAPACK picks both by rounding error. The axes that diagonalize the probe depend
    on the eigenspace alone, and keep the components of a graph apart.
    """
    probe = _probe(len(vectors))
    breaks = np.flatnonzero(np.diff(values) > SAME_EIGENVALUE) + 1
    for start, stop in pairwise([0, *breaks, len(values)]):
        if stop - start > 1:
            space = vectors[:, start:stop]
            space[:] = space @ np.linalg.eigh((space.T * probe) @ space)[1]
    vectors *= np.where(probe @ vectors < 0, -1, 1)
    return vectors


def _directed_eigenpairs(graph: Graph) -> tuple[Array, Array]:
    """Order the adjacency's eigenvectors by their total variation, |1 − λ / ρ|."""
    matrix = graph.adjacency.toarray() / graph.adjacency.sum(axis=1).max()
    values, vectors = run_watched(lambda _: np.linalg.eig(matrix))
    singular = linalg.svdvals(vectors)
    if singular[-1] < 1e-7 * singular[0]:
        rank = np.count_nonzero(singular >= 1e-7 * singular[0])
        raise ValueError(
            "The adjacency eigenvectors of this directed graph do not form a basis: "
            f"they span {rank} of {len(values)} dimensions, as the matrix is not "
            "diagonalizable. Use basis='normalized' or 'combinatorial', which "
            "symmetrize the graph."
        )
    variation = np.abs(np.abs(values).max() - values)
    order = np.lexsort((-values.imag, variation.round(10)))
    vectors = vectors[:, order]
    phase = _probe(len(values)) @ vectors
    return values[order], np.asfortranarray(vectors * (np.abs(phase) / phase))
