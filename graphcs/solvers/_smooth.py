"""Recovery of the smoothest signal that fits the measurements."""

from typing import Any

import numpy as np

from graphcs._base_recovery import BaseRecovery
from graphcs._input.labels import name_nodes
from graphcs._input.params import check_amount, check_count, is_auto
from graphcs._input.tables import Table
from graphcs._runtime.aliases import Array
from graphcs.graph._graph import components, symmetrized
from graphcs.sensing._batches import DOUBTED, SHORT, SOLVED, Solve
from graphcs.solvers._linalg import unit_rows
from graphcs.solvers._smoothing import Smoother, Smoothness

_RELATIVE_ALPHA = 0.01


class SmoothRecovery(BaseRecovery):
    """Recover real signals that vary slowly over the graph, without training data.

    Minimizes ‖Φx − y‖² + α xᵀLx by conjugate gradients, where L is the combinatorial
    Laplacian of the symmetrized graph. It needs no eigenvectors, so it suits graphs
    of any size. A component of the graph that no measurement reaches comes back as
    NaN, with a warning.

    Edge weights may span any range: nodes behind very weak or very strong edges are
    solved directly. So is any signal that fails its final check, and only one that
    then fails again gets a `RecoveryWarning`.

    Parameters
    ----------
    alpha : float or "auto", default="auto"
        The weight of smoothness (α); raise it for noisy measurements. ``"auto"`` is
        0.01 ‖Φ‖²_F / tr L, which does not depend on the units of the signals, of Φ or
        of the edge weights.
    tol : float, default=1e-8
        The factor by which the residual of the linear system must fall.
    max_iter : int, default=10000
        The most iterations of each method.
    bounds : (low, high), optional
        Clip the estimates to what is physically possible. Either may be None.
    operator, n_jobs, verbose
        As in `OMPRecovery`. The operator must have a graph.

    Attributes
    ----------
    operator_ : SensingOperator
    alpha_ : float

    References
    ----------
    D. I. Shuman, S. K. Narang, P. Frossard, A. Ortega and P. Vandergheynst, "The
    emerging field of signal processing on graphs", IEEE Signal Processing Magazine
    30(3), 2013.

    Examples
    --------
    >>> from graphcs import SensingOperator, SmoothRecovery
    >>> path = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    >>> ends = SensingOperator([[1, 0, 0], [0, 0, 1]], graph=path)
    >>> SmoothRecovery(operator=ends).fit([[1, 3]]).predict([[1, 3]]).round(1)
    array([[1., 2., 3.]])
    """

    _shortfall = (
        "did not reach tol in max_iter iterations, nor by the direct method, and may "
        "be far off. Raise max_iter, tol or alpha. Otherwise the measurements may not "
        "fix the level of every component, or the edge weights span too wide a range "
        "for a graph of this size: raise the smallest of them."
    )

    def __init__(
        self,
        alpha: float | str = "auto",
        *,
        tol: float = 1e-8,
        max_iter: int = 10_000,
        bounds: tuple[float | None, float | None] | None = None,
        operator: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.alpha = alpha
        self.tol = tol
        self.max_iter = max_iter
        self.bounds = bounds
        self.operator = operator
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _fit(self, Y: Table, signals: Array | None) -> None:
        check_amount("tol", self.tol, 1, zero=False)
        check_count("max_iter", self.max_iter)
        self._set_penalty(self.alpha)

    def _export(self) -> dict[str, Any]:
        return {"alpha": self.alpha_}

    def _restore(self, state: dict[str, Any]) -> None:
        self._set_penalty(state["alpha"])

    def _set_penalty(self, alpha: Any) -> None:
        matrix, graph = self.operator_.matrix, self.operator_.graph
        if graph is None:
            raise ValueError(
                "SmoothRecovery needs a graph, and the operator has none. Pass "
                "operator=SensingOperator(matrix, graph=graph)."
            )
        weights = symmetrized(graph)
        if is_auto(alpha):
            roughness = weights.data.sum() or 1.0
            self.alpha_ = float(_RELATIVE_ALPHA * (matrix.data**2).sum() / roughness)
        else:
            self.alpha_ = check_amount("alpha", alpha, also="'auto'", zero=False)
        self._smoothness = Smoothness(weights, self.alpha_, components(graph))

    def _prepare(self, kept: Array, n_signals: int, precision: float) -> Solve:
        matrix = self.operator_.matrix if kept.all() else self.operator_.matrix[kept]
        smooth = Smoother(matrix, self._smoothness, self.tol, self.max_iter)
        unreached = np.flatnonzero(~smooth.reached)

        def solve(Y: Array, out: Array) -> Array:
            Y, units = unit_rows(Y)
            X, converged = smooth(Y)
            np.multiply(X, units[:, None], out=out)
            out[:, unreached] = np.nan
            return np.where(converged, DOUBTED if unreached.size else SOLVED, SHORT)

        return solve

    def _explain_doubt(self, out: Array) -> str:
        gaps = np.isnan(out)
        nodes = np.flatnonzero(gaps[~gaps.all(axis=1)].any(axis=0))
        return (
            "have no measurement that reaches the component of nodes "
            f"{name_nodes(nodes, self.operator_.labels)}, so these come back as NaN. "
            "Use more measurements, or WienerRecovery, which falls back on the mean."
        )
