"""Finding and reading the columns of a file that say when each row was read."""

import re
from typing import Any

import numpy as np
import pandas as pd

from graphcs._input.dates import DATED, FORMATS, is_date, parse_dates, split_time
from graphcs._input.headers import CALENDAR, COUNTER_WORDS, TIME_WORDS
from graphcs._runtime.aliases import Array
from graphcs.datasets._sheet import Options, Sheet, read_numbers

_UNITS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_UNIX_SECONDS = 6e8, 4e9  # 1989 to 2096
_EXCEL_DAYS = 25569, 73051  # 1970 to 2100
_ZONE_NAME = re.compile(r"(?<=[\dM]) (?!UTC|GMT|[AP]M)[A-Z]{3,5}$")


def is_day(text: str) -> bool:
    """Tell a date from a reading. A number must be as long as 20240131 to be one."""
    return not re.fullmatch(r"[-+]?(\d{,7}|\d*[.,]\d*)", text) and is_date(text)


def read_time(sheet: Sheet, free: list[int], options: Options) -> tuple[Any, Any, Any]:
    """Return the rows that have a time, the times or None, and the columns of times."""
    if options.time is None:
        parts, spare = _find_time(sheet, free, options)
    else:
        parts, spare = [sheet.find(name, "time") for name in options.time], []
    advice = "To take the time from them, or to keep them as stations, pass time=."
    sheet.leave_out("Further columns of times", sorted({*spare} - {*parts}), advice)
    if not parts:
        sheet.notes.insert(0, "Time: none, so the rows count as consecutive")
        return sheet, None, spare
    column = parts[0]
    sheet = _joined(sheet, parts) if len(parts) > 1 else sheet

    def is_timed(row: Array) -> bool:
        return not row[column][:1].isalpha() or is_day(row[column])

    if any(map(is_timed, sheet.cells)):
        sheet = sheet.trimmed(is_timed, "a word like 'Total' for a time", "")
    codes, texts = pd.factorize(sheet.cells[:, column])
    distinct = sheet.rows(np.unique(codes, return_index=True)[1])
    times, form = _parse(distinct, column, options)
    distinct.refuse(
        pd.isna(times),
        column,
        f"which cannot be read as a time{f' like {form!r}' * bool(form)}. Correct it, "
        "or pass its format, as in date_format='%d.%m.%Y %H:%M', or another time=.",
    )
    zone = options.timezone or getattr(times, "tz", None) or "no time zone"
    how = f"such as {texts[0]!r}, read as {form!r}, in {zone}"
    sheet.notes.insert(0, f"Time: {sheet.listed(parts)}, {how}")
    return sheet, pd.Index(times)[codes], [*parts, *spare]


def _find_time(sheet: Sheet, free: list[int], options: Options) -> tuple[Any, Any]:
    """Among the `free` columns, list the parts of the time, and all that hold times."""
    sample = sheet.cells[np.linspace(0, len(sheet.cells) - 1, 9).astype(int)].T

    def mostly(test: Any) -> list[int]:
        test = re.compile(test).fullmatch if isinstance(test, str) else test
        return [j for j in free if sum(bool(test(cell)) for cell in sample[j]) > 4]

    def called(words: set[str], among: Any) -> list[int]:
        return [j for j in sheet.named(words) if j in among]

    whole, dates, clocks = mostly(r"\d+"), mostly(is_day), mostly(_is_clock)
    packed = [j for j in dates if j in whole and all(map(is_day, {*sheet.cells[:, j]}))]
    dates = [j for j in dates if j not in whole] + packed
    # A station may be called Second, but then its readings go up and down.
    decimal = called(TIME_WORDS, mostly(r"-?\d*[.,]\d+"))
    measured = {j for j in decimal if j and not _one_way(sheet, j)}
    named = called(TIME_WORDS, {*free} - measured)
    timed = mostly(lambda cell: len(split_time(cell)[0]) < len(cell))
    dates = dates or called({"date", "datum"}, named)[:1]
    units: Any = [[]] * 3 if dates else []  # a column or none, from year to second
    for words, short in CALENDAR[len(units) :]:
        units.append(called(words | short, {*whole, *named}.difference(*units))[:1])
    year, month, day, hour, minute, second = units
    parts = [_choose(sheet, dates)] if dates else year and year + month + day
    if len(parts) < 2 and not dates:
        unix = mostly(r"1\d{9}(\d{3})*(\.\d+)?")
        parts = (clocks or named or unix * (len(unix) == 1))[:1]
        parts = parts or [0] * (0 in free and _starts_with_time(sheet, options))
    elif day or (dates and parts[0] not in timed):
        # HH or HR is an hour only if the days repeat, and not if it may be a humidity.
        repeats = len({*sheet.cells[:, parts[-1]]}) < len(sheet.cells)
        small = mostly(r"[01]?\d|2[0-4]") if repeats else []
        hours = hour + minute + second if {*hour} & {*named, *small} else []
        parts += clocks[:1] or hours or called({"time"}, {*named} - {*dates})[:1]
    return parts and parts + mostly("(?i)[AP]M")[:1], {*dates, *clocks, *named}


