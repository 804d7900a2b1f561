"""Reading a user's own network from CSV files."""

from typing import Any

import numpy as np

from graphcs._input import headers
from graphcs._input.codes import find_codes
from graphcs._input.labels import name_nodes, quote
from graphcs._input.params import check_choice, check_flag
from graphcs._runtime.optional import require
from graphcs.graph._build import neighbor_graph
from graphcs.graph._graph import Graph

_NUMERIC_TIMES = ("excel", "s", "ms", "us", "ns", "number")


def read_network(
    readings: Any,
    stations: Any = None,
    *,
    time: Any = None,
    station: str | bool | None = None,
    value: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    timezone: Any = None,
    decimal: str | None = None,
    na_values: Any = (),
    encoding: str | None = None,
    verbose: bool = False,
) -> tuple[Any, Graph]:
    """Read a network's readings, and its graph, from CSV files.

    The separator, the decimal mark, the header's line and the spelling of dates and of
    gaps are found from the files. The keyword arguments are needed only where a file
    could mean two things, and the error then names the one to give. Needs pandas.

    Parameters
    ----------
    readings : path or open file
        A row for each time and a column for each station, or the reverse; or a row for
        each reading, with its time, station and value.
    stations : path or open file, optional
        A row for each station, with its name and its latitude and longitude, or x and
        y. Or a row for each edge, with its source and target, and perhaps a weight or
        a distance. Without this file, each station is joined to the six whose readings
        are nearest to its own over the first two thirds of the rows.
    time : str, list of str or False, optional
        The column of times, or those of its parts, the largest first. False means that
        there is none, and that the rows are consecutive.
    station, value : str, optional
        The columns of stations and of readings, where each row is one reading.
        `station` may also name a column of `stations`, or be False if each station has
        a column of its own.
    dayfirst : bool, optional
        Whether 02/05/2024 is in May.
    date_format : str, optional
        A format such as ``"%y%m%d %H:%M"``. For times that are numbers: ``"excel"``
        for a spreadsheet's days, ``"s"``, ``"ms"``, ``"us"`` or ``"ns"`` since 1970,
        or ``"number"`` to keep them.
    timezone : str, optional
        The zone of local times, such as ``"Europe/Berlin"``. It tells apart the two
        hours that share their times when the clocks go back.
    decimal : {".", ","}, optional
        The decimal mark, where all numbers are like 1,234.
    na_values : list, optional
        Further numbers or words that mark a gap, such as -9999.
    encoding : str, optional
        The encoding of files that are neither Unicode nor Western European.
    verbose : bool, default=False
        Print how the files were read, and what was left out.

    Returns
    -------
    readings : pandas DataFrame of shape (n_times, n_stations)
        Oldest first, with NaN for gaps. The stations' names are text, so 007 keeps its
        zeros.
    graph : Graph
        A node for each column, in the same order. Stations without a column are left
        out, and so, with a warning, are columns that `stations` does not name.

    Examples
    --------
    >>> from io import StringIO
    >>> from graphcs.datasets import read_network
    >>> text = "Date;007;008;009\\n31.01.2024;1,5;n/a;2\\n01.02.2024;1,25;3;2,5"
    >>> edges = "source,target\\n007,008\\n008,009"
    >>> readings, graph = read_network(StringIO(text), StringIO(edges))
    >>> readings.loc["2024-01-31"].to_dict()
    {'007': 1.5, '008': nan, '009': 2.0}
    >>> graph
    Graph(3 nodes, 2 edges)
    """
    pandas = require("pandas", "read_network")
    from graphcs.datasets._readings import read_readings, warn_of_unknown
    from graphcs.datasets._sheet import Options, read_sheet
    from graphcs.datasets._stations import read_graph

    if dayfirst is not None:
        check_flag("dayfirst", dayfirst)
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    is_format = isinstance(date_format, str) and "%" in date_format
    if date_format is not None and not is_format:
        check_choice("date_format, without a %,", date_format, _NUMERIC_TIMES)
    try:
        pandas.Timestamp(0, tz=str(timezone) if np.isscalar(timezone) else timezone)
    except (LookupError, OSError, TypeError, ValueError):
        like = "'Europe/Berlin' or 'UTC+01:00'"
        raise ValueError(f"timezone must be like {like}; got {timezone!r}.") from None
    time = None if time is None else [] if time is False else _listed(time)
    given = {name for name in (*(time or ()), value) if isinstance(name, str)}
    sheet, known = read_sheet(readings, encoding, headers.TIME_WORDS, given), set()
    if stations is not None:
        places = read_sheet(stations, encoding, headers.STATIONS_FILE_WORDS, set())
        is_headed = places.named(headers.STATIONS_FILE_WORDS)
        known = {*places.cells.flat, *(() if is_headed else places.names)}
    settings = dayfirst, date_format, timezone, decimal, _listed(na_values), known
    options = Options(time, station, value, *settings)
    if known and station in places.names and station not in sheet.names:
        options = options._replace(station=None)
    frame = read_readings(sheet, options)
    labels = tuple(frame.columns)
    for code, nodes in find_codes(frame.to_numpy()).items():
        names = name_nodes(np.flatnonzero(nodes), labels)
        text = f"The value {code:.10g}, at {names}, is far from the other readings"
        sheet.tell(text, f"If it marks a gap, pass na_values=[{code:.10g}].")
    if stations is None:
        graph = _join_alike(frame)
        sheet.tell("Without a file of stations, those that read alike are neighbors")
    else:
        graph = read_graph(places, labels, station, decimal)
        kept = frame.columns.isin(graph.labels)
        warn_of_unknown(sheet, list(frame.columns[~kept]))
        frame = frame.loc[:, kept]
        sheet.notes.extend(f"In {places.file}: {note}" for note in places.notes)
    if verbose:
        times, step = frame.index, frame.index.to_series().diff().median()
        sheet.notes[2:2] = [
            f"Rows: {len(times):,}, from {times[0]} to {times[-1]}; step {step}",
            f"Stations: {graph.n_nodes}, {quote(list(frame.columns), 3)}; "
            f"{frame.isna().mean(axis=None):.0%} missing",
        ]
        print(sheet.file, *sheet.notes, sep="\n  ")
    return frame, graph


def _listed(items: Any) -> list[Any]:
    is_many = np.iterable(items) and not isinstance(items, str)
    return list(items) if is_many else [] if items is None else [items]


def _join_alike(frame: Any) -> Graph:
    """Join stations with similar readings. The last third stays unseen, for testing."""
    past = frame.iloc[: max(1, 2 * len(frame) // 3)]
    # A gap takes its station's mean, or the network's if the station is silent.
    means = past.mean()
    filled = past.fillna(means.fillna(means.mean())).fillna(0)
    return Graph(neighbor_graph(filled.to_numpy().T), labels=frame.columns)
