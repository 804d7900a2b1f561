"""Recovery by ℓ1 minimization."""

from typing import Any

import numpy as np

from graphcs._input.params import check_amount
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs.sensing._batches import DOUBTED, SHORT, SOLVED, Solve
from graphcs.solvers._dictionary import Dictionary
from graphcs.solvers._homotopy import homotopy_solver
from graphcs.solvers._linalg import row_norms
from graphcs.solvers._proof import unproven
from graphcs.solvers._sparse import SparseRecovery, judge


class BasisPursuitRecovery(SparseRecovery):
    """Recover sparse signals of unknown support by ℓ1 minimization, as the paper does.

    Minimizes ‖c‖₁ subject to ‖ΦUc − y‖₂ ≤ `epsilon`, exactly, by following the lasso
    path. Each answer is checked against the optimality conditions. In a complex
    basis the norm is taken over the cosine and sine parts of the coefficients.
    With `epsilon` at 0, an answer that is probably far off gets a `RecoveryWarning`,
    and `failed_rows` finds such signals.

    Parameters
    ----------
    epsilon : float, default=0
        The residual norm allowed, in the units of the measurements. For noise of
        standard deviation σ on each, about σ√m.
    basis, n_components, operator, n_jobs, verbose
        As in `OMPRecovery`.

    Attributes
    ----------
    operator_ : SensingOperator
    basis_ : array of shape (n_nodes, n_vectors)

    References
    ----------
    S. S. Chen, D. L. Donoho and M. A. Saunders, "Atomic decomposition by basis
    pursuit", SIAM Journal on Scientific Computing 20(1), 1998.

    M. R. Osborne, B. Presnell and B. A. Turlach, "A new approach to variable selection
    in least squares problems", IMA Journal of Numerical Analysis 20(3), 2000.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import BasisPursuitRecovery
    >>> Phi = [[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]]
    >>> recovery = BasisPursuitRecovery(basis=np.eye(3), operator=Phi)
    >>> recovery.fit([[2.0, 2.0]]).predict([[2.0, 2.0]])
    array([[0., 0., 2.]])
    """

    _block_size = 8
    _shortfall = (
        "have no proven ℓ1 solution within epsilon, most likely because the basis "
        "cannot fit their measurements that closely. Raise epsilon or n_components."
    )

    def __init__(
        self,
        epsilon: float = 0.0,
        *,
        basis: MatrixLike = "normalized",
        n_components: int | None = None,
        operator: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.epsilon = epsilon
        self.basis = basis
        self.n_components = n_components
        self.operator = operator
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_parameters(self) -> None:
        check_amount("epsilon", self.epsilon)

    def _solver(
        self, dictionary: Dictionary, n_signals: int, precision: float
    ) -> Solve:
        follow = homotopy_solver(dictionary, n_signals, float(self.epsilon), precision)

        def solve(Y: Array, out: Array) -> Array:
            solved, suspects = follow(Y, out)
            if self.epsilon:
                return np.where(solved, SOLVED, SHORT)
            # Rounded measurements blur the optimality conditions, but do no harm.
            close = ~solved
            misfits = row_norms(Y[close] - out[close] @ dictionary.atoms)
            close[close] = misfits <= 1e-6 * row_norms(Y[close])
            rows = unproven(dictionary, Y, out, suspects | close, precision)
            outcomes = judge(dictionary, Y, out, rows)
            return np.where(solved | (close & (outcomes != DOUBTED)), outcomes, SHORT)

        return solve
