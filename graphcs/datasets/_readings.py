"""A file of readings, as a frame of times by stations."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from graphcs._input.labels import quote
from graphcs._runtime.aliases import Array
from graphcs._runtime.warn import warn
from graphcs.datasets._sheet import (
    Sheet,
    has_numbers,
    is_called,
    is_missing,
    read_numbers,
    words_of,
)
from graphcs.datasets._times import (
    TIME_WORDS,
    find_time,
    is_date,
    read_dates,
    without_totals,
)
from graphcs.exceptions import DataWarning

_NODE_WORDS = {"station", "sensor", "node", "site", "device", "mote", "location"}
_NODE_WORDS |= {word + "id" for word in _NODE_WORDS}
STATION_WORDS = _NODE_WORDS | {"id", "name", "code", "label", "number", "no"}
_VALUE_WORDS = {"value", "reading", "measurement", "observation"}
_PLACE_WORDS = {"lat", "latitude", "lon", "lng", "long", "longitude", "elevation"}
_ROW_NUMBER = re.compile(r"|#|no\.?|id|index|row|record|unnamed: 0", re.IGNORECASE)


class Options(NamedTuple):
    """The arguments of `read_network` that settle what a file leaves open."""

    time: Any
    station: Any
    value: Any
    dayfirst: bool | None
    date_format: str | None
    timezone: Any
    decimal: str | None
    na_values: Sequence[Any]


def read_readings(sheet: Sheet, options: Options) -> pd.DataFrame:
    """Read a sheet with a row for each time, for each station or for each reading."""
    if sum(map(is_date, sheet.names)) > max(2, len(sheet.names) / 2):
        sheet = _transposed(sheet)
    data = [n for n in sheet.names if is_date(n) or re.fullmatch(r"-?\d+[.,]\d+", n)]
    if data and not sheet.named(TIME_WORDS):
        raise ValueError(
            f"Line {sheet.header_line} of {sheet.file} should be the header, but holds "
            f"{data[0]!r}. Give the file a header with a name for every column."
        )
    sheet = _without_margins(sheet)
    sheet, clock, spent = find_time(sheet, options.time)
    if clock is None:
        times = pd.RangeIndex(len(sheet.cells))
    else:
        sheet = without_totals(sheet, clock)
        times = read_dates(
            sheet, clock, options.dayfirst, options.date_format, options.decimal
        )
    others = [j for j in range(len(sheet.names)) if j not in spent]
    others = [j for j in others if not _is_row_number(sheet, j)]
    key = _find_station(sheet, others, times, options)
    columns = (
        _node_columns(sheet, others)
        if key is None
        else [_find_value(sheet, [j for j in others if j != key], options.value)]
    )
    values = read_numbers(sheet, columns, options.decimal, options.na_values)
    if np.isnan(values).all():
        raise ValueError(f"{sheet.file} holds no readings, only gaps.")
    frame = pd.DataFrame(values, times, [sheet.names[j] for j in columns])
    nodes = np.full(len(frame), "") if key is None else sheet.cells[:, key]
    frame = _in_order(frame, nodes, sheet, options.timezone)
    frame = frame.droplevel(1) if key is None else _pivoted(frame, sheet)
    return frame.rename_axis(index=None if clock is None else "time", columns="station")


def _transposed(sheet: Sheet) -> Sheet:
    """Turn a sheet whose header holds the times, and whose rows are stations."""
    dated = [j for j, name in enumerate(sheet.names) if is_date(name)]
    sheet = _without_margins(sheet)
    key = [*sheet.named(STATION_WORDS), 0][0]
    times = np.array(sheet.names, dtype=object)[dated]
    return sheet._replace(
        file=f"{sheet.file}, counting its columns as lines,",
        names=["time", *sheet.cells[:, key]],
        cells=np.column_stack([times, sheet.cells[:, dated].T]),
        lines=np.add(dated, 1),
    )


def _without_margins(sheet: Sheet) -> Sheet:
    """Drop units and notes above the first row of numbers and below the last."""

    def is_data(row: Array) -> bool:
        return any(map(is_date, row[:3])) or any(
            re.fullmatch(r"[-+−(]?[\d.,:eE+\- '’\xa0\u202f]*\d[.)-]?", c) for c in row
        )

    rows = range(len(sheet.cells))
    first = next((i for i in rows if is_data(sheet.cells[i])), None)
    if first is None:
        raise ValueError(
            f"{sheet.file} has no readings below its header, on line "
            f"{sheet.header_line}."
        )
    last = next(i for i in reversed(rows) if is_data(sheet.cells[i]))
    return sheet.rows(slice(first, last + 1))


def _is_row_number(sheet: Sheet, column: int) -> bool:
    """Tell a column that only numbers the rows, or has neither a name nor numbers."""
    name, cells = sheet.names[column], sheet.cells[:, column]
    if not name and not has_numbers(cells):
        return True
    return (
        bool(_ROW_NUMBER.fullmatch(name))
        and len(set(cells)) == len(cells)
        and all(map(str.isdigit, cells))
    )


def _find_station(
    sheet: Sheet, columns: list[int], times: pd.Index, options: Options
) -> int | None:
    """Find the column that names each row's station, if a row is one reading."""
    if options.station is not None:
        return sheet.find(options.station, "station")
    named = [j for j in columns if is_called(sheet.names[j], STATION_WORDS)]
    if times.nunique() < 0.75 * len(times):
        named = named or [
            j
            for j in columns
            if any(c[:1].isalpha() and not is_missing(c) for c in sheet.cells[:, j])
            and len(set(zip(times, sheet.cells[:, j], strict=True))) == len(times)
        ]
    elif len(columns) > 2:  # then "ID" or "NO" is more likely a station's name
        named = [j for j in named if words_of(sheet.names[j]) & _NODE_WORDS]
    counts = {j: len(set(sheet.cells[:, j])) for j in named}
    found = [j for j in named if 1 < counts[j] < len(times)]
    if not found and options.value is not None:
        raise ValueError(
            f"value= is for a file with a row for each reading. Name the column of "
            f"{sheet.file} that holds the stations, with station=."
        )
    return max(found, key=counts.__getitem__, default=None)


