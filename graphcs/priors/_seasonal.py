"""The prior whose mean repeats with the time of day, or of the week."""

import copy
import datetime as dt
import re
from functools import partial
from typing import Any

import numpy as np
from scipy import fft, sparse

from graphcs._input.dates import NUMERIC
from graphcs._input.lazy import reduce_rows
from graphcs._input.params import is_integer
from graphcs._input.times import Clock
from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import freeze
from graphcs._runtime.parallel import slices
from graphcs.priors._base import BasePrior, SignalModel, Task
from graphcs.priors._empirical import check_prior
from graphcs.priors._moments import node_scales
from graphcs.priors._season import Season, count_phases, elapsed
from graphcs.priors._training import TrainingSet, Usable

# The most phases × nodes. Learning takes some 200 bytes for each.
_MAX_MEANS = 10_000_000
# With fewer cycles, most phases are seen only once, and chance looks like a cycle.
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
                more, training = _learn_season(training, steps, length)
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


_N_GROUPS = 5
# A harmonic is kept if its F ratio is above this. With 1, the unbiased choice, asking
# for a period that the signals lack raised the RMSE by up to 11%; with 2, by 2%.
_THRESHOLD = 2
# Some harmonics pass by chance, which costs adaptive sums up to 2% in RMSE. So a cycle
# must explain this share of the variance of the signals, or of that of their changes.
_LEAST_SHARE = 0.02


def _learn_season(
    training: TrainingSet, steps: Array, size: int
) -> tuple[Array, TrainingSet]:
    """Return the mean deviation at each of `size` phases, and the signals without it.

    `steps` counts each row's phases from the first. The cycles are cut into groups,
    and the season that is subtracted from each is learned from the others. So what is
    left is as large as it will be in new signals, and the error bars hold.
    """
    sample = training.sample
    cycles = np.unique(steps // size, return_inverse=True)[1]
    count = min(_N_GROUPS, cycles.max() + 1)
    cells = cycles * count // (cycles.max() + 1) * size + steps % size
    mean = np.nanmean(sample, axis=0)
    add_up: Any = partial(_add_up, training.usable, cells, count * size, mean)
    found: Array = reduce_rows(add_up, np.add, training.signals)
    sums, counts = found.reshape(2, count, size, -1)
    total, number = sums.sum(axis=0), counts.sum(axis=0)
    whole = fft.rfft(total / np.maximum(number, 1), axis=0)
    others = fft.rfft((total - sums) / np.maximum(number - counts, 1), axis=1)

    # Regress each group's harmonics on the other groups', at equal variance per node.
    weight = node_scales(np.nanvar(sample, axis=0), len(sample)) ** -2.0
    shared = number > counts
    rows = (counts * shared).sum(axis=(1, 2)) / shared.sum(axis=(1, 2)).clip(1)
    cross = (others.conj() * fft.rfft(sums, axis=1)).real.sum(axis=0) @ weight
    power = rows @ (abs(others) ** 2 @ weight)
    slope = np.clip(cross / np.maximum(power, 1e-300), 0, 1)
    # With groups of equal size, this is the F ratio of an analysis of variance.
    ratio = 1 + count / (count - 1) * slope / np.maximum(1 - slope, 1e-12)
    gain = np.maximum(1 - _THRESHOLD / ratio, 0)[:, None]
    gain[0] = 0  # the mean is the inner prior's
    held_out = fft.irfft(gain * others, size, axis=1).reshape(count * size, -1)
    rest, offsets = copy.copy(training), (*training.usable.offsets, (held_out, cells))
    rest.usable = training.usable._replace(offsets=offsets)
    rest.sample = sample - held_out[cells[training.rows]]
    before, after = (_squares(X - mean) @ weight for X in (sample, rest.sample))
    if (after >= (1 - _LEAST_SHARE) * before).all():
        return np.zeros((size, len(mean))), training
    return fft.irfft(gain * whole, size, axis=0), rest


def _squares(X: Array) -> Array:
    """Return each node's sum of squares: of its values, and of their changes."""
    return np.array([np.nansum(part**2, axis=0) for part in (X, np.diff(X, axis=0))])


def _add_up(
    usable: Usable, cells: Array, n_cells: int, mean: Array, block: Array, start: int
) -> Array:
    """Return the sum of a block's deviations in each cell, and their number."""
    found = np.zeros((2, n_cells, len(mean)))
    for part in slices(len(block), 2**20 // len(mean)):
        rows = np.arange(start + part.start, start + part.stop)
        deviations = usable.take(block[part], rows) - mean
        known = ~np.isnan(deviations)
        used, places = np.unique(cells[rows], return_inverse=True)
        members = sparse.csr_array((np.ones(len(rows)), (places, rows - rows[0])))
        found[0, used] += members @ np.where(known, deviations, 0)
        found[1, used] += members @ known
    return found
