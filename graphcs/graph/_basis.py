"""The bases of a graph, and the atoms that an estimator's parameters select."""

import threading
import warnings
from collections import OrderedDict
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg, sparse

from graphcs._input.labels import quote
from graphcs._input.nodes import Nodes, refuse_integer_mask
from graphcs._input.params import check_choice, check_count
from graphcs._runtime.aliases import Array, GraphLike, Labels, MatrixLike
from graphcs._runtime.arrays import dense, freeze, is_instance
from graphcs._runtime.optional import quiet_pygsp
from graphcs._runtime.parallel import run_watched
from graphcs.graph._build import laplacian
from graphcs.graph._graph import (
    Graph,
    as_graph,
    components,
    graph_digest,
    origin_of,
    reordered,
    symmetrized,
)
from graphcs.graph._lowest import SAME_EIGENVALUE, lowest_eigenpairs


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
        return laplacian(weights) / top, np.ones(len(degree))
    root = np.sqrt(np.where(degree > 0, degree, 1))
    scale = sparse.diags_array(1 / root)
    return sparse.csr_array(scale @ laplacian(weights) @ scale), root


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


_SMOOTH_BASES = ("normalized", "combinatorial", "adjacency", "dct")
MAX_FULL_BASIS = 20_000
_CACHE_BYTES = 2**30

_cache: OrderedDict[tuple[bytes, str], tuple[Array, Array]] = OrderedDict()
# Held while computing, so that the threads of a search share one decomposition.
_cache_lock = threading.Lock()


def compute_basis(
    graph: GraphLike, basis: str = "normalized", n_components: int | None = None
) -> Array:
    """Return the basis U that estimators use on this graph, smoothest vector first.

    Signs, and the axes within a repeated eigenvalue, are fixed, so results repeat.
    Eigenvectors are computed once for each graph content and process.

    Parameters
    ----------
    graph : graph-like
    basis : {"normalized", "combinatorial", "adjacency", "dct"}, default="normalized"
        Eigenvectors of a Laplacian (of the symmetrized graph, if it is directed) or
        of the adjacency matrix, or cosines along the order of the nodes.
    n_components : int, optional
        Return only this many vectors. Required above 20,000 nodes.

    Returns
    -------
    U : read-only ndarray of shape (n_nodes, n_components)
        Orthonormal, except for ``"adjacency"`` on a directed graph, where it may
        also be complex.

    Examples
    --------
    >>> from graphcs.graph import compute_basis
    >>> compute_basis([[0, 1], [1, 0]], n_components=1).round(3)
    array([[0.707],
           [0.707]])
    """
    graph = as_graph(graph)
    check_choice("basis", basis, _SMOOTH_BASES)
    return named_basis(graph, graph.n_nodes, basis, n_components)


def named_basis(
    graph: Graph | None, n: int, kind: str, n_components: int | None, warn: bool = True
) -> Array:
    """Return a basis by name; only "dct" does without the graph."""
    count = n if n_components is None else check_count("n_components", n_components, n)
    origin = None if graph is None else origin_of(graph)
    if kind == "dct":
        _check_size(n, count, full=False)
        return _cosines(np.arange(n) if origin is None else origin, count)
    if graph is None:
        raise ValueError(
            f"basis={kind!r} needs a graph, and the operator has none. Pass "
            "operator=SensingOperator(matrix, graph=graph), or use basis='dct', 'pca' "
            "or an array."
        )
    _check_size(n, count, needs_dense_solver(graph, kind, count))
    if origin is not None:
        graph = reordered(graph, np.argsort(origin))
    values, vectors = _cached_eigenpairs(graph, kind, count)
    gap = abs(values[count] - values[count - 1]) if count < n else np.inf
    if warn and gap <= SAME_EIGENVALUE:
        first = np.argmax(abs(values - values[count]) <= SAME_EIGENVALUE)
        fix = f"n_components={first}, or more vectors" if first else "more vectors"
        warnings.warn(
            f"Taking {count} basis vectors cuts through a repeated eigenvalue, so the "
            f"last of them are an arbitrary part of its eigenspace. Use {fix}.",
            stacklevel=3,
        )
    return vectors[:, :count] if origin is None else freeze(vectors[origin, :count])


