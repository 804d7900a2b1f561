"""The linear estimate of least error, with a prior learned from signals."""

import warnings
from typing import Any

import numpy as np
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from graphcs._input.params import check_amount, is_auto
from graphcs._input.tables import Table
from graphcs._prior.covariance import cholesky, weigh
from graphcs._prior.gaps import fill_with_means
from graphcs._prior.validation import TrainingSet, check_shrinkage
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.arrays import dense
from graphcs._runtime.parallel import progress, single_threaded_blas
from graphcs.recovery._base import BaseRecovery
from graphcs.recovery._batches import Solve
from graphcs.sensing._operator import overfit_of
from graphcs.sensing._overfit import checksums

_MAX_MEASUREMENTS = 10_000
# Error bars are scaled so that this share of held-out readings lies in its interval.
_COVERAGE = 0.9


class WienerRecovery(BaseRecovery):
    """Recover real signals with a mean and covariance learned from examples.

    The estimate is μ + CΦᵀ(ΦCΦᵀ + σ²I)⁻¹(y − Φμ), the best linear one. C blends the
    sample covariance with a graph-stationary one, so that some 20 training signals
    are enough. Pass them as ``y``, as in ``pipe.fit(X, X)``; gaps (NaN) are allowed.
    Above 1,500 nodes no n × n matrix is held. The limit is 10,000 measurements.

    Parameters
    ----------
    noise : float or "auto", default="auto"
        The standard deviation of the noise on each measurement (σ). ``"auto"`` reads
        it off the training data, as the difference between ``Y`` and Φ applied to
        ``y``: zero, unless a step of the pipeline adds noise.
    shrinkage : float or "auto", default="auto"
        The share of the stationary covariance, from 0 to 1. ``"auto"`` minimizes the
        error on held-out runs of consecutive training signals.
    bounds : (low, high), optional
        Clip the estimates to this range, such as ``(0, None)`` for concentrations.
    operator, verbose
        As in `OMPRecovery`.

    Attributes
    ----------
    operator_ : SensingOperator
    mean_ : ndarray of shape (n_nodes,)
    noise_ : float
    shrinkage_ : float

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import WienerRecovery
    >>> X = np.outer(np.arange(10.0), [1, 2, 3])  # three nodes that move together
    >>> recovery = WienerRecovery(operator=[[1, 0, 0]]).fit(X[:, :1], X)
    >>> recovery.predict([[4.0]]).round(1)
    array([[ 4.,  8., 12.]])
    """

    _has_prior_mean = True

    def __init__(
        self,
        *,
        noise: float | str = "auto",
        shrinkage: float | str = "auto",
        bounds: tuple[float | None, float | None] | None = None,
        operator: Any = None,
        verbose: bool = False,
    ) -> None:
        self.noise = noise
        self.shrinkage = shrinkage
        self.bounds = bounds
        self.operator = operator
        self.verbose = verbose

    def _needs_signals(self) -> bool:
        return True

    def _fit(self, Y: Table, signals: Any) -> None:
        matrix, (m, n) = self.operator_.matrix, self.operator_.shape
        if m > _MAX_MEASUREMENTS:
            raise ValueError(
                f"WienerRecovery factors an m × m matrix, and m = {m:,} is above its "
                f"limit of {_MAX_MEASUREMENTS:,}. Use fewer measurements or "
                "SmoothRecovery."
            )
        shrinkage = check_shrinkage(self.shrinkage)
        if is_auto(self.noise):
            self.noise_ = _measure_noise(dense(Y.values), signals @ matrix.T)
        else:
            self.noise_ = check_amount("noise", self.noise, also="'auto'")

        with (
            single_threaded_blas(n < 1000),
            progress("Learning the prior", 3, self.verbose) as advance,
        ):
            training = TrainingSet(signals, self.operator_.graph)
            advance(1)
            if shrinkage is None:
                shrinkage = training.best_shrinkage(matrix, self.noise_)
            advance(1)
            prior = training.prior()
            covariance = prior.blend(shrinkage)
            self.mean_, self.shrinkage_ = prior.mean, shrinkage
            self._seen = covariance.seen_by(matrix)
            self._root = cholesky(self._seen.gram, self.noise_)
            self._prior_variance = covariance.diagonal()
            self._variance = self._model_variance(np.ones(m, bool))
            self._calibrate(training, signals)
            advance(1)

    def _calibrate(self, training: TrainingSet, signals: Array) -> None:
        """Find what must be added to the model's variance to match held-out errors."""
        matrix, share = self.operator_.matrix, (self.shrinkage_,)
        folds = [
            next(training.errors(held, prior, matrix, self.noise_, share))
            for held, prior in training.folds()
        ]
        self._held_out_variance = None
        if not folds:
            return
        squares, counts = np.vstack(folds) ** 2, training.known.sum(axis=0)
        # A node's own errors, steadied by five imagined ones of the size that the
        # model predicts, scaled as for a typical node.
        variance = self._variance
        uncertain = (variance > 1e-8 * self._prior_variance) & (counts > 0)
        if uncertain.any():
            typical = np.median(
                (squares.sum(axis=0) / variance)[uncertain] / counts[uncertain]
            )
            variance = variance * typical
        variance = (squares.sum(axis=0) + 5 * variance) / (counts + 5)
        judged = training.known & uncertain & (variance > 0)
        if judged.any():
            # Each error is judged by the variance that the others would have given.
            others = ((counts + 5) * variance - squares) / (counts + 4)
            ratios = squares[judged] / others[judged]
            variance *= np.quantile(ratios, _COVERAGE) / ndtri((1 + _COVERAGE) / 2) ** 2
        if (overfit := overfit_of(self.operator_)) is not None:
            variance *= overfit.inflation(checksums(signals))
        self._held_out_variance = variance

    def _factor(self, kept: Array) -> Array:
        if kept.all():
            return self._root
        return cholesky(self._seen.gram[np.ix_(kept, kept)], self.noise_)

    def _model_variance(self, kept: Array) -> Array:
        explained = self._seen.explained(kept, self._factor(kept)) if kept.any() else 0
        floor = 1e-16 * self._prior_variance + np.finfo(float).tiny
        return np.maximum(self._prior_variance - explained, floor)

    def _prepare(self, kept: Array, n_signals: int, precision: float) -> Solve:
        root = self._factor(kept) if kept.any() else None
        expected = (self.operator_.matrix @ self.mean_)[kept]

        def solve(Y: Array, out: Array) -> int:
            weights = np.zeros((len(Y), len(kept)))
            if root is not None:
                weights[:, kept] = weigh(root, Y - expected)
            np.add(self._seen.expand(weights), self.mean_, out=out)
            return 0

        return solve

    def _prepare_std(self, kept: Array, n_signals: int, precision: float) -> Solve:
        variance: Any = self._held_out_variance
        if not kept.all():
            variance = variance + np.maximum(
                self._model_variance(kept) - self._variance, 0
            )

        def solve(Y: Array, out: Array) -> int:
            out[:] = np.sqrt(variance)
            return 0

        return solve

    def _estimate_with_std(self, Y: Table) -> tuple[Array, ...]:
        std = self._solve(Y.values, self._prepare_std, len(self.mean_))
        return *self._estimate(Y), std

    def predict(
        self, Y: MatrixLike, return_std: bool = False, *, as_frame: bool = False
    ) -> Any:
        """Recover a signal from each row of measurements.

        Parameters
        ----------
        Y : array, DataFrame or Dask array of shape (n_signals, n_measurements)
            NaN marks a lost packet. A row with nothing left gives ``mean_``.
        return_std : bool, default=False
            Also give each reading's uncertainty, which grows with lost packets. It is
            calibrated on held-out training signals so that ±1.645 std covers 90%.

        Returns
        -------
        X : ndarray of shape (n_signals, n_nodes)
        std : ndarray of shape (n_signals, n_nodes)
            Only if asked for.
        """
        check_is_fitted(self)
        if return_std and self._held_out_variance is None:
            raise ValueError(
                "Error bars are calibrated on held-out signals, which takes at least "
                "three training signals. Fit on more, or leave out return_std."
            )
        with single_threaded_blas(len(self.mean_) < 1000):
            if return_std:
                return self._predict(Y, self._estimate_with_std, as_frame, 2)
            return super().predict(Y, as_frame=as_frame)


def _measure_noise(Y: Array, clean: Array) -> float:
    """Return the root mean square by which measurements differ from Φx."""
    both = ~np.isnan(Y - clean)
    if not both.any():
        return 0.0
    noise = float(np.sqrt(np.mean((Y - clean)[both] ** 2)))
    spread = np.sqrt(np.mean((Y - fill_with_means(Y).mean(axis=0))[both] ** 2))
    if len(Y) >= 10 and noise > 1.2 * spread + 1e-5 * np.abs(Y[both]).max():
        warnings.warn(
            f"The training measurements differ from Φ applied to y by {noise:.3g}, "
            "more than they vary, so they will count for little. Check that each row "
            "of y is the signal behind that row of Y, in the same units, or set noise.",
            stacklevel=4,
        )
    return noise
