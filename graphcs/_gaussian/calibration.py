"""Error bars that match held-out errors, and follow each row's own measurements."""

from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from graphcs._gaussian.covariance import weigh
from graphcs._runtime.aliases import Array

# Error bars are scaled so that this share of held-out readings lies in its interval.
_COVERAGE = 0.9
# The degrees of freedom ν: a row's own d² is weighed against this many typical sums.
_FREEDOM = 2
# Held-out rows are sorted by level into groups, which lowers the interval score by 5%.
# Each group has a pseudo-count of usual rows, worth 3% on 20 signals.
_N_LEVELS = 10
_PSEUDO_ROWS = 20
# A row is an outlier at this many times the typical d², and the greatest seen.
_TIMES_TYPICAL = 100
_TIMES_GREATEST = 8
# Or at this many times the lowest or highest level seen.
_TIMES_EXTREME = 7


def student_factor(length: Array, count: Any, freedom: float = _FREEDOM) -> Array:
    """Return (ν + d²) / (ν + m), by which a Student-t posterior scales a variance."""
    return (freedom + length) / (freedom + count)


class Innovation(NamedTuple):
    """How far each row's measurements are from what a Gaussian model expects."""

    length: Array  # the squared Mahalanobis length, d²
    size: Array | int  # the number of measurements behind it
    level: Array | None = None  # the z-score of the network's estimated mean, if known

    @classmethod
    def of(
        cls, deviations: Array, weights: Array, mean: Array, root: Array
    ) -> "Innovation":
        """Measure rows of `deviations`, whose covariance is ``root @ root.T``.

        `weights` are those times its inverse; `mean` is as from `Projection`.
        """
        spread = np.sqrt(weigh(root, mean[None])[0] @ mean) or 1.0
        length = np.einsum("ij,ij->i", weights, deviations)
        return cls(length, len(root), weights @ mean / spread)

    def shape(self) -> tuple[Array, Array | int]:
        """Return d² and its degrees of freedom, without the part that the level is."""
        if self.level is None:
            return self.length, self.size
        return np.maximum(self.length - self.level**2, 0), np.maximum(self.size - 1, 0)


class Calibration(NamedTuple):
    """The variance of a row's errors is `variance` times its `factor`.

    Calm and wild spells alternate, so a row that is far from the mean where it is
    measured is also far where it is not. The factor is that of a Student-t posterior,
    (ν + d²) / (ν + m). The level is set apart, and its effect learned: pollution is
    harder to recover when it is high, and sunlight easier.
    """

    variance: Array
    typical: float  # the median d² of a measurement
    limit: float  # the d² of a measurement above which a row is an outlier
    levels: Array  # rising; the first and last are the extremes seen
    gains: Array  # the factor at each of those
    freedom: float = _FREEDOM  # ν

    @classmethod
    def of_exact_model(cls, variance: Array) -> "Calibration":
        """Return the error bars of a Gaussian that is taken as true."""
        levels = np.array([-5, 5.0])
        return cls(variance, 1.0, _TIMES_TYPICAL, levels, np.ones(2), 1e300)

    def factor(self, innovation: Innovation) -> Array:
        length, count = innovation.shape()
        gain, level = np.ones(len(length)), innovation.level
        if level is not None:
            gain = np.interp(level, self.levels, self.gains)
            length = length + (level - np.clip(level, *self.levels[[0, -1]])) ** 2
        return gain * student_factor(length / self.typical, count, self.freedom)

    def outliers(self, innovation: Innovation) -> Array:
        """Mark the rows that are far beyond any storm seen in training."""
        beyond = innovation.length > self.limit * (innovation.size + 1)
        if innovation.level is not None:
            # Skewed readings have storms on one side only.
            low, high = np.abs(self.levels[[0, -1]]).clip(1) * _TIMES_EXTREME
            beyond |= (innovation.level < -low) | (innovation.level > high)
        return beyond


