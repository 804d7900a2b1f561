"""A file of readings, as a frame of times by stations.

What the user says comes first, then the stations file, and only then a guess. Where
two readings are plausible the file is refused, and all that is left out is noted.
"""

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from graphcs._input import headers
from graphcs._input.dates import setbacks
from graphcs._input.headers import words_of
from graphcs._input.labels import find_labels, quote, trimmed
from graphcs._runtime.aliases import Array
from graphcs.datasets._sheet import Options, Sheet, is_missing, is_number, read_numbers
from graphcs.datasets._times import is_day, localized, read_time

_DECIMAL = re.compile(r"-?\d+[.,]\d+")
_LEAST_ROWS = 8  # in fewer, a station may count by chance


def read_readings(sheet: Sheet, options: Options) -> pd.DataFrame:
    """Read a sheet with a row for each time, for each station or for each reading."""
    sheet = sheet.trimmed(_is_data, "units or notes")
    layout, stations = "time", _known(sheet.names, options)
    dated = [j for j, n in enumerate(sheet.names) if n not in stations and is_day(n)]
    is_upright = options.time or is_day(sheet.cells[0, 0])
    if len(dated) > max(2, len(sheet.names) / 2) and not is_upright:
        sheet, layout = _transposed(sheet, dated, options), "station"
        stations, options = {*sheet.names[1:]}, options._replace(station=False)
    free = [j for j, name in enumerate(sheet.names) if name not in stations]
    data = [n for n in sheet.names if is_day(n) or _DECIMAL.fullmatch(n)]
    if data and not (stations or options.time or sheet.named(headers.TIME_WORDS)):
        raise ValueError(
            f"Line {sheet.header_line} of {sheet.file} should be the header, but holds "
            f"{data[0]!r}. Give the file a header with a name for every column."
        )
    key = sheet.find(options.station, "station") if options.station else None
    value = sheet.find(options.value, "value") if options.value else None
    value = None if options.station is False else value
    free = [j for j in free if j not in (key, value)]
    sheet, times, spent = read_time(sheet, free, options)
    others = [j for j in range(len(sheet.names)) if j not in (*spent, value)]
    if options.station is None:
        key = _find_station(sheet, others, times, options)
    others = [j for j in others if j != key]
    if key is None:
        columns = _node_columns(sheet, others, sorted({*free} - {*spent}), options)
        if options.time is None:  # readings seldom stand before their time
            before = range(min(spent, default=len(sheet.names)))
            _warn_of_counting(sheet, [j for j in columns if j in free and j in before])
    else:
        columns = [_find_value(sheet, others, key) if value is None else value]
        layout = f"reading of {sheet.listed(columns)} at {sheet.listed([key])}"
        sheet.leave_out("Other columns", sorted({*others} - {*columns}))
    sheet.notes.insert(0, f"Layout: a row for each {layout}")
    values = read_numbers(sheet, columns, options.decimal, options.na_values)
    if np.isnan(values).all():
        raise ValueError(f"{sheet.file} holds no readings, only gaps.")
    frame = pd.DataFrame(values, sheet.lines, [sheet.names[j] for j in columns])
    if options.timezone is not None and not isinstance(times, pd.DatetimeIndex):
        raise ValueError(f"timezone= needs dates, and {sheet.file} has none. Omit it.")
    if times is not None:
        frame = _in_order(frame, times, key, sheet, options.timezone)
    elif key is None:  # without times, a row of gaps still takes its turn
        inner = [n for n in sheet.gap_lines if sheet.lines[0] < n < sheet.lines[-1]]
        frame = frame.reindex(sorted([*sheet.lines, *inner])).reset_index(drop=True)
        if outer := sorted({*sheet.gap_lines} - {*inner}):
            sheet.tell(f"Empty lines at either end were left out: {quote(outer)}", "")
    else:
        raise ValueError(
            f"{sheet.file} has a row for each reading, and no column that is known to "
            "hold times. Name it with time=, or pass station=False."
        )
    return frame.rename_axis(index=None if times is None else "time", columns="station")


