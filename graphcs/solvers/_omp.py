"""Recovery by orthogonal matching pursuit."""

from typing import Any

import numpy as np

from graphcs._input.params import check_amount, check_count
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs.sensing._batches import DOUBTED, SHORT, SOLVED, Solve
from graphcs.solvers._base import SparseRecovery, judge
from graphcs.solvers._dictionary import Dictionary
from graphcs.solvers._pursuit import Pursuit, pursue_to_the_noise


class OMPRecovery(SparseRecovery):
    """Recover sparse signals of unknown support, greedily: the fastest way.

    Orthogonal matching pursuit adds, one at a time, the column of ΦU at the smallest
    angle to the residual, and refits. With neither `n_nonzero_coefs` nor `tol` it
    finds the number of atoms itself: an exactly sparse signal is recovered exactly,
    and a noisy one keeps the atoms that stand out from its noise. An answer that is
    probably far off then gets a `RecoveryWarning`, and `failed_rows` finds such
    signals. Giving either parameter turns that check off, and is faster under noise.

    Parameters
    ----------
    n_nonzero_coefs : int, optional
        Stop at this many atoms (k).
    tol : float, optional
        Stop once the residual norm is at most this fraction of the norm of the
        measurements. With both given, whichever comes first.
    basis : str, array or pygsp.filters.Filter, default="normalized"
        ``"normalized"`` or ``"combinatorial"`` (Laplacian), ``"adjacency"``,
        ``"dct"`` (see `graphcs.graph.compute_basis`), ``"pca"`` (learned from ``y``),
        or ``"identity"`` for events at a few nodes. An array has a vector in each
        column, and may be complex. If it is sparse, so is ΦU. A PyGSP filter bank
        gives each of its filters at every node.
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

    References
    ----------
    J. A. Tropp and A. C. Gilbert, "Signal recovery from random measurements via
    orthogonal matching pursuit", IEEE Transactions on Information Theory 53(12), 2007.

    S. Kallummil and S. Kalyani, "Signal and noise statistics oblivious orthogonal
    matching pursuit", ICML 2018.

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
    _takes_sparse_atoms = True
    _shortfall = (
        "ran out of atoms before their measurements were fitted. Raise n_components, "
        "tol or n_nonzero_coefs, or give n_nonzero_coefs alone to accept the fit."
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

    def _solver(
        self, dictionary: Dictionary, n_signals: int, precision: float
    ) -> Solve:
        tol = max(float(self.tol or 0), precision)
        n_atoms, m = dictionary.shape
        most, has_goal = int(self.n_nonzero_coefs or m), self.tol is not None
        pursuit = Pursuit(dictionary, n_signals, most, tol, self.n_jobs)

        def as_told(Y: Array, out: Array) -> Array:
            return np.where(pursuit.fit(Y, out, most) | (not has_goal), SOLVED, SHORT)

        def to_the_noise(Y: Array, out: Array) -> Array:
            noisy = pursue_to_the_noise(pursuit, Y, out)
            outcomes = judge(dictionary, Y, out, noisy, trimmed=True)
            return np.where((n_atoms < m) & (outcomes == DOUBTED), SHORT, outcomes)

        return as_told if has_goal or self.n_nonzero_coefs else to_the_noise
