"""The one clock, which turns the rows' times into steps and slots."""

import math
import zoneinfo
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from graphcs._input.cells import as_index
from graphcs._input.dates import (
    DATES,
    KINDS,
    MAX_COUNT,
    NUMERIC,
    Times,
    looks_like_times,
    offsets_in,
    read_packed,
    read_times,
    setbacks,
    show_time,
)
from graphcs._input.labels import plain
from graphcs._input.params import is_integer
from graphcs._runtime.aliases import Array
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning

# This many distances in a row show a rate.
_RUN = 5
# No model remembers anything for this many steps.
_FOREVER = 2**53
# A mean month, a day, an hour and a minute.
_UNITS = (2629746.0, 86400.0, 3600.0, 60.0)


class Last(NamedTuple):
    """Where a block of rows ended."""

    time: float
    kind: str
    offset: float = 0.0  # of the wall clock
    recent: tuple[float, ...] = ()  # the last distances between rows


class OutOfOrder(ValueError):
    """A row is not later than the one before it."""


class Clock(NamedTuple):
    """How the training rows told the time. The default counts rows from 0."""

    kind: str = "count"
    step: float = 1.0
    origin: float = 0.0  # the time of the first training row, free of jitter
    spelling: str | None = None
    zone: str | None = None

    @classmethod
    def of_index(cls, index: Any) -> "Clock":
        """Learn the clock of the training rows, in whatever order they come."""
        return cls.of(cls().read(index, warns=False))

    @classmethod
    def of(cls, times: Times | None) -> "Clock":
        """Take the usual distance between these times as the step."""
        values = np.unique([] if times is None else times.values)
        values = values[np.isfinite(values)]
        if times is None or len(values) < 2:
            return cls()
        step = _usual_step(np.diff(values), times.kind)
        phase = np.exp(2j * np.pi * (values - values[0]) / step).mean()
        origin = values[0] + step * round(np.angle(phase) / (2 * np.pi), 2)
        return cls(times.kind, step, float(origin), times.spelling, times.zone)

    def pack(self) -> dict[str, Any]:
        """Return the entries of a file's header."""
        return {f"time_{name}": value for name, value in self._asdict().items()}

    @classmethod
    def unpack(cls, header: dict[str, Any]) -> "Clock | None":
        """Read what `pack` gave, or None. Release 0.2.0 wrote only kind and step."""
        if "time_kind" not in header:
            return None
        kind, step, origin, spelling, zone = (header.get(k) for k in cls().pack())
        try:
            clock = cls(kind, float(step), float(origin or 0), spelling, zone)  # type: ignore[arg-type]
            valid = kind in KINDS and isinstance(spelling, str | None)
        except TypeError:
            valid = False
        valid = valid and isinstance(zone, str | None)
        if not (valid and 0 < clock.step < math.inf and math.isfinite(clock.origin)):
            raise ValueError("its clock is not valid")
        return clock

    @property
    def is_timed(self) -> bool:
        """Whether the training rows had more than their numbers."""
        return self[:2] != ("count", 1)

    def read(self, index: Any, warns: bool = True) -> Times | None:
        """Return the times in an index, or None if its rows are simply consecutive.

        The other methods take an index, or what this has made of one.
        """
        if index is None or isinstance(index, Times) or not len(index):
            return index if isinstance(index, Times) else None
        index = index if isinstance(index, range) else as_index(index)
        times = read_times(index, self.spelling)
        if times is None:
            if warns and (self.is_timed or looks_like_times(index)):
                warn(
                    f"The index, which starts with {plain(index[0])!r}, is not "
                    "understood as times, so its rows count as consecutive. Make it "
                    "one level of dates, as with pandas.to_datetime, or drop it with "
                    "reset_index(drop=True).",
                    DataWarning,
                )
            return None
        if times.kind in NUMERIC and self._may_be_dates(index, times):
            times = read_packed(times, self.spelling) or times
        if times.numbered and 2 * len(np.unique(times.values)) <= len(index):
            return None  # labels, or many short tables joined
        return times

    def _may_be_dates(self, index: Any, times: Times) -> bool:
        """Tell whether whole numbers such as 202401 should be tried as dates."""
        if self.is_timed and (self.spelling or self.kind in NUMERIC):
            return self.spelling is not None
        if times.values.min() < 10**7:  # so small that they may number the rows
            is_range = times.numbered and hasattr(index, "step")
            return len(index) > _RUN and not is_range
        return len(index) > _RUN or self.kind in DATES

    def _place(self, index: Any) -> tuple[Times | None, "Clock"]:
        """Read an index; also return the clock that counts it, usually this one."""
        times = self.read(index)
        if times is None:
            return None, self
        values, kind = times[:2]
        if not np.isfinite(values).all():
            raise ValueError(
                f"Row {np.argmin(np.isfinite(values))} has no valid time. Drop it, or "
                "give it one."
            )
        if kind == "count":
            counts_up = len(values) > 1 and (np.diff(values) == 1).all()
            if self.is_timed and (counts_up or (times.numbered and self.kind != kind)):
                return times, Clock()
        if self.shares_unit(kind) and (self.is_timed or kind == "count"):
            return times, self
        # Rows in another unit can only show their own step, and a few hardly do.
        if self.is_timed or len(values) <= _RUN:
            warn(
                f"The time of these rows is {KINDS[kind]}, but the training rows had "
                f"{self.had()}, so the length of a step is a guess. Fit on rows that "
                "are timed like these.",
                DataWarning,
            )
        if len(values) > 1:
            return times, Clock.of(times)._replace(origin=0.0)
        return times if self.shares_unit(kind) and values[0] < MAX_COUNT else None, self

    def shares_unit(self, kind: str) -> bool:
        """Tell whether times of this kind can be counted in the training's steps."""
        return (kind in NUMERIC) == (self.kind in NUMERIC)

    def had(self) -> str:
        """Say for a message what times the training rows had."""
        return f"{KINDS[self.kind]} each" if self.is_timed else "no times"

    def steps(
        self, index: Any, count: int, after: Last | None = None
    ) -> tuple[Array, Last | None]:
        """Return the steps by which each of `count` rows follows the one before.

        Also return where the rows end, which is `after` for the block that follows.
        """
        gaps = np.ones(count, np.int64)
        times, clock = self._place(index)
        if times and after and KINDS[after.kind] != KINDS[times.kind]:
            if not (times.numbered or after.kind == "count"):
                raise ValueError(
                    f"The time of this row is {KINDS[times.kind]}, but that of the "
                    f"last was {KINDS[after.kind]}. Keep to one kind."
                )
            # Row numbers give way to real times.
            times, after = (None, after) if times.numbered else (times, None)
        if times is None:
            return gaps, after and after._replace(time=after.time + count * self.step)
        values = np.concatenate([after[:1], times.values]) if after else times.values
        distances = values[1:] - values[:-1]
        last = Last(float(values[-1]), times.kind, float(np.ravel(times.offsets)[-1]))
        back = np.flatnonzero(distances <= 0).tolist()
        if times.numbered and len(back) > max(2, count // 4):
            warn(
                "The row numbers in the index are shuffled, and the rows count as "
                "consecutive all the same. If they are a time series, use "
                "sort_index(), and split by time rather than at random. If not, drop "
                "the index with reset_index(drop=True).",
                DataWarning,
            )
            return gaps, last
        for at in back:
            pair = values[at : at + 2].tolist()
            # Row numbers start again where tables were joined.
            distances[at] = (
                clock.step if times.numbered else clock._unfold(pair, times.kind)
            )
            if not distances[at]:
                raise OutOfOrder(_disorder(pair, times.kind, at + (not after)))
        n_steps = np.rint(distances / clock.step).clip(1, _FOREVER)
        gaps[count - len(distances) :] = n_steps
        recent = np.concatenate([after.recent, distances]) if after else distances
        clock._check_rate(recent)
        return gaps, last._replace(recent=tuple(recent[1 - _RUN :].tolist()))

    def _unfold(self, pair: list[float], kind: str) -> float:
        """Return the true distance of two times if clocks went back between, else 0."""
        distance = pair[1] - pair[0]
        if kind != "naive" or distance < -7200:
            return 0
        fits = [
            distance + shift
            for shift in setbacks(*pair)
            if 0 < distance + shift < max(shift / 2, 1.5 * self.step) < 2 * shift + 1
        ]
        return min(fits, key=lambda fit: abs(fit - self.step), default=0)

    def _check_rate(self, distances: Array) -> None:
        """Warn of a run of rows that are too close, or likely in another unit."""
        ratios = distances / self.step
        odd = (ratios < 0.6) | ((ratios > 5) & (self.kind in NUMERIC))
        if np.count_nonzero(odd) < _RUN:
            return
        runs = sliding_window_view(ratios, _RUN)
        low, high = runs.min(axis=1), runs.max(axis=1)
        fast = (low > 0) & (high < 0.6)
        slow = (low > 5) & (high < 1.2 * low) & (self.kind in NUMERIC)
        if not (fast | slow).any():
            return
        unit = "" if self.kind in NUMERIC else " s"
        # Rounded, so that the rows of a stream repeat one warning.
        apart = float(f"{np.median(runs[np.argmax(fast | slow)]) * self.step:.2g}")
        effect = (
            "each row counts as at least one such step. Fit on rows at the rate that "
            "you will use."
            if fast.any()
            else "the rest counts as time that passed. If the unit differs, convert "
            "the times, or fit on rows that are timed like these."
        )
        warn(
            f"These rows are {apart:g}{unit} apart, but training rows were "
            f"{self.step:g}{unit} apart, and {effect}",
            DataWarning,
        )

    def ticks(self, index: Any) -> Array | None:
        """Return each row's steps since the first training row; None without times."""
        times, clock = self._place(index)
        return times and clock._ticks(times)

    def _ticks(self, times: Times) -> Array:
        values = times.values + (times.offsets if self.kind == "naive" else 0)
        # The margin makes rows that lie halfway between two steps all round up.
        ticks = np.floor((values - self.origin) / self.step + 0.501)
        return ticks.clip(-_FOREVER, _FOREVER).astype(np.int64)

    def wall(self, index: Any) -> Array | None:
        """Return each row's seconds since 1970 on the local clock; None if undated.

        The local clock is that of the training rows' zone, if they had one.
        """
        times = self.read(index)
        if times is None or times.kind not in DATES:
            return None
        if times.kind == "zoned" and self.zone not in (None, times.zone):
            try:
                return times.values + offsets_in(str(self.zone), times.values)
            except zoneinfo.ZoneInfoNotFoundError:
                pass  # this machine has no such zone, so the rows' own must do
        return times.values + times.offsets

    def slots(
        self, index: Any, count: int, period: int, start: int | None = None
    ) -> Array:
        """Return each row's turn: by its time, or counted from `start` if given."""
        if not (start is None or is_integer(start)):
            raise ValueError(f"start must be an integer, a slot; got {start!r}.")
        if period == 1:
            return np.zeros(count, np.int64)
        if start is not None:
            ticks = np.cumsum(self.steps(index, count)[0] % period)
            ticks += int(start) % period - ticks[:1]
        else:
            times, clock = self._place(index)
            if times is None:
                return np.arange(count) % period
            clock._check_rate(np.diff(times.values))
            ticks = clock._ticks(times)
        _check_turns(ticks, period)
        return ticks % period


def _usual_step(distances: Array, kind: str) -> float:
    """Return the distance between rows, without the effects of gaps and jitter."""
    step = float(np.quantile(distances, 0.5, method="lower"))
    for _ in range(3):
        near = distances[np.abs(distances / step - 1) < 0.5]
        step = float(near.mean())
    # An error in the step adds up, so take the roundest value that the rows allow.
    error = 3 * near.std() / math.sqrt(len(near)) + 1e-9 * step
    powers = 10.0 ** (math.floor(math.log10(step)) + 1 - np.arange(10))
    units = [*(() if kind in NUMERIC else _UNITS), *powers.tolist()]
    rounded = (float(f"{max(round(step / unit), 1) * unit:.12g}") for unit in units)
    return next((value for value in rounded if abs(value - step) <= error), step)


def _check_turns(ticks: Array, period: int) -> None:
    """Warn if rows are so spaced that some slots never have their turn."""
    used = len(np.unique(ticks % period))
    if used == period or len(ticks) <= _RUN:
        return
    stride = int(np.gcd.reduce(np.diff(ticks)))
    is_regular = stride > 0 and math.gcd(stride, period) > 1
    if is_regular or len(np.unique(ticks)) >= 8 * period:
        warn(
            f"These rows are so spaced in time that they use only {used} of the "
            f"{period} slots. Fit on rows at this rate, or choose a period that shares "
            "no factor with their distance in steps.",
            DataWarning,
        )


def _disorder(pair: list[float], kind: str, row: int) -> str:
    before, here = (show_time(time, kind) for time in pair)
    if row == 0:
        return (
            f"This row is late or repeated: its time is {here}, and the last row's was "
            f"{before}. It was not used, and later rows can go on. Gather all sums of "
            "an instant into one row."
        )
    if pair[0] == pair[1]:
        fault = f"Rows {row - 1} and {row} repeat the time {here}"
        fix = "Keep one row for each time, as with groupby(level=0).mean()"
    else:
        fault = f"The times are not sorted: row {row} is at {here}, after {before}"
        fix = "Use sort_index(), and split by time rather than at random"
    return (
        f"{fault}. Times must be increasing. {fix}. If the index is not time, drop it "
        "with reset_index(drop=True)."
    )
