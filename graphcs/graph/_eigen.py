"""Eigenvectors of a graph, in a form that is the same on every machine."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from graphcs._runtime.aliases import Array
from graphcs._runtime.parallel import run_watched, single_threaded_blas
from graphcs.graph._graph import Graph, components, symmetrized
from graphcs.graph._hops import is_mesh_like

# Eigenvalues, scaled to lie within [0, 2], count as one when they are this close.
SAME_EIGENVALUE = 1e-12


def laplacian(graph: Graph) -> sparse.csr_array:
    """Return the combinatorial Laplacian D − A of the symmetrized graph."""
    weights = symmetrized(graph)
    return sparse.csr_array(sparse.diags_array(weights.sum(axis=1)) - weights)


def factorize(matrix: sparse.sparray) -> Callable[[Array], Array]:
    """Factor a sparse positive definite matrix; return its solver."""
    factors = splu(
        sparse.csc_array(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,  # padding the factors with zeros only slows the solves
        options={"SymmetricMode": True},
    )
    # The matrix is its own transpose, for which SuperLU solves one vector faster.
    return lambda B: factors.solve(B, "T" if B.size == len(B) else "N")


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
        with single_threaded_blas(graph.n_nodes < 20_000):
            values, vectors = _lowest_eigenpairs(graph, matrix, flat, count + 4)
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


def _lowest_eigenpairs(
    graph: Graph, matrix: sparse.csr_array, flat: Array | None, count: int
) -> tuple[Array, Array]:
    """Run Lanczos until nothing lower is left outside the vectors found.

    One run can miss copies of a repeated eigenvalue; a run on the orthogonal
    complement finds them.
    """
    n = graph.n_nodes
    vectors = np.empty((n, 0))
    if flat is not None:
        parts = components(graph)
        vectors = flat[:, None] * (parts[:, None] == np.unique(parts)[:count])
        vectors = np.asfortranarray(vectors / np.linalg.norm(vectors, axis=0))
    values = np.zeros(vectors.shape[1])
    if len(values) == count:
        return values, vectors

    identity = sparse.eye_array(n)
    if flat is not None and is_mesh_like(graph):
        amplify = run_watched(lambda _: factorize(matrix + 1e-9 * identity))
        rough = 1e-3  # inversion spreads the lowest eigenvalues far apart
    else:
        amplify = (3 * identity - matrix).dot
        rough = 1e-8
    rng = np.random.RandomState(0)

    def outside(x: Array) -> Array:
        if not vectors.size:
            return x
        # SciPy's BLAS, as in Lanczos itself: NumPy's threads would compete with it.
        overlaps = linalg.blas.dgemv(1, vectors, x, trans=True)
        return linalg.blas.dgemv(-1, vectors, overlaps, 1, x)

    rest = LinearOperator((n, n), lambda x: outside(amplify(outside(x))), dtype=float)

    def search(wanted: int, start: Array, tol: float) -> tuple[Array, Array]:
        size = min(n, max(2 * wanted + 1, 40))
        found = eigsh(rest, wanted, which="LA", v0=outside(start), ncv=size, tol=tol)[1]
        return np.einsum("ij,ij->j", found, matrix @ found), found

    start = rng.standard_normal(n)
    while True:
        levels, found = search(max(1, count - len(values)), start, 1e-13)
        values = np.r_[values, levels]
        keep = np.argsort(values, kind="stable")[:count]
        values = values[keep]
        vectors = np.asfortranarray(np.hstack([vectors, found])[:, keep])
        levels, found = search(1, rng.standard_normal(n), rough)
        if levels[0] > values[-1] - SAME_EIGENVALUE:
            return values, vectors
        start = found[:, 0]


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
