"""The paper's sampler as plain dense NumPy, to compare with."""

import itertools

import numpy as np


def dense_sampler(
    A: np.ndarray, m: int, strategy: str, seed: int = 0
) -> tuple[list[int], np.ndarray]:
    """Return the aggregators and Φ, with the p-hop matrix and a rank test."""
    rng, n = np.random.RandomState(seed), len(A)
    step = B = ((A.T != 0) | np.eye(n, dtype=bool)).astype(np.float32)
    for _ in itertools.count(1):
        nodes, covered = [], np.zeros(n, bool)
        for node in np.argsort(-B.sum(axis=1), kind="stable"):
            if not covered[node]:
                nodes.append(int(node))
                covered |= B[node] > 0
        if len(nodes) <= m:
            break
        B = np.minimum(B @ step, 1)

    pool = np.array(nodes) if strategy == "repeat" else np.setdiff1d(range(n), nodes)
    g = B[nodes].sum(axis=0)
    Q = np.linalg.qr((B[nodes] * rng.standard_normal((len(nodes), n))).T)[0].T
    while len(nodes) < m:
        rows = B[pool]
        best = (rows @ (g == g[rows.any(axis=0)].min())).argmax()
        node, independent = int(pool[best]), True
        if strategy == "repeat":
            rest = B[node] * rng.standard_normal(n)
            for _ in range(2):
                rest -= (Q @ rest) @ Q
            if independent := np.linalg.norm(rest) > 1e-8:
                Q = np.vstack([Q, rest / np.linalg.norm(rest)])
        if independent:
            nodes.append(node)
            g += B[node]
        if strategy == "insert" or not independent:
            pool = np.delete(pool, best)
    return nodes, B[nodes] * rng.standard_normal((m, n)) / np.sqrt(g)
