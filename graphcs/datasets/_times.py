"""Finding and reading the columns of a file that say when each row was read."""

import re
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from graphcs._input.labels import quote
from graphcs._runtime.warn import warn
from graphcs.datasets._sheet import Sheet, read_numbers
from graphcs.exceptions import DataWarning

_CALENDAR = "year", "month", "day", "hour", "minute", "second"
TIME_WORDS = {*_CALENDAR, "time", "date", "datetime", "timestamp", "stamp", "seconds"}
TIME_WORDS |= {"week", "utc", "unix", "epoch", "step", "datum", "zeit"}
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_YEAR_FIRST = r"^(\d{4})[-/.年] ?(\d\d?)(?:[-/.月] ?(\d\d?)日?)?(?![\d.])[T_, ]*(.*)"
_YEAR_LAST = r"^(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)[T_, ]*(.*)"
_NUMERAL = r"[-+]?[\d.,]+([eE][-+]?\d+)?"
_CLOCK = r"\d+:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?"
_OFFSET = r":\d\d(?:\.\d+)?(?: ?[AP]M)? ?(Z|[+-]\d\d(?::?\d\d)?)$"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d|\d{{4}}(-\d\d$|年)|\d{{8}}[T ]\d"
    rf"|(\w+,? )?(\d\d?\w{{0,2}}[-. ]*)?{_MONTH}[-. ]+\d",
    re.IGNORECASE,
)
# Formats of dates that are written as digits alone, by their length.
_COMPACT = {n: "%Y%m%d%H%M%S"[: n - 2] for n in range(6, 15, 2)}
_UNITS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_UNIX_SECONDS = 6e8, 4e9  # 1989 to 2096
_EXCEL_DAYS = 25569, 73051  # 1970 to 2100


def find_time(sheet: Sheet, given: Any) -> tuple[Sheet, int | None, list[int]]:
    """Find the column of times, and join to it any parts that other columns hold.

    Return the new sheet, that column or None, and all columns that concern time.
    """
    if given is False:
        return sheet, None, []
    sample = sheet.cells[np.linspace(0, len(sheet.cells) - 1, 9).astype(int)]
    dates = [j for j, cells in enumerate(sample.T) if sum(map(is_date, cells)) > 4]
    clocks = [j for j, cells in enumerate(sample.T) if sum(map(is_clock, cells)) > 4]
    named = sheet.named(TIME_WORDS)
    units = [sheet.named({unit})[:1] for unit in _CALENDAR]
    hours = clocks[:1] or (units[3] and units[3] + units[4] + units[5])
    if given is not None:
        names = given if isinstance(given, list | tuple) else [given]
        parts = [sheet.find(name, "time") for name in names]
    elif day := dates[:1] or sheet.named({"date"})[:1]:
        hours = hours or [j for j in sheet.named({"time"}) if j not in dates]
        is_whole = any(":" in cell for cell in sample[:, day[0]])
        parts = day if is_whole else day + hours
    elif units[0] and units[1]:
        parts = units[0] + units[1] + (units[2] and units[2] + hours)
    else:
        parts = clocks[:1] or named[:1] or ([0] if _counts_time(sheet) else [])
    if not parts:
        return sheet, None, []
    n_date_parts = 3 if units[0] == parts[:1] else 1
    joined = _joined(sheet, parts, n_date_parts) if len(parts) > 1 else sheet
    return joined, parts[0], [*parts, *dates, *clocks, *named]


def _joined(sheet: Sheet, parts: list[int], n_date_parts: int) -> Sheet:
    """Write a time that is spread over several columns into the first of them."""
    cells = sheet.cells.copy()
    # A time of day in digits alone is an hour, or like 930 or 93000 for 9:30.
    n_digits = (max(map(len, cells[:, parts[-1]])) + 1) // 2 * 2
    for row in cells:
        if not all(row[parts]):
            if re.search(r"\d", row[parts[0]]):
                row[parts[0]] += " ?"  # half a time, which will be refused
            continue
        fields = [field.zfill(2) for field in row[parts]]
        date, clock = "-".join(fields[:n_date_parts]), ":".join(fields[n_date_parts:])
        if clock.isdigit():
            clock = ":".join(re.findall("..", clock.zfill(n_digits) + "00")[:3])
        row[parts[0]] = f"{date} {clock}".strip()
    return sheet._replace(cells=cells)


