"""PySensors at its fastest, and on field data with the help that it needs for gaps.

It takes no NaN. So its training signals are filled by graphcs's own prior, it may be
kept to the stations that still report, and each test row is rebuilt from those of its
sensors that reported.
"""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pysensors
from pysensors.optimizers import CCQR, QR, TPGR
from threadpoolctl import ThreadpoolController

from benchmarks._field import Field
from graphcs._input.nodes import Nodes
from graphcs.priors import EmpiricalPrior
from graphcs.priors._base import fit_prior

MODES = (0.5, 1, 1.5, 2, 4, 8)  # times m
NOISES = (1, 0.03, 0.1, 0.3, 3)  # times its default
COST_WEIGHTS = (0, 0.01, 0.03, 0.1, 0.3, 1, 3)  # on costs of mean 1
_THREADS = ThreadpoolController()


def fit_sspor(X: np.ndarray, m: int, quick: bool = True) -> Any:
    """Choose m sensors by QR on m modes, by default or as quickly as the error allows.

    One power step in float32 is within 2% of the error of the default five; with none,
    the error is up to half as large again. A second thread only slows it down.
    """
    basis = pysensors.basis.SVD(m, n_iter=1 if quick else 5, random_state=0)
    X = X.astype(np.float32) if quick else X
    with _THREADS.limit(limits=1 if quick else None):
        return pysensors.SSPOR(basis, n_sensors=m).fit(X, quiet=True, seed=0)


def least_error(model: Any, test: np.ndarray) -> float:
    """Return the RMSE of a fitted ``SSPOR`` with the solver that is best on `test`."""
    readings, default = test[:, model.selected_sensors], model.singular_values.mean()
    solvers = [{"noise": share * default} for share in (0.003, 0.01, *NOISES)]
    return min(
        float(np.sqrt(np.mean((model.predict(readings, **solver) - test) ** 2)))
        for solver in [{"method": "unregularized"}, *solvers]
    )


class Outcome(NamedTuple):
    rmse: float
    nodes: np.ndarray  # columns of the field
    usual: bool  # QR on at most m modes, and the default noise or none
    setting: str


class Peer:
    """Runs ``SSPOR`` on one field at many settings."""

    def __init__(self, field: Field) -> None:
        self.field = field
        self.seen = np.flatnonzero(field.train.notna().any())
        train = field.train.dropna(how="all").to_numpy()[:, self.seen]
        self.test = field.test.to_numpy()[:, self.seen]
        self.filled = fit_prior(
            EmpiricalPrior(), train, None, Nodes(len(self.seen))
        ).filled()[0]
        recent = ~np.isnan(train[-len(train) // 10 :])
        self.live = np.flatnonzero(recent.mean(axis=0) >= 0.8)

    def _models(self, sizes: set[int]) -> Iterator[tuple[Any, Any, np.ndarray, str]]:
        """Yield a fitted model, the mean taken off, the candidates, and a name."""
        everywhere = np.arange(len(self.seen))
        pools = {"all stations": everywhere}
        if len(self.live) < len(everywhere):
            pools["live stations"] = self.live
        means = {"centered": self.filled.mean(axis=0), "uncentered": 0}
        for size in sorted(sizes):
            modes = min(size, min(self.filled.shape) - 1)
            for centering, mean in means.items():
                model = pysensors.SSPOR(pysensors.basis.SVD(modes, random_state=0))
                model.fit(self.filled - mean, quiet=True, seed=0)
                for name, pool in pools.items():
                    yield model, mean, pool, f"{size} modes, {centering}, {name}"

    def _solve(
        self, model: Any, mean: Any, nodes: np.ndarray, usual: bool, setting: str
    ) -> Iterator[Outcome]:
        """Try least squares, and the regularized solver at each noise."""
        default = model.singular_values.mean()
        solvers = {"least squares": {"method": "unregularized"}}
        solvers |= {f"noise × {share}": {"noise": share * default} for share in NOISES}
        test, squares = self.test - mean, dict.fromkeys(solvers, 0.0)
        known = ~np.isnan(test)
        patterns, which = np.unique(known[:, nodes], axis=0, return_inverse=True)
        for index, kept in enumerate(patterns):
            rows = which.ravel() == index
            truth, scored, sensors = test[rows], known[rows], nodes[kept]
            model.ranked_sensors_, model.n_sensors = sensors, len(sensors)
            for name, solver in solvers.items():
                with warnings.catch_warnings(action="ignore"):  # of ill conditioning
                    readings = truth[:, sensors]
                    found = model.predict(readings, **solver) if kept.any() else 0
                squares[name] += np.sum((found - truth)[scored] ** 2)
        for name, total in squares.items():
            is_usual = usual and name in ("least squares", "noise × 1")
            error = float(np.sqrt(total / known.sum()))
            yield Outcome(error, self.seen[nodes], is_usual, f"{setting}, {name}")

    def outcomes(self, m: int) -> Iterator[Outcome]:
        """Yield the test error of m sensors at every setting."""
        for model, mean, pool, name in self._models({round(s * m) for s in MODES}):
            basis, scales = model.basis_matrix_[pool], model.singular_values
            orders = {"QR": QR().fit(basis).get_sensors()}
            for share in NOISES[:-1]:
                optimizer = TPGR(min(m, len(pool)), noise=share * scales.mean())
                orders[f"TPGR × {share}"] = optimizer.fit(basis, scales).get_sensors()
            # Past its modes, SSPOR ranks the sensors at random.
            for order in orders.values():
                np.random.RandomState(0).shuffle(order[len(scales) :])
            for method, order in orders.items():
                usual = method == "QR" and len(scales) <= m
                nodes = pool[order[:m]]
                yield from self._solve(model, mean, nodes, usual, f"{method}, {name}")

    def priced_outcomes(self, costs: np.ndarray, budget: float) -> Iterator[Outcome]:
        """Yield the test error of each set that ``CCQR`` finds within the budget."""
        costs = costs[self.seen]
        most = np.sum(np.sort(costs).cumsum() <= budget)
        for model, mean, pool, name in self._models(set(range(1, most + 1))):
            basis, sets = model.basis_matrix_[pool], {}
            modes = basis.shape[1]
            for weight in COST_WEIGHTS:
                optimizer = CCQR(weight * costs[pool] / costs.mean())
                order = pool[optimizer.fit(basis).get_sensors()]
                for nodes in (order[:modes], order[: -(-modes // 2)]):
                    sets[frozenset(nodes)] = nodes
            for nodes in sets.values():
                if costs[nodes].sum() <= budget:
                    usual = len(nodes) == modes
                    yield from self._solve(model, mean, nodes, usual, f"CCQR, {name}")