def calibrate(
    squares: Array, judged: Array, innovation: Innovation, model: Array
) -> Calibration:
    """Fit error bars to the squared errors on held-out rows, which it overwrites.

    Only the `judged` entries count. `model` is the variance that the model predicts
    at each node, or 0 where a node is measured exactly.
    """
    length, count = innovation.shape()
    each = length / np.maximum(count, 1)
    # A model that is all but exact leaves no typical d² to scale by.
    typical = max(np.median(each[each > 0]), 1e-3) if each.any() else 1.0
    greatest = np.max(innovation.length / (innovation.size + 1))
    limit = max(_TIMES_TYPICAL * max(typical, 1), _TIMES_GREATEST * greatest)
    level = np.zeros(len(each)) if innovation.level is None else innovation.level
    levels = np.linspace(level.min(), level.max(), _N_LEVELS + 2)
    found = Calibration(model, typical, float(limit), levels, np.ones(len(levels)))

    squares *= judged
    squares /= found.factor(innovation)[:, None]
    counts = np.count_nonzero(judged, axis=0)
    judged = judged & (model > 0)
    # A million errors settle the few factors that all nodes share.
    some = np.flatnonzero(judged.any(axis=0))[:: 1 + squares.size // 2**20]
    judged = judged[:, some]
    if innovation.level is not None and judged.any(axis=1).sum() >= _N_LEVELS:
        ratios = squares[:, some] / _node_variances(squares, counts, model)[some]
        levels, gains = _level_curve(ratios, judged, level)
        found = found._replace(levels=levels, gains=gains)
        squares /= np.interp(level, found.levels, found.gains)[:, None]
    variance = _node_variances(squares, counts, model)
    if judged.any():
        # Each error is judged by the variance that the others would have given, which
        # is worth a point of coverage on 25 signals.
        errors, std = np.sqrt(squares[:, some]), np.sqrt(variance[some])
        others = (counts[some] + 5) * std - np.sqrt(np.pi / 2) * errors
        ratios = (counts[some] + 4) * errors / np.maximum(others, 1e-8 * std)
        variance *= (_upper(ratios[judged]) / ndtri((1 + _COVERAGE) / 2)) ** 2
    return found._replace(variance=variance)


def _upper(ratios: Array) -> float:
    """Return the value that the intervals must reach, reordering `ratios`."""
    place = int(_COVERAGE * len(ratios))
    ratios.partition(place)
    return float(ratios[place])


def _node_variances(squares: Array, counts: Array, model: Array) -> Array:
    """Average each node's errors with a pseudo-count of five at the predicted size.

    Heavy tails rule a mean of squares; absolute errors lower the interval score by 2%.
    """
    sums = np.sqrt(np.pi / 2) * np.sqrt(squares).sum(axis=0) + 5 * np.sqrt(model)
    return np.maximum(sums / (counts + 5), 1e-100) ** 2


def _level_curve(ratios: Array, judged: Array, level: Array) -> tuple[Array, Array]:
    """Find by how much rows of each level need wider intervals than all rows do."""
    rows = np.flatnonzero(judged.any(axis=1))
    groups = np.array_split(rows[np.argsort(level[rows])], _N_LEVELS)
    needs = np.array([_upper(ratios[group][judged[group]]) for group in groups])
    sizes = np.array([len(group) for group in groups])
    gains = (needs + 1e-6) / (np.median(needs) + 1e-6)
    gains **= sizes / (sizes + _PSEUDO_ROWS)
    levels = [level.min(), *(np.median(level[group]) for group in groups), level.max()]
    return np.array(levels), np.pad(gains, 1, "edge")


_SAVED = [f"error_{name}" for name in Calibration._fields]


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
    state = {"error_freedom": np.full(count, _FREEDOM)} | state  # as in version 1
    parts = [state[name] for name in _SAVED]
    curve = count, *np.shape(state["error_gains"])[1:2]
    shapes = [(count, n), (count,), (count,), curve, curve, (count,)]
    if list(map(np.shape, parts)) != shapes or not np.isfinite(np.c_[*parts]).all():
        raise ValueError("the error bars do not fit the operator")
    return [Calibration(*row) for row in zip(*parts, strict=True)]