def _counts_time(sheet: Sheet) -> bool:
    """Tell whether the first column, whatever its name, is a clock and no station."""

    def goes_one_way(column: int) -> bool:
        text = pd.Series(sheet.cells[:, column]).str.replace(",", ".")
        steps = np.diff(pd.to_numeric(text, errors="coerce").dropna().unique())
        return len(steps) > 6 and bool((steps > 0).all() or (steps < 0).all())

    return sheet.names[0] in ("", "t") or (goes_one_way(0) and not goes_one_way(1))


def without_totals(sheet: Sheet, clock: int) -> Sheet:
    """Drop rows at either end that have a word, such as "Total", for a time."""
    is_word = np.array(
        [bool(cell) and not re.search(r"\d", cell) for cell in sheet.cells[:, clock]]
    )
    at_ends = np.logical_and.accumulate(is_word)
    at_ends |= np.logical_and.accumulate(is_word[::-1])[::-1]
    if at_ends.all() or not at_ends.any():
        return sheet
    warn(
        f"{sheet.cite(np.argmax(at_ends), clock)}, which is no time. These lines were "
        f"left out: {quote(sheet.lines[at_ends].tolist())}.",
        DataWarning,
    )
    return sheet.rows(~at_ends)


def is_date(text: str) -> bool:
    """Tell whether a cell starts with a date that is more than a number."""
    return _DATE.match(text) is not None and not re.fullmatch(r"\d+(\.\d{3})+", text)


def is_clock(text: str) -> bool:
    """Tell whether a cell starts with a time of day."""
    return re.match(_CLOCK, text, re.IGNORECASE) is not None


def read_dates(
    sheet: Sheet,
    column: int,
    dayfirst: bool | None,
    date_format: str | None,
    decimal: str | None,
) -> pd.Index:
    """Read a column as dates, as durations if it has no days, or else as numbers."""
    codes, spellings = pd.factorize(sheet.cells[:, column])
    sheet = sheet.rows(np.unique(codes, return_index=True)[1])
    text = pd.Series(spellings, dtype=object).str.normalize("NFKC")
    if date_format is not None and "%" in date_format:
        zoned = "%z" in date_format.lower()
        times = pd.to_datetime(text, format=date_format, errors="coerce", utc=zoned)
    elif date_format or (re.fullmatch(_NUMERAL, text[0]) and not is_date(text[0])):
        times = _from_numbers(sheet, column, date_format, decimal)
    elif text.str.fullmatch(_CLOCK, case=False).all():
        times = _from_clock(sheet, column, text)
    else:
        times = _from_text(sheet, column, text, dayfirst)
    if (unread := np.flatnonzero(pd.isna(times))).size:
        _refuse(sheet, unread[0], column)
    return pd.Index(times)[codes]


def _refuse(sheet: Sheet, row: Any, column: int) -> NoReturn:
    raise ValueError(
        f"{sheet.cite(row, column)}, which cannot be read as a time. Correct it, or "
        "give the column's format, as in date_format='%d.%m.%Y %H:%M'."
    )


def _from_numbers(
    sheet: Sheet, column: int, kind: str | None, decimal: str | None
) -> Any:
    text = pd.Series(sheet.cells[:, column], dtype=object)
    layout = _COMPACT.get(len(text[0]))
    if kind is None and layout and text.str.fullmatch(r"(19|20)\d+").all():
        times = pd.to_datetime(text, format=layout, errors="coerce")
        if times.notna().all() or len(text[0]) > 6:
            return times
    values = read_numbers(sheet, [column], decimal)[:, 0]

    def seems(span: tuple[float, float], factor: float = 1) -> bool:
        low, high = np.multiply(span, factor)
        return kind is None and low <= values.min() and values.max() < high

    if seems(_EXCEL_DAYS):
        raise ValueError(
            f"{sheet.cite(0, column)}, which may be a spreadsheet's count of days. "
            "Pass date_format='excel' if so, and date_format='number' if not."
        )
    for unit, factor in _UNITS.items():
        if kind == unit or seems(_UNIX_SECONDS, factor):
            microseconds = np.rint(values * (1e6 / factor))
            return pd.to_datetime(microseconds, unit="us", utc=True)
    if kind == "excel":
        return pd.to_datetime(values, unit="D", origin="1899-12-30").round("s")
    return values.astype(np.int64) if (values % 1 == 0).all() else values


