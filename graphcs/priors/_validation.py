"""Judging a prior and a Φ by the Wiener error on held-out folds."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import fill_with_means
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning
from graphcs.priors._base import Fold, SignalModel
from graphcs.priors._covariance import Projection, cholesky, weigh

_SHRINKAGES = (0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1.0)
# A choice that rests on this many held-out readings needs no further fold.
_ENOUGH_READINGS = 500_000
# Shrinkages are compared at no more than this many nodes, evenly spread.
_ENOUGH_NODES = 2000


class Channel(NamedTuple):
    """How signals reach the receiver."""

    matrix: sparse.csr_array
    noise: float
    arrived: Array | None = None  # the training signals' sums, with their noise

    def take(self, rows: Any) -> "Channel":
        """Return the channel of some rows of Φ, such as one turn of a schedule."""
        arrived = None if self.arrived is None else self.arrived[:, rows]
        return Channel(self.matrix[rows], self.noise, arrived)

    def project(self, model: SignalModel, fold: Fold, shrinkage: float) -> Projection:
        """Return what the sums see of a fold's Gaussian, and of the sensors' errors."""
        visible = fold.gaussian.visible(shrinkage, self.matrix)
        return visible.project(self.matrix, model.sensor_variance)

    def measure(self, fold: Fold) -> tuple[Array, Array]:
        """Return a fold's measurements less their expectation, and a mask of rows.

        It marks those in which a sum arrived with a stand-in for a missing reading.
        """
        mean, matrix = fold.gaussian.mean, self.matrix
        measured = (fold.signals - mean) @ matrix.T
        if self.noise:
            rng = np.random.RandomState(fold.number)
            measured += self.noise * rng.standard_normal(measured.shape)
        if self.arrived is None or fold.known.all():
            return measured, np.zeros(len(measured), bool)
        # Only the real sums tell what stood in for the missing readings.
        arrived = self.arrived[fold.rows]
        real = (~fold.known @ abs(matrix).T > 0) & ~np.isnan(arrived)
        return np.where(real, arrived - matrix @ mean, measured), real.any(axis=1)


def read_channel(
    model: SignalModel, matrix: sparse.csr_array, arrived: Array, noise: float | None
) -> Channel:
    """Describe the training sums, less any season; without `noise`, measure it."""
    if (training := model.training) is None:
        return Channel(matrix, noise or 0.0)
    for table, places in training.usable.offsets:
        arrived = arrived - (training.extend(table) @ matrix.T)[places]
    sums = np.asarray(arrived[training.rows], np.float64)
    # A sum with a gap is NaN here, so a stand-in is never mistaken for noise.
    clean = training.extend.place(training.sample, np.nan) @ matrix.T
    found = _measure_noise(sums, clean, warn_if_large=noise is None)
    if noise is not None and noise > found:
        more = np.random.RandomState(0).standard_normal(arrived.shape)
        arrived = arrived + np.sqrt(noise**2 - found**2) * more
    return Channel(matrix, found if noise is None else noise, arrived)


def _measure_noise(Y: Array, clean: Array, warn_if_large: bool) -> float:
    """Return the root mean square by which measurements differ from Φx."""
    both = ~np.isnan(Y - clean)
    if not both.any():
        return 0.0
    noise = float(np.sqrt(np.mean((Y - clean)[both] ** 2)))
    spread = np.sqrt(np.mean((Y - fill_with_means(Y).mean(axis=0))[both] ** 2))
    is_large = len(Y) >= 10 and noise > 1.2 * spread + 1e-5 * np.abs(Y[both]).max()
    if is_large and warn_if_large:
        warn(
            f"The training measurements differ from Φ applied to y by {noise:.3g}, "
            "more than they vary, so they will count for little. Check that each row "
            "of y is the signal behind that row of Y, in the same units, or set noise.",
            DataWarning,
        )
    return noise


def optimism(out_of_sample: float, in_sample: float) -> float:
    """Return how much larger a learned Φ's squared error is on new signals.

    The losses are on the same folds, of a Φ designed without each and of the final Φ.
    A recovery cannot hold its folds out of Φ, so it widens its variances by this ratio.
    """
    return max(1.0, float(out_of_sample / in_sample)) if in_sample else 1.0


def choose_shrinkage(model: SignalModel, *channels: Channel, targets: Any = 1) -> None:
    """Give a model that has no shrinkage the one of least cross-validated error.

    A schedule passes the channel of each turn. `targets` weighs each node's error.
    """
    if model.shrinkage is not None:
        return
    losses = np.zeros(len(_SHRINKAGES))
    for fold in model.folds(_ENOUGH_READINGS):
        for channel in channels:
            losses += list(_losses(model, fold, channel, targets))
    model.shrinkage = _SHRINKAGES[losses.argmin()] if model.n_folds else 1.0


def _losses(
    model: SignalModel, fold: Fold, channel: Channel, targets: Any
) -> Iterator[float]:
    """Yield the squared error at real readings for each shrinkage."""
    some = slice(None, None, -(-fold.known.shape[1] // _ENOUGH_NODES))
    ends = [channel.project(model, fold, s).at(some) for s in (0, 1)]
    grams = [end.gram for end in ends]
    crosses = [end.cross() for end in ends]
    measured, known = channel.measure(fold)[0], fold.known[:, some]
    known = known * np.sqrt(np.broadcast_to(targets, len(model.unseen))[some])
    deviations = fold.signals[:, some] - fold.gaussian.mean[some]
    for share in _SHRINKAGES:
        gram, cross = ((1 - share) * a + share * b for a, b in (grams, crosses))
        errors = weigh(cholesky(gram, channel.noise), measured) @ cross
        errors -= deviations
        errors *= known
        yield float(np.vdot(errors, errors))
