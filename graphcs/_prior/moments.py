"""The mean, the sample covariance and a graph-stationary one to blend it with."""

from typing import NamedTuple

import numpy as np

from graphcs._prior.covariance import Covariance
from graphcs._runtime.aliases import Array


class Prior(NamedTuple):
    """A mean, and the two covariances to blend."""

    mean: Array
    sample: Covariance
    stationary: Covariance

    def blend(self, shrinkage: float) -> Covariance:
        sample = np.sqrt(1 - shrinkage) * self.sample.factor
        factor = np.hstack([sample, np.sqrt(shrinkage) * self.stationary.factor])
        return Covariance(factor, shrinkage * self.stationary.white)


def estimate_prior(signals: Array, modes: Array) -> Prior:
    """Estimate the prior of gap-free signals.

    Stationary means that the signals, once scaled to equal variance at every node,
    have uncorrelated graph Fourier coefficients.
    """
    count, n = signals.shape
    mean = signals.mean(axis=0)
    deviations = (signals - mean) / np.sqrt(max(1, count - 1))
    if not np.ptp(signals, axis=0).any():
        # With no variation to go by, expect changes as smooth as the signal itself.
        deviations = mean[None] if mean.any() else np.ones((1, n))
    if len(deviations) > n:
        deviations = np.linalg.qr(deviations, mode="r")
    variance = np.einsum("ij,ij->j", deviations, deviations)
    # Two imagined signals of typical variance keep a quiet node from seeming constant.
    typical = np.exp(np.log(variance[variance > 1e-12 * variance.max()]).mean())
    scale = np.sqrt(((count - 1) * variance + 2 * typical) / (count + 1))
    scaled = deviations / scale
    power = ((scaled @ modes) ** 2).sum(axis=0)
    rest = max(0.0, (scaled**2).sum() - power.sum()) / max(1, n - len(power))
    if len(power) > 2:
        power[1:] = np.convolve(
            np.pad(power[1:], 1, "edge"), [0.25, 0.5, 0.25], "valid"
        )
    smooth = modes * scale[:, None] * np.sqrt(np.maximum(power - rest, 0))
    stationary = Covariance(smooth, (rest + 1e-6) * scale**2)
    return Prior(mean, Covariance(deviations.T, np.zeros(n)), stationary)
