"""Error bars that match held-out errors, and rows too unlikely to be believed.

d² is the squared Mahalanobis length of a row's m sums. Choices here were judged by the
interval score, which is a bar's width plus a penalty for misses.
"""

from collections.abc import Callable
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from graphcs._runtime.aliases import Array
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning
from graphcs.priors._covariance import Innovation

# Error bars are scaled so that this share of held-out readings lies in its interval.
_COVERAGE = 0.9
# The values of ν and of the slope to try. Tuning either one gains 2% in that score.
_FREEDOMS = (2.0, 0.5, 10.0, 50.0, 250.0)
_SLOPES = (0.0, 0.2, 0.4, 0.6, -0.2)
# Above this strength the variance always keeps pace. Otherwise a few wild rows in
# training would leave signals four times as large covered only half the time.
_MOST_STRENGTH = 4.0
# Held-out rows are put in this many groups by their level, which gains 4%.
_N_LEVELS = 10
# What is learned for a group or a node is shrunk as if by this many typical rows.
_PSEUDO_ROWS = 20
# A row is improbable if d² / m is above 100, and 8 times the greatest in training.
# Without the second condition, showers of rain would be improbable.
_LEAST_LIMIT, _TIMES_GREATEST = 100, 8
# So is a row whose level is this many times the lowest or highest in training.
_TIMES_EXTREME = 7
_HUGE = 1e300  # for infinity, since files hold only finite numbers


def student_factor(length: Array, count: Any, freedom: float = 2.0) -> Array:
    """Return (ν + d²) / (ν + m), by which a Student-t posterior scales a variance."""
    return (freedom + length) / (freedom + count)


def z_scores(deviations: Array, variance: Array) -> Array:
    """Standardize the estimates' deviations from their mean, and clip them at ±2."""
    scores = deviations / np.sqrt(variance + 1e-300)
    return scores.clip(-2, 2, out=scores)


class Calibration(NamedTuple):
    """The variance of an error is its node's `variance`, times three factors.

    Calm and wild spells alternate, so a row that is far from the mean where it is
    measured is also far where it is not: that is the Student-t `factor`. A gain for
    the row's level is learned, since pollution is harder to recover when it is high,
    and sunlight easier. Counts also err more at the nodes where they are high, so the
    log of the std rises by `slope` for each unit of the estimate's z-score.
    """

    variance: Array
    typical: float  # the median d² for each sum, which is the unit of d² in the factor
    limit: float  # the d² for each sum above which a row is improbable
    levels: Array  # rising; the first and last are the extremes seen
    gains: Array  # the factor at each of those
    freedom: float = _FREEDOMS[0]  # ν
    slope: float = 0.0
    decay: float = 0.0  # of the weight of a filter's earlier rows, at each step
    strongest: float = _HUGE  # the strength above which the variance keeps pace

    @classmethod
    def of_exact_model(cls, variance: Array) -> "Calibration":
        """Return the error bars of a Gaussian that is taken as true."""
        return cls(variance, 1, _LEAST_LIMIT, np.array([-5, 5.0]), np.ones(2), _HUGE)

    def factor(self, innovation: Innovation) -> Array:
        """Return the Student-t factor of each row, or more if the row is unusual.

        A row's strength is its d² for each sum, in units of the typical one. Under a
        large ν the factor hardly follows the strength. That suits rows like those of
        training but not a storm, so any strength above `strongest` counts in full.
        """
        (length, size), level = innovation.shape(), innovation.level
        if level is not None:  # the gains know nothing of levels beyond those seen
            length = length + (level - level.clip(*self.levels[[0, -1]])) ** 2
        length = length / self.typical
        learned = student_factor(length, size, self.freedom)
        excess = length / np.maximum(size, 1) - self.strongest
        return np.where(excess > 0, np.maximum(learned, 1 + excess), learned)

    def scale(self, factors: Array, level: Array | None, scores: Array) -> Array:
        """Return what multiplies the std of each reading, given its row's `factors`."""
        if level is not None:
            factors = factors * np.interp(level, self.levels, self.gains)
        scale = np.sqrt(factors)[:, None]
        return scale * np.exp(self.slope * scores) if self.slope else scale

    def outliers(self, innovation: Innovation) -> Array:
        """Mark the rows that are far beyond any storm seen in training."""
        beyond = innovation.length > self.limit * (innovation.size + 1)
        if innovation.level is not None:
            # Skewed readings have storms on one side only.
            low, high = np.abs(self.levels[[0, -1]]).clip(1) * _TIMES_EXTREME
            beyond |= (innovation.level < -low) | (innovation.level > high)
        return beyond