def _is_data(row: Array) -> bool:
    bare = (re.fullmatch(r"[-+−(]?[\d.,:eE+\-\s'’]*\d[.)-]?", cell) for cell in row)
    return any(bare) or any(map(is_day, row[:3]))


def _known(names: Any, options: Options) -> set[str]:
    """Return the names that the stations file has. One alone is a coincidence."""
    distinct = tuple(set(names) - {""})
    found = {distinct[i] for i in find_labels(options.known, distinct) if i >= 0}
    return found if len(found) > 1 else set()


def _transposed(sheet: Sheet, dated: list[int], options: Options) -> Sheet:
    """Turn a sheet whose header holds the times, and whose rows are stations."""
    dated = list(range(dated[0], dated[-1] + 1))
    rest = [j for j in range(len(sheet.names)) if j not in dated]
    keys = [*(j for j in sheet.named(headers.KEY_WORDS) if j in rest), *rest, 0]
    key = max(keys, key=lambda j: len(_known(sheet.cells[:, j], options)))
    key = sheet.find(options.station, "station") if options.station else key
    sheet.leave_out("Other columns", [j for j in rest if j != key])
    times = np.array(sheet.names, dtype=object)[dated]
    return sheet._replace(
        file=f"{sheet.file}, counting its columns as lines,",
        names=["time", *sheet.cells[:, key]],
        cells=np.column_stack([times, sheet.cells[:, dated].T]),
        lines=np.add(dated, 1),
    )


def _find_station(sheet: Sheet, free: list[int], times: Any, options: Options) -> Any:
    """Find the column that names each row's station, if a row is one reading."""
    n, called = len(sheet.cells), sheet.named(headers.KEY_WORDS)
    instants = np.arange(n) if times is None else pd.factorize(times)[0]
    repeats = instants.max() + 1 < 0.75 * n
    is_wide = _known(sheet.names, options) or {*free} <= {*called}
    if is_wide and not repeats and options.value is None:
        return None
    codes = {j: pd.factorize(sheet.cells[:, j])[0] for j in free}
    codes = {j: codes[j] for j in free if 0 < codes[j].max() < n - 1}
    called = [j for j in called if j in codes]
    if repeats:  # then the stations are what tells apart the rows of one time
        pairs = {j: len(pd.unique(instants * n + codes[j])) for j in codes}
        least = max(0.9 * max(pairs.values(), default=0), instants.max() + 1)
        splits = [j for j in codes if pairs[j] > least]
        called = [j for j in called if j in splits] or called
    else:
        splits = [j for j in codes if _has_own_clocks(times, codes[j])]
        # Among many columns, "ID" or "NO" is more likely a station's name.
        sure = [j for j in called if words_of(sheet.names[j]) & headers.STATION_WORDS]
        called = called if len(free) < 3 else sure
        called = [j for j in called if not _DECIMAL.fullmatch(sheet.cells[0, j])]
    likely = [j for j in codes if j in called + splits or len(free) == 2]
    names = {j: {*sheet.cells[:, j]} for j in likely}
    named = [j for j in likely if len(_known(names[j], options)) > len(names[j]) / 2]
    words = {j: np.mean([*map(_is_word, names[j])]) for j in likely}
    text = [j for j in likely if words[j] > (0 if j in splits else 0.5)]
    found = [j for j in named if j in called] or named or called or text
    key: Any = max(found, key=lambda j: codes[j].max(), default=None)
    # Another column may name the same stations or groups of them, but no others.
    others = found if repeats or not found else sorted({*found, *splits})
    rivals = [j for j in others if len({*codes[key] * n + codes[j]}) > len(names[key])]
    if rivals or (not found and (options.value or (splits and not repeats))):
        choices = [key, *rivals] if found else splits
        advice = " or ".join(f"station={sheet.names[j]!r}" for j in choices[:3])
        raise ValueError(
            f"If {sheet.file} has a row for each reading, say which column holds the "
            f"stations, with {advice or 'station='}. If it has a column for each "
            "station, pass station=False."
        )
    return key


