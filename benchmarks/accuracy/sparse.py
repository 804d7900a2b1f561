"""How few measurements sparse signals need, and what noise does to them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from benchmarks._settings import community, half_point, recover, relative_errors, sensor
from graphcs import (
    BasisPursuitRecovery,
    RandomizedLocalAggregationSampler,
    SparseBayesRecovery,
)
from graphcs.datasets import make_sparse_signals


def _trial(
    make: Any, k: int, support: str, m: int, noise: float, seed: int
) -> np.ndarray:
    """Return the relative errors of ℓ1 and of sparse Bayes, on a graph of this seed."""
    graph, rng = make(seed), np.random.RandomState(seed)
    X = make_sparse_signals(graph, 5, k, support=support, random_state=rng)
    sampler = RandomizedLocalAggregationSampler(graph, m, random_state=rng).fit()
    added = noise * np.sqrt(k / graph.n_nodes) * rng.standard_normal(X.shape)
    l1 = BasisPursuitRecovery(noise * np.sqrt(k))  # the noise's expected norm
    return np.array(
        [
            relative_errors(X, recover(sampler, r, X, added))
            for r in (l1, SparseBayesRecovery())
        ]
    )


def sparse_limit(seeds: range, n_jobs: int) -> Iterator[dict[str, Any]]:
    for make, k, support in (
        (sensor, 20, "random"),
        (community, 10, "bandlimited"),
        (community, 10, "random"),
    ):
        budgets = list(range(k + 4, k + 45, 4))
        trials = Parallel(n_jobs)(
            delayed(_trial)(make, k, support, m, 0, s) for m in budgets for s in seeds
        )
        rates = (np.reshape(trials, (len(budgets), len(seeds), 2, -1)) < 1e-6).mean(
            axis=(1, 3)
        )
        l1, bayes = (half_point(budgets, column) for column in rates.T)
        setting = f"{make.__name__}, k = {k}, {support}"
        yield {
            "setting": setting,
            "basis pursuit": l1,
            "sparse Bayes": bayes,
            "ratio": bayes / l1,
        }


def under_noise(seeds: range, n_jobs: int) -> Iterator[dict[str, Any]]:
    for noise in (1e-4, 1e-3, 1e-2, 1e-1):
        trials = Parallel(n_jobs)(
            delayed(_trial)(sensor, 20, "random", 55, noise, s) for s in seeds
        )
        l1, bayes = np.median(trials, axis=(0, 2)).tolist()
        yield {
            "noise ÷ signal": noise,
            "basis pursuit, told the noise": l1,
            "sparse Bayes": bayes,
        }