def calibrate(
    errors: Array,
    judged: Array,
    model: Array,
    scores: Array,
    innovation: Innovation,
    factors: Callable[[Calibration], Array] | None = None,
    decay: float = 0.0,
) -> Calibration:
    """Fit error bars to the absolute errors on held-out rows, which it overwrites.

    Only the `judged` entries count. `model` is the variance that the model predicts at
    each node, or 0 where one is measured exactly, and `scores` are from `z_scores`. A
    filter passes its own `factors`, which weigh earlier rows too, and the level of its
    rows is the mean of their scores.
    """
    factors = factors or (lambda calibration: calibration.factor(innovation))
    level = scores.mean(axis=1) if innovation.level is None else innovation.level
    length, size = innovation.shape()
    each = length / np.maximum(size, 1)
    # A model that is all but exact leaves no typical d² to scale by.
    typical = max(np.median(each[each > 0]), 1e-3) if each.any() else 1.0
    greatest = np.max(innovation.length / (innovation.size + 1))
    limit = float(max(_LEAST_LIMIT, _TIMES_GREATEST * greatest))
    levels = np.linspace(level.min(), level.max(), _N_LEVELS + 2)
    found = Calibration(
        model, typical, limit, levels, np.ones_like(levels), decay=decay
    )

    errors *= judged
    counts = np.count_nonzero(judged, axis=0)
    # A million errors settle the few numbers that all nodes share.
    some = np.flatnonzero(counts * model)[:: 1 + errors.size // 2**20]
    ratios, judged = errors[:, some] / np.sqrt(model[some]), judged[:, some]
    if ratios.any():
        found = _most_likely(found, ratios, judged, scores[:, some], factors)
        # As ν goes to 0, a row's factor becomes its strength.
        strongest = factors(found._replace(freedom=1e-9)).max()
        found = found._replace(strongest=min(strongest, _MOST_STRENGTH))
        ratios /= found.scale(factors(found), None, scores[:, some])
        ratios /= _node_stds(ratios, counts[some], 1.0)  # gains 6% on rain
        found = _with_level_curve(found, ratios, judged, level)
    errors /= found.scale(factors(found), level, scores)
    std = _node_stds(errors, counts, model)
    if len(some):
        # Each error is judged by the std that the others would have given, which
        # raises the coverage by a point when there are only 25 signals.
        ratios, total = errors[:, some] / std[some], counts[some] + _PSEUDO_ROWS
        ratios *= (total - 1) / np.maximum(total - np.sqrt(np.pi / 2) * ratios, 1e-8)
        std *= _upper(ratios[judged])
    return found._replace(variance=np.maximum(std, 1e-100) ** 2)


def _most_likely(
    start: Calibration,
    ratios: Array,
    judged: Array,
    scores: Array,
    factors: Callable[[Calibration], Array],
) -> Calibration:
    """Choose ν and the slope by a Laplace likelihood, as field data has heavy tails."""
    counts, costs = judged.sum(axis=1), {}
    totals = {s: (ratios * np.exp(-s * scores)).sum(axis=1) for s in _SLOPES}
    mean_score = scores[judged].mean()
    for freedom in _FREEDOMS:
        spread = np.sqrt(factors(start._replace(freedom=freedom)))
        width = np.average(np.log(spread), weights=counts)
        for slope, total in totals.items():
            fit = np.log(total @ (1 / spread))
            costs[freedom, slope] = fit + width + slope * mean_score
    freedom, slope = min(costs, key=costs.__getitem__)
    return start._replace(freedom=freedom, slope=slope)


def _upper(ratios: Array) -> float:
    """Return the std whose interval covers 90% of `ratios`, which it reorders."""
    place = int(_COVERAGE * len(ratios))
    ratios.partition(place)
    return float(ratios[place] / ndtri((1 + _COVERAGE) / 2))


def _node_stds(errors: Array, counts: Array, model: Array | float) -> Array:
    """Average each node's errors with a pseudo-count at the predicted size.

    A few large errors would dominate a mean of squares; absolute errors gain 2%.
    """
    sums = np.sqrt(np.pi / 2) * errors.sum(axis=0) + _PSEUDO_ROWS * np.sqrt(model)
    return sums / (counts + _PSEUDO_ROWS)


def _with_level_curve(
    found: Calibration, ratios: Array, judged: Array, level: Array
) -> Calibration:
    """Find by how much rows of each level need wider intervals than all rows do."""
    rows = np.flatnonzero(judged.any(axis=1))
    if len(rows) < _N_LEVELS:
        return found
    groups = np.array_split(rows[np.argsort(level[rows])], _N_LEVELS)
    needs = np.array([_upper(ratios[group][judged[group]]) ** 2 for group in groups])
    sizes = np.array([len(group) for group in groups])
    gains = (needs + 1e-6) / (np.median(needs) + 1e-6)
    gains **= sizes / (sizes + _PSEUDO_ROWS)
    levels = [level.min(), *(np.median(level[group]) for group in groups), level.max()]
    return found._replace(levels=np.array(levels), gains=np.pad(gains, 1, "edge"))


_SAVED = [f"error_{name}" for name in Calibration._fields]
# What files of earlier versions mean by the entries that they lack.
_EARLIER = {"freedom": 2, "slope": 0, "decay": 0, "strongest": _HUGE}


def stack_calibrations(calibrations: list[Calibration]) -> dict[str, Array | None]:
    """Name the arrays that a file holds: a row for each calibration, or None."""
    columns = [np.array(column) for column in zip(*calibrations, strict=True)]
    return dict(zip_longest(_SAVED, columns))


def unstack_calibrations(
    state: dict[str, Any], count: int, n: int
) -> list[Calibration]:
    """Read back `count` calibrations of n nodes, or none."""
    if state["error_variance"] is None:
        return []
    state = {f"error_{k}": np.full(count, v) for k, v in _EARLIER.items()} | state
    parts = [state[name] for name in _SAVED]
    curve = count, *np.shape(state["error_gains"])[1:2]
    shapes = [(count, n), (count,), (count,), curve, curve] + [(count,)] * 4
    if list(map(np.shape, parts)) != shapes or not np.isfinite(np.c_[*parts]).all():
        raise ValueError("the error bars do not fit the operator")
    return [Calibration(*row) for row in zip(*parts, strict=True)]


# A row is an outlier only if a sum is this many of its standard deviations from its
# mean. A sudden small change is improbable too, but does no harm.
FAR = 5
# A far value that is exactly one of these marks a missing reading, whatever its d².
_CODES = np.array([-99, -99.9, -999, -999.9, -9999, -32768, 999, 9999, 65535], "f4")


def screen(Y: Array, mean: Array, std: Array) -> tuple[Array, Array]:
    """Mark the rows that hold a far sum, and those in which such a sum is a code."""
    far = np.abs(Y - mean) > FAR * std
    is_far = far.any(axis=1)
    if not is_far.any():
        return is_far, is_far
    far[far] = np.isin(Y[far].clip(-1e9, 1e9).astype("f4"), _CODES)
    return is_far, far.any(axis=1)


def warn_of_outliers(outliers: Array) -> None:
    """Warn of the marked rows; the warning lists them all as its ``rows``."""
    rows = np.flatnonzero(outliers)
    if len(rows):
        warn(
            f"{len(rows)} of {len(outliers)} rows of measurements, first row "
            f"{rows[0]}, are far beyond anything in the training signals, so their "
            "estimates mean little. Look for a code such as -999 (use NaN), a faulty "
            "sensor or other units. If the signals have changed, fit again.",
            DataWarning,
            rows=rows,
        )
