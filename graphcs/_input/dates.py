"""The one parser of dates, for the cells of a file and for a row index alike."""

import datetime as dt
import re
import unicodedata
import zoneinfo
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import compress
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from graphcs._input.headers import TIME_WORDS, words_of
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

# Dates as whole numbers, with their count of digits.
_PACKED = {"%Y%m": 6, "%G%V": 6, "%y%m%d": 6, "%Y%j": 7, "%Y%m%d": 8}
# All dates as `strptime` reads them, with one space between their fields.
FORMATS = (
    *("%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%y %m %d"),
    *("%d %b %Y", "%b %d %Y", "%d %b %y", "%Y %b %d", "%Y %m", "%m %Y", "%b %Y"),
    *_PACKED,
)
_MONTH_NAMES = (
    *("JANUARY", "FEBRUARY", "MARCH", "APRIL", "MAY", "JUNE", "JULY", "AUGUST"),
    *("SEPTEMBER", "OCTOBER", "NOVEMBER", "DECEMBER"),
)
_MONTHS = {n[:i]: f"M{k}" for k, n in enumerate(_MONTH_NAMES, 1) for i in (3, 4, 9)}
_FILLER = re.compile(
    "(MON|TUES?|WED(NES)?|THU(RS?)?|FRI|SAT(UR)?|SUN)(DAY)?|ST|ND|RD|TH|AT|T|[年月日]"
)
# A time of day without colons, as in 2024013106, 20240131T0630 or 31.1.2024 6.30.
_BARE_CLOCK = re.compile(
    r"^(\d{8}(?!\d(?:\d\d)*$)|\w+[-/.]\w+[-/.]\d+(?=[T _-]))(?:[T_:-]| +)?"
    r"(\d\d?)(?:([.H-]?)(\d\d)(?:\3(\d\d))?|(?![.,]))(?![\d:])"
)
_CLOCK = re.compile(
    r"(?<!\d)(^\d+|\d\d?)(?::([0-5]\d)(?::([0-6]\d(?:[.,]\d+)?))?|(?= ?[AP]M\b))"
    r"(?: ?([AP])\.?M\b\.?)? ?(Z|UTC|GMT)?"
    r"(?: ?([+-])(2[0-3]|(?<=-)24|[01]?\d)(?::?([0-5]\d))?"
    r"(?: ?[(\[].*| [A-Z]{3,5}$)?)?"
)
# Enough to show that a date or a time was meant, though no format may read it.
DATED = re.compile(r"\d[-/:]\d|\d\.\d\d?\.\d|[a-z]\W+(19|20)\d\d")


class Dates(NamedTuple):
    """One way to read some texts, in seconds."""

    spelling: str
    days: Array  # from 1970 to each midnight; NaN where the text does not fit
    clock: Array  # since midnight
    offsets: Array  # from UTC; NaN where none is given
    zone: dt.timezone | None  # if all have one offset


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
    if getattr(index, "nlevels", 1) > 1:
        return _read_levels(index, spelling)
    index = getattr(index, "left", index)  # intervals
    if hasattr(index, "to_timestamp"):  # periods
        index = index.to_timestamp()
    if (zone := getattr(index, "tz", None)) is not None:
        utc, wall = _seconds(index.tz_convert(None)), _seconds(index.tz_localize(None))
        return Times(utc, "zoned", wall - utc, zone=zone_name(zone))
    values = np.asarray(index)
    if values.dtype.kind in "Mm":
        kind = "naive" if values.dtype.kind == "M" else "duration"
        return Times(_seconds(values), kind)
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
    is_given = [not _is_missing(item) for item in items]
    given = list(compress(items, is_given))
    is_text = given and all(isinstance(item, str) for item in given)
    times = _read_text(given, spelling) if is_text else _read_items(given)
    if times is None or len(given) == len(items):
        return times
    padded = np.array([[np.nan], [0]]).repeat(len(items), axis=1)
    padded[:, is_given] = times.values, times.offsets
    return times._replace(values=padded[0], offsets=padded[1])


def read_packed(numbers: Times, spelling: str | None = None) -> Times | None:
    """Read numbers such as 202401 or 20240131 as dates; None if any is not one."""
    values = numbers.values
    if not ((values >= 10**5).all() and (values % 1 == 0).all()):
        return None
    return _read_text([f"{value:.0f}" for value in values], spelling)


