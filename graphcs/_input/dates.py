"""Reading a row index as times, however they are written."""

import datetime as dt
import re
import zoneinfo
from functools import cache
from numbers import Integral, Real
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
DATES = ("zoned", "naive")
NUMERIC = ("number", "count")
MAX_COUNT = 10**8
_EPOCH = dt.datetime(1970, 1, 1)

# Dates as `strptime` reads them, once each separator has become a space.
_WORDED = (
    *("%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%y %m %d"),
    *("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %b %d"),
    *("%Y %m", "%m %Y", "%b %Y", "%B %Y", "%Y%m%d", "%d%b%Y"),
)
# Dates as whole numbers, with their count of digits.
_PACKED = {
    "%Y%m": 6,
    "%G%V": 6,
    "%y%m%d": 6,
    "%Y%j": 7,
    "%Y%m%d": 8,
    "%Y%m%d%H": 10,
    "%Y%m%d%H%M": 12,
    "%Y%m%d%H%M%S": 14,
}
SPELLINGS = (*_WORDED, *_PACKED)
_TIME_OF_DAY = re.compile(
    r"[ T_,]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AP]M)? ?(Z|UTC|[+-]\d\d:?\d\d)?$"
)


class Times(NamedTuple):
    """The time of each row; NaN where a row has none."""

    values: Array
    kind: str
    offsets: Any = 0.0  # of the local wall clock from `values`, in seconds
    spelling: str | None = None  # of dates that came as text or as whole numbers
    zone: str | None = None
    numbered: bool = False  # whether these may be the rows' default numbers


def read_times(index: Any, spelling: str | None = None) -> Times | None:
    """Return the times in an index, or None. Text is tried as `spelling` first."""
    if index is None or not len(index):
        return None
    if getattr(index, "nlevels", 1) > 1:
        return _read_levels(index, spelling)
    index = getattr(index, "left", index)  # intervals
    if hasattr(index, "to_timestamp"):  # periods
        index = index.to_timestamp()
    if (zone := getattr(index, "tz", None)) is not None:
        utc, wall = _seconds(index.tz_convert(None)), _seconds(index.tz_localize(None))
        return Times(utc, "zoned", wall - utc, zone=_zone_name(zone))
    values = np.asarray(index)
    if values.dtype.kind in "Mm":
        return Times(
            _seconds(values), "naive" if values.dtype.kind == "M" else "duration"
        )
    if values.dtype.kind in "iuf":
        if values.dtype.kind == "f" or values.max() >= MAX_COUNT:
            return Times(values.astype(float), "number")
        unnamed = getattr(index, "name", None) is None
        return Times(values.astype(float), "count", numbered=unnamed)
    if values.dtype.kind not in "OSUT" or values.ndim != 1:
        return None
    items = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in values]
    if all(isinstance(item, Integral) for item in items):
        return read_times(np.array(items, np.int64))
    if (times := _gather([_read_item(item) for item in items])) is not None:
        return times
    texts = [item.strip().upper() if isinstance(item, str) else None for item in items]
    is_packed = all(text is None or text.isdigit() for text in texts)
    return _read_spelled(texts, _PACKED if is_packed else _WORDED, spelling)


def read_packed(numbers: Times, spelling: str | None = None) -> Times | None:
    """Read numbers such as 202401 or 20240131 as dates; None if any is not one."""
    values = numbers.values
    if not ((values >= 10**5).all() and (values % 1 == 0).all()):
        return None
    return _read_spelled([f"{value:.0f}" for value in values], _PACKED, spelling)


