"""The linear estimate of least error, from a model of how signals move in time."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from graphcs._bases import SequentialRecovery
from graphcs._input.params import check_flag
from graphcs._input.tables import Table
from graphcs._input.times import Clock
from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import dense
from graphcs._runtime.parallel import blas_threads_for, progress
from graphcs.priors._calibration import (
    Calibration,
    stack_calibrations,
    unstack_calibrations,
)
from graphcs.priors._conditioning import WienerFilter
from graphcs.priors._covariance import Covariance
from graphcs.priors._estimators import PriorRecovery
from graphcs.sensing._archive import File, stored
from graphcs.sensing._handoff import Handoff
from graphcs.sensing._operator import sums_of
from graphcs.temporal._filter import Dynamics, Filter
from graphcs.temporal._history import History
from graphcs.temporal._smoother import run_record
from graphcs.temporal._stream import KalmanModel, KalmanStream

# What a file calls the dynamics, the variance of stuck sensors, and the noise.
_SAVED = "mean", "loading", "transition", "rest_factor", "rest_white", "faults", "noise"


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
        check_flag("smooth", self.smooth)
        operator, sums = self.operator_, sums_of(self.operator_)
        self._clock, period = Clock.of_index(given.index), len(sums.turns)
        gaps = self._clock.steps(given.index, given.values.shape[0])[0]
        with (
            blas_threads_for(operator.shape[1]),
            progress("Learning the dynamics", 2, self.verbose) as advance,
        ):
            model, channel = self._learn_prior(given)
            if model.n_folds:
                m = operator.shape[0] // period
                history = History(model, operator.graph, gaps, m, period)
                smoothing = history.tune(channel)
            advance(1)
            if model.n_folds and history.helps(channel, smoothing):
                bars = [history.calibrate(channel, smoothing, s) for s in (False, True)]
                for calibration in bars:
                    calibration.variance[:] *= sums.optimism
                dynamics = history.whole.dynamics(smoothing).triangular()
                self._set_kalman(dynamics, channel.noise, model.sensor_variance, bars)
            else:
                self._set_wiener(WienerFilter.learn(model, channel, operator))
            advance(1)

    def _set_kalman(
        self, dynamics: Dynamics, noise: float, sensors: Array, bars: list[Calibration]
    ) -> None:
        """Take up a model with memory; `bars` are the filter's and the smoother's."""
        sums = sums_of(self.operator_)
        self._kalman = Filter(dynamics, sums.matrix, noise, len(sums.turns), sensors)
        self._wiener, self._bars, self.noise_ = None, bars, noise
        self.mean_, self.loading_, self.transition_, _ = dynamics

    def _set_wiener(self, wiener: WienerFilter) -> None:
        super()._set_wiener(wiener)
        dynamics = Dynamics.memoryless(wiener.mean, wiener.covariance)
        # This filter only gives a stream its empty state, so one row of Φ will do.
        self._kalman = Filter(dynamics, self.operator_.matrix[:1], wiener.noise)
        self.loading_, self.transition_ = dynamics.loading, dynamics.transition

    def _export(self) -> dict[str, Any]:
        state = super()._export() | self._clock.pack()
        if self._wiener:
            return state
        *arrays, rest = self._kalman.dynamics
        values = *arrays, *rest, self._kalman.sensor_variance, self.noise_
        state |= zip(_SAVED, values, strict=True)
        return state | stack_calibrations(self._bars)

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        if (clock := Clock.unpack(state)) is None:
            raise ValueError("Its clock is not valid.")
        self._clock, n, get = clock, self.operator_.shape[1], partial(stored, state)
        if "transition" not in state:
            return self._set_wiener(WienerFilter.restore(self.operator_, state))
        L = get("loading", n, None)
        A = get("transition", L.shape[1], L.shape[1])
        if A.size and np.linalg.norm(A, 2) >= 1:
            raise ValueError("Its transition is not stable.")
        is_old = "bar_scaling" in state
        bars = _old_bars(state, n) if is_old else unstack_calibrations(state, 2, n)
        rest = Covariance(get("rest_factor", n, None), get("rest_white", n))
        dynamics = Dynamics(get("mean", n), L, A, rest)
        return self._set_kalman(dynamics, float(get("noise")), get("faults", n), bars)

    def _decode(self, Y: Table, with_std: bool) -> tuple[Array, Array, Array]:
        smooth = check_flag("smooth", self.smooth)
        if self._wiener:
            return super()._decode(Y, with_std)
        kalman, bars = self._kalman, self._bars
        gaps = self._clock.steps(Y.index, Y.values.shape[0])[0]
        gate = bars[0] if bars else None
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
        model = KalmanModel(self._kalman, self._clock, self._bars[0], self._wiener)
        settings = self.operator_, self._season, self._columns, self._bounds
        return KalmanStream(model, *settings, resume)


def _old_bars(state: dict[str, Any], n: int) -> list[Calibration]:
    """Read the error bars of a file of version 1 or 2, which has no level curve."""
    count = 2 * bool(np.size(state["bar_scaling"]))
    scaling = stored(state, "bar_scaling", count, 4).tolist()
    factors, flat = stored(state, "bar_factors", count, n), np.ones(2)
    limit = float(stored(state, "surprise_limit"))
    return [
        Calibration(variance, typical, limit, flat, flat, freedom, slope, decay)
        for variance, (typical, decay, freedom, slope) in zip(
            factors, scaling, strict=True
        )
    ]
