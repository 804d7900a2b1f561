"""Recovery by orthogonal matching pursuit."""

from typing import Any

from graphcs._input.params import check_amount, check_count
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs.recovery._batches import Solve, outcomes_of
from graphcs.recovery._in_basis import BasisRecovery
from graphcs.recovery.solvers._omp import omp_solver
from graphcs.recovery.solvers._proof import Proof


class OMPRecovery(BasisRecovery):
    """Recover sparse signals of unknown support, greedily: the fastest way.

    Orthogonal matching pursuit adds, one at a time, the column of ΦU at the smallest
    angle to the residual, and refits. With neither `n_nonzero_coefs` nor `tol` it
    runs until the residual vanishes, which suits exactly sparse signals. Give one of
    them for noisy or real data: m atoms fit any measurements, noise included.
    Without either, a fit that does not prove itself gets a `RecoveryWarning`, and
    `failed_rows` finds such signals.

    Parameters
    ----------
    n_nonzero_coefs : int, optional
        Stop at this many atoms (k).
    tol : float, optional
        Stop once the residual norm is at most this fraction of the norm of the
        measurements. With both given, whichever comes first.
    basis : str or array of shape (n_nodes, n_vectors), default="normalized"
        ``"normalized"`` or ``"combinatorial"`` (Laplacian), ``"adjacency"``,
        ``"dct"``, ``"pca"`` (learned from ``y``), or a dense or sparse, real or
        complex array. See `graphcs.graph.compute_basis`.
    n_components : int, optional
        Use only this many lowest basis vectors.
    operator : SensingOperator or matrix, optional
        Φ. By default, the operator that the measurements carry.
    n_jobs : int, optional
        Threads that solve signals; -1 for all cores.
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    operator_ : SensingOperator
    basis_ : array of shape (n_nodes, n_vectors)

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import OMPRecovery
    >>> Phi = np.random.RandomState(0).standard_normal((10, 30))
    >>> x = np.cos(np.pi * 4 * (np.arange(30) + 0.5) / 30)
    >>> recovery = OMPRecovery(basis="dct", operator=Phi).fit([Phi @ x])
    >>> np.flatnonzero(recovery.coefficients([Phi @ x]))
    array([4])
    """

    _block_size = 128
    _shortfall = (
        "ran out of atoms before the residual fell to tol. Raise tol, n_nonzero_coefs "
        "or n_components, or give n_nonzero_coefs alone to accept the fit."
    )
    _doubt = (
        "are probably wrong, as other fits match their measurements equally well: "
        "there are too few for their sparsity, or they are not sparse in this basis. "
        "Use more measurements or SparseBayesRecovery. For noisy or real signals, give "
        "n_nonzero_coefs or tol, or use SmoothRecovery or WienerRecovery."
    )

    def __init__(
        self,
        n_nonzero_coefs: int | None = None,
        *,
        tol: float | None = None,
        basis: MatrixLike = "normalized",
        n_components: int | None = None,
        operator: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.tol = tol
        self.basis = basis
        self.n_components = n_components
        self.operator = operator
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_parameters(self) -> None:
        if self.n_nonzero_coefs is not None:
            also = "None; there cannot be more atoms than measurements"
            check_count(
                "n_nonzero_coefs", self.n_nonzero_coefs, self.n_features_in_, also
            )
        if self.tol is not None:
            check_amount("tol", self.tol, 1, "None; it is relative to the measurements")

    def _solver(self, atoms: Array, n_signals: int, precision: float) -> Solve:
        tol = max(float(self.tol or 0), precision)
        is_exact = self.tol is None and self.n_nonzero_coefs is None
        has_goal = is_exact or self.tol is not None
        most = self.n_nonzero_coefs or len(atoms)
        pursue = omp_solver(atoms, n_signals, most, tol, is_exact)
        proof = Proof(atoms, self._vectors(), precision)

        def solve(Y: Array, out: Array) -> Array:
            fits, suspects = pursue(Y, out)
            return outcomes_of(fits | (not has_goal), proof.doubts(Y, out, suspects))

        return solve
