"""Sparse recovery on Minnesota, from measurements and a given basis to signals.

Every contender forms ΦU, solves, and multiplies back by U. The peers get a sparse
product for that last step, so that it costs them as little as it costs us.
"""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import spams
import spgl1
from joblib import Parallel, delayed, parallel_config
from scipy import sparse
from sklearn.linear_model import orthogonal_mp

from benchmarks.speed.harness import Run, Settings, race, report, require
from graphcs import BasisPursuitRecovery, OMPRecovery, RandomizedLocalAggregationSampler
from graphcs.datasets import load_minnesota, make_sparse_signals
from graphcs.graph import compute_basis

M, K = 300, 25


class Task:
    def __init__(self, n_signals: int, dtype: type = float) -> None:
        graph = load_minnesota()
        self.basis = compute_basis(graph)
        self.X = make_sparse_signals(
            graph, n_signals, K, support="random", random_state=0
        )
        self.measured = RandomizedLocalAggregationSampler(
            graph, M, random_state=0
        ).fit_transform(self.X.astype(dtype))
        # The peers get every array in their own precision and their best layout.
        self.Phi = self.measured.operator.matrix.astype(dtype)
        self.Y = np.ascontiguousarray(self.measured)
        self.U = self.basis.astype(dtype, order="F")
        self.U_by_rows = np.ascontiguousarray(self.U)

    def ours(self, recovery: Any) -> np.ndarray:
        recovery.set_params(basis=self.basis).fit(self.measured)
        return recovery.predict(self.measured)

    def dictionary(self, unit: bool) -> tuple[np.ndarray, np.ndarray]:
        Psi = self.Phi @ self.U_by_rows
        norms = np.linalg.norm(Psi, axis=0) if unit else np.ones_like(Psi[0])
        return np.asfortranarray(Psi / norms), norms

    def signals(self, columns: Any, norms: np.ndarray) -> np.ndarray:
        return sparse.csr_array(columns.T).multiply(1 / norms).tocsr() @ self.U.T

    def spams_omp(self, threads: int) -> np.ndarray:
        Psi, norms = self.dictionary(unit=True)
        # Without eps, SPAMS in float32 stops at once in about half of all processes.
        columns = spams.omp(self.Y.T, Psi, L=K, eps=0.0, numThreads=threads)
        return self.signals(columns, norms)

    def spams_lasso(self, squared_residual: float, threads: int) -> np.ndarray:
        Psi, norms = self.dictionary(unit=False)
        columns = spams.lasso(
            self.Y.T, D=Psi, mode=1, lambda1=squared_residual, numThreads=threads
        )
        return self.signals(columns, norms)

    def recovered(self, estimate: np.ndarray, within: float = 1e-4) -> float:
        errors = np.linalg.norm(estimate - self.X, axis=1)
        return float(np.mean(errors < within * np.linalg.norm(self.X, axis=1)))

    def compare(
        self, runs: dict[str, Run], within: float = 1e-4
    ) -> list[dict[str, Any]]:
        """Report the share recovered, which must be about the same for all."""
        check = "recovered"
        rows = report(runs, check, lambda estimate: self.recovered(estimate, within))
        shares = [row[check] for row in rows]
        require(np.ptp(shares) <= 0.05, f"they recover shares of {shares}")
        return rows


def omp(settings: Settings) -> list[dict[str, Any]]:
    """OMP, Minnesota, m = 300, k = 25 (given to all), 2,000 signals, to 0.01%."""
    task = Task(settings.size(2000))

    def with_sklearn() -> np.ndarray:  # its Gram variant is slower, by copying
        Psi, norms = task.dictionary(unit=True)
        return task.signals(orthogonal_mp(Psi, task.Y.T, n_nonzero_coefs=K), norms)

    contenders = {
        "graphcs": lambda: task.ours(OMPRecovery(K, n_jobs=settings.threads)),
        "SPAMS": lambda: task.spams_omp(settings.threads),
        "scikit-learn": with_sklearn,
    }
    runs = race(contenders, settings.repeats)
    gap = np.abs(runs["graphcs"].result - runs["scikit-learn"].result).max()
    require(gap < 1e-9, f"scikit-learn's differ by {gap:.1e}")
    return task.compare(runs)


def omp_float32(settings: Settings) -> list[dict[str, Any]]:
    """OMP, the same, from measurements in float32, to 1%."""
    task = Task(settings.size(2000), np.float32)
    contenders = {
        "graphcs": lambda: task.ours(OMPRecovery(K, n_jobs=settings.threads)),
        "SPAMS": lambda: task.spams_omp(settings.threads),
    }
    return task.compare(race(contenders, settings.repeats), within=0.01)


def basis_pursuit(settings: Settings) -> Iterator[dict[str, Any]]:
    """Basis pursuit, the same, 200 signals: to 0.01%, and beside peers good to 1%."""
    task, rough = Task(settings.size(200)), Task(settings.size(200), np.float32)
    logging.getLogger("spgl1").setLevel(logging.ERROR)

    def with_spgl1() -> np.ndarray:
        Psi, _ = task.dictionary(unit=False)
        # Else workers inherit OMP_NUM_THREADS, and their threads fight for the cores.
        with parallel_config("loky", n_jobs=settings.threads, inner_max_num_threads=1):
            solutions = Parallel()(delayed(spgl1.spg_bp)(Psi, y) for y in task.Y)
        return np.array([solution[0] for solution in solutions]) @ task.U.T

    def ours() -> np.ndarray:
        return task.ours(BasisPursuitRecovery(n_jobs=settings.threads))

    # A tighter limit on the residual makes SPAMS run on far past the answer.
    exact = {"SPAMS": lambda: task.spams_lasso(1e-8, settings.threads)}
    loose = {
        "SPAMS, float32": lambda: rough.spams_lasso(1e-4, settings.threads),
        "SPGL1": with_spgl1,
    }
    for peers, within in (exact, 1e-4), (loose, 0.01):
        runs = race({"graphcs": ours} | peers, settings.repeats)
        yield from task.compare(runs, within)


def one_signal(settings: Settings) -> list[dict[str, Any]]:
    """OMP, 200 signals one at a time, with all that can be prepared ready."""
    task = Task(settings.size(200))
    fitted = OMPRecovery(K, basis=task.U).fit(task.measured)
    Psi, norms = task.dictionary(unit=True)

    def with_sklearn(y: np.ndarray) -> np.ndarray:
        weights = orthogonal_mp(Psi, y, n_nonzero_coefs=K) / norms
        return task.U[:, weights != 0] @ weights[weights != 0]

    contenders = {
        "graphcs": lambda: np.vstack([fitted.predict(y[None]) for y in task.Y]),
        "scikit-learn": lambda: np.vstack([with_sklearn(y) for y in task.Y]),
    }
    return task.compare(race(contenders, settings.repeats))
