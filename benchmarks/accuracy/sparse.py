"""How few measurements sparse signals need, and what noise does, and who suits what."""

import time
import tracemalloc
from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import linalg, stats
from sklearn.base import clone
from sklearn.linear_model import LassoLarsCV
from sklearn.neighbors import kneighbors_graph

from benchmarks._field import Field
from benchmarks._settings import (
    community,
    half_point,
    minnesota,
    recover,
    relative_errors,
    sensor,
)
from benchmarks.accuracy.real import quietly
from graphcs import (
    BasisPursuitRecovery,
    Graph,
    LeastSquaresRecovery,
    OMPRecovery,
    RandomizedLocalAggregationSampler,
    RegressorRecovery,
    SmoothRecovery,
    SparseBayesRecovery,
)
from graphcs.datasets import make_sparse_signals
from graphcs.graph import compute_basis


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


BUDGETS = 30, 60, 120
KINDS = "bandlimited", "heat", "shared support", "own supports", "events"
RECOVERIES = {
    '`n_components="auto"`': LeastSquaresRecovery(n_components="auto"),
    '`support="auto"`': LeastSquaresRecovery("auto"),
    "OMP": OMPRecovery(),
    "basis pursuit": BasisPursuitRecovery(),
    "sparse Bayes": SparseBayesRecovery(),
    "`LassoLarsCV`": RegressorRecovery(LassoLarsCV()),
    "smoothing": SmoothRecovery(),
}


def _signals(kind: str, graph: Graph, rng: np.random.RandomState) -> np.ndarray:
    """Draw 60 signals of one of the `KINDS`."""
    if kind == "heat":
        A = graph.adjacency.toarray()
        L = np.eye(len(A)) - A / np.sqrt(np.outer(A.sum(axis=1), A.sum(axis=1)))
        return rng.standard_normal((60, len(A))) @ linalg.expm(-30 * L)
    settings = {
        "bandlimited": {"n_nonzero_coefs": 25},
        "shared support": {"support": rng.choice(graph.n_nodes, 20, replace=False)},
        "own supports": {"support": "random"},
        "events": {"n_nonzero_coefs": 5, "support": "random", "basis": "identity"},
    }
    return make_sparse_signals(graph, 60, random_state=rng, **settings[kind])


def _noisy(X: np.ndarray, level: float, rng: np.random.RandomState) -> np.ndarray:
    return X + level * X.std() * rng.standard_normal(X.shape)


def _errors_of_all(kind: str, m: int, n: int, n_scored: int, seed: int) -> np.ndarray:
    """Fit each recovery to 60 rows of sums, and give its errors on the first few."""
    graph, rng = sensor(seed, n), np.random.RandomState(seed)
    X = _signals(kind, graph, rng)
    sampler = RandomizedLocalAggregationSampler(graph, m, n_hops=6, random_state=rng)
    Y = sampler.fit_transform(_noisy(X, 0.01, rng))
    errors = np.full((len(RECOVERIES), n_scored), np.nan)
    for row, recovery in zip(errors, map(clone, RECOVERIES.values()), strict=True):
        if kind == "events" and hasattr(recovery, "basis"):
            if recovery.n_components == "auto":  # single nodes have no bandwidth
                continue
            recovery.set_params(basis="identity")
        estimate = quietly(lambda r: r.fit(Y).predict(Y[:n_scored]), recovery)
        row[:] = relative_errors(X[:n_scored], estimate)
    return errors


def by_kind(seeds: range, n_jobs: int, tiny: bool) -> Iterator[dict[str, Any]]:
    """Give the median SNR in dB at each of the `BUDGETS`."""
    budgets, n, n_scored = (BUDGETS[:1], 50, 1) if tiny else (BUDGETS, 500, 8)
    trials = Parallel(n_jobs)(
        delayed(_errors_of_all)(kind, m, n, n_scored, seed)
        for kind, m, seed in product(KINDS, budgets, seeds)
    )
    shape = len(KINDS), len(budgets), len(seeds), len(RECOVERIES), n_scored
    snr = -20 * np.log10(np.median(np.reshape(trials, shape), axis=(2, 4)))
    for name, rows in zip(RECOVERIES, snr.transpose(2, 0, 1), strict=True):
        cells = ("/".join(str(round(x)) for x in row[~np.isnan(row)]) for row in rows)
        yield {"recovery": name} | dict(zip(KINDS, cells, strict=True))