def looks_like_times(index: Any) -> bool:
    """Tell whether an index that could not be read is more than a list of names."""
    words = words_of(getattr(index, "names", "")) & TIME_WORDS
    shown = " ".join(str(index[i]) for i in (0, len(index) // 2, -1))
    pattern = r"\d[-/:.]\d+[-/:.]\d|\d:\d\d|\b(19|20)\d\d|\b\d{9}"
    return bool(words or re.search(pattern, shown))


def _seconds(values: Any) -> Array:
    values = np.asarray(values)
    zero = np.datetime64(0, "s") if values.dtype.kind == "M" else np.timedelta64(0, "s")
    return (values - zero) / np.timedelta64(1, "s")


def zone_name(zone: Any) -> str | None:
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


def _is_missing(item: Any) -> bool:
    if isinstance(item, str):
        return not item.strip()
    return item is None or type(item).__name__ == "NAType" or bool(np.any(item != item))


def _read_items(items: list[Any]) -> Times | None:
    """Read single dates, durations or numbers, which must all be of one kind."""
    read = [time for time in map(_read_item, items) if time]
    if len(read) < len(items) or len({time.kind for time in read}) != 1:
        return None
    values, offsets = np.array([(t.values, t.offsets) for t in read], float).T
    zone = read[0].zone if len({time.zone for time in read}) == 1 else None
    return Times(values, read[0].kind, offsets, zone=zone)


def _read_item(item: Any) -> Times | None:
    if hasattr(item, "to_timestamp"):
        item = item.to_timestamp()
    elif hasattr(item, "calendar"):  # cftime, whose years may have 360 days
        item = _EPOCH + (item - type(item)(1970, 1, 1, calendar=item.calendar))
    if isinstance(item, dt.datetime) and (offset := item.utcoffset()) is not None:
        value, zone = np.array(item.timestamp()), zone_name(item.tzinfo)
        return Times(value, "zoned", offset.total_seconds(), zone=zone)
    if isinstance(item, dt.date | np.datetime64):
        return Times(_seconds(np.datetime64(item)), "naive")
    if isinstance(item, dt.timedelta | np.timedelta64):
        return Times(_seconds(np.timedelta64(item)), "duration")
    return Times(np.array(float(item)), "number") if isinstance(item, Real) else None


def _read_text(given: list[str], usual: str | None) -> Times | None:
    """Read dates in the `usual` spelling, or else in that which spaces them evenly."""
    if not is_date(given[0]):
        return None
    for formats in ([usual], FORMATS) if usual in FORMATS else (FORMATS,):
        found = parse_dates(given, formats)
        if found and np.isfinite(found[0].days).all():
            break
    else:
        return None
    spelling, days, clock, offsets, zone = found[0]
    is_zoned = np.isfinite(offsets)
    if is_zoned.any() != is_zoned.all():
        return None
    kind, offsets = "zoned" if is_zoned[0] else "naive", np.nan_to_num(offsets)
    values = days + clock - offsets
    if len(found) > 1 and _unevenness(found[1]) == _unevenness(found[0]):
        warn(
            f"Dates such as {given[0]!r} can be read in several ways, and were read as "
            f"{show_time(values[0], kind)}. To be sure, convert "
            "them with pandas.to_datetime(index, format=...).",
            DataWarning,
        )
    return Times(values, kind, offsets, spelling, str(zone) if zone else None)


def is_date(text: str) -> bool:
    """Tell whether some format reads this text as a date, with or without a time."""
    date = split_time(text)[0]
    return any(_read_day(date, spelling) is not None for spelling in FORMATS)


def parse_dates(texts: Sequence[str], formats: Sequence[Any] = FORMATS) -> list[Dates]:
    """Read all texts by one format: each plausible one that fits the most of them.

    The readings differ from one another, and the most evenly spaced comes first.
    """
    dates, *numbers = zip(*map(split_time, texts), strict=True)
    clock, offsets = np.array(numbers)
    # In 03:00-04:00, 04:00-05:00 and so on, what looks like an offset ends an interval.
    lengths = (offsets + clock) % 86400
    if (offsets <= 0).all() and (
        len(set(lengths)) < len(set(offsets)) or offsets.min() < -12 * 3600
    ):
        offsets[:] = np.nan
    zone = dt.timezone(dt.timedelta(0, offsets[0])) if np.ptp(offsets) == 0 else None
    distinct, places = np.unique(np.array(dates, object), return_inverse=True)
    sample, found = distinct[:: len(distinct) // 8 + 1], {}
    for spelling in formats:
        if any(_read_day(date, spelling) is not None for date in sample):
            days = np.array([_read_day(date, spelling) for date in distinct], float)
            days = np.where(clock <= 86400, days[places], np.nan)
            if np.isfinite(days).any():
                found[spelling] = Dates(spelling, days, clock, offsets, zone)
    fits = {spelling: np.isfinite(found[spelling].days).sum() for spelling in found}
    others = [found[s] for s in found if s != "%y %m %d" and fits[s] > len(texts) / 2]
    # Few write a short year first, so that must at least bring the dates together.
    if "%y %m %d" in found and any(
        _spread(other) <= _spread(found["%y %m %d"]) for other in others
    ):
        del fits["%y %m %d"]
    best = [spelling for spelling in fits if fits[spelling] == max(fits.values())]
    if "." in distinct[0] and any(s.startswith("%d") for s in best):
        best = [s for s in best if not s.startswith("%m")]  # 05.02.2024 is never May
    readings = {found[s].days.tobytes(): found[s] for s in reversed(best)}.values()
    ranked = sorted(readings, key=lambda r: (_unevenness(r), best.index(r.spelling)))
    if set(best) & set(_PACKED):  # 202401 is a month, unless some other is not
        return [found["%Y%m"] if "%Y%m" in best else ranked[0]]
    return ranked


def split_time(text: str) -> tuple[str, float, float]:
    """Return the date in a text, its seconds since midnight, and its offset or NaN."""
    text = unicodedata.normalize("NFKC", text).strip().upper().replace("−", "-")
    start, dash, _ = text.partition(" - ")
    text = start if dash and ":" in start else text  # an interval goes by its start
    if bare := _BARE_CLOCK.match(text):
        date, hour, _, minute, second = bare.groups("00")
        text = f"{date} {hour}:{minute}:{second}{text[bare.end() :]}"
    if not (found := _CLOCK.search(text)):
        return text, 0.0, np.nan
    hour, minute, second, half, utc, sign, *ahead = found.groups("")
    hours = int(hour) - 12 * (half != "" and hour == "12")
    hours += 12 * (half == "P" and hours < 12)
    clock = 3600 * hours + 60 * int(minute or 0) + float(second.replace(",", ".") or 0)
    offset = 0.0 if utc else np.nan
    if sign:
        offset = int(f"{sign}60") * (60 * int(ahead[0]) + int(ahead[1] or 0))
    return f"{text[: found.start()]} {text[found.end() :]}".strip(), clock, offset


@lru_cache(1024)
def _fields(date: str) -> list[str]:
    """Split "FRI, 3RD MAY 2024" into 3, M5 and 2024, whatever the locale."""
    words = re.findall(r"\d+|[^\d\s\-/.,_:@]+", date)
    return [_MONTHS.get(word, word) for word in words if not _FILLER.fullmatch(word)]


def _read_day(date: str, spelling: str) -> float | None:
    fields = _fields(date)
    text = " ".join(fields)
    shape = len(spelling.split()), _PACKED.get(spelling, len(text))
    if (len(fields), len(text)) != shape:
        return None
    if spelling == "%G%V":  # a week is read as its Monday
        text, spelling = f"{text}1", "%G%V%u"
    try:
        day = dt.datetime.strptime(text, spelling.replace("%b", "M%m"))
    except ValueError:
        return None
    # Many numbers would pass for a date of one or two fields in some far century.
    is_likely = 1850 <= day.year <= 2200 or (len(fields) == 3 and day.year >= 1000)
    return (day - _EPOCH).total_seconds() if is_likely else None


def _unevenness(dates: Dates) -> float:
    """Count the steps that the rows skip or go back."""
    distances = np.diff((dates.days + dates.clock)[np.isfinite(dates.days)])
    usual = np.abs(np.median(distances)) if distances.size else 0
    return np.abs(np.rint(distances / (usual or 1)) - 1).sum()


def _spread(dates: Dates) -> tuple[bool, float]:
    """Rank readings: evenly spaced ones first, and then by the time that they span."""
    return _unevenness(dates) > 0, np.nanmax(dates.days) - np.nanmin(dates.days)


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
