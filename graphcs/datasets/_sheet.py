"""From the bytes of a CSV file to its header, its cells, and their numbers."""

import csv
import gzip
import io
import json
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from graphcs._input.dates import DATED
from graphcs._input.headers import is_called
from graphcs._input.labels import find_labels, quote
from graphcs._runtime.aliases import Array
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning

_SEPARATORS = "\t;|,"
_N_SAMPLE_ROWS = 100  # in which the separator and the header are looked for
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"\x89HDF", b"CDF\x01")
_STARTS_WITH_NUMBER = re.compile(r"[(+\-−]?[.,]?\d")
_MISSING = re.compile(
    r"[-–—.?*/]*|<?n[./]?[ad]\.?>?|[+-]?nan|nat|null|none|nil|missing|no ?data|\\n"
    r"|#(n/?a|n/?v|div/0|value|ref|num|null|name)[!?]?",  # a spreadsheet's errors
    re.IGNORECASE,
)
# For each decimal mark, a number with or without marks between its thousands.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)"
        rf"([{mark}]\d*)?([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


class Options(NamedTuple):
    """The arguments of `read_network` that settle what a file leaves open."""

    time: list[Any] | None
    station: Any
    value: Any
    dayfirst: bool | None
    date_format: str | None
    timezone: Any
    decimal: str | None
    na_values: Sequence[Any]
    known: set[str]  # the cells of the stations file


class Sheet(NamedTuple):
    """A table of text, which remembers where each cell stood in its file."""

    file: str
    separator: str
    names: list[str]
    header_line: int
    cells: Array
    lines: Array
    gap_lines: list[int]  # below the header, with nothing but gaps
    notes: list[str]  # on how it was read, shared by all parts of a sheet

    def rows(self, which: Any) -> "Sheet":
        """Keep some of the rows."""
        return self._replace(cells=self.cells[which], lines=self.lines[which])

    def named(self, words: set[str]) -> list[int]:
        """List the columns whose names consist of these words alone."""
        return [j for j, name in enumerate(self.names) if is_called(name, words)]

    def find(self, name: Any, argument: str) -> int:
        """Find the column that the user named in `argument`."""
        if (column := find_labels([str(name)], tuple(self.names))[0]) < 0:
            raise ValueError(
                f"{argument}={name!r} is no column of {self.file}, which has "
                f"{quote(self.names)}."
            )
        return int(column)

    def cite(self, row: Any, column: Any) -> str:
        """Begin a message about one cell."""
        return (
            f"Line {self.lines[row]} of {self.file} has {self.cells[row, column]!r} "
            f"in column {self.names[column]!r}"
        )

    def listed(self, columns: Iterable[int]) -> str:
        """Name some columns for a message."""
        return quote([self.names[j] for j in columns])

    def refuse(self, rows: Any, column: int, reason: str) -> None:
        """Raise an error about the first of the marked rows, if there is any."""
        if np.any(rows):
            raise ValueError(f"{self.cite(np.argmax(rows), column)}, {reason}")

    def tell(self, text: str, advice: str | None = None) -> None:
        """Note how the file was read. What comes with advice is also a warning."""
        self.notes.append(text)
        if advice is not None:
            warn(f"Reading {self.file}: {text}. {advice}".strip(), DataWarning)

    def leave_out(self, what: str, columns: list[int], advice: Any = None) -> None:
        """Tell of columns that are not used."""
        if columns:
            self.tell(f"{what} were left out: {self.listed(columns)}", advice)

    def trimmed(self, is_kept: Any, what: str, advice: Any = None) -> "Sheet":
        """Leave out the rows above the first that is kept, and below the last."""
        rows = np.arange(len(self.cells))
        first = next((i for i in rows if is_kept(self.cells[i])), None)
        if first is None:
            header = f"its header, on line {self.header_line}"
            raise ValueError(f"{self.file} has no readings below {header}.")
        last = next(i for i in reversed(rows) if is_kept(self.cells[i]))
        return self.keep((first <= rows) & (rows <= last), what, advice)

    def keep(self, rows: Any, what: str, advice: Any = None) -> "Sheet":
        """Keep the marked rows, and tell of the others."""
        if lines := self.lines[~rows].tolist():
            self.tell(f"Lines with {what} were left out: {quote(lines)}", advice)
        return self.rows(rows)


def is_number(text: str) -> bool:
    """Tell whether a cell starts as a number does, and is no date or time of day."""
    return _has_numbers([text]) and not DATED.search(text)


def _has_numbers(cells: Iterable[str]) -> bool:
    """Tell whether some cell starts as a number or a numeric date does."""
    return any(map(_STARTS_WITH_NUMBER.match, cells))


