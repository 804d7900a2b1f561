"""Turning the rows' index into the number of steps from each row to the next."""

import datetime as dt
import zoneinfo
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning

# What times can be. The first three are held as seconds.
KINDS = {
    "zoned": "a date with a time zone",
    "naive": "a date without a time zone",
    "duration": "a duration",
    "number": "a number",
    "count": "a number",  # a small integer, which may be just a row's number
}
NUMERIC = ("number", "count")
MAX_COUNT = 10**8
# Between them, these set their clocks back whenever most of the world does.
_ZONES = (
    "America/New_York America/Mexico_City America/Santiago America/Sao_Paulo "
    "Europe/London Europe/Berlin Europe/Helsinki Africa/Cairo Asia/Jerusalem "
    "Asia/Tehran Australia/Sydney Pacific/Auckland"
)
_EPOCH = dt.datetime(1970, 1, 1)
_HOUR = 3600.0
# No model remembers anything for this many steps.
_FOREVER = 2**53


class Times(NamedTuple):
    """The time of each row."""

    values: Array
    kind: str


def read_times(index: Any) -> Times | None:
    """Return the times in an index, or None if its rows are simply consecutive."""
    if index is None or not len(index):
        return None
    if hasattr(index, "to_timestamp"):  # periods
        index = index.to_timestamp()
    zoned = getattr(index, "tz", None) is not None
    values = np.asarray(index.tz_convert(None) if zoned else index)
    if values.dtype.kind in "OUT":
        return _read_objects(values)
    if values.dtype.kind == "M":
        seconds = (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        return Times(seconds, "zoned" if zoned else "naive")
    if values.dtype.kind == "m":
        return Times(values / np.timedelta64(1, "s"), "duration")
    if values.dtype.kind not in "iuf":
        return None
    if values.dtype.kind == "f" or values.max() >= MAX_COUNT:
        return Times(values.astype(float), "number")
    if getattr(index, "name", None) is None and (values[1:] <= values[:-1]).any():
        return None  # what shuffling or joining leaves of a default index
    return Times(values.astype(float), "count")


def _read_objects(values: Array) -> Times | None:
    found = [read_time(value) for value in values]
    kinds = {time[1] for time in found if time}
    if len(kinds) != 1 or any(
        isinstance(value, str) and not time
        for value, time in zip(values, found, strict=True)
    ):
        return None
    return Times(np.array([time[0] if time else np.nan for time in found]), *kinds)


def read_time(time: Any) -> tuple[float, str] | None:
    """Return one time and its kind, or None if it is not a time."""
    if isinstance(time, str):
        try:
            # Digits alone are more often a name than a date.
            time = None if time.isdigit() else dt.datetime.fromisoformat(time)
        except ValueError:
            return None
    elif hasattr(time, "to_timestamp"):
        time = time.to_timestamp()
    if time is None or time != time:
        return None
    if isinstance(time, dt.datetime):
        if time.utcoffset() is None:
            return (time - _EPOCH).total_seconds(), "naive"
        return time.timestamp(), "zoned"
    if isinstance(time, dt.date | np.datetime64):
        elapsed = np.datetime64(time) - np.datetime64(0, "s")
        return float(elapsed / np.timedelta64(1, "s")), "naive"
    if isinstance(time, dt.timedelta | np.timedelta64):
        return float(time / np.timedelta64(1, "s")), "duration"
    return (float(time), "number") if isinstance(time, Real) else None


class Clock(NamedTuple):
    """The kind of time that training rows had, and the length of one step."""

    kind: str = "count"
    step: float = 1.0

    @classmethod
    def of(cls, times: Times | None) -> "Clock":
        """Take the usual distance between rows as the step."""
        if times is None:
            return cls()
        distances = np.diff(times.values)
        distances = distances[np.isfinite(distances) & (distances > 0)]
        if not distances.size:
            return cls()
        # The mean of the distances near the median is free of gaps and of jitter.
        step = float(np.quantile(distances, 0.5, method="lower"))
        for _ in range(3):
            step = float(distances[np.abs(distances / step - 1) < 0.5].mean())
        return cls(times.kind, step)

    def gaps(self, times: Times | None, count: int) -> Array:
        """Return the steps by which each of `count` rows follows the one before."""
        gaps = np.ones(count, np.int64)
        if times is None:
            return gaps
        values = times.values
        if not np.isfinite(values).all():
            raise ValueError(
                f"Row {np.argmin(np.isfinite(values))} has no valid time. Drop it, or "
                "give it one."
            )
        distances = np.diff(values)
        if times.kind == "count" and (distances == 1).all():
            return gaps
        # Where these times share no unit with the training's, they show their own step.
        dated = times.kind not in NUMERIC and self.kind not in NUMERIC
        clock = self if dated or times.kind == self.kind else Clock.of(times)
        gaps[1:] = np.clip(np.rint(distances / clock.step), 1, _FOREVER)
        for row in np.flatnonzero(distances <= 0).tolist():
            if clock.gap(values[row], values[row + 1], times.kind) is None:
                raise ValueError(_disorder(times, row + 1))
        if count > 5 and np.quantile(distances, 0.9) < 0.6 * clock.step:
            unit = "" if times.kind in NUMERIC else " s"
            warn(
                f"These rows are {np.median(distances):.4g}{unit} apart, but training "
                f"rows were {clock.step:.4g}{unit} apart, and each row counts as at "
                "least one such step. Fit on rows at the rate that you will use.",
                DataWarning,
            )
        return gaps

    def gap(self, last: float, time: float, kind: str) -> int | None:
        """Return the steps from one time to the next, or None if they go backward."""
        distance = time - last
        if distance <= 0:
            distance += _HOUR
            fits = 0 < distance < max(_HOUR / 2, 1.5 * self.step) < 2 * _HOUR
            if not (fits and kind == "naive" and _happens_twice(last, time)):
                return None
        return min(max(1, round(distance / self.step)), _FOREVER)


def _happens_twice(*seconds: float) -> bool:
    """Tell whether these local times lie in an hour that a clock change repeats."""
    for name in _ZONES.split():
        try:
            zone = zoneinfo.ZoneInfo(name)
            local = [_EPOCH.replace(tzinfo=zone) + dt.timedelta(0, s) for s in seconds]
        except (zoneinfo.ZoneInfoNotFoundError, OverflowError):
            continue
        if all(t.utcoffset() > t.replace(fold=1).utcoffset() for t in local):  # type: ignore[operator]
            return True
    return False


def show_time(value: float, kind: str) -> str:
    """Write a time for a message."""
    if kind in ("zoned", "naive"):
        text = str(np.datetime64(round(value * 1000), "ms")).removesuffix(".000")
        return text.replace("T", " ") + " UTC" * (kind == "zoned")
    return f"{value:.15g}" + " s" * (kind == "duration")


def _disorder(times: Times, row: int) -> str:
    before, here = (show_time(t, times.kind) for t in times.values[row - 1 : row + 1])
    if times.values[row] == times.values[row - 1]:
        fault = f"Rows {row - 1} and {row} repeat the time {here}"
        fix = "Keep one row for each time, as with groupby(level=0).mean()"
    else:
        fault = f"The times are not sorted: row {row} is at {here}, after {before}"
        fix = "Use sort_index(), and split by time rather than at random"
    return (
        f"{fault}. Times must be increasing. {fix}. If the index is not time, drop it "
        "with reset_index(drop=True)."
    )


def due_slots(gaps: Array, period: int, start: int = 0) -> Array:
    """Return each row's slot, if the first has `start` and each step moves one on."""
    steps = np.cumsum(gaps % period)
    return (steps - steps[:1] + start % period) % period
