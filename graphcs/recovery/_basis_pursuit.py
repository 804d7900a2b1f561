"""Recovery by ℓ1 minimization."""

from typing import Any

from graphcs._input.params import check_amount
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs.recovery._batches import Solve, outcomes_of
from graphcs.recovery._in_basis import BasisRecovery
from graphcs.recovery.solvers._homotopy import homotopy_solver
from graphcs.recovery.solvers._proof import Proof


class BasisPursuitRecovery(BasisRecovery):
    """Recover sparse signals of unknown support by ℓ1 minimization, as the paper does.

    Minimizes ‖c‖₁ subject to ‖ΦUc − y‖₂ ≤ `epsilon`, exactly, by following the lasso
    path. Each answer is checked against the optimality conditions. In a complex
    basis the norm is taken over the cosine and sine parts of the coefficients.
    With `epsilon` at 0, a fit that does not prove itself to be the signal gets a
    `RecoveryWarning`, and `failed_rows` finds such signals.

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
    _doubt = (
        "are probably wrong, as other fits match their measurements equally well: "
        "there are too few for their sparsity, or they are not sparse in this basis. "
        "Use more measurements or SparseBayesRecovery. For noisy or real signals, give "
        "epsilon, or use SmoothRecovery or WienerRecovery."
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

    def _solver(self, atoms: Array, n_signals: int, precision: float) -> Solve:
        follow = homotopy_solver(atoms, n_signals, float(self.epsilon), precision)
        proof = Proof(atoms, self._vectors(), precision)

        def solve(Y: Array, out: Array) -> Array:
            solved, suspects = follow(Y, out)
            if self.epsilon or solved.all():
                return outcomes_of(solved, proof.doubts(Y, out, suspects))
            # Rounded measurements blur the optimality conditions, but not a proof.
            close = ~solved & proof.nearly_fits(Y, out)
            doubted = proof.doubts(Y, out, suspects | close)
            return outcomes_of(solved | (close & ~doubted), doubted)

        return solve