def _find_value(sheet: Sheet, columns: list[int], given: Any) -> int:
    if given is not None:
        return sheet.find(given, "value")
    found = [
        j
        for j in columns
        if not words_of(sheet.names[j]) & _PLACE_WORDS
        and not is_called(sheet.names[j], STATION_WORDS)
        and has_numbers(sheet.cells[:, j])
    ]
    found = [j for j in found if is_called(sheet.names[j], _VALUE_WORDS)] or found
    if len(found) != 1:
        names = quote([sheet.names[j] for j in found])
        raise ValueError(
            f"{sheet.file} has a row for each reading, and numbers that could be the "
            f"readings in {names or 'no column'}. Name their column with value=."
        )
    return found[0]


def _node_columns(sheet: Sheet, columns: list[int]) -> list[int]:
    """Keep the columns of readings, and not those of remarks or flags."""
    bare = [j for j in columns if not has_numbers(sheet.cells[:, j])]
    text = [j for j in bare if not all(map(is_missing, sheet.cells[:, j]))]
    kept = sorted(set(columns) - set(text))
    names = [sheet.names[j] for j in kept]
    if "" in names:
        raise ValueError(
            f"Column {kept[names.index('')] + 1} of {sheet.file} has no name on line "
            f"{sheet.header_line}. Name it, or delete it."
        )
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"Line {sheet.header_line} of {sheet.file} names {quote(repeated)} more "
            "than once. Give each station one column, with a name of its own."
        )
    if len(kept) < 2:
        raise ValueError(
            f"{sheet.file} needs a column of numbers for each station, but has only "
            f"{quote(names) or 'text'}. If each row is one reading, name the columns "
            "with station= and value=."
        )
    if text:
        warn(
            f"These columns of {sheet.file} hold no numbers, and were left out: "
            f"{quote([sheet.names[j] for j in text])}.",
            DataWarning,
        )
    return kept


def _in_order(
    frame: pd.DataFrame, nodes: Array, sheet: Sheet, timezone: Any
) -> pd.DataFrame:
    """Index the rows by time and node, each pair once and the oldest first."""
    times = frame.index
    if timezone is not None:
        times = _localized(times, nodes, sheet, timezone)
    frame = frame.set_axis(pd.MultiIndex.from_arrays([times, nodes]))
    groups = frame.groupby(level=[0, 1])
    differs = (frame - groups.transform("first")).abs().gt(0).any(axis=1)
    if differs.any():
        key = frame.index[np.argmax(differs)]
        lines = sheet.lines[(times == key[0]) & (nodes == key[1])]
        raise ValueError(
            f"Lines {lines[0]} and {lines[1]} of {sheet.file} give different readings "
            f"for the time {key[0]}{f' at {key[1]!r}' if key[1] else ''}. Keep one. "
            "If the clocks went back then, name the zone, as in "
            "timezone='Europe/Berlin'. If each row is one reading, name the column of "
            "stations with station=."
        )
    return groups.first()


def _localized(times: pd.Index, nodes: Array, sheet: Sheet, timezone: Any) -> pd.Index:
    if not isinstance(times, pd.DatetimeIndex):
        raise ValueError(f"timezone= needs dates, and {sheet.file} has none.")
    if times.tz is not None:
        return times.tz_convert(timezone)
    # Of an hour that occurs twice, the earlier one is in summer time.
    keep = "first" if times[0] <= times[-1] else "last"
    earlier = ~pd.MultiIndex.from_arrays([times, nodes]).duplicated(keep)
    local = times.tz_localize(timezone, ambiguous=earlier, nonexistent="NaT")
    if local.hasnans:
        row = np.argmax(local.isna())
        raise ValueError(
            f"Line {sheet.lines[row]} of {sheet.file} has the time {times[row]}, which "
            f"the clocks skipped in {timezone}. If the logger ignores summer time, "
            "leave timezone out."
        )
    return local


def _pivoted(readings: pd.DataFrame, sheet: Sheet) -> pd.DataFrame:
    nodes = readings.index.get_level_values(1)
    if (nodes == "").any():
        raise ValueError(
            f"The reading at {readings.index[np.argmax(nodes == '')][0]} in "
            f"{sheet.file} names no station. Name it, or delete the line."
        )
    frame = readings.iloc[:, 0].unstack()
    if len(readings) < 1.5 * len(frame):
        warn(
            f"The stations in {sheet.file} seldom report at the same time, so most "
            "cells are gaps. Put them on one clock, as with "
            "readings.resample('10min').mean().",
            DataWarning,
        )
    return frame
