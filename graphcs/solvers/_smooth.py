"""Recovery of the smoothest signal that fits the measurements.

Conjugate gradients need only sparse products, but judge an answer by its residual,
which a wrong value behind a weak edge hardly changes. So where weights span a wide
range they must first pass a test on a known answer. If not, `GradedSolver` takes over.
"""

import contextlib
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from graphcs._bases import BoundedRecovery
from graphcs._input.labels import name_nodes
from graphcs._input.params import check_amount, check_count, check_n_jobs, is_auto
from graphcs._input.tables import Table
from graphcs._runtime.aliases import Array
from graphcs.graph._build import laplacian
from graphcs.graph._factor import STREAMED, Solver, plan_factor
from graphcs.graph._graph import components, symmetrized
from graphcs.sensing._batches import (
    DOUBTED,
    SHORT,
    SOLVED,
    Solve,
    solve_rows,
    warn_of_outcomes,
)
from graphcs.sensing._handoff import Handoff
from graphcs.solvers._dictionary import unit_rows
from graphcs.solvers._graded import GradedSolver

_RELATIVE_ALPHA = 0.01
_SHORTFALL = (
    "did not reach tol in max_iter iterations, nor by the direct method, and may "
    "be far off. Raise max_iter, tol or alpha. Otherwise the measurements may not "
    "fix the level of every component, or the edge weights span too wide a range "
    "for a graph of this size: raise the smallest of them."
)


