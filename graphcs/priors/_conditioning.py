"""Conditioning a Gaussian on each row's own measurements, with error bars."""

from functools import partial
from typing import Any, Self

import numpy as np

from graphcs._input.params import check_amount
from graphcs._runtime.aliases import Array
from graphcs.priors._base import SignalModel
from graphcs.priors._calibration import (
    Calibration,
    calibrate,
    screen,
    stack_calibrations,
    unstack_calibrations,
    z_scores,
)
from graphcs.priors._covariance import Covariance, Innovation, cholesky
from graphcs.priors._validation import Channel
from graphcs.sensing._archive import stored
from graphcs.sensing._batches import Solve, solve_rows
from graphcs.sensing._operator import SensingOperator, sums_of

# What a file calls the mean, the covariance, the nodes' variances and their sensors'.
_SAVED = "mean", "factor", "white", "prior_variance", "fault_variance"
# Calibration stops taking folds once it has this many readings, and this many rows.
_ENOUGH_READINGS, _ENOUGH_ROWS = 3_000_000, 500


class WienerFilter:
    """The estimate μ + CΦᵀ(ΦCΦᵀ + σ²I)⁻¹(y − Φμ), for any subset of the sums.

    `covariance` need agree with C only in ΦC, so `variance` gives the diagonal of C.
    Each turn of a schedule has a calibration, unless there were too few signals.
    """

    def __init__(
        self,
        operator: SensingOperator,
        mean: Array,
        covariance: Covariance,
        variance: Array,
        sensor_variance: Array,
        noise: float,
    ) -> None:
        self.mean, self.covariance, self.variance = mean, covariance, variance
        self.sensor_variance, self.noise = sensor_variance, noise
        self.calibrations: list[Calibration] = []
        self._expected = operator.matrix @ mean
        self._projection = covariance.project(operator.matrix, sensor_variance)
        self._root = cholesky(self._projection.gram, noise)
        self._std = np.sqrt(self._projection.gram.diagonal() + noise**2)
        rows = np.arange(operator.shape[0])
        self._turns = np.array([np.isin(rows, due) for due in sums_of(operator).turns])
        self._posteriors = [self._posterior(due) for due in self._turns]

    @classmethod
    def learn(
        cls, model: SignalModel, channel: Channel, operator: SensingOperator
    ) -> Self:
        """Build the filter of a model, and calibrate it on the model's folds."""
        gaussian = model.gaussian()
        self = cls(
            operator,
            gaussian.mean,
            gaussian.visible(model.shrinkage, channel.matrix),
            gaussian.variances(model.shrinkage),
            model.sensor_variance,
            channel.noise,
        )
        for turn, posterior in zip(self._turns, self._posteriors, strict=True):
            if model.is_given:
                self.calibrations.append(Calibration.of_exact_model(posterior))
            elif model.n_folds:
                posterior = np.where(posterior > 1e-8 * self.variance, posterior, 0)
                found = _calibrate(model, channel.take(turn), posterior, self.variance)
                variance = sums_of(operator).optimism * found.variance
                self.calibrations.append(found._replace(variance=variance))
        return self

    def _factor(self, kept: Array) -> Array:
        if kept.all():
            return self._root
        return cholesky(self._projection.gram[np.ix_(kept, kept)], self.noise)

    def _posterior(self, kept: Array) -> Array:
        """Return each node's variance under the model, given the `kept` sums."""
        left = self.variance
        if kept.any():
            left = left - self._projection.explained(kept, self._factor(kept))
        return np.maximum(left, 1e-16 * self.variance + np.finfo(float).tiny)

    def _error_variance(self, kept: Array, turn: int) -> Array:
        """Return a turn's calibrated variance, adjusted for lost and for extra sums."""
        usual, variance = self._posteriors[turn], self.calibrations[turn].variance
        now = usual if (kept == self._turns[turn]).all() else self._posterior(kept)
        variance = np.where(
            now < usual, variance * (now / usual), variance + now - usual
        )
        return np.maximum(variance, 1e-16 * self.variance)

    def decode(
        self, Y: Any, with_std: bool, verbose: bool = False
    ) -> tuple[Array, Array, Array]:
        """Return the estimates, their std if asked for, and the mask of outliers."""
        prepare, n = partial(self._prepare, with_std=with_std), len(self.mean)
        out = np.empty((Y.shape[0], (1 + with_std) * n + 1), Y.dtype)
        solve_rows(Y, out, prepare, solve_empty=True, verbose=verbose)
        return out[:, :n], out[:, n:-1], out[:, -1] > 0

    def _prepare(self, kept: Array, *_: Any, with_std: bool) -> Solve:
        """Return what writes each row's estimates, any std, and 1 for an outlier."""
        root = self._factor(kept) if kept.any() else None
        n, turn = len(self.mean), (self._turns & kept).sum(axis=1).argmax()
        calibration = self.calibrations[turn] if self.calibrations else None
        std = np.sqrt(self._error_variance(kept, turn)) if with_std else None

        def solve(Y: Array, out: Array) -> int:
            is_far, is_code = screen(Y, self._expected[kept], self._std[kept])
            Y = Y - self._expected[kept]
            deviations, innovation = self._projection.condition(Y, root, kept)
            np.add(deviations, self.mean, out=out[:, :n])
            is_improbable = calibration.outliers(innovation) if calibration else False
            out[:, -1] = is_code | is_far & is_improbable
            if calibration and std is not None:
                factors = calibration.factor(innovation)
                scores = z_scores(deviations, self.variance)
                scale = calibration.scale(factors, innovation.level, scores)
                np.multiply(scale, std, out=out[:, n:-1])
            return 0

        return solve

    def export(self) -> dict[str, Any]:
        """Return the arrays and numbers that `restore` takes."""
        arrays = self.mean, *self.covariance, self.variance, self.sensor_variance
        state = dict(zip(_SAVED, arrays, strict=True)) | {"noise": self.noise}
        return state | stack_calibrations(self.calibrations)

    @classmethod
    def restore(cls, operator: SensingOperator, state: dict[str, Any]) -> Self:
        """Rebuild a filter, and refuse arrays that do not fit the operator."""
        n, get = operator.shape[1], partial(stored, state)
        nugget, variance, sensors = (get(name, n) for name in _SAVED[2:])
        if np.min([nugget, variance, sensors]) < 0:
            raise ValueError("Its prior has a negative variance.")
        covariance = Covariance(get("factor", n, None), nugget)
        noise = check_amount("noise", state["noise"])
        self = cls(operator, get("mean", n), covariance, variance, sensors, noise)
        self.calibrations = unstack_calibrations(state, len(self._turns), n)
        return self


def _calibrate(
    model: SignalModel, channel: Channel, posterior: Array, variance: Array
) -> Calibration:
    """Fit error bars to the errors on the folds.

    In rows whose sums used stand-ins, the imputed readings are judged too, since such
    rows will come again. Otherwise a network that misses half is covered under 80%.
    """
    found = []
    for fold in model.folds(max(_ENOUGH_READINGS, _ENOUGH_ROWS * len(posterior))):
        measured, stood_in = channel.measure(fold)
        seen = channel.project(model, fold, model.shrinkage)
        root = cholesky(seen.gram, channel.noise)
        X, (length, _, level) = seen.condition(measured, root)
        scores = z_scores(X, variance).astype(np.float32)
        X += fold.gaussian.mean
        X -= fold.signals
        judged = fold.known | stood_in[:, None] | model.unseen
        found.append((np.abs(X, out=X), judged, scores, length, level))
    errors, judged, scores, length, level = map(
        np.concatenate, zip(*found, strict=True)
    )
    del found, fold, seen, X
    innovation = Innovation(length, channel.matrix.shape[0], level)
    return calibrate(errors, judged, posterior, scores, innovation)