def read_sheet(source: Any, encoding: Any, keywords: set[str], given: Any) -> Sheet:
    """Read a path or an open file. `given` names and `keywords` suggest the header."""
    file, text = _read_text(source, encoding)
    text = unicodedata.normalize("NFC", text)  # so that ö has one spelling
    separator = _find_separator(text)
    rows = dict(_split(text, separator, file))
    lines = [line for line, row in rows.items() if not all(map(is_missing, row))]
    if not lines:
        raise ValueError(f"{file} is empty. Save it again.")
    top = _find_header([rows[line] for line in lines[:_N_SAMPLE_ROWS]], keywords, given)
    header_line, names = lines[top], rows[lines[top]]
    if len(names) < 2:
        raise ValueError(
            f"{file} has only one column. Separate the cells with commas, semicolons "
            "or tabs."
        )
    gaps = [n for n in rows.keys() - {*lines} if n > header_line and len(rows[n]) > 1]
    # Files that were joined end to end repeat their header.
    body = {
        line: row
        for line in lines[top + 1 :]
        if (row := rows[line]) != names and (row[0][:1] != "#" or _has_numbers(row[1:]))
    }
    cells = np.full((len(body), len(names)), "", dtype=object)
    for i, (line, row) in enumerate(body.items()):
        if _has_numbers(row[len(names) :]):
            raise ValueError(
                f"Line {line} of {file} has {len(row)} cells, but the header on line "
                f"{header_line} has {len(names)}. Name every column, and quote any "
                f"number or text that holds {separator!r}."
            )
        cells[i, : len(row)] = row[: len(names)]
    kept = np.array(list(body), dtype=int)
    sheet = Sheet(file, separator, names, header_line, cells, kept, gaps, [])
    if other := sorted({*lines} - {header_line, *body}):
        sheet.tell(f"Lines of titles or comments were left out: {quote(other)}")
    _check_not_cut(sheet, list(map(len, body.values())))
    return sheet


def _read_text(source: Any, encoding: str | None) -> tuple[str, str]:
    """Return a name for messages, and the content."""
    if hasattr(source, "read"):
        file, data = str(getattr(source, "name", "the file")), source.read()
    elif isinstance(source, str) or hasattr(source, "__fspath__"):
        file, data = str(source), Path(source).expanduser().read_bytes()
    else:
        raise TypeError(
            f"Give a path or an open file; got {type(source).__name__}. A table that "
            "is already read goes straight to an estimator, to Graph.from_coordinates "
            "or to Graph.from_edges."
        )
    if isinstance(data, str):
        return file, data.removeprefix("\ufeff")
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(f"{file} is damaged: {error}. Copy it again.") from error
    if data.startswith(_NOT_TEXT):
        raise ValueError(
            f"{file} is a workbook, an archive or another binary file. Save the table "
            "as CSV."
        )
    return file, _decode(data, encoding, file)


def _decode(data: bytes, encoding: str | None, file: str) -> str:
    # JSON's rule tells the wide kinds of Unicode apart, by their marks or zero bytes.
    if not (wide := json.detect_encoding(data)).startswith("utf-8"):
        attempts: list[str] = [wide]
    elif encoding or re.search(rb"[\x80-\xff]{3}", data):
        # Western European text seldom has three accented letters in a row.
        attempts = ["utf-8-sig", encoding or "utf-8"]
    else:
        attempts = ["utf-8-sig", "cp1252"]
    for attempt in attempts:
        try:
            return data.decode(attempt)
        except (LookupError, UnicodeError):
            continue
    raise ValueError(
        f"{file} is not in {encoding or 'UTF-8'}. Name its encoding, as in "
        "encoding='cp1251' or encoding='gbk', or save it as UTF-8."
    )


