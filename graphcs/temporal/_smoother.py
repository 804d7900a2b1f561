"""Filtering or smoothing a record of any length, in blocks."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.parallel import Advance, slices
from graphcs.priors._calibration import Calibration
from graphcs.priors._covariance import Innovation
from graphcs.temporal._filter import Filter, Gain, Pass, Step

# In the error bars, each earlier row counts this much less than the next. That gains 3%
# in interval score over the last row alone; tuning it for each network gains nothing.
DECAY = 0.7


class Totals(NamedTuple):
    """Exponentially weighted totals of d² and m, as they were `age` steps ago."""

    length: float = 0.0
    size: float = 0.0
    age: float = 0


class Innovations(NamedTuple):
    """The innovation statistics of consecutive rows."""

    lengths: Array  # d²
    sizes: Array  # the number of sums, m
    gaps: Array
    outliers: Array  # a mask; these widen only their own error bars

    @classmethod
    def of(cls, done: Pass, gaps: Array) -> "Innovations":
        found = [(u.dot(u), len(u)) for *_, u in done.shown()]
        outliers = np.array([row in done.outliers for row in range(len(gaps))])
        return cls(*np.array(found, float).T, gaps, outliers)  # type: ignore[call-arg]

    def after(self, totals: Totals, calibration: Calibration) -> tuple[Array, Totals]:
        """Return each row's factor from itself and the rows before, and new totals."""
        (total, weight, age), found = totals, []
        for length, size, gap, is_outlier in np.column_stack(self).tolist():
            fade = calibration.decay ** (age := age + gap)
            now = fade * total + length, fade * weight + size
            found.append((*now, 1) if size else (total, weight, fade))
            if size and not is_outlier:
                (total, weight), age = now, 0
        length, size, fade = np.array(found).T
        factors = calibration.factor(Innovation(length, size))
        # In a silence a low factor returns to the usual one, and a high one stays.
        usual = np.maximum(factors, max(1, 1 / calibration.variance.mean()))
        return usual + fade * (factors - usual), Totals(total, weight, age)

    def factors(self, calibration: Calibration, smooth: bool) -> Array:
        """Return the factors of a whole record; a smoother looks both ways."""
        factors = self.after(Totals(), calibration)[0]
        if not smooth:
            return factors
        back = (column[::-1] for column in self._replace(gaps=np.roll(self.gaps, -1)))
        return (factors + Innovations(*back).after(Totals(), calibration)[0][::-1]) / 2


# The most numbers that the gains and outputs of one block hold.
_BUFFER = 2**22


def run_record(
    kalman: Filter,
    Y: Array,
    gaps: Array,
    smooth: bool = False,
    with_variance: bool = False,
    gate: Calibration | None = None,
    advance: Advance = lambda _: None,
) -> tuple[Array, Array, Innovations]:
    """Return the estimates, the model's variances if asked for, and the innovations.

    A smoother runs the filter twice, and keeps only its state at the start of each
    block, so memory grows as the square root of the rows. Outliers are not smoothed.
    """
    (n, k), m = kalman.dynamics.loading.shape, len(kalman.expected)
    size = min(_BUFFER // ((k + m // kalman.period) ** 2 + 4 * n + 2 * m), 4096)
    blocks = slices(len(Y), max(size, math.isqrt(len(Y)) if smooth else 1))
    memo, starts, backward = kalman.memo(), [kalman.start()], _Backward(kalman)
    for rows in blocks[:-1] if smooth else ():
        starts.append(kalman.run(Y[rows], gaps[rows], memo, starts[-1], gate).state)
    X = np.empty((len(Y), n), Y.dtype)
    variance = np.empty((len(Y), n * with_variance), Y.dtype)
    found = Innovations(
        np.empty(len(Y)), np.empty(len(Y)), gaps, np.empty(len(Y), bool)
    )
    for rows in reversed(blocks) if smooth else blocks:
        done = kalman.run(Y[rows], gaps[rows], memo, starts.pop(), gate)
        for whole, part in zip(found, Innovations.of(done, gaps[rows]), strict=True):
            whole[rows] = part
        for row in reversed(range(len(done.steps))):
            step, gap, at = done.steps[row], gaps[rows.start + row], rows.start + row
            if smooth:
                done.steps[row] = backward.correct(step, gap)
            if smooth and with_variance:
                variance[at] = backward.variance(step.gain, gap)
            if with_variance and (row in done.outliers or not smooth):
                variance[at] = kalman.variance(done.outliers.get(row, step).gain)
        X[rows] = kalman.signals(done.shown())
        starts += [] if smooth else [done.state]
        advance(len(done.steps))
    return X, variance, found


@dataclass(eq=False)
class _Smoothed:
    variance: Array  # of a row, at the nodes
    information: Array  # that it and later rows hold about the state before it


class _Backward:
    """The backward recursions of Bryson and Frazier, which invert no covariance."""

    def __init__(self, kalman: Filter) -> None:
        self._kalman, self._memo, k = kalman, kalman.memo(), kalman.dynamics.rank
        self._adjoint, self._last = np.zeros(k), _Smoothed(np.ones(0), np.zeros((k, k)))

    def correct(self, step: Step, gap: int) -> Step:
        """Go back over one row, and return its step in the light of later rows."""
        (mean, gain, u), adjoint = step, self._adjoint
        u, A = u - gain.cross.dot(adjoint), self._kalman.transition(gap, self._memo)
        self._adjoint = (adjoint + u.dot(gain.design)).dot(A)
        return Step(mean + adjoint - gain.explained.dot(adjoint), gain, u)

    def variance(self, gain: Gain, gap: int) -> Array:
        """Go back over one row, and return the variance that is left in it."""
        key, N = (self._last, gain, gap), self._last.information
        if (found := self._memo.get(key)) is None:
            found = self._memo.like(key[1:], N, lambda: self._compute(gain, gap, N))
            self._memo.put(key, found)
        self._last = found
        return found.variance

    def _compute(self, gain: Gain, gap: int, N: Array) -> _Smoothed:
        kalman, L = self._kalman, self._kalman.dynamics.loading
        # The covariance of the errors at the nodes with those of the state.
        cross = L - L @ gain.explained - kalman.static_cross(gain).T @ gain.cross
        left = kalman.variance(gain) - np.einsum("ij,ij->i", cross @ N, cross)
        A = kalman.transition(gap, self._memo)
        seen = gain.design @ A
        passed = A - gain.cross.T @ seen
        N = seen.T @ seen + passed.T @ N @ passed
        return _Smoothed(np.maximum(left, 1e-12 * kalman.prior_variance), (N + N.T) / 2)
