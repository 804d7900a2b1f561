"""The prior that is learned from signals."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from sklearn.base import clone

from graphcs._input.lazy import reduce_rows
from graphcs._runtime.aliases import Array
from graphcs._runtime.parallel import slices
from graphcs.graph._basis import named_basis
from graphcs.priors._base import BasePrior, Fold, SignalModel, Task, check_shrinkage
from graphcs.priors._covariance import Covariance, Gaussian
from graphcs.priors._imputation import Imputation, impute, widened
from graphcs.priors._moments import FoldMoments, Moments, most_rows
from graphcs.priors._training import TrainingSet, Usable, misfit_of_following

# The stationary part has the lowest graph frequencies, and the rest of its variance is
# a nugget. Above 1,500 nodes they take an iterative solver, so there are fewer.
_MODES, _FEW_MODES, _FEW_MODES_ABOVE = 512, 128, 1500

Learned = tuple[FoldMoments, list[Imputation]]  # no imputations without gaps


class EmpiricalModel(SignalModel):
    """Learns from the training set when a Gaussian is first asked for."""

    training: TrainingSet

    def __init__(self, task: Task, shrinkage: float | None) -> None:
        super().__init__(task, shrinkage)
        training = self.training
        self._extend, self._key = training.extend, training.cache_key()
        self.n_folds = len(training.spans) if len(training.spans) > 1 else 0
        self.unseen = ~np.isnan(training.stuck_at)
        self.unseen[self._extend.others] = True

    @property
    def _learned(self) -> Learned:
        if self._key not in self.cache:
            self.cache = {self._key: _learn(self.training)}
        return self.cache[self._key]

    @property
    def mean(self) -> Array:
        if self._key in self.cache:
            return self._extend(self._learned[0].mean)
        return self._extend(np.nanmean(self.training.sample, axis=0))

    @cached_property
    def sensor_variance(self) -> Array:
        if np.isnan(stuck_at := self.training.stuck_at).all():
            return np.zeros(len(stuck_at))
        wrong = np.mean((self._extend(self._few_signals()) - stuck_at) ** 2, axis=0)
        # This is so large that a stuck node is ignored, however the signals drift.
        return np.nan_to_num(100 * (wrong + self._misfit))

    def gaussian(self, without: int | None = None) -> Gaussian:
        live, extend = self._learned[0].gaussian(without), self._extend
        factor, nugget = live.stationary
        return Gaussian(
            extend(live.mean),
            [(weight, extend(root)) for weight, root in live.sample],
            extend.place(live.nugget, self._misfit),
            Covariance(extend(factor.T).T, extend.place(nugget, self._misfit)),
        )

    def fold(self, k: int) -> Fold:
        training, part = self.training, self.training.parts[k]
        signals, others = self._extend(self._sample(k)), self._extend.others
        if len(others):  # real nodes would not follow their neighbors exactly
            noise = np.random.default_rng(k).normal(size=(len(signals), len(others)))
            signals[:, others] += np.sqrt(self._misfit) * noise
        known = self._extend.place(~np.isnan(training.sample[part]), False)
        span, rows = training.spans[k], training.rows[part]
        return Fold(k, span, self.gaussian(without=k), rows, signals, known)

    def record(self) -> tuple[Array, Array]:
        known = ~np.isnan(self.training.sample)
        return self.training.rows, self._extend.place(known, False)

    def filled(self) -> tuple[Array, Array]:
        training, (folds, imputations) = self.training, self._learned
        signals = training.usable.take(training.signals, np.arange(len(self)))
        pairs = zip(imputations, training.spans, strict=False)
        parts = [fold.imputer.fill(signals[span]) for fold, span in pairs]
        known = ~np.isnan(signals)
        # Without imputers, the only gaps are rows that are wholly empty.
        signals = np.vstack(parts) if parts else np.where(known, signals, folds.mean)
        return self._extend(signals), self._extend.place(known, False)

    def _sample(self, k: int) -> Array:
        """Return the sample of a fold at the live nodes, with draws in its gaps.

        Expected values would be too easy to recover, and would give away the readings
        that they were computed from.
        """
        part = self.training.sample[self.training.parts[k]]
        if self.training.has_gaps:
            part = part.copy()
            part[np.isnan(part)] = self._learned[1][k].draws
        return part

    def _few_signals(self) -> Array:
        step, count = 1 + len(self.training.rows) // 200, len(self.training.parts)
        return np.vstack([self._sample(k)[::step].copy() for k in range(count)])

    @cached_property
    def _misfit(self) -> float:
        """The variance of a node without readings, about its neighbors' average."""
        if not len(self._extend.others):
            return 0.0
        misfit = misfit_of_following(self.training.graph, self._few_signals())
        return misfit or float(np.mean(self._learned[0].scale ** 2))


