"""A first-order vector autoregression, estimated from pairs of consecutive rows."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, sparse

from graphcs._runtime.aliases import Array
from graphcs.priors._covariance import Covariance
from graphcs.temporal._filter import Dynamics

# The most numbers in the state. A step of the filter costs the cube of this.
MAX_RANK = 300
# Keeps the variance that each step adds far above rounding error.
_MAX_CORRELATION = 1 - 1e-6


class Smoothing(NamedTuple):
    """How far the moments are shrunk toward those of a graph-stationary process.

    With the last two fixed, the RMSE on a network with faulty sensors is 7% higher.
    """

    shrinkage: float = 0.1
    power: float = 0.5  # that process has each node's own std raised to this power
    pools_means: bool = False  # whether the nodes' means are shrunk toward each other


class LaggedMoments:
    """The covariances of the `paired` rows of `signals`, and of the rows before them.

    The state is every node, or on a wide network the leading directions of `static`,
    the model without memory. The `unseen` nodes have only imputed readings.
    """

    def __init__(
        self,
        signals: Array,
        paired: Array,
        static: Dynamics,
        laplacian: sparse.csr_array,
        unseen: Array,
    ) -> None:
        mean, self._laplacian = static.mean, laplacian
        self._basis, self._rest = _split(static.rest, unseen)
        variance = static.rest.diagonal()
        self._std = np.sqrt(np.where(variance > 0, variance, variance.max() or 1.0))
        # A short record of a slow field holds few independent signals. Its two halves
        # show how much of the differences between the nodes' means is chance.
        early, late = (signals[half].mean(axis=0) for half in np.array_split(paired, 2))
        chance = np.var((early - late) / self._std) / 4 * variance + 1e-300
        share = chance / (chance + max(mean.var() - chance.mean(), 0))
        self._means = mean, mean + share * (mean.mean() - mean)
        states = (signals - mean) @ self._basis
        now, before = states[paired], states[paired - 1]
        self._moments = np.array([now.T @ now, now.T @ before, before.T @ before])
        self._moments /= len(paired)
        self._spectra: dict[float, tuple[Array, Array]] = {}

    def _in_frequencies(self, power: float) -> tuple[Array, Array]:
        """Return the state's graph Fourier basis, and the moments in it."""
        if power not in self._spectra:
            # Scales may differ by more than their squares could hold, hence QR.
            orthogonal, upper = np.linalg.qr(self._basis / self._std[:, None] ** power)
            turn = np.linalg.eigh(orthogonal.T @ (self._laplacian @ orthogonal))[1]
            into, out = turn.T @ upper, linalg.solve_triangular(upper, turn)
            self._spectra[power] = out, into @ self._moments @ into.T
        return self._spectra[power]

    def dynamics(self, smoothing: Smoothing) -> Dynamics:
        """Estimate the model, which is always stable.

        Whitening each side of the lagged covariance by its own covariance leaves a
        matrix whose singular values are canonical correlations, and so at most 1.
        """
        frame, moments = self._in_frequencies(smoothing.power)
        spectra = np.diagonal(moments, axis1=1, axis2=2).copy()
        # Neighboring frequencies behave alike, apart from the constant one. Pooling
        # them lowers the interval score of learned schedules by 1 to 6%.
        spectra[:, 1:] = ndimage.gaussian_filter1d(spectra[:, 1:], 2, mode="nearest")
        share, target = smoothing.shrinkage, spectra[:, :, None] * np.eye(len(frame))
        now, lagged, before = (1 - share) * moments + share * target
        (left, root), (right, other) = _roots(now), _roots(before)
        A = _MAX_CORRELATION * left @ lagged @ right
        loading = self._basis @ (frame @ (root + other) / 2)
        return Dynamics(self._means[smoothing.pools_means], loading, A, self._rest)


def _roots(covariance: Array) -> tuple[Array, Array]:
    """Return the powers −1/2 and 1/2, after a lift that outweighs rounding error."""
    values, vectors = np.linalg.eigh(covariance)
    roots = np.sqrt(np.abs(values) + (1e-12 * values[-1] or 1e-100))
    return (vectors / roots) @ vectors.T, (vectors * roots) @ vectors.T


def _split(prior: Covariance, unseen: Array) -> tuple[Array, Covariance]:
    """Return an orthonormal basis for the state, and the covariance that it leaves."""
    (factor, nugget), n = prior, len(unseen)
    if n <= MAX_RANK:
        # Imputed readings follow their neighbors more closely than real ones would.
        return np.eye(n), Covariance(np.empty((n, 0)), unseen * nugget)
    values, vectors = np.linalg.eigh(factor.T @ factor)
    turned = factor @ vectors[:, ::-1]
    k = min(MAX_RANK, max(1, np.count_nonzero(values > 1e-12 * values[-1])))
    return np.linalg.qr(turned[:, :k])[0], Covariance(turned[:, k:].copy(), nugget)
