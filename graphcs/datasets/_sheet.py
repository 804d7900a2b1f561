"""From the bytes of a CSV file to its header, its cells, and their numbers."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from graphcs._input.labels import find_labels, quote
from graphcs._runtime.aliases import Array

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


class Sheet(NamedTuple):
    """A table of text, which remembers where each cell stood in its file."""

    file: str
    separator: str
    names: list[str]
    header_line: int
    cells: Array
    lines: Array

    def rows(self, which: Any) -> "Sheet":
        """Keep some of the rows."""
        return self._replace(cells=self.cells[which], lines=self.lines[which])

    def named(self, words: Collection[str]) -> list[int]:
        """List the columns whose names consist of these words alone."""
        return [j for j, name in enumerate(self.names) if is_called(name, words)]

    def find(self, name: Any, argument: str) -> int:
        """Find the column that the user named in `argument`."""
        if (column := find_labels([name], tuple(self.names))[0]) < 0:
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


def words_of(name: str) -> set[str]:
    """Split a name such as "stationID (WMO)" into words, without the bracket."""
    name = re.sub(r"[(\[].*", "", unicodedata.normalize("NFKC", name))
    return set(re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def is_called(name: str, words: Collection[str]) -> bool:
    """Tell whether a name consists of these words alone."""
    own = words_of(name)
    return bool(own) and own.issubset(words)


def has_numbers(cells: Iterable[str]) -> bool:
    """Tell whether some cell starts as a number or a numeric date does."""
    return any(map(_STARTS_WITH_NUMBER.match, cells))


def read_sheet(source: Any, encoding: str | None, keywords: Collection[str]) -> Sheet:
    """Read a path or an open file. `keywords` are words that suggest the header."""
    file, text = _read_text(source, encoding)
    text = unicodedata.normalize("NFC", text)  # so that ö has one spelling
    separator = _find_separator(text)
    numbered = list(_split(text, separator, file))
    if not numbered:
        raise ValueError(f"{file} is empty. Save it again.")
    top = _find_header([row for _, row in numbered[:_N_SAMPLE_ROWS]], keywords)
    header_line, names = numbered[top]
    if len(names) < 2:
        raise ValueError(
            f"{file} has only one column. Separate the cells with commas, semicolons "
            "or tabs."
        )
    # Files that were joined end to end repeat their header.
    body = [
        (line, row)
        for line, row in numbered[top + 1 :]
        if row != names and not (row[0].startswith("#") and not has_numbers(row[1:]))
    ]
    width = max([len(names), *(len(row) for _, row in body)])
    cells = np.full((len(body), width), "", dtype=object)
    for i, (line, row) in enumerate(body):
        if has_numbers(row[len(names) :]):
            raise ValueError(
                f"Line {line} of {file} has {len(row)} cells, but the header on line "
                f"{header_line} has {len(names)}. Name every column, and quote any "
                f"number or text that holds {separator!r}."
            )
        cells[i, : len(row)] = row
    lines = np.array([line for line, _ in body], dtype=int)
    sheet = Sheet(file, separator, names, header_line, cells[:, : len(names)], lines)
    _check_not_cut(sheet, [len(row) for _, row in body])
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
        data = gzip.decompress(data)
    if data.startswith(_NOT_TEXT):
        raise ValueError(
            f"{file} is a workbook, an archive or another binary file. Save the table "
            "as CSV."
        )
    return file, _decode(data, encoding, file)


def _decode(data: bytes, encoding: str | None, file: str) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        attempts = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        attempts = ["utf-16"]
    elif data[:200].count(0) > len(data[:200]) / 4:
        attempts = ["utf-16-le" if data[1:200:2].count(0) else "utf-16-be"]
    elif encoding or re.search(rb"[\x80-\xff]{3}", data):
        # Western European text seldom has three accented letters in a row.
        attempts = ["utf-8-sig", encoding or "utf-8"]
    else:
        attempts = ["utf-8-sig", "cp1252"]
    for attempt in attempts:
        try:
            return data.decode(attempt)
        except UnicodeDecodeError:
            continue
    raise ValueError(
        f"{file} is not in {encoding or 'UTF-8'}. Name its encoding, as in "
        "encoding='cp1251' or encoding='gbk', or save it as UTF-8."
    )


def _split(text: str, separator: str, file: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the cells of each row that is not blank."""
    if separator == " ":
        text = re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
    stream = io.StringIO(text, newline=None)
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            # An unclosed quote would swallow the rows after it without complaint.
            if reader.line_num > line and any(
                re.search(rf"\n[^\n]*{re.escape(separator)}[^\n]*\d", c) for c in row
            ):
                raise csv.Error("a quoted cell runs on into the next rows")
            if any(row := list(map(str.strip, row))):
                yield line, row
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
    spaced = sum(best not in line and has_numbers(line.split()[1:]) for line in lines)
    return " " if spaced > sum(best in line for line in lines) else best


def _find_header(rows: list[list[str]], keywords: Collection[str]) -> int:
    """Take the first row that names the most columns, preferring familiar names.

    Titles, export details and rows of group names or units have fewer distinct cells.
    """
    filled = np.median([sum(map(bool, row)) for row in rows])

    def merit(i: int) -> tuple[bool, int]:
        # The first name may be blank, as pandas leaves it.
        row = [rows[i][0] or "index", *filter(None, rows[i][1:])]
        familiar = any(is_called(cell, keywords) for cell in rows[i])
        is_detail = len(row) < max(filled / 2, 2) or re.search(r"\d[-/.:]\d", row[-1])
        return familiar and not is_detail, len(set(row))

    return max(range(len(rows)), key=merit)


def _check_not_cut(sheet: Sheet, lengths: list[int]) -> None:
    """Refuse a row that lacks some cells, as after a power cut.

    Some programs leave out the empty cells at the end of every row, which is harmless.
    """
    full = max((j + 1 for j, name in enumerate(sheet.names) if name), default=0)
    short = [
        i
        for i, length in enumerate(lengths)
        if length < full and has_numbers(sheet.cells[i, 1:length])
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
