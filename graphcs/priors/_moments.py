"""The moments of blocks of signals, and the Gaussian that some of those give."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.parallel import slices
from graphcs.priors._covariance import (
    Covariance,
    Gaussian,
    Terms,
    square_root,
    variances,
)

# Up to this many nodes, the spectrum is computed again with each held-out fold's own
# scales. That gains 3% in interval score from 20 signals; on more nodes, nothing.
_RESCALED_UP_TO = 256


def most_rows(n: int) -> int:
    """Return how many rows a merged root keeps: up to 2,048 nodes, one for each."""
    return min(n, max(256, 2048**2 // n))


class Moments(NamedTuple):
    """The mean of some signals, and their scatter ``root.T @ root + diag(nugget)``."""

    size: int
    mean: Array
    root: Array
    nugget: Array

    @classmethod
    def of(cls, signals: Array) -> "Moments":
        mean = signals.mean(axis=0)
        return cls(len(signals), mean, signals - mean, np.zeros(len(mean)))

    def merge(self, other: "Moments") -> "Moments":
        """Return the moments of both sets of signals, in bounded memory."""
        size, shift = self.size + other.size, other.mean - self.mean
        mean, n = self.mean + shift * (other.size / size), len(shift)
        between = np.sqrt(self.size * other.size / size) * shift
        root = np.vstack([self.root, other.root, between])
        nugget = self.nugget + other.nugget
        if min(n, len(root)) > 2 * most_rows(n):
            axes = np.linalg.eigh(root @ root.T)[1][:, -most_rows(n) :]
            whole, root = variances([(1, root)]), axes.T @ root
            nugget += np.maximum(whole - variances([(1, root)]), 0)
        return Moments(size, mean, root, nugget).factored()

    def factored(self) -> "Moments":
        """Return the same moments with a root of at most n rows."""
        if len(self.root) <= len(self.mean):
            return self
        return self._replace(root=square_root(self.root.T @ self.root))


class Spectrum(NamedTuple):
    """Graph frequencies, for signals that are scaled to equal variance at each node."""

    modes: Array  # orthonormal columns, smoothest first
    scale: Array

    def power(self, root: Array) -> Array:
        """Return the sum of squares at each mode, followed by the total."""
        power = np.zeros(self.modes.shape[1] + 1)
        for rows in slices(len(root), max(128, 2**18 // len(self.scale))):
            scaled = root[rows] / self.scale
            power[:-1] += variances([(1, scaled @ self.modes)])
            power[-1] += np.vdot(scaled, scaled)
        return power

    def stationary(self, power: Array) -> Covariance:
        """Return the covariance with this power and uncorrelated modes."""
        total, power = power[-1], power[:-1].copy()
        n, count = self.modes.shape
        rest = max(0.0, total - power.sum()) / max(1, n - count)
        if count > 2:  # smoothing lowers the RMSE by 1 to 2% on three networks
            padded = np.pad(power[1:], 1, "edge")
            power[1:] = np.convolve(padded, [0.25, 0.5, 0.25], "valid")
        factor = self.modes * np.sqrt(np.maximum(power - rest, 0))
        factor *= self.scale[:, None]
        return Covariance(factor, (rest + 1e-6) * self.scale**2)


def node_scales(variance: Array, counts: Any, observed: Array | None = None) -> Array:
    """Return a standard deviation for each node, from this many readings.

    Two extra readings of typical variance keep a dry rain gauge's std above zero. As a
    node may have other units, they have at most 30 times its `observed` variance.
    """
    if not variance.any():
        return np.ones(len(variance))
    observed = variance if observed is None else observed
    rounding = 1e-24 * variance.max()
    typical = np.exp(np.log(variance[variance > 1e12 * rounding]).mean())
    typical = np.where(observed > rounding, np.minimum(typical, 30 * observed), typical)
    return np.sqrt(((counts - 1) * variance + 2 * typical) / (counts + 1))


class FoldMoments:
    """The moments of blocks of consecutive signals, which pool into Gaussians."""

    def __init__(
        self, moments: Sequence[Moments], modes: Array, observed: Array | None
    ) -> None:
        self._observed = observed
        self.moments = [part.factored() for part in moments]
        self.mean, sample, nugget = _pool(self.moments)
        count = sum(part.size for part in moments)
        self.scale = node_scales(variances(sample) + nugget, count, observed)
        self._spectrum = Spectrum(modes, self.scale)
        self._powers = [self._spectrum.power(part.root) for part in self.moments]
        self._spectra: dict[int | None, tuple[Spectrum, Array]] = {}

    def gaussian(self, without: int | None = None) -> Gaussian:
        """Return the Gaussian of all blocks, or of all but one if there are others."""
        kept = [k for k in range(len(self.moments)) if k != without] or [0]
        mean, sample, nugget = _pool([self.moments[k] for k in kept])
        if without not in self._spectra:
            # Scales that had seen the held-out fold would flatter the stationary part.
            count = sum(self.moments[k].size for k in kept)
            scale = node_scales(variances(sample) + nugget, count, self._observed)
            spectrum = self._spectrum._replace(scale=scale)
            (weight, between), powers = sample[0], [self._powers[k] for k in kept]
            if len(scale) <= _RESCALED_UP_TO:
                powers = [spectrum.power(root) for _, root in sample[1:]]
            power = weight**2 * (spectrum.power(between) + sum(powers))
            power[-1] += (nugget / scale**2).sum()
            self._spectra[without] = spectrum, power
        spectrum, power = self._spectra[without]
        return Gaussian(mean, sample, nugget, spectrum.stationary(power))


def _pool(parts: Sequence[Moments]) -> tuple[Array, Terms, Array]:
    """Return the mean and the sample covariance; its first term is of the means."""
    sizes = np.array([part.size for part in parts])
    means = np.array([part.mean for part in parts])
    mean, share = sizes @ means / sizes.sum(), 1 / max(1, sizes.sum() - 1)
    roots = [np.sqrt(sizes)[:, None] * (means - mean), *(part.root for part in parts)]
    nugget = share * np.sum([part.nugget for part in parts], axis=0)
    return mean, [(np.sqrt(share), root) for root in roots], nugget