def _has_own_clocks(times: Any, codes: Array) -> bool:
    """Tell whether the rows of each code keep a steadier beat than all rows do."""
    if times is None or len(codes) < 5 * (codes.max() + 1):
        return False
    rows = pd.Series(_seconds(times), codes).sort_values()
    steps = rows.diff(), rows.groupby(level=0).diff()
    usual = [step.quantile(0.25) for step in steps]
    # The share of all time that passes in steps of the usual length.
    whole, own = (
        step[abs(step / length - 1) < 0.1].sum() / (step.sum() or 1)
        for step, length in zip(steps, usual, strict=True)
    )
    # Weekdays also take turns, but a whole day apart.
    return own > max(0.6, whole + 0.25) and usual[0] < min(usual[1] / 1.5, 86400)


def _seconds(times: Any) -> Array:
    spans = times - times[0]
    return np.asarray(spans.total_seconds() if spans.dtype.kind == "m" else spans)


def _is_word(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell))


def _counts(cells: Array, may_skip: bool = False) -> bool:
    """Tell whether these are whole numbers that mostly go up, or down, by one."""
    if not all(map(str.isdecimal, cells)):
        return False
    if may_skip and len(set(cells)) == len(cells):
        return True
    steps = np.diff(cells.astype(float))
    return max(np.sum(steps == 1), np.sum(steps == -1)) > 0.8 * len(steps)


def _warn_of_counting(sheet: Sheet, columns: list[int]) -> None:
    """Doubt stations that count as days and rows do, under a name that is not known."""
    counting = [j for j in columns if _counts(sheet.cells[:, j])]
    if counting and len(sheet.cells) >= _LEAST_ROWS:
        names = sheet.listed(counting)
        sheet.tell(
            f"Columns that count in ones were kept as stations: {names}",
            "If they are part of the time, name all its parts with time=. If they "
            "number the rows, delete them.",
        )


def _counters(sheet: Sheet, columns: list[int]) -> list[int]:
    """List the columns that only number the logger, or the rows, even with restarts."""
    called = sheet.named(headers.COUNTER_WORDS)
    called += [j for j in columns if sheet.names[j] in ("", "#", "Unnamed: 0")]
    found = [j for j in called if _counts(sheet.cells[:, j], may_skip=True)]
    keys = [j for j in sheet.named(headers.NODE_WORDS) if sheet.cells[0, j].isdecimal()]
    found += [j for j in keys if len({*sheet.cells[:, j]}) == 1]
    return sorted({*found} & {*columns})


def _find_value(sheet: Sheet, columns: list[int], key: int) -> int:
    barred = {*sheet.named(headers.KEY_WORDS), *_counters(sheet, columns)}
    found = [
        j
        for j in columns
        if j not in barred and any(map(is_number, sheet.cells[:, j]))
        if not words_of(sheet.names[j]) & headers.PLACE_WORDS
    ]
    found = [j for j in sheet.named(headers.VALUE_WORDS) if j in found] or found
    if len(found) != 1:
        raise ValueError(
            f"{sheet.file} has a row for each reading at {sheet.names[key]!r}, and "
            f"possible readings in {sheet.listed(found) or 'no column'}. Name theirs "
            "with value=. If each column is a station, pass station=False."
        )
    return found[0]


def _node_columns(sheet: Sheet, columns: Any, free: Any, options: Options) -> list[int]:
    """Keep the columns of readings. Only `free` ones may be counters or remarks."""
    counters, gaps = _counters(sheet, free), {*map(str, options.na_values)}
    unnamed = [j for j in free if not sheet.names[j]]
    blank = [j for j in unnamed if all(map(is_missing, sheet.cells[:, j]))]
    rest = sorted({*free} - {*counters, *blank})
    bare = [j for j in rest if not any(map(is_number, sheet.cells[:, j]))]
    text = [j for j in bare if any(map(_is_word, {*sheet.cells[:, j]} - gaps))]
    unknown = sorted({*rest} - {*text, *unnamed}) if len(free) < len(columns) else []
    kept = sorted({*columns} - {*counters, *blank, *text, *unknown})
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
    sheet.leave_out("Columns that number the rows or the logger", counters)
    sheet.leave_out("Columns that hold no numbers", text, "")
    warn_of_unknown(sheet, [sheet.names[j] for j in unknown])
    return kept


