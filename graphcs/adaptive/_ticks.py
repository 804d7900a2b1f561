"""Times as the whole numbers, or *ticks*, that packets carry, and back."""

import contextlib
import datetime as dt
import importlib.util
import zlib
import zoneinfo
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from graphcs._input.dates import DATES, zone_name
from graphcs._input.times import Clock
from graphcs._runtime.aliases import Array
from graphcs._runtime.optional import require

# What times can be, as messages name them.
KINDS = "integers", "floats", "durations", "naive dates", "zoned dates", "zoned dates"
INTEGERS, _FLOATS, _DURATIONS, _NAIVE, _UTC, _ZONED = range(len(KINDS))
_UNITS = "ns", "us", "ms", "s", "m", "h", "D"
_NANOSECONDS = 1, 10**3, 10**6, 10**9, 60 * 10**9, 3600 * 10**9, 86400 * 10**9


class Scale(NamedTuple):
    """How ticks stand for times. A key frame starts with it."""

    kind: int = INTEGERS
    unit: int = 0  # of a tick; this and the next are places in _UNITS
    resolution: int = 0  # of the times as they were given
    zone: int = 0  # a hash of its name

    def pack(self) -> bytes:
        first = bytes([self.kind << 5 | self.unit << 2 | self.resolution])
        return first + self.zone.to_bytes(3, "little") * (self.kind == _ZONED)

    @classmethod
    def unpack(cls, data: bytes) -> "Scale | None":
        """Read the scale that some bytes start with; None if they start with none."""
        first = data[0] if data else 255
        kind, unit, resolution = first >> 5, first >> 2 & 7, first & 3
        if kind > _ZONED or not resolution <= unit < len(_UNITS):
            return None
        zone = int.from_bytes(data[1:4], "little") * (kind == _ZONED)
        return cls(kind, unit, resolution, zone)

    @property
    def _factor(self) -> int:
        return _NANOSECONDS[self.unit] // _NANOSECONDS[self.resolution]

    def fitted(self, times: Array, last: "Scale | None") -> tuple["Scale", Array]:
        """Coarsen the unit as far as `times` allow, and no further than the `last`.

        Also return their ticks. A float's tick is its 64 bits, so it arrives exactly.
        """
        scale, ticks = self, times.view(np.int64)
        if self.kind >= _DURATIONS:
            unit = last.unit if last else len(_UNITS) - 1
            scale = self._replace(unit=max(unit, self.resolution))
            while (ticks % scale._factor).any():
                scale = scale._replace(unit=scale.unit - 1)
        return scale, ticks // scale._factor

    def times(self, ticks: Array) -> Array:
        """Turn ticks back into what `exact_times` gave."""
        letter, unit = "m" if self.kind == _DURATIONS else "M", _UNITS[self.resolution]
        dtype = {INTEGERS: "i8", _FLOATS: "f8"}.get(self.kind, f"{letter}8[{unit}]")
        return (ticks * self._factor).view(dtype)

    def to_index(self, ticks: Array) -> Any:
        """Return times in their zone, as a pandas Index, or without pandas an array."""
        times: Any = self.times(ticks)
        if _has_pandas():
            times = require("pandas", "A report").Index(times)
        if self.kind < _UTC:
            return times
        zone = _find_zone(self.zone) if self.kind == _ZONED else dt.UTC
        if _has_pandas():
            times = times.tz_localize(dt.UTC)
            # Given a name that it knows, pandas 2 makes the kind of zone that its own
            # times have.
            with contextlib.suppress(KeyError):
                return times.tz_convert(getattr(zone, "key", zone))
            return times.tz_convert(zone)
        dates = times.astype("M8[us]").tolist()
        return np.array([d.replace(tzinfo=dt.UTC).astimezone(zone) for d in dates])


def exact_times(index: Any) -> tuple[Scale, Array] | None:
    """Return an index as 64-bit times, in UTC if it has a zone; None if it has none.

    `Times` holds seconds as floats, which would round nanoseconds and large integers.
    """
    if index is None:
        return None
    zone = None
    if getattr(index, "tz", None) is not None:
        zone = zone_name(index.tz) or "UTC"
        index = index.tz_convert(None)
    if (values := np.asarray(index)).dtype.kind not in "Mmiuf":
        if (times := Clock().read(index)) is None:
            return None
        values = times.values
        zone = (times.zone or "UTC") if times.kind == "zoned" else None
        if times.kind in (*DATES, "duration"):
            values = np.rint(values * 1e6).astype("m8[us]")
            values = values.view("M8[us]") if times.kind in DATES else values
    if not (is_valid := np.isfinite(values)).all():
        raise ValueError(
            f"Row {is_valid.argmin()} has no valid time. Drop it, or give it one."
        )
    if (letter := values.dtype.kind) in "iu":
        return Scale(INTEGERS), values.astype(np.int64)
    if letter == "f":
        return Scale(_FLOATS), values.astype(float)
    unit = np.datetime_data(values.dtype)[0]
    resolution = min(_UNITS.index(unit), 3) if unit in _UNITS else 3
    values = values.astype(f"{letter}8[{_UNITS[resolution]}]")
    plain = _NAIVE if letter == "M" else _DURATIONS
    kind = {None: plain, "UTC": _UTC}.get(zone, _ZONED)
    number = _zone_number(str(zone)) if kind == _ZONED else 0
    return Scale(kind, resolution, resolution, number), values


def _zone_number(name: str) -> int:
    return zlib.crc32(name.encode()) % 2**24


@cache
def _find_zone(number: int) -> dt.tzinfo:
    """Find a zone by its number. UTC stands in for one that this machine lacks."""
    for quarters in range(-95, 96):
        zone = dt.timezone(dt.timedelta(minutes=15 * quarters))
        if _zone_number(str(zone)) == number:
            return zone
    names = (n for n in zoneinfo.available_timezones() if _zone_number(n) == number)
    return next(map(zoneinfo.ZoneInfo, names), dt.UTC)


@cache
def _has_pandas() -> bool:
    return importlib.util.find_spec("pandas") is not None