def _check_size(n: int, count: int, full: bool) -> None:
    if n * (n if full else count) > MAX_FULL_BASIS**2:
        most = min(n // 8, MAX_FULL_BASIS**2 // n)
        raise ValueError(
            f"This basis on {n:,} nodes costs more than a full one on "
            f"{MAX_FULL_BASIS:,}, which is the limit. Set n_components to at most "
            f"{most} with a Laplacian or DCT basis, or use SmoothRecovery, which needs "
            "no basis."
        )


def _cosines(positions: Array, count: int) -> Array:
    """Evaluate the first vectors of the orthonormal DCT-II."""
    n = len(positions)
    vectors = np.outer(np.arange(count), (positions + 0.5) * (np.pi / n))
    np.cos(vectors, out=vectors)
    vectors *= np.sqrt(2 / n)
    vectors[0] /= np.sqrt(2)
    return freeze(vectors.T)


def _cached_eigenpairs(graph: Graph, kind: str, count: int) -> tuple[Array, Array]:
    """Look up more than `count` eigenpairs, or all; the latest entry always stays."""
    key = graph_digest(graph), kind
    with _cache_lock:
        if key not in _cache or len(_cache[key][0]) <= min(count, graph.n_nodes - 1):
            values, vectors = eigenpairs(graph, kind, count)
            _cache[key] = values, freeze(vectors)
        _cache.move_to_end(key)
        while len(_cache) > 1 and (
            sum(vectors.nbytes for _, vectors in _cache.values()) > _CACHE_BYTES
        ):
            _cache.popitem(last=False)
        return _cache[key]


def is_pca(basis: object) -> bool:
    """Tell whether the basis is to be learned from signals."""
    return isinstance(basis, str) and basis == "pca"


def is_smooth(basis: object) -> bool:
    """Tell whether the basis is a named one that starts with its smoothest vectors."""
    return isinstance(basis, str) and basis in _SMOOTH_BASES


def resolve_basis(
    basis: MatrixLike,
    n_components: int | None,
    support: Any,
    *,
    graph: Graph | None,
    n_nodes: int,
    labels: Labels | None = None,
    column: Array | None = None,
    signals: Array | None = None,
) -> tuple[Any, Array | None]:
    """Return the basis, and the indices of `support` in it (None for all).

    A named basis is computed only as far as the support reaches. `signals`, without
    gaps, are what ``"pca"`` is learned from. `column` gives the row of an
    unlabelled basis for each node.
    """
    if n_components is not None:
        check_count("n_components", n_components)
    if isinstance(basis, str):
        check_choice("basis", basis, (*_SMOOTH_BASES, "identity", "pca"))
    if is_smooth(basis):
        indices = _check_support(support, n_components or n_nodes)
        if indices is not None and n_components is None:
            is_mask = np.asarray(support).dtype == bool
            n_components = n_nodes if is_mask else int(indices.max()) + 1
        return named_basis(graph, n_nodes, basis, n_components), indices

    if is_pca(basis):
        vectors = _principal_axes(signals)
    elif is_instance(basis, "pygsp.filters", "Filter"):
        vectors = _frame(basis, graph, n_nodes)
    else:
        if isinstance(basis, str):
            basis = sparse.eye_array(n_nodes, format="csc")
        vectors = _check_matrix(basis, Nodes(n_nodes, labels, column))
    if n_components is not None:
        limit = "None; the basis has no more vectors"
        check_count("n_components", n_components, vectors.shape[1], limit)
        vectors = vectors[:, :n_components]
    return vectors, _check_support(support, vectors.shape[1])


def count_vectors(n_components: int | None, support: Any, n_nodes: int) -> int:
    """Count the vectors of a named basis that these parameters put to use."""
    size = n_nodes
    if n_components is not None:
        size = check_count("n_components", n_components, n_nodes)
    indices = _check_support(support, size)
    return size if indices is None else len(indices)


def _check_support(support: Any, size: int) -> Array | None:
    if support is None:
        return None
    indices = np.asarray(sorted(support) if isinstance(support, set) else support)
    if indices.dtype == bool and indices.ndim == 1:
        if len(indices) != size:
            raise ValueError(
                f"support is a mask of length {len(indices)}, but the basis has {size} "
                "vectors. Give one entry for each, or pass indices."
            )
        indices = np.flatnonzero(indices)
    if indices.ndim != 1 or indices.size == 0 or indices.dtype.kind not in "iu":
        raise ValueError(
            "support must be a list of indices or a mask that selects at least one "
            f"basis vector; got {support!r}. For the k lowest, use n_components=k."
        )
    refuse_integer_mask(indices, size, "support")
    outside = indices[(indices < 0) | (indices >= size)]
    if outside.size:
        raise ValueError(
            f"support holds {quote(list(outside))}, but the basis has {size} vectors. "
            f"Use indices from 0 to {size - 1}."
        )
    return np.unique(indices)


def _check_matrix(basis: MatrixLike, nodes: Nodes) -> Any:
    vectors, n_nodes = nodes.rows(basis, "basis"), nodes.n_nodes
    vectors = sparse.csc_array(vectors) if sparse.issparse(vectors) else vectors
    shape = vectors.shape
    numeric = vectors.dtype.kind in "biufc"
    if not numeric or len(shape) != 2 or shape[0] != n_nodes or shape[1] == 0:
        hint = " It looks transposed: pass basis.T." if shape[1:] == (n_nodes,) else ""
        raise ValueError(
            "basis must be a name, a PyGSP filter bank or an array of numbers of shape "
            f"({n_nodes}, n_vectors); got {type(basis).__name__} of shape "
            f"{shape}.{hint}"
        )
    dtype = complex if vectors.dtype.kind == "c" else float
    vectors = vectors.astype(dtype, copy=False)
    with np.errstate(invalid="ignore"):
        if not np.isfinite(vectors.sum()):
            raise ValueError("basis contains NaN or infinity. Pass finite vectors.")
    return vectors


def _frame(bank: Any, graph: Graph | None, n_nodes: int) -> Array:
    """Return the atoms of a PyGSP filter bank: each filter in turn, at every node."""
    if n_nodes != bank.G.N:
        raise ValueError(
            f"basis is a filter bank on a graph of {bank.G.N:,} nodes, but the signals "
            f"have {n_nodes:,}. Build it on the sampler's graph."
        )
    if bank.Nf * n_nodes**2 > MAX_FULL_BASIS**2:
        raise ValueError(
            f"{bank.Nf} filters on {n_nodes:,} nodes exceed the limit of "
            f"{MAX_FULL_BASIS**2:,} entries in a dense basis. Pass the atoms as a "
            "sparse matrix."
        )
    with quiet_pygsp():
        atoms = bank.compute_frame().T
    # PyGSP knows the nodes in the graph's first order, before it took a table's.
    origin = None if graph is None else origin_of(graph)
    return _check_matrix(atoms if origin is None else atoms[origin], Nodes(n_nodes))


def _principal_axes(signals: Array | None) -> Array:
    """Return the right singular vectors; no centering, so that they span the mean."""
    if signals is None:
        raise ValueError(
            "basis='pca' is learned from training signals, and none were passed. Call "
            "fit(X), or pass a fitted recovery's basis_."
        )
    _, singular, axes = np.linalg.svd(signals, full_matrices=False)
    axes = axes[: max(1, np.count_nonzero(singular > 1e-12 * singular[0]))]
    peaks = np.take_along_axis(axes, np.abs(axes).argmax(axis=1)[:, None], axis=1)
    return (axes * np.sign(peaks)).T


def real_atoms(vectors: Any) -> tuple[Any, sparse.csc_array | None]:
    """Return real atoms ``Re(vectors @ mix)`` for real signals, and `mix`.

    A pair of conjugate vectors gives its cosine and sine, a vector that is real but
    for a phase gives itself, and any other its real and imaginary parts. For a real
    basis `mix` is None.
    """
    if vectors.dtype.kind != "c":
        return vectors, None
    vectors = dense(vectors)
    norms = np.linalg.norm(vectors, axis=0)
    unit = vectors / np.where(norms > 0, norms, 1)
    overlap = unit.T @ unit  # of modulus 1 where one vector conjugates the other
    size = len(overlap)
    mix = sparse.lil_array((size, 2 * size), dtype=complex)
    used = np.zeros(size, bool)
    column = 0
    for i in range(size):
        if used[i]:
            continue
        partners = np.flatnonzero((np.abs(overlap[i]) > 1 - 1e-12) & ~used)
        used[i] = True
        if i in partners:
            mix[i, column] = np.sqrt(overlap[i, i].conj())
            column += 1
            continue
        parts = np.array([1, -1j])
        if partners.size:
            j = partners[0]
            used[j] = True
            parts = parts / np.sqrt(2)
            ratio = overlap[i, j].conj() * norms[i] / norms[j]
            mix[j, column : column + 2] = parts.conj() * ratio
        mix[i, column : column + 2] = parts
        column += 2
    mix = sparse.csc_array(mix[:, :column])
    return (vectors @ mix).real, mix
