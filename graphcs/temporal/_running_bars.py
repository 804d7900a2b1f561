"""Error bars for a filter, whose Student-t factor also hears of earlier rows."""

from typing import NamedTuple

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs.priors._calibration import Calibration
from graphcs.priors._covariance import Innovation
from graphcs.temporal._filter import Pass

# The weight of a row falls by this at each step. At 0 the interval score is 3% worse,
# and choosing it for each network earns nothing.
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