def _from_clock(sheet: Sheet, column: int, text: pd.Series) -> pd.Series:
    """Read times of day as durations since midnight."""
    text = text.str.replace(",", ".")
    if text.str.contains("m", case=False).any():
        dated = pd.to_datetime("2000-01-01 " + text, format="mixed", errors="coerce")
        times = dated - pd.Timestamp("2000-01-01")
    else:
        times = pd.to_timedelta(
            text.str.replace(r"^(\d+:\d+)$", r"\1:00", regex=True), errors="coerce"
        )
    if (leaps := np.flatnonzero(times.diff().abs() > pd.Timedelta(hours=12))).size:
        raise ValueError(
            f"{sheet.cite(leaps[0], column)}, which seems to be on another day than "
            "the line before. Add a column with the date."
        )
    return times


def _from_text(
    sheet: Sheet, column: int, text: pd.Series, dayfirst: bool | None
) -> pd.Series:
    """Rewrite numeric dates in ISO order, and leave the rest to pandas."""
    text = text.str.replace(r" ?(?:UTC|GMT)$", "Z", regex=True)
    text = text.str.replace(r"(?:UTC|GMT)(?=[+-]\d\d)", "", regex=True)
    text = text.str.replace(r"(:\d\d),(?=\d)", r"\1.", regex=True)
    first = text.str.extract(_YEAR_FIRST).dropna(how="all")
    last = text.str.extract(_YEAR_LAST).dropna()
    # pandas would complete anything else, such as a date without a year, by guessing.
    spelled = text.str.contains(
        rf"{_MONTH}.*\d{{4}}|\d-{_MONTH}-\d\d|^\d{{8}}[T ]", case=False
    )
    iso = text.where(spelled)
    if len(first):
        iso[first.index] = _as_iso(first[0], first[1], first[2].fillna("1"), first[3])
    if len(last):
        iso[last.index] = _order_days(sheet.rows(last.index), column, last, dayfirst)
    if iso.isna().any():
        _refuse(sheet, np.argmax(iso.isna()), column)

    if (named := iso.str.contains(r":\d\d.* (?![AP]M$)[A-Z]{2,5}$")).any():
        raise ValueError(
            f"{sheet.cite(np.argmax(named), column)}, and such names of time zones "
            "are not unique. Remove them, and pass one like timezone='Europe/Berlin'."
        )
    offsets = iso.str.extract(_OFFSET)[0]
    if 0 < offsets.count() < len(offsets):
        raise ValueError(
            f"{sheet.cite(np.argmax(offsets.isna()), column)}, but other times have "
            "an offset from UTC. Give one to all, or to none."
        )
    ends_day = iso.str.contains(r" 24:00(?::00)?(?![:\d])")
    iso = iso.where(~ends_day, iso.str.replace(" 24:00", " 00:00"))
    options = {"errors": "coerce", "utc": offsets.nunique() > 1}
    times = pd.to_datetime(iso, format="ISO8601", **options)
    if times.isna().any():
        times = pd.to_datetime(iso, format="mixed", **options)
    # pandas falls back on swapping day and month when a month is above 12.
    times = times.mask(iso.str.match(r"\d{4}-(?:1[3-9]|[2-9]\d)"))
    return times + pd.to_timedelta(ends_day.astype(int), unit="D")


def _as_iso(year: Any, month: Any, day: Any, clock: Any) -> pd.Series:
    date = year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2)
    return (date + " " + clock).str.strip()


def _order_days(
    sheet: Sheet, column: int, parts: pd.DataFrame, dayfirst: bool | None
) -> pd.Series:
    """Decide for a whole column whether 02/05/2024 is in May or in February."""
    one, mark, two, year, clock = (parts[j] for j in range(5))
    a, b, c = (part.astype(int) for part in (one, two, year))
    is_short = year.str.len() == 2
    if dayfirst is None:
        # Where the last number changes more often than the first, it may be the day.
        may_be_day = is_short.all() and b.max() <= 12 and c.max() <= 31
        if may_be_day and 1 < c.nunique() >= a.nunique():
            raise ValueError(
                f"{sheet.cite(0, column)}, where the year may come first or last. "
                "Give the format, as in date_format='%y/%m/%d %H:%M'."
            )
        if a.max() > 12 or b.max() > 12:
            dayfirst = (a > 12).sum() >= (b > 12).sum()
        elif (mark == ".").all() or (a == b).all():
            dayfirst = True  # no country writes 05.02.2024 for May
        else:
            raise ValueError(
                f"{sheet.cite(np.argmax(a != b), column)}, and no line shows whether "
                "the day or the month comes first. Pass dayfirst=True or "
                "dayfirst=False."
            )
    year = year.where(~is_short, (c + np.where(c < 69, 2000, 1900)).astype(str))
    return _as_iso(year, *((two, one) if dayfirst else (one, two)), clock)