def looks_like_times(index: Any) -> bool:
    """Tell whether an index that could not be read is more than a list of names."""
    names = " ".join(map(str, getattr(index, "names", ())))
    shown = " ".join(str(index[i]) for i in (0, len(index) // 2, -1))
    return bool(
        re.search(r"time|date|year|month|day|hour", names, re.IGNORECASE)
        or re.search(r"\d[-/:.]\d+[-/:.]\d|\d:\d\d|\b(19|20)\d\d|\b\d{9}", shown)
    )


def _seconds(values: Any) -> Array:
    values = np.asarray(values)
    zero = np.datetime64(0, "s") if values.dtype.kind == "M" else np.timedelta64(0, "s")
    return (values - zero) / np.timedelta64(1, "s")


def _zone_name(zone: Any) -> str | None:
    """Name a zone as "Europe/Berlin", or a fixed offset as "UTC-04:00"."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # or pytz's
    offset = zone.utcoffset(None)
    return name or (None if offset is None else str(dt.timezone(offset)))


def _read_levels(index: Any, spelling: str | None) -> Times | None:
    """Read a MultiIndex that has one level of times, with a row for each."""
    levels = map(index.get_level_values, range(index.nlevels))
    found = [(level, read_times(level, spelling)) for level in levels]
    timed = [(level, t) for level, t in found if t and t.kind not in NUMERIC]
    return timed[0][1] if len(timed) == 1 and timed[0][0].is_unique else None


def _read_item(item: Any) -> Times | bool:
    """Read one time. Otherwise tell whether it is merely missing."""
    if isinstance(item, str):
        # Python would also take any run of digits that starts like a date.
        if not re.match(r"\s*\d{4}-\d\d-", item):
            return not item.strip()
        try:
            item = dt.datetime.fromisoformat(item.strip())
        except ValueError:
            return False
    elif hasattr(item, "to_timestamp"):
        item = item.to_timestamp()
    elif hasattr(item, "calendar"):  # cftime, whose years may have 360 days
        item = _EPOCH + (item - type(item)(1970, 1, 1, calendar=item.calendar))
    if item is None or type(item).__name__ == "NAType" or np.any(item != item):
        return True
    value: Any
    if isinstance(item, dt.datetime):
        if (offset := item.utcoffset()) is None:
            value = (item - _EPOCH).total_seconds()
            return Times(value, "naive")
        value, zone = item.timestamp(), _zone_name(item.tzinfo)
        return Times(value, "zoned", offset.total_seconds(), zone=zone)
    if isinstance(item, dt.date | np.datetime64):
        return Times(_seconds(np.datetime64(item)), "naive")
    if isinstance(item, dt.timedelta | np.timedelta64):
        return Times(_seconds(np.timedelta64(item)), "duration")
    return isinstance(item, Real) and Times(np.asarray(float(item)), "number")


def _gather(items: list[Times | bool]) -> Times | None:
    """Join single times of one kind."""
    read = [item for item in items if isinstance(item, Times)]
    if len({t.kind for t in read}) != 1 or any(item is False for item in items):
        return None
    pairs = [(t[0], t[2]) if isinstance(t, Times) else (np.nan, 0) for t in items]
    values, offsets = np.array(pairs, float).T
    zone = read[0].zone if len({t.zone for t in read}) == 1 else None
    return read[0]._replace(values=values, offsets=offsets, zone=zone)


def _read_spelled(texts: list[Any], spellings: Any, usual: str | None) -> Times | None:
    """Read dates in the `usual` spelling, or else in that which spaces them evenly."""
    if usual and usual in spellings and (times := _spelled(texts, usual)):
        return times
    found = [times for s in spellings if (times := _spelled(texts, s))]
    if not found:
        return None
    found.sort(key=_unevenness)
    best, *others = found
    if spellings is _WORDED and any(
        _unevenness(t) == _unevenness(best) and (t.values != best.values).any()
        for t in others
    ):
        warn(
            f"Dates such as {texts[0]!r} can be read in several ways, and were read as "
            f"{show_time(best.values[0], best.kind)}. To be sure, convert them with "
            "pandas.to_datetime(index, format=...).",
            DataWarning,
        )
    return best


def _unevenness(times: Times) -> float:
    """Count the steps that the rows skip or go back."""
    distances = np.diff(times.values[np.isfinite(times.values)])
    usual = np.abs(np.median(distances)) if distances.size else 0
    return np.abs(np.rint(distances / (usual or 1)) - 1).sum()


def _spelled(texts: list[str | None], spelling: str) -> Times | None:
    items: list[Times | bool] = []
    read_date = cache(_read_date)
    for text in texts:
        if not text:
            items.append(True)
            continue
        clock = _TIME_OF_DAY.search(text)
        value: Any = read_date(text[: clock.start()] if clock else text, spelling)
        if value is None:
            return None
        hour, minute, second, half, zone = clock.groups() if clock else [None] * 5
        hours = int(hour or 0) % 12 + 12 * (half == "PM") if half else int(hour or 0)
        value += 3600 * hours + 60 * int(minute or 0) + float(second or 0)
        offset = 0
        if zone and zone[0] in "+-":
            offset = int(f"{zone[0]}60") * (60 * int(zone[1:3]) + int(zone[-2:]))
        name = zone and str(dt.timezone(dt.timedelta(seconds=offset)))
        kind = "zoned" if zone else "naive"
        items.append(Times(value - offset, kind, offset, spelling, name))
    return _gather(items)


def _read_date(text: str, spelling: str) -> float | None:
    text = " ".join(re.split(r"[-/.,_\s]+", text))
    if len(text) != _PACKED.get(spelling, len(text)):
        return None
    if spelling == "%G%V":  # a week is read as its Monday
        text, spelling = f"{text}1", "%G%V%u"
    try:
        date = dt.datetime.strptime(text, spelling)
    except ValueError:
        return None
    return (date - _EPOCH).total_seconds() if 1850 <= date.year <= 2200 else None


def offsets_in(zone: str, seconds: Array) -> Array:
    """Return the offset of a zone's wall clock from UTC at each of these instants."""
    if zone.startswith(("UTC+", "UTC-")):
        info: Any = dt.datetime.strptime(zone, "UTC%z").tzinfo
    else:
        info = zoneinfo.ZoneInfo(zone)
    offsets: Any = (dt.datetime.fromtimestamp(s, info).utcoffset() for s in seconds)
    return np.array([offset.total_seconds() for offset in offsets])


@cache
def _all_zones() -> list[zoneinfo.ZoneInfo]:
    return list(map(zoneinfo.ZoneInfo, sorted(zoneinfo.available_timezones())))


def setbacks(*seconds: float) -> set[float]:
    """Return by how much clocks go back in any zone that has these wall times twice."""
    try:
        walls = [_EPOCH + dt.timedelta(seconds=s) for s in seconds]
    except OverflowError:
        return set()

    def shift(zone: Any, wall: dt.datetime) -> float:
        twice = zone.utcoffset(wall) - zone.utcoffset(wall.replace(fold=1))
        return twice.total_seconds()

    least = (min(shift(zone, wall) for wall in walls) for zone in _all_zones())
    return {amount for amount in least if amount > 0}


def show_time(value: float, kind: str) -> str:
    """Write a time for a message."""
    if kind in DATES:
        text = str(np.datetime64(round(value * 1000), "ms")).removesuffix(".000")
        return text.replace("T", " ") + " UTC" * (kind == "zoned")
    return f"{value:.15g}" + " s" * (kind == "duration")
