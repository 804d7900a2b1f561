"""Recovery by Bayesian inference under a sparse prior.

Each coefficient's prior is stood in for by a Gaussian *site*. A sweep finds every
coefficient's *cavity*, its belief from the measurements and the other sites, and
moves its site so that site × cavity has the moments of true prior × cavity.
"""

from typing import Any

import numpy as np
from scipy import linalg, special

from graphcs._input.params import check_amount, check_count, is_auto
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.parallel import single_threaded_blas
from graphcs.sensing._batches import SHORT, SOLVED, Solve
from graphcs.solvers._base import SparseRecovery, judge
from graphcs.solvers._dictionary import Dictionary, row_norms, unit_rows
from graphcs.solvers._pursuit import Pursuit, unproven

_STEP, _SWEEPS_PER_CHECK, _TOLERANCE = 0.3, 10, 1e-3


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
        seen, most = np.flatnonzero(dictionary.norms), dictionary.shape[1] // 2
        scale = np.sqrt(np.mean(dictionary.norms[seen] ** 2)) if seen.size else 1.0
        atoms = dictionary.take(seen) / scale
        pursuit = None if noise else Pursuit(dictionary, n_signals, most, precision)

        @single_threaded_blas()
        def solve(Y: Array, out: Array) -> Array:
            solved, suspects = np.zeros((2, len(Y)), bool)
            if pursuit:  # past m / 2 atoms, it could drive any residual to nothing
                solved, suspects, _ = pursuit.fit_exactly(Y, out, most)
            unit, lengths = unit_rows(Y)
            for i in np.flatnonzero(~solved):
                out[i], solved[i] = 0, lengths[i] == 0
                if lengths[i] and seen.size:
                    variance = None if noise is None else (noise / lengths[i]) ** 2
                    x, solved[i] = _propagate(
                        atoms, unit[i], variance, self.max_iter, precision
                    )
                    out[i, seen], suspects[i] = x * (lengths[i] / scale), solved[i]
            if noise:
                return np.where(solved, SOLVED, SHORT)
            rows = unproven(dictionary, Y, out, suspects, precision)
            return np.where(solved, judge(dictionary, Y, out, rows), SHORT)

        return solve


def _propagate(
    atoms: Array, y: Array, noise: float | None, max_iter: int, precision: float
) -> tuple[Array, bool]:
    """Return the posterior mean for one signal of length 1. A sweep costs O(m²K).

    A `noise` variance of None is learned. Sweeps that do not converge swing, so the
    calmest of them is returned instead.
    """
    K, m = atoms.shape
    density = 0.3 * min(1, m / K)
    slab, site_mean, site_variance = 1 / (density * K), np.zeros(K), np.full(K, 1 / K)
    variance = 0.01 / m if noise is None else noise
    previous, calmest, least_change = np.zeros(K), None, np.inf
    for sweep in range(1, max_iter + 1):
        scaled = atoms * np.sqrt(site_variance)[:, None]
        covariance = scaled.T @ scaled
        covariance.flat[:: m + 1] += variance + 1e-13 * covariance.trace()
        root = linalg.lapack.dpotrf(covariance, lower=True)[0]
        inverse_root = linalg.lapack.dtrtri(root, lower=True)[0]
        whitened = atoms @ inverse_root.T
        innovation = inverse_root @ (y - site_mean @ atoms)
        # Each cavity's variance and mean.
        sharpness = row_norms(whitened) ** 2
        spread = np.maximum(1 / sharpness - site_variance, 1e-12 * site_variance)
        center = site_mean + whitened @ innovation / sharpness
        # The chance of being in the slab, and the moments of true prior × cavity.
        gain = slab / (slab + spread)
        evidence = np.log(spread / (slab + spread)) + gain * center**2 / spread
        active = special.expit(special.logit(density) + evidence / 2)
        x = active * gain * center
        posterior = active * (gain * spread + (1 - active) * (gain * center) ** 2)
        # A site wider than the slab, or of negative variance, makes the sweeps swing.
        narrowing = 1 / np.maximum(posterior, 1e-14 * slab) - 1 / spread
        target = 1 / np.maximum(narrowing, 1 / slab)
        site_mean += _STEP * (x + target * (x - center) / spread - site_mean)
        site_variance += _STEP * (target - site_variance)
        count = active.sum()
        density += _STEP * (min(max(count, 0.5), 0.99 * K) / K - density)
        slab += _STEP * ((posterior.sum() + x @ x) / max(count, 1e-9) - slab)
        if noise is None:
            # An EM step. MacKay's faster update lets the noise collapse to zero.
            fitted = m - variance * float(np.vdot(inverse_root, inverse_root))
            misfit = variance * (innovation @ inverse_root)
            variance = float(misfit @ misfit + variance * fitted) / m
        if sweep % _SWEEPS_PER_CHECK == 0:
            exact = None if noise else _exact_fit(atoms, y, active * abs(x), precision)
            if exact is not None:
                return exact, True
            change = np.linalg.norm(x - previous)
            if change <= _TOLERANCE * np.linalg.norm(x):
                return x, True
            previous = x
            if change < least_change:
                calmest, least_change = x, float(change)
    return x if calmest is None else calmest, False


def _exact_fit(
    atoms: Array, y: Array, promise: Array, precision: float
) -> Array | None:
    """Fit the most promising atoms; return the fit if it proves itself.

    Clearly fewer than m atoms leave no residual only if they hold the true support.
    """
    m = atoms.shape[1]
    best = np.argsort(-promise)[: m - max(1, m // 10)]
    if not best.size:
        return None
    weights = linalg.lstsq(atoms[best].T, y, 1e-12, lapack_driver="gelsy")[0]
    if np.linalg.norm(weights @ atoms[best] - y) > precision:
        return None
    x = np.zeros(len(atoms))
    x[best] = np.where(np.abs(weights) > 1e-13, weights, 0)
    return x