def _learn(training: TrainingSet) -> Learned:
    sample, parts, n = training.sample, training.parts, training.sample.shape[1]
    modes, variance, imputations = np.empty((n, 0)), None, list[Imputation]()
    if training.graph is not None:
        count = min(n, _MODES if n <= _FEW_MODES_ABOVE else _FEW_MODES)
        modes = named_basis(training.graph, n, "combinatorial", count, warn=False)
    if training.has_gaps:
        variance = np.nanvar(sample, axis=0)
        moments, imputations = impute(sample, parts, modes, variance)

    if ((low := np.fmin.reduce(sample)) == np.fmax.reduce(sample)).all():
        # With no variation to go by, expect changes as smooth as the signal itself.
        change = low[None] if low.any() else np.ones((1, n))
        moments = [Moments(1, low, change, 0 * low)] * len(parts)
    elif not training.is_whole:
        summarize = partial(_summarize, training.usable, training.spans, imputations)
        moments = list(reduce_rows(summarize, _merge, training.signals).values())
        for k, (_, residual, _) in enumerate(imputations):
            moments[k] = widened(moments[k], np.isnan(sample[parts[k]]), residual)
    elif not training.has_gaps:
        moments = [Moments.of(sample[part]) for part in parts]
    return FoldMoments(moments, modes, variance), imputations


def _summarize(
    usable: Usable,
    spans: list[slice],
    folds: list[Imputation],
    block: Array,
    start: int,
) -> dict[int, Moments]:
    """Return the moments of each fold's share of a block of signals, in order."""
    n, found = len(usable.nodes), dict[int, Moments]()
    for k, span in enumerate(spans):
        rows = np.arange(max(span.start, start), min(span.stop, start + len(block)))
        for part in slices(len(rows), max(2**20 // n, most_rows(n))):
            signals = usable.take(block[rows[0] - start :][part], rows[part])
            if folds:
                signals = folds[k].imputer.fill(signals[~np.isnan(signals).all(axis=1)])
            if len(signals):
                found = _merge(found, {k: Moments.of(signals)})
    return found


def _merge(one: dict[int, Moments], other: dict[int, Moments]) -> dict[int, Moments]:
    return one | other | {k: one[k].merge(other[k]) for k in one.keys() & other.keys()}


class EmpiricalPrior(BasePrior):
    """A mean and a covariance learned from training signals: the default prior.

    The covariance blends the sample covariance with a graph-stationary one, whose
    graph Fourier coefficients are uncorrelated, so some 20 signals are enough. Gaps
    (NaN) are imputed, and stuck sensors are screened out. Error bars are calibrated on
    held-out blocks of consecutive rows. Above 1,500 nodes the stationary part keeps the
    128 lowest frequencies.

    Parameters
    ----------
    shrinkage : float or "auto", default="auto"
        The share of the stationary covariance, from 0 to 1. With ``"auto"`` the
        estimator that holds the prior takes the share of least held-out error.

    Attributes
    ----------
    mean_ : ndarray of shape (n_nodes,)
    shrinkage_ : float or None
        None if it is ``"auto"`` and no estimator has had to choose it.

    References
    ----------
    N. Perraudin and P. Vandergheynst, "Stationary signal processing on graphs", IEEE
    Transactions on Signal Processing 65(13), 2017.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import LearnedNodeSampler
    >>> from graphcs.priors import EmpiricalPrior
    >>> X = np.outer(np.arange(9.0), [1, 2, 3])
    >>> sampler = LearnedNodeSampler(n_measurements=1, prior=EmpiricalPrior(0.1)).fit(X)
    >>> sampler.prior_.mean_
    array([ 4.,  8., 12.])
    """

    def __init__(self, shrinkage: float | str = "auto") -> None:
        self.shrinkage = shrinkage

    def _build_model(self, task: Task) -> EmpiricalModel:
        return EmpiricalModel(task, check_shrinkage(self.shrinkage))


def check_prior(prior: Any) -> BasePrior:
    """Return an unfitted copy of a ``prior`` parameter; None means the default."""
    if not (prior is None or isinstance(prior, BasePrior)):
        raise ValueError(
            "prior must be None or an object from graphcs.priors, such as "
            f"SeasonalPrior('1D') or FixedPrior(mean, kernel); got {prior!r}."
        )
    return EmpiricalPrior() if prior is None else clone(prior)
