"""Recovery by Bayesian inference under a sparse prior."""

from typing import Any

import numpy as np

from graphcs._input.params import check_amount, check_count, is_auto
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.blas import single_threaded_blas
from graphcs.sensing._batches import SHORT, Solve
from graphcs.solvers._dictionary import Dictionary
from graphcs.solvers._proof import unproven
from graphcs.solvers._propagation import propagation_solver
from graphcs.solvers._sparse import SparseRecovery, judge


class SparseBayesRecovery(SparseRecovery):
    """Recover sparse signals of unknown support from the fewest measurements.

    Returns the posterior mean under a spike-and-slab prior, by expectation
    propagation. The sparsity and the scale are learned from each signal's
    measurements. A fit with clearly fewer than m atoms and no residual proves itself,
    so easy signals are settled by OMP; the rest cost O(m²K) a sweep for K vectors.
    Unless `noise` is positive, an answer that is probably far off gets a
    `RecoveryWarning`, and `failed_rows` finds such signals.

    Parameters
    ----------
    noise : float or "auto", default="auto"
        The standard deviation of the noise on each measurement. ``"auto"`` learns it
        for each signal.
    max_iter : int, default=300
        The most sweeps for one signal.
    basis, n_components, operator, n_jobs, verbose
        As in `OMPRecovery`.

    Attributes
    ----------
    operator_ : SensingOperator
    basis_ : array of shape (n_nodes, n_vectors)

    References
    ----------
    A. Braunstein, A. P. Muntoni, A. Pagnani and M. Pieropan, "Compressed sensing
    reconstruction using expectation propagation", Journal of Physics A 53(18), 2020.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import SparseBayesRecovery
    >>> rng = np.random.RandomState(0)
    >>> Phi, x = rng.standard_normal((45, 100)), np.zeros(100)
    >>> x[::5] = rng.standard_normal(20)
    >>> recovery = SparseBayesRecovery(basis=np.eye(100), operator=Phi).fit([Phi @ x])
    >>> np.allclose(recovery.predict([Phi @ x]), x)
    True
    """

    _block_size = 1
    _shortfall = (
        "were still changing after max_iter sweeps, most likely because there are too "
        "few measurements for their sparsity. Use more measurements, or raise max_iter."
    )
    _doubt = (
        "are probably wrong, as quite different fits match their measurements about as "
        "well: there are too few for their sparsity, or they are not sparse in this "
        "basis. Use more measurements, or give noise to accept an approximation."
    )

    def __init__(
        self,
        *,
        noise: float | str = "auto",
        max_iter: int = 300,
        basis: MatrixLike = "normalized",
        n_components: int | None = None,
        operator: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.noise = noise
        self.max_iter = max_iter
        self.basis = basis
        self.n_components = n_components
        self.operator = operator
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_parameters(self) -> None:
        check_count("max_iter", self.max_iter)
        if not is_auto(self.noise):
            check_amount("noise", self.noise, also="'auto'")

    def _solver(
        self, dictionary: Dictionary, n_signals: int, precision: float
    ) -> Solve:
        noise = None if is_auto(self.noise) else float(self.noise)
        infer = propagation_solver(
            dictionary, n_signals, noise, self.max_iter, precision
        )

        def solve(Y: Array, out: Array) -> Array:
            with single_threaded_blas():
                solved, suspects = infer(Y, out)
                rows = unproven(dictionary, Y, out, suspects, precision)
                return np.where(solved, judge(dictionary, Y, out, rows), SHORT)

        return solve