def warn_of_unknown(sheet: Sheet, names: list[str]) -> None:
    """Say which readings are left out because the stations file lacks their names."""
    if names:
        text = f"The stations file does not name {quote(names)}, which were left out"
        sheet.tell(text, "Add or respell any that are stations.")


def _in_order(frame: Any, times: Any, key: Any, sheet: Sheet, zone: Any) -> Any:
    """Give each time one row, the oldest first, and each station a column."""
    nodes = np.full(len(frame), "") if key is None else _stations(sheet, key, times)
    times = times if zone is None else localized(times, nodes, sheet, zone)
    frame = frame.set_axis(pd.MultiIndex.from_arrays([times, nodes]))
    groups = frame.groupby(level=[0, 1])
    differs = (frame - groups.transform("first")).abs().gt(0).any(axis=1)
    if differs.any():
        time, node = frame.index[np.argmax(differs)]
        rows = np.flatnonzero((times == time) & (nodes == node))[:2]
        apart = np.flatnonzero(np.not_equal(*sheet.cells[rows]))
        raise ValueError(
            "Lines {} and {} ".format(*sheet.lines[rows])
            + f"of {sheet.file} have one time, {time}, but differ in "
            f"{sheet.listed(apart)}. If such a column holds the time or a part of it, "
            "name all parts with time=. If it holds stations, pass station=. If the "
            "clocks went back then, name the zone, as in timezone='Europe/Berlin'. "
            "Otherwise keep one line."
        )
    if (repeated := frame.index.duplicated()).any():
        sheet.tell(f"Merged repeated lines: {quote(sheet.lines[repeated])}")
    _check_order(times[~repeated], nodes[~repeated], sheet.rows(~repeated))
    if key is None:
        return groups.first().droplevel(1)
    table = groups.first().iloc[:, 0].unstack()
    if groups.ngroups < 1.5 * len(table):
        sheet.tell(
            "The stations seldom report at the same time, so most cells are gaps",
            "Put them on one clock, as with readings.resample('10min').mean().",
        )
    return table


def _stations(sheet: Sheet, key: int, times: Any) -> Array:
    """Return each row's station. "elm" and "ELM." are one, unless they share a time."""
    nodes, usual = sheet.cells[:, key].copy(), dict[str, str]()
    sheet.refuse(nodes == "", key, "so it names no station. Name it, or delete it.")
    for name, _ in Counter(nodes).most_common():
        first = usual.setdefault(trimmed(name).casefold().rstrip("."), name)
        if first != name and not times[nodes == name].isin(times[nodes == first]).any():
            nodes[nodes == name] = first
            sheet.tell(f"{name!r} was taken for {first!r}", "If it is not, rename it.")
    return nodes


def _check_order(times: Any, nodes: Array, sheet: Sheet) -> None:
    """Say that rows are sorted, unless that would shuffle the two runs of one hour."""
    steps = pd.Series(_seconds(times)).groupby(nodes).diff().to_numpy()
    fewer = min(np.flatnonzero(steps < 0), np.flatnonzero(steps > 0), key=len)
    if not (steps < 0).any():
        return
    is_local = isinstance(times, pd.DatetimeIndex) and times.tz is None
    for row in fewer if is_local and len(fewer) < len(times) / 8 else ():
        before = np.flatnonzero(nodes[:row] == nodes[row])[-1]
        if setbacks(times[before].timestamp(), times[row].timestamp()):
            raise ValueError(
                f"The time steps back on line {sheet.lines[row]} of {sheet.file}, as "
                "clocks do in autumn. Name the zone, as in timezone='Europe/Berlin'."
            )
    # The rows of a long table often come in no order, but a logger's do.
    advice = None if len(fewer) == 0 or nodes[0] else "Check the logger's clock."
    where = f", from line {sheet.lines[fewer[0]]}" if len(fewer) else ""
    sheet.tell(f"The rows were sorted, as they were not oldest first{where}", advice)