def _over_hindsight(sampler: Any, X: Any, readings: Any, basis: str) -> float:
    """Divide the automatic bandwidth's RMSE by that of the best fixed one."""
    Y, operator = sampler.fit_transform(readings), sampler.operator_
    U = compute_basis(operator.graph, basis)[:, : Y.shape[1]]
    atoms, sums, X = operator.matrix @ U, np.asarray(Y), np.asarray(X)
    fixed = (
        sums @ linalg.pinv(atoms[:, :k]).T @ U[:, :k].T for k in range(1, len(U.T) + 1)
    )
    recovery = LeastSquaresRecovery(n_components="auto", basis=basis).fit(Y)
    squares = [np.nanmean((E - X) ** 2) for E in (quietly(recovery.predict, Y), *fixed)]
    return float(np.sqrt(squares[0] / min(squares[1:])))


def hindsight(fields: list[Field], seeds: range, n: int) -> Iterator[dict[str, Any]]:
    """Compare with the best bandwidth for all rows, in several settings."""
    ratios, Sampler = defaultdict(list), RandomizedLocalAggregationSampler
    for seed, kind, noise in product(seeds, KINDS[:2], (0.001, 0.01, 0.1)):
        graph, rng = sensor(seed, n), np.random.RandomState(seed)
        X, sampler = _signals(kind, graph, rng), Sampler(graph, 60, random_state=rng)
        noisy = _noisy(X, noise, rng)
        ratios[kind].append(_over_hindsight(sampler, X, noisy, "normalized"))
    settings = (1, 2), ("normalized", "combinatorial"), ("gaussian", "positive")
    for field, seed, times, basis, weights in product(fields, seeds, *settings):
        X = field.test.dropna(how="all")
        X = X.iloc[:: max(1, len(X) // 150)]
        filled = X.T.fillna(X.mean(axis=1)).T  # gaps are not scored
        m = times * field.m
        sampler = Sampler(field.graph, m, weights=weights, random_state=seed)
        ratios["real networks"].append(_over_hindsight(sampler, X, filled, basis))
    for name, found in ratios.items():
        yield {
            "signals": name,
            "cases": len(found),
            "geometric mean": float(stats.gmean(found)),
            "worst": max(found),
            "over 1.25": sum(ratio > 1.25 for ratio in found),
        }


def costs(tiny: bool) -> Iterator[dict[str, Any]]:
    """Time fit and predict, first and with the basis at hand, and trace the memory."""
    n, count = (2000, 10) if tiny else (100_000, 1000)
    rng = np.random.RandomState(0)
    edges = kneighbors_graph(rng.uniform(size=(n, 2)), 6)
    large, small = Graph(edges.maximum(edges.T)), sensor(0) if tiny else minnesota()
    smooth = make_sparse_signals(small, count, 25, noise=1e-3, random_state=rng)
    waves = make_sparse_signals(large, 10, 25, random_state=rng)
    events = make_sparse_signals(
        large, 10, support="random", basis="identity", random_state=rng
    )
    auto, omp = LeastSquaresRecovery(n_components="auto"), OMPRecovery(basis="identity")
    for name, graph, X, m, n_hops, recovery in (
        ("noisy, automatic bandwidth", small, smooth, 100, "auto", auto),
        ("noisy, OMP", small, smooth, 100, "auto", OMPRecovery()),
        ("bandlimited, automatic bandwidth", large, waves, n // 500, "auto", auto),
        ("of 10 events, OMP", large, events, n // 20, "auto", omp),
        ("of 10 events, OMP", large, events, n // 20, 10, omp),
    ):
        sampler = RandomizedLocalAggregationSampler(
            graph, m, n_hops=n_hops, random_state=0
        ).fit()
        seconds = []
        for _ in range(2):
            start = time.process_time()
            errors = relative_errors(X, recover(sampler, recovery, X))
            seconds.append(time.process_time() - start)
        tracemalloc.start()
        recover(sampler, recovery, X)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield {
            "signals": f"{len(X)} {name}",
            "n, m, hops": f"{graph.n_nodes}, {m}, {sampler.n_hops_}",
            "first CPU s": seconds[0],
            "again": seconds[1],
            "MB": peak / 1e6,
            "median error": float(np.median(errors)),
            "exact": int(np.sum(errors < 1e-6)),
        }
