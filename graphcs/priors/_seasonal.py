"""The prior whose mean repeats with the time of day, or of the week."""

import datetime as dt
import re
from typing import Any

import numpy as np

from graphcs._input.dates import NUMERIC
from graphcs._input.params import is_integer
from graphcs._input.times import Clock
from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import freeze
from graphcs.priors._base import BasePrior, check_prior
from graphcs.priors._harmonics import learn_season
from graphcs.priors._model import SignalModel, Task
from graphcs.priors._season import Season, count_phases, elapsed

# Learning them takes some 200 bytes each.
_MAX_MEANS = 10_000_000
# With fewer, most phases are seen only once, and chance passes for a cycle.
_LEAST_CYCLES = 1.5
_DAY = 86400.0
_SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": _DAY, "w": 7 * _DAY}


class SeasonalPrior(BasePrior):
    """A mean for each phase of a period, and another prior for what is left.

    Each harmonic of the phase means is shrunk by as much as it fails to repeat in
    held-out cycles. So a short history gives a smooth profile, and signals without a
    cycle give none. A period of several days starts from the daily profile, and adds
    what sets each day apart.

    A row's phase follows from its time. Dates with a time zone go by the local clock
    of the training rows; for a cycle that follows the sun, convert them to UTC. Rows
    without times are taken to come straight after the training rows, in every call.

    Parameters
    ----------
    period : str, timedelta or int
        A duration such as ``"1D"``, ``"7D"`` or ``"12h"``, for rows indexed by time,
        or a number of rows. The training rows should span at least two periods.
    prior : prior, optional
        The model of the signals less their season. By default `EmpiricalPrior`.

    Attributes
    ----------
    mean_ : ndarray of shape (n_nodes,)
    phase_means_ : ndarray of shape (n_phases, n_nodes)
        The mean at each step of a period, from the phase of the first training row.
    shrinkage_ : float or None
        That of the inner prior.

    References
    ----------
    R. Beran and L. Dümbgen, "Modulation of estimators and confidence sets", Annals of
    Statistics 26(5), 1998.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs.priors import SeasonalPrior
    >>> week = np.array([[5, 5, 5, 5, 5, 1, 0], [1, 1, 1, 1, 1, 4, 4]]).T
    >>> X = np.tile(week, (50, 1)) + np.random.RandomState(0).normal(0, 0.5, (350, 2))
    >>> SeasonalPrior(7).fit(X).phase_means_[4:6].round()
    array([[5., 1.],
           [1., 4.]])
    """

    def __init__(self, period: Any, prior: Any = None) -> None:
        self.period = period
        self.prior = prior

    def _build_model(self, task: Task) -> SignalModel:
        if isinstance(self.prior, SeasonalPrior):
            raise ValueError(
                "A SeasonalPrior cannot hold another. Give the longer period alone: "
                "'7D' includes the daily cycle."
            )
        training: Any = task.training
        clock = Clock.of_index(task.times)
        wall = clock.wall(clock.read(task.times, warns=False))
        origin = None if wall is None else float(wall.min())
        time = None if task.times is None else elapsed(clock, origin, task.times)
        is_timed = time is not None
        time = np.arange(len(training.signals)) if time is None else time
        period = _read_period(self.period, clock, time)
        size = round(period / clock.step)

        table = np.zeros((1, training.sample.shape[1]))
        for length in _cycles(size, period / _DAY if wall is not None else 1):
            if np.ptp(time) * size >= _LEAST_CYCLES * period * length:
                _check_size(length, table.shape[1])
                steps = count_phases(time, period, size)
                more, training = learn_season(training, steps, length)
                table = more + np.tile(table, (length // len(table), 1))

        model = check_prior(self.prior)._build_model(task._replace(training=training))
        period *= len(table) / size
        following = int(count_phases(time, period, len(table)).max() + 1) % len(table)
        table = freeze(training.extend(table))
        timing = clock if is_timed else None, period, origin, following
        model.season = Season(table, *timing)
        if len(table) < size:
            model.warnings.append(
                f"The training rows span fewer than {_LEAST_CYCLES} periods of "
                f"{self.period!r}, so that cycle cannot be told from chance, and is "
                "left out. Fit on at least two periods."
            )
        return model


def _cycles(size: int, days: float) -> list[int]:
    """Return the phases of a day, if the period is several, and then of the period."""
    has_days = 1 < days < size and days == int(days) and size % days == 0
    return [size // int(days), size] if has_days else [size]


def _check_size(n_phases: int, n: int) -> None:
    if n_phases * n > _MAX_MEANS:
        raise ValueError(
            f"A period of {n_phases:,} rows on {n:,} nodes is above the limit of "
            f"{_MAX_MEANS:,} means. Use a shorter period, or resample the rows."
        )


def _read_period(period: Any, clock: Clock, time: Array) -> float:
    """Return the period in the unit of the rows' `time`."""
    if is_integer(period):
        length = float(period * clock.step)
        # Rows may leave out a part of each cycle, such as the night, or be months.
        spans = time[period:] - time[:-period] if period > 0 else time[:0]
        if spans.size:
            usual = spans[abs(spans - np.median(spans)) < clock.step / 2]
            if len(usual) > 0.9 * len(spans) and usual.mean() > length + clock.step / 2:
                length = round(usual.mean() / clock.step) * clock.step
    else:
        length = _seconds(period)
        if clock.kind in NUMERIC:
            raise ValueError(
                f"period={period!r} is a duration, but the training rows have no "
                "dates. Index them by time, or give the period as a number of rows."
            )
    if length < 1.5 * clock.step:
        raise ValueError(
            f"period={period!r} must span at least two rows. For daily readings, try "
            "'7D'."
        )
    return length


def _seconds(period: Any) -> float:
    if isinstance(period, dt.timedelta | np.timedelta64):
        return float(np.timedelta64(period) / np.timedelta64(1, "s"))
    pattern = r"(\d+\.?\d*)? ?(s|min|h|d|w)(?:ec|econd|ute|our|ay|eek)?s?"
    if isinstance(period, str) and (found := re.fullmatch(pattern, period.lower())):
        return float(found[1] or 1) * _SECONDS[found[2]]
    raise ValueError(
        "period must be a whole number of rows, a timedelta, or text such as '1D', "
        f"'7D', '12h', '30min' or '365.25D'; got {period!r}."
    )