class SmoothRecovery(BoundedRecovery):
    """Recover real signals that vary slowly over the graph, without training data.

    Minimizes ‖Φx − y‖² + α xᵀLx by conjugate gradients, where L is the combinatorial
    Laplacian of the symmetrized graph. It needs no eigenvectors, so it suits graphs
    of any size. A component of the graph that no measurement reaches comes back as
    NaN, with a warning.

    Edge weights may span any range. A signal that conjugate gradients cannot verify
    is solved directly, and gets a `RecoveryWarning` only if that fails too, or would
    take minutes.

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

    def _fit(self, given: Handoff) -> None:
        check_n_jobs(self.n_jobs)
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

    def _estimate(self, Y: Table) -> tuple[Array, ...]:
        X = np.empty((Y.values.shape[0], self.operator_.shape[1]), Y.values.dtype)
        outcomes = solve_rows(
            Y.values, X, self._prepare, n_jobs=self.n_jobs, verbose=self.verbose
        )
        if outcomes.any():
            warn_of_outcomes(outcomes, X, _SHORTFALL, self._explain_doubt(X))
        return (X,)

    def _prepare(self, kept: Array, n_signals: int, precision: float) -> Solve:
        matrix = self.operator_.matrix if kept.all() else self.operator_.matrix[kept]
        smooth = Smoother(matrix, self._smoothness, self.tol, self.max_iter)
        unreached = np.flatnonzero(~smooth.reached)

        def solve(Y: Array, out: Array) -> Array:
            Y, units = unit_rows(Y)
            X, converged = smooth(Y.T)
            np.multiply(X.T, units[:, None], out=out)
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


# Weights within the first factor of the typical one are ordinary. Beyond the second,
# conjugate gradients are the last resort.
_ORDINARY, _EXTREME = 1e2, 1e8


class Smoothness:
    """The penalty α xᵀLx of a symmetric graph whose components are `parts`."""

    def __init__(self, weights: sparse.csr_array, alpha: float, parts: Array) -> None:
        self.weights, self.alpha, self.parts = weights, alpha, parts
        self.penalty = laplacian(weights) * alpha
        starts = weights.indptr[:-1][np.diff(weights.indptr) > 0]
        strongest = np.maximum.reduceat(weights.data, starts) if starts.size else [1.0]
        self.typical = typical = float(np.median(strongest))
        # How much weaker than that the edges are that hold the components together.
        self.contrast = typical / weights.data.min(initial=typical)
        for spread in (_ORDINARY, 1e4, 1e6, _EXTREME):
            if spread < self.contrast:
                count = csgraph.connected_components(weights >= typical / spread)[0]
                self.contrast = spread if count == parts.max() + 1 else self.contrast
        self.spread = max(self.contrast, np.max(strongest) / typical)


def _dots(U: Array, V: Array) -> Array:
    return np.einsum("ij,ij->j", U, V)


class Smoother:
    """Solves for one Φ by conjugate gradients, or else directly.

    The preconditioner is ΦᵀΦ + diag(αL), inverted through an m × m factor. It treats
    the measurements exactly, so that a small α costs no extra iterations. Where that
    factor is too costly, it is the diagonal of the whole system.

    SciPy's solver takes one signal at a time, which on small graphs is all overhead.
    """

    def __init__(
        self, matrix: sparse.csr_array, prior: Smoothness, tol: float, max_iter: int
    ) -> None:
        self.matrix, self.prior, self.tol, self.max_iter = matrix, prior, tol, max_iter
        self.transposed, self.penalty = matrix.T.tocsr(), prior.penalty
        measured = np.bincount(matrix.indices, matrix.data**2, len(prior.parts))
        self.reached = np.bincount(prior.parts, measured)[prior.parts] > 0
        # A residual understates an error by the ratio of the strong to the weak.
        typical, contrast = prior.alpha * prior.typical, min(prior.contrast, _EXTREME)
        diagonal = np.maximum(self.penalty.diagonal(), typical / contrast)
        contrast *= max(1, diagonal.max() / (_ORDINARY * typical))
        self.diagonal, self.inverse = diagonal, 1 / diagonal[:, None]
        # Rounding hides the measurements, or the edges, if one far outweighs the other.
        balance = (measured / diagonal).max()
        is_usual = balance < 1e8 and measured.sum() > 0.01 * diagonal.sum()
        # Sums whose weights add up to 0 leave the level of a component open.
        levels = np.sum(matrix.sum(axis=1) ** 2)
        is_usual &= levels > 1e-4 * measured.sum() and not prior.parts.any()
        self.solve_small = self._factor()
        if self.solve_small is None:
            self.inverse = 1 / (diagonal + measured)[:, None]
            contrast *= max(1, balance / 1e3)
        self.reduction = tol / contrast
        self.is_trusted = is_usual and prior.spread <= _ORDINARY
        if not self.is_trusted and (prior.spread <= _EXTREME or not self._direct):
            self.is_trusted = self._finds_a_known_answer()

    def __call__(self, Y: Array) -> tuple[Array, Array]:
        """Return the signal behind each column of `Y`, and which are verified."""
        if not self.is_trusted and self._direct:
            return self._direct(Y, self.tol, self.max_iter)
        # This start fits the measurements, so the residual is the roughness left.
        if self.solve_small:
            X = self.lift @ self.solve_small(Y)
        else:
            X = self.inverse * (self.transposed @ Y)
        verified = self._improve(X, Y, None) & self.is_trusted
        if (rest := ~verified).any() and self._direct:
            again = self._direct(Y[:, rest], self.tol, self.max_iter)
            X[:, rest], verified[rest] = again
        return X, verified

    @cached_property
    def _direct(self) -> GradedSolver | None:
        with contextlib.suppress(np.linalg.LinAlgError):
            weights, alpha = self.prior.weights, self.prior.alpha
            return GradedSolver(self.matrix, weights, alpha, self.reached)
        return None

    def _factor(self) -> Solver | None:
        """Factor I + ΦD⁻¹Φᵀ, if that beats the tenfold iterations needed without."""
        limit = 1 + 3000 * STREAMED * (self.penalty.nnz + 2 * self.matrix.nnz)
        overlaps = (np.diff(self.transposed.indptr).astype(float) ** 2).sum()
        if overlaps < 1e9:
            self.lift = sparse.csr_array(self.transposed * self.inverse)
            small = self.matrix @ self.lift + sparse.eye_array(self.matrix.shape[0])
            with contextlib.suppress(np.linalg.LinAlgError):
                if plan := plan_factor(small, 100, limit):
                    return plan.build()
        return None

    def _precondition(self, R: Array) -> Array:
        Z = R * self.inverse
        if self.solve_small:
            Z -= self.lift @ self.solve_small(self.matrix @ Z)
        return Z

    def _slope(self, X: Array, Y: Array | float) -> Array:
        out = self.penalty @ X
        out += self.transposed @ (self.matrix @ X - Y)
        return out

    def _improve(self, X: Array, Y: Array, first: Any) -> Array:
        """Cut each column's residual from its `first`; tell which fall far enough."""
        left = min(self.max_iter, 50 + 4 * len(X))  # n steps would do, but for rounding
        with np.errstate(all="ignore"):
            # The residual that the steps update drifts, so each round ends in a check.
            for rounds_left in (3, 2, 1, 0):
                R = self._slope(X, Y)
                Z = self._precondition(R)
                energy = _dots(R, Z)
                # A start that misfits must not make the goal an easy one.
                size = self.diagonal @ X**2
                first = energy if first is None else first
                goal = self.reduction**2 * np.minimum(first, size)
                goal = np.maximum(goal, 1e-29 * (_dots(Y, Y) + size))
                # A negative energy means that the preconditioner has broken down.
                verified = (np.abs(energy) <= 4 * goal) & (goal < np.inf)
                if verified.all() or not (rounds_left and left):
                    break
                left -= self._descend(X, R, Z, np.where(verified, np.inf, goal), left)
        return verified

    def _descend(self, X: Array, R: Array, P: Array, goal: Array, most: int) -> int:
        """Step from slope `R`, preconditioned to `P`; return the number of steps."""
        energy, scratch = _dots(R, P), np.empty_like(X)
        for count in range(most):
            going = energy > goal
            if not going.any():
                return count
            Q = self._slope(P, 0.0)
            step = np.where(going, energy / _dots(P, Q), 0)
            X -= np.multiply(P, step, out=scratch)
            R -= np.multiply(Q, step, out=Q)
            Z = self._precondition(R)
            energy, previous = _dots(R, Z), energy
            P *= np.where(going, energy / previous, 0)
            P += Z
        return most

    def _finds_a_known_answer(self) -> bool:
        """Check that the residual shows even small errors, in every direction."""
        answer = np.tile(self.reached[:, None], 2).astype(float)
        error = max(1e-5, 1e3 * self.tol)
        X = answer * (1 + error * np.random.RandomState(0).uniform(0, 2, answer.shape))
        verified = self._improve(X, self.matrix @ answer, np.inf)
        return bool(verified.all() and np.abs(X - answer).max() <= error / 5)
