"""Graphs that are hard on solvers, and a dense solve that nothing can upset."""

import decimal

import networkx as nx
import numpy as np
from scipy import sparse
from sklearn.neighbors import kneighbors_graph

HARD = ("spread", "narrow", "outliers", "duplicates", "tail", "towns", "components")


def _kernel(points, weigh):
    W = kneighbors_graph(points, 5, mode="distance")
    W.data = weigh(W.data / np.median(W.data))
    return W.maximum(W.T)


def hard_graph(kind, n, seed):
    rng = np.random.RandomState(seed)
    points = rng.uniform(size=(n, 2))
    if kind == "narrow":
        return _kernel(points, lambda d: np.exp(-((d / 0.2) ** 2)))
    if kind == "outliers":
        points[:5] = 1 + rng.uniform(4, 12, (5, 2)) / np.sqrt(n) * [1, -1]
        points[1] = points[0] + 0.01
        return _kernel(points, lambda d: np.exp(-(d**2)))
    if kind == "duplicates":
        points[: n // 5] = points[rng.randint(n - n // 10, n, n // 5)] + 1e-13
        return _kernel(points + rng.normal(0, 1e-14, (n, 2)), lambda d: 1 / d)
    if kind == "tail":
        graph = nx.gnm_random_graph(n - n // 4, 3 * n, seed=seed)
        nx.add_path(graph, [0, *range(n - n // 4, n)])
    elif kind == "spread":
        graph = nx.barabasi_albert_graph(n, 2, seed=seed)
    else:
        graph = nx.connected_caveman_graph(n // 5, 5)
    W = sparse.triu(nx.to_scipy_sparse_array(graph, dtype=float)).tocoo()
    if kind == "spread":
        W.data = 10 ** rng.uniform(-8, 8, W.nnz)
    elif kind == "tail":
        W.data[W.col >= n - n // 4] = 10 ** rng.uniform(-16, 0, n // 4)
    else:
        bridges = W.row // 5 != W.col // 5
        W.data[bridges] = 10 ** rng.uniform(-100, 0, bridges.sum())
        if kind == "components":
            W.data[bridges] *= rng.uniform(size=bridges.sum()) < 0.5
    return sparse.csr_array(W + W.T)


def exact_smoothing(Phi, W, alpha, Y):
    """Solve (ΦᵀΦ + αL)x = Φᵀy by Gaussian elimination with 400 digits."""
    with decimal.localcontext(prec=400):
        Phi, W, Y = (np.vectorize(decimal.Decimal)(a) for a in (Phi, W, Y))
        system = Phi.T @ Phi + decimal.Decimal(alpha) * (np.diag(W.sum(axis=1)) - W)
        table = np.c_[system, Phi.T @ Y.T]
        for i in range(len(W)):
            table[i] /= table[i, i]
            rows = np.flatnonzero((table[:, i] != 0) & (np.arange(len(W)) != i))
            table[rows, i:] -= np.outer(table[rows, i], table[i, i:])
        return table[:, len(W) :].T.astype(float)
