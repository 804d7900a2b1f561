"""The named bases of a graph, cached by its content."""

import threading
import warnings
from collections import OrderedDict

import numpy as np

from graphcs._input.params import check_choice, check_count
from graphcs._runtime.aliases import Array, GraphLike
from graphcs._runtime.arrays import freeze
from graphcs.graph import _eigen
from graphcs.graph._graph import Graph, as_graph, graph_digest, origin_of, reordered

GRAPH_BASES = ("normalized", "combinatorial", "adjacency")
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
    check_choice("basis", basis, (*GRAPH_BASES, "dct"))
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
    _check_size(n, count, _eigen.needs_dense_solver(graph, kind, count))
    if origin is not None:
        graph = reordered(graph, np.argsort(origin))
    values, vectors = _cached_eigenpairs(graph, kind, count)
    gap = abs(values[count] - values[count - 1]) if count < n else np.inf
    if warn and gap <= _eigen.SAME_EIGENVALUE:
        first = np.argmax(abs(values - values[count]) <= _eigen.SAME_EIGENVALUE)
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
            values, vectors = _eigen.eigenpairs(graph, kind, count)
            _cache[key] = values, freeze(vectors)
        _cache.move_to_end(key)
        while len(_cache) > 1 and (
            sum(vectors.nbytes for _, vectors in _cache.values()) > _CACHE_BYTES
        ):
            _cache.popitem(last=False)
        return _cache[key]