def _split(text: str, separator: str, file: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the cells of each row."""
    if separator == " ":
        text = re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
    stream = io.StringIO(text, newline=None)
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            # An unclosed quote would swallow a row's worth of cells without complaint.
            inner = [c.split(separator) for c in row if "\n" in c]
            if any(len(c) >= len(row) and _has_numbers(c[1:]) for c in inner):
                raise csv.Error("a quoted cell runs on into the next rows")
            yield line, list(map(str.strip, row))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"Line {line} of {file} is not valid CSV: {error}. Close its quotes."
        ) from error


def _find_separator(text: str) -> str:
    """Take the separator that cuts the most lines into the same number of cells."""
    lines = [line for line in text[: 2**22].splitlines() if line.strip()]
    lines = [re.sub('"[^"]*"', "", line) for line in lines[:_N_SAMPLE_ROWS]]

    def agreement(separator: str) -> int:
        counts = Counter(line.count(separator) for line in lines if separator in line)
        return max(counts.values(), default=0)

    best = max(_SEPARATORS, key=agreement)
    spaced = sum(best not in line and _has_numbers(line.split()[1:]) for line in lines)
    return " " if spaced > sum(best in line for line in lines) else best


def _find_header(rows: list[list[str]], keywords: set[str], given: Any) -> int:
    """Take the first row that names the most columns, preferring familiar names.

    Titles, export details and rows of group names or units have fewer distinct cells.
    """
    filled = np.median([sum(map(bool, row)) for row in rows])

    def merit(i: int) -> tuple[bool, bool, int]:
        # The first name may be blank, as pandas leaves it.
        row = [rows[i][0] or "index", *filter(None, rows[i][1:])]
        familiar = any(is_called(cell, keywords) for cell in rows[i])
        is_detail = len(row) < max(filled / 2, 2) or re.search(r"\d[-/.:]\d", row[-1])
        return {*row} >= given, familiar and not is_detail, len(set(row))

    return max(range(len(rows)), key=merit)


def _check_not_cut(sheet: Sheet, lengths: list[int]) -> None:
    """Refuse a row that lacks some cells, as after a power cut.

    Some programs leave out the empty cells at the end of every row, which is harmless.
    """
    full = max((j + 1 for j, name in enumerate(sheet.names) if name), default=0)
    short = [
        i
        for i, length in enumerate(lengths)
        if length < full and _has_numbers(sheet.cells[i, 1:length])
    ]
    omits_empty_cells = len(short) > 1 and not any(
        length >= full and not last
        for length, last in zip(lengths, sheet.cells[:, full - 1], strict=True)
    )
    if short and (sheet.separator == " " or not omits_empty_cells):
        raise ValueError(
            f"Line {sheet.lines[short[0]]} of {sheet.file} has {lengths[short[0]]} "
            f"cells, but the header has {full}, so its values may be cut short or in "
            "the wrong columns. Complete the line, or delete it."
        )


def is_missing(text: str) -> bool:
    """Tell whether this is one of the usual spellings of a gap."""
    return _MISSING.fullmatch(text) is not None


def read_numbers(
    sheet: Sheet,
    columns: Sequence[int],
    decimal: str | None,
    na_values: Sequence[Any] | None = None,
) -> Array:
    """Convert some columns, which share one decimal mark; gaps become NaN.

    `decimal` settles only what the cells leave open, since a network's two files may
    come from different programs.
    """
    codes, spellings = pd.factorize(sheet.cells[:, columns].ravel())
    # Each distinct spelling is read once, under both marks.
    point, comma = np.array([_read_both(text) for text in spellings]).T
    gaps = set(map(str, na_values or ()))
    is_gap = np.array([text in gaps or is_missing(text) for text in spellings])
    point[is_gap] = comma[is_gap] = np.nan

    def cite(which: Array) -> str:
        row, column = divmod(int(np.argmax(which[codes])), len(columns))
        return sheet.cite(row, columns[column])

    as_point, as_comma = np.isfinite(point), np.isfinite(comma)
    if (unread := ~(as_point | as_comma | is_gap)).any():
        advice = f", or pass na_values=[{spellings[unread][0]!r}] if it marks a gap"
        if is_number(spellings[unread][0]):
            advice = ": write it plainly, without a unit, a flag or brackets"
        raise ValueError(
            f"{cite(unread)}, which is not a finite number. Correct it"
            f"{advice * (na_values is not None)}."
        )
    only_point, only_comma = as_point & ~as_comma, as_comma & ~as_point
    if only_point.any() and only_comma.any():
        raise ValueError(
            f"{cite(only_point)}, with a decimal point. {cite(only_comma)}, with a "
            "decimal comma. Write all numbers one way."
        )
    if only_point.any() or only_comma.any():
        decimal = "." if only_point.any() else ","
    elif decimal is None:
        unclear = as_point & (point != comma)
        if sheet.separator in ", ":  # such files have no points between thousands
            unclear &= np.array(["," in text for text in spellings])
        if unclear.any():
            raise ValueError(
                f"{cite(unclear)}, which may be {point[unclear][0]:g} or "
                f"{comma[unclear][0]:g}. Give the decimal mark, as decimal='.' or "
                "decimal=','."
            )
    values = comma if decimal == "," else point
    values[np.isin(values, [_read_both(gap)[0] for gap in gaps])] = np.nan
    return values[codes].reshape(-1, len(columns))


def _read_both(text: str) -> list[float]:
    """Read a cell with a decimal point and with a decimal comma; NaN where it fails."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    return [
        float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        if pattern.fullmatch(text)
        else np.nan
        for mark, pattern in _NUMBER.items()
    ]
