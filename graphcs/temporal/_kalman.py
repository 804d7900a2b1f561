"""The linear estimate of least error, from a model of how signals move in time."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from graphcs._bases import SequentialRecovery
from graphcs._input.params import check_flag
from graphcs._input.tables import Table
from graphcs._input.times import Clock
from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import dense
from graphcs._runtime.parallel import blas_threads_for, progress
from graphcs.priors._conditioning import WienerFilter
from graphcs.priors._estimators import PriorRecovery
from graphcs.priors._season import Season
from graphcs.sensing._archive import File
from graphcs.sensing._handoff import Handoff
from graphcs.sensing._operator import sums_of
from graphcs.temporal._filter import Filter
from graphcs.temporal._history import History
from graphcs.temporal._model import KalmanModel
from graphcs.temporal._smoother import run_record
from graphcs.temporal._stream import KalmanStream


class KalmanRecovery(SequentialRecovery, PriorRecovery):
    """Recover signals in the order of time, each with the help of those before it.

    The signal is x = μ + Lz, and its state moves by zₜ = A zₜ₋₁ + w. The model is
    learned from the training signals, which may have gaps (NaN). Where held-out blocks
    of them show that the past does not help, and under a `FixedPrior`, which says
    nothing of time, this is `WienerRecovery`. Any sampler will do, but most of the gain
    comes from a `ScheduledSampler`.

    Rows are consecutive instants, or are placed by their time index. Each call of
    `predict` starts afresh, knowing only the mean, and computes a Dask array first. The
    state holds every node up to 300, and above that the 300 leading directions; the
    others are estimated without memory. The limit is 10,000 sums, over all slots.

    Parameters
    ----------
    smooth : bool, default=False
        Use later rows as well as earlier ones, as suits an archive. It can be changed
        after `fit`.
    prior, noise, bounds
        As in `WienerRecovery`.
    operator, verbose
        As in `OMPRecovery`.

    Attributes
    ----------
    operator_ : SensingOperator
    prior_, mean_, noise_
        As in `WienerRecovery`.
    loading_ : ndarray of shape (n_nodes, n_states)
        L, scaled so that z has covariance I. Then w has covariance I − AAᵀ.
    transition_ : ndarray of shape (n_states, n_states)
        A, for one step. It is empty if the past does not help.

    References
    ----------
    S. Särkkä, *Bayesian Filtering and Smoothing*, Cambridge University Press, 2013.

    G. J. Bierman, "Fixed interval smoothing with discrete measurements", International
    Journal of Control 18(1), 1973.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import KalmanRecovery
    >>> angle = np.arange(300)[:, None] / 4
    >>> X = np.cos(angle - [0, 1, 2])  # a wave passes three nodes, and one is read
    >>> recovery = KalmanRecovery(operator=[[1, 0, 0]]).fit(X[:200, :1], X[:200])
    >>> recovery.score(X[200:, :1], X[200:]) > 0.98
    True
    """

    def __init__(
        self,
        *,
        smooth: bool = False,
        prior: Any = None,
        noise: float | str = "auto",
        bounds: tuple[float | None, float | None] | None = None,
        operator: Any = None,
        verbose: bool = False,
    ) -> None:
        self.smooth = smooth
        self.prior = prior
        self.noise = noise
        self.bounds = bounds
        self.operator = operator
        self.verbose = verbose

    def _fit(self, given: Handoff) -> None:
        operator, matrix = self.operator_, self.operator_.matrix
        check_flag("smooth", self.smooth)
        clock, period = Clock.of_index(given.index), len(sums_of(operator).turns)
        gaps = clock.steps(given.index, given.values.shape[0])[0]
        m = matrix.shape[0] // period
        with (
            blas_threads_for(operator.shape[1]),
            progress("Learning the dynamics", 2, self.verbose) as advance,
        ):
            (model, channel), has_memory = self._learn_prior(given), False
            if model.n_folds:
                history = History(model, operator.graph, gaps, m, period)
                smoothing = history.tune(channel)
                has_memory = history.helps(channel, smoothing)
            advance(1)
            if not has_memory:
                wiener = WienerFilter.learn(model, channel, operator)
                self._set_model(KalmanModel.memoryless(wiener, matrix, clock))
            else:
                bars = [history.calibrate(channel, smoothing, s) for s in (False, True)]
                for calibration in bars:
                    calibration.variance[:] *= sums_of(operator).optimism
                dynamics = history.whole.dynamics(smoothing).triangular()
                noise, sensors = channel.noise, model.sensor_variance
                kalman = Filter(dynamics, matrix, noise, period, sensors)
                self._set_model(KalmanModel(kalman, clock, bars))
            advance(1)

    def _set_model(self, model: KalmanModel) -> None:
        self._model, self.noise_ = model, model.kalman.noise
        self.mean_, self.loading_, self.transition_, _ = model.kalman.dynamics

    def _has_error_bars(self) -> bool:
        return self._model.gate is not None

    def _export(self) -> dict[str, Any]:
        return self._model.export() | (self._season.pack() if self._season else {})

    def _restore(self, state: dict[str, Any]) -> None:
        self._set_model(KalmanModel.restore(self.operator_, state))
        self._season = Season.unpack(state, len(self.mean_))

    def _decode(self, Y: Table, with_std: bool) -> tuple[Array, Array, Array]:
        kalman, clock, bars, wiener = self._model
        smooth = check_flag("smooth", self.smooth)
        if wiener:
            return self._decode_rows(wiener, Y, with_std)
        gaps, gate = clock.steps(Y.index, Y.values.shape[0])[0], self._model.gate
        with progress("Recovering", len(gaps), self.verbose) as advance:
            X, std, rows = run_record(
                kalman, dense(Y.values), gaps, smooth, with_std, gate, advance
            )
        if with_std:
            std = kalman.std(X, std, rows.factors(bars[smooth], smooth), bars[smooth])
        return X, std, rows.outliers

    def stream(self, resume: File | None = None) -> KalmanStream:
        """Start a filter that takes one row at a time, and keeps its state.

        Parameters
        ----------
        resume : path, optional
            A file that `KalmanStream.save` wrote, from this same fitted model.

        Returns
        -------
        stream : KalmanStream
            Its ``update(y, time=None)`` gives the numbers that `predict` gives.
        """
        check_is_fitted(self)
        self._check_error_bars()
        if check_flag("smooth", self.smooth):
            raise ValueError(
                "A stream cannot smooth, since later rows have not come yet. Call "
                "set_params(smooth=False) first; no new fit is needed."
            )
        settings = self.operator_, self._season, self._columns, self._bounds
        return KalmanStream(self._model, *settings, resume)
