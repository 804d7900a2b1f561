"""Partial bases of graphs that stall one method or another."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import eigsh
from sklearn.neighbors import kneighbors_graph

from benchmarks.speed.harness import Settings, race, report, require
from graphcs.graph import _basis, compute_basis

COUNT = 10


def _nearly_split(n: int) -> sparse.csr_array:
    W = kneighbors_graph(np.random.default_rng(0).random((n, 2)), 6, mode="distance")
    W.data = np.exp(-((5 * W.data / W.data.mean()) ** 2))
    return sparse.csr_array(W.maximum(W.T))


def _spread_weights(n: int) -> sparse.csr_array:
    graph = nx.barabasi_albert_graph(n, 2, seed=0)
    W = sparse.triu(nx.to_scipy_sparse_array(graph, dtype=float), format="csr")
    W.data = 10 ** np.random.default_rng(0).uniform(-3, 3, W.nnz)
    return W + W.T


def _tailed_expander(n: int) -> sparse.csr_array:
    graph = nx.random_regular_graph(6, n, seed=0)
    nx.add_path(graph, [0, *range(n, n + 25)])
    return nx.to_scipy_sparse_array(graph, dtype=float)


def _ours(W: sparse.csr_array, kind: str) -> np.ndarray:
    _basis._cache.clear()
    with warnings.catch_warnings(action="ignore"):  # of eigenvalues that coincide
        return compute_basis(W, kind, COUNT)


def _dense(L: sparse.csr_array) -> np.ndarray:
    return linalg.eigh(L.toarray(), subset_by_index=(0, COUNT - 1))[1]


def _inverted(L: sparse.csr_array) -> np.ndarray:
    return eigsh(sparse.csc_array(L), COUNT, sigma=-1e-9, tol=1e-13)[1]


def _lanczos(L: sparse.csr_array) -> np.ndarray:
    flipped = 3 * sparse.eye_array(L.shape[0]) - L
    return eigsh(flipped, COUNT, which="LA", ncv=40, tol=1e-13)[1]


def hard_bases(settings: Settings) -> Iterator[dict[str, Any]]:
    """The lowest 10 basis vectors, beside SciPy's methods that finish on that graph."""
    for make, n, kind, peers in (
        (_nearly_split, 1000, "normalized", [_dense]),
        (_spread_weights, 2000, "combinatorial", [_inverted, _dense]),
        (_tailed_expander, 30_000, "normalized", [_lanczos]),
    ):
        W = make(settings.size(n))
        L = sparse.csr_array(csgraph.laplacian(W, normed=kind == "normalized"))
        contenders = {peer.__name__[1:]: partial(peer, L) for peer in peers}
        contenders[f"graphcs, {make.__name__[1:]}"] = partial(_ours, W, kind)
        runs = race(contenders, min(3, settings.repeats))
        rows = report(runs, "energy", lambda U, L=L: float(np.sum(U * (L @ U))))
        require(rows[-1]["energy"] <= rows[0]["energy"] + 1e-7, "a peer's is lower")
        yield from rows
