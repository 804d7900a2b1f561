"""The one vocabulary of column names, for files and for tables alike."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from graphcs._input.cells import as_numbers
from graphcs._input.labels import is_default, quote, trimmed
from graphcs._runtime.aliases import Array
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning


def _vocabulary(*lines: str) -> set[str]:
    return set(" ".join(lines).split())


# What a column is called that names the node of each row: surely, or perhaps.
_NOUNS = _vocabulary("station stations sensor node site device mote logger location")
STATION_WORDS = _NOUNS | {f"{w}id" for w in _NOUNS} | {"stn", "estación", "estacion"}
NODE_WORDS = STATION_WORDS | {"id", "name", "label", "code"}
KEY_WORDS = NODE_WORDS | {"no", "nr", "number"}  # alone, or as in "station no"
COUNTER_WORDS = _vocabulary(
    "no nr num number id index row line record rec entry scan seq sample counter"
)
VALUE_WORDS = {"value", "reading", "measurement", "observation"}
# The parts of a time, from the year to the second, and their short forms.
CALENDAR = [
    (_vocabulary(names), _vocabulary(short))
    for names, short in [
        ("year jahr année annee año ano", "yyyy yy yr"),
        ("month monat mois mes", "mm mo mon"),
        ("day doy tag jour día dia", "dd dy"),
        ("hour stunde heure hora", "hh hr"),
        ("minute minuto", "mm mi mn min"),
        ("second sekunde", "ss sec"),
    ]
]
STAMP_WORDS = _vocabulary("time times date datetime timestamp datum zeit fecha")
TIME_WORDS = _vocabulary("stamp seconds week utc unix epoch step uhrzeit zeitstempel")
TIME_WORDS |= STAMP_WORDS.union(*(names for names, _ in CALENDAR))
_LATITUDE = _vocabulary("lat lati latitude latitudes lats latitud breite breitengrad")
_LONGITUDE = _vocabulary(
    "lon long longi lng longitude longitudes lons longitud länge laenge längengrad"
)
_EAST, _NORTH = {"x", "east", "easting"}, {"y", "north", "northing"}
_HEIGHT = _vocabulary("alt altitude elev elevation height hgt höhe")
PLACE_WORDS = _LATITUDE | _LONGITUDE | {"elevation"}
END_WORDS = {"source", "from", "src", "origin"}, {"target", "to", "dst", "destination"}
STATIONS_FILE_WORDS = KEY_WORDS.union(_LATITUDE, _LONGITUDE, _EAST, _NORTH, *END_WORDS)
EDGE_WORDS = {
    "weight": {"weight", "similarity"},
    "distance": {"distance", "dist", "length", "km", "cost"},
}
# Inside a word these count only as a pair that is otherwise alike, as XLAT and XLONG.
_INSIDE = "lat(?:itud(?:ine|e|o)?)?", "(?:long?|lng)(?:itud(?:ine|e|o)?)?"


def degree_columns(columns: Iterable[Any]) -> list[Any]:
    """List the columns named like longitude, then latitude; two only if one of each."""
    found = [columns_called(columns, _LONGITUDE), columns_called(columns, _LATITUDE)]
    if not all(found):
        lats, lons = (
            {
                re.sub(pattern, "*", text, count=1): name
                for name in columns
                if re.search(pattern, text := trimmed(name).lower())
            }
            for pattern in _INSIDE
        )
        if alike := [stem for stem in lats if stem in lons]:
            found = [[side[stem] for stem in alike] for side in (lons, lats)]
    names = [*found[0], *found[1]]
    return names if all(found) else names[:1]


def plane_columns(columns: Iterable[Any]) -> list[Any]:
    """List the columns named like x, then y; two only if one of each."""
    east, north = columns_called(columns, _EAST), columns_called(columns, _NORTH)
    return [*east, *north] if east and north else []


def warn_if_mixed(points: Array, names: list[Any]) -> None:
    """Warn if distances go by a height alone, or by one that is beside degrees."""
    spreads, small = np.ptp(points, axis=0), abs(points).max(axis=0) <= 360
    widest = int(spreads.argmax())
    is_height = bool(words_of(names[widest]) & _HEIGHT)
    # A road or a tunnel is much longer than wide, along one of the first two axes.
    is_axis = names[widest] in (0, 1) or words_of(names[widest]) & (_EAST | _NORTH)
    others = np.delete(spreads, widest)
    if (is_height and len(names) < 3) or (
        not is_axis
        and np.delete(small, widest).sum() >= 2
        and spreads[widest] > (1 if is_height else 5) * others.max()
    ):
        warn(
            f"Distances are decided mostly by the column {names[widest]!r} of "
            f"coordinates, among {quote(names)}. If positions are in degrees, pass "
            "two columns named latitude and longitude. If all are lengths in one "
            "unit, pass geographic=False.",
            DataWarning,
        )


def name_column(columns: dict[Any, Any], index: Any) -> Any:
    """Return the column that names the nodes, unless the index does; else None."""
    names = [
        name for name in columns if words_of(name) and words_of(name) <= NODE_WORDS
    ]
    ids = [name for name in names if not words_of(name) & {"name", "location"}]
    if index is None or is_default(index):
        text = [name for name in columns if as_numbers(columns[name]) is None]
        return next(iter(ids + names + text), None)
    # Filtering or sorting a table leaves its row numbers as an index without a name.
    is_leftover = getattr(index, "name", "") is None and index.dtype.kind == "i"
    return ids[0] if ids and is_leftover else None


def columns_called(columns: Iterable[Any], words: set[str]) -> list[Any]:
    """List the columns that are called one of `words`, or else that mention one."""
    exact = [name for name in columns if is_called(name, words)]
    return exact or [name for name in columns if words_of(name) & words]


def is_called(name: Any, words: set[str]) -> bool:
    """Tell whether a name is made of these words alone, and perhaps a unit."""
    text = re.sub(r"[(\[](?!\d+[)\]]).*", "", trimmed(name))  # but node[3] is a name
    return set() < words_of(text) <= words and not re.search(r"\d", text)


def words_of(name: Any) -> set[str]:
    """Split a name such as "stationID_2" into its words, in lower case."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", trimmed(name))
    return set(re.findall(r"[^\W\d_]+", spaced.lower()))