def _choose(sheet: Sheet, dates: list[int]) -> int:
    """Take the first column of dates that varies, unless another is a better clock."""
    first, *others = [j for j in dates if len(set(sheet.cells[:, j])) > 1] or dates[:1]

    def n_steps(j: int) -> float:
        days, clock = parse_dates([*filter(is_day, {*sheet.cells[:, j]})])[0][1:3]
        return len(set(np.diff(np.sort(days + clock)))) if clock.any() else np.inf

    for j in others:
        if 2 * n_steps(j) < n_steps(first) < np.inf:
            raise ValueError(
                f"{sheet.file} has two columns that could be the time. Pass "
                f"time={sheet.names[first]!r} or time={sheet.names[j]!r}."
            )
    return first


def _one_way(sheet: Sheet, column: int, n_steps: int = 1) -> bool:
    """Tell whether a column's new values only rise, or only fall."""
    text = pd.Series(sheet.cells[:, column]).str.replace(",", ".")
    steps = np.diff(pd.to_numeric(text, errors="coerce").dropna().unique())
    return len(steps) >= n_steps and bool((steps > 0).all() or (steps < 0).all())


def _starts_with_time(sheet: Sheet, options: Options) -> bool:
    """Tell whether the first column, whatever its name, is a clock and no station."""
    name, cell = sheet.names[0], sheet.cells[len(sheet.cells) // 2, 0]
    if options.date_format or name in ("", "t") or DATED.search(cell):
        return True
    is_time = _one_way(sheet, 0, 7) and not _one_way(sheet, 1, 7)
    if is_time and not (options.known or 0 in sheet.named(COUNTER_WORDS)):
        text = f"Column {name!r} only rises or falls, and was taken as the time"
        sheet.tell(text, f"Pass time={name!r} if it is, and time=False if not.")
    return is_time


def _joined(sheet: Sheet, parts: list[int]) -> Sheet:
    """Write a time that is spread over several columns into the first of them."""
    cells, middle = sheet.cells.copy(), sheet.cells[len(sheet.cells) // 2, parts]
    n_dates = 3 if re.fullmatch(r"\d{1,4}", middle[0]) else 1
    # A year that is followed by a day, and by no month, counts its days from 1 to 366.
    is_yearly = len(middle[0]) == 4 and parts[1] in sheet.named(CALENDAR[2][0])
    n_dates -= is_yearly
    # A time of day in digits alone is an hour, or like 930 or 93000 for 9:30.
    last = parts[min(n_dates, len(parts) - 1)]
    n_digits = (max(map(len, cells[:, last])) + 1) // 2 * 2
    for row in cells:
        fields = [field.zfill(2) if field else "?" for field in row[parts]]
        half = fields.pop() if fields[-1].upper() in ("AM", "PM") else ""
        date, clock = "-".join(fields[:n_dates]), ":".join(fields[n_dates:])
        date = fields[0] + fields[1].zfill(3) if is_yearly else date
        if clock.isdigit():
            clock = ":".join(re.findall("..", clock.zfill(n_digits) + "00")[:3])
        if re.search(r"\d", row[parts[0]]):  # and not "Total"
            row[parts[0]] = " ".join(filter(None, [date, clock, half]))
    return sheet._replace(cells=cells)


def _parse(sheet: Sheet, column: int, options: Options) -> tuple[Any, str]:
    """Read a column as dates, durations or numbers, and say by which format."""
    texts, form = sheet.cells[:, column], options.date_format
    if form and "%" in form:
        zoned = "%z" in form.lower()
        try:
            return pd.to_datetime(texts, format=form, errors="coerce", utc=zoned), form
        except (ValueError, re.error) as error:
            raise ValueError(f"date_format={form!r} is not valid: {error}") from error
    is_number = re.fullmatch(r"[-+]?\d*[.,]?\d*([eE][-+]?\d+)?", texts[0])
    # Of short numbers, only those like 202401 or 01.2024 may be dates, and only all.
    is_short = re.fullmatch(r"\d{6,7}|\d\d\.\d{4}", texts[0])
    is_dated = is_day(texts[0]) or (is_short and all(map(is_date, texts)))
    if form or (is_number and not is_dated):
        return _from_numbers(sheet, column, form, options.decimal)
    return _from_text(sheet, column, options)


def _from_numbers(sheet: Sheet, column: int, kind: Any, decimal: Any) -> Any:
    values = read_numbers(sheet, [column], decimal)[:, 0]

    def seems(span: tuple[float, float], factor: float = 1) -> bool:
        low, high = np.multiply(span, factor)
        return kind is None and low <= np.nanmin(values) and np.nanmax(values) < high

    advice = "Pass date_format='excel' if so, and date_format='number' if not."
    reason = f"which may be a spreadsheet's count of days. {advice}"
    sheet.refuse(seems(_EXCEL_DAYS), column, reason)
    for unit, factor in _UNITS.items():
        if kind == unit or seems(_UNIX_SECONDS, factor):
            micro = np.rint(values * (1e6 / factor))
            return pd.to_datetime(micro, unit="us", utc=True, errors="coerce"), unit
    if kind == "excel":
        days = pd.to_datetime(values, unit="D", origin="1899-12-30", errors="coerce")
        return days.round("s"), kind
    return values.astype(np.int64) if (values % 1 == 0).all() else values, "number"


def _from_text(sheet: Sheet, column: int, options: Options) -> tuple[Any, str]:
    """Read dates, or else times of day as durations since midnight."""
    texts = [_ZONE_NAME.sub("", text) for text in sheet.cells[:, column]]
    if all(map(_is_clock, texts)):
        clock = np.array([split_time(text)[1] for text in texts])
        leaps = abs(np.diff(clock, prepend=clock[0])) > 12 * 3600
        advice = "Name the columns of the date and the clock, as in time=['a', 'b']."
        sheet.refuse(leaps, column, f"which seems to be on another day. {advice}")
        return _durations(clock), "%H:%M"
    barred = {None: (), True: ("%m %d", "%y %m"), False: ("%d %m", "%y %m")}
    formats = [f for f in FORMATS if f[:5] not in barred[options.dayfirst]]
    if not (found := parse_dates(texts, formats)):
        return np.full(len(texts), np.nan), ""
    form, days, clock, offsets, zone = found[0]
    if np.isfinite(days).all() and len(found) > 1:
        forms = [dates.spelling for dates in found]
        reason = f"which may be any of {forms}. Pass dayfirst=True or dayfirst=False"
        if "%y %m %d" in forms:
            own = re.sub(r"\d+", "%{}", texts[0], count=6).format(*"ymdHMS")
            reason += f", or date_format={own!r} if the year comes first"
        sheet.refuse(days != found[1].days, column, f"{reason}.")
    times = pd.Timestamp(0, unit="s") + _durations(days) + _durations(clock)
    if np.isnan(offsets).all():
        is_named = (texts != sheet.cells[:, column]) & (options.timezone is None)
        advice = "Say which is meant, as in timezone='Europe/Berlin'."
        sheet.refuse(is_named, column, f"and such names are not unique. {advice}")
        return times, form
    reason = "but other times have an offset from UTC. Give one to all, or to none."
    sheet.refuse(np.isnan(offsets) & np.isfinite(days), column, reason)
    times = (times - _durations(offsets)).tz_localize("UTC")
    return times.tz_convert(zone or "UTC"), form


def _is_clock(text: str) -> bool:
    return ":" in text and not split_time(text)[0]


def _durations(seconds: Array) -> pd.TimedeltaIndex:
    unit = "ns" if (np.rint(seconds % 1 * 1e9) % 1000 > 0).any() else "us"
    return pd.TimedeltaIndex(np.rint(seconds * _UNITS[unit]).astype(f"m8[{unit}]"))


def localized(times: pd.Index, nodes: Array, sheet: Sheet, zone: Any) -> pd.Index:
    """Put local times in their zone. The rows' order tells a repeated hour apart."""
    if times.tz is not None:
        return times.tz_convert(zone)
    early, late = (
        times.tz_localize(zone, np.full(len(times), is_early), nonexistent="NaT")
        for is_early in (True, False)
    )
    if (skipped := np.flatnonzero(early.isna())).size:
        raise ValueError(
            f"Line {sheet.lines[skipped[0]]} of {sheet.file} has a time that clocks "
            f"skipped in {zone}. If it ignores summer time, pass timezone='UTC+01:00' "
            "or whichever offset it keeps."
        )
    order = -1 if np.sign(np.diff(times.asi8)).sum() < 0 else 1
    rows = pd.DataFrame({"time": times.asi8, "node": nodes, "run": early == late})
    rows = rows.assign(run=rows["run"].cumsum())[early != late][::order]
    # In a run of such rows, the second hour starts where a station's time steps back.
    steps_back = rows.groupby(["run", "node"])["time"].diff() <= 0
    n_back = steps_back.groupby([rows["run"], rows["node"]]).transform("sum")
    is_late = steps_back.groupby(rows["run"]).cummax()
    is_ordered = n_back.groupby(rows["run"]).transform("max") == 1
    is_late = is_late.where(is_ordered, rows.duplicated(["time", "node"]))
    if (unsure := sheet.lines[rows.index[n_back != 1]]).size:
        sheet.tell(
            f"Line {unsure[0]} is in the hour that occurs twice, and the order of the "
            "rows does not show in which, so it may be an hour off",
            "Offsets from UTC would settle it.",
        )
    return late.where(np.isin(np.arange(len(times)), rows.index[is_late]), early)
