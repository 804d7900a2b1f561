"""Positions of nodes, in a plane or on the globe."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from graphcs._input.labels import check_labels, is_default, name_nodes, quote, trimmed
from graphcs._input.nodes import Nodes
from graphcs._input.params import check_flag, is_auto
from graphcs._input.tables import (
    Table,
    as_items,
    as_numbers,
    read_columns,
    read_table,
)
from graphcs._runtime.aliases import Array, Labels, MatrixLike

# A column counts as one of these if a word of its name does.
_LATITUDE = {"lat", "lati", "latitude", "latitudes", "lats"}
_LONGITUDE = {"lon", "long", "longi", "lng", "longitude", "longitudes", "lons"}
_EAST, _NORTH = {"x", "east", "easting"}, {"y", "north", "northing"}
_NAME = {"id", "station", "node", "sensor", "site", "name", "label", "code"}


class Positions(NamedTuple):
    """Points, with x or longitude first."""

    points: Array
    labels: Labels | None
    geographic: bool


def check_coordinates(
    coordinates: MatrixLike,
    n_nodes: int,
    labels: Labels | None = None,
    column: Array | None = None,
) -> Array:
    """Return an (n_nodes, n_dimensions) array; a dict or a table goes by label."""
    columns, keys = _read(coordinates)
    if _is_by_node(coordinates) and labels is None:
        labels = tuple(range(n_nodes))
    points = _stack(columns, list(columns))
    table = Table(points, None, keys)
    points = Nodes(n_nodes, labels, column).rows(table, "coordinates")
    if len(points) != n_nodes:
        raise ValueError(
            f"coordinates has shape {points.shape}, not ({n_nodes}, n_dimensions). "
            "Give one row for each node."
        )
    return _check_finite(points, labels)


def coordinate_labels(coordinates: MatrixLike) -> tuple[int, Labels | None]:
    """Return the number of positions, and their labels if they have any."""
    columns, keys = _read(coordinates)
    named = keys is not None and (_is_by_node(coordinates) or not is_default(keys))
    return len(next(iter(columns.values()))), check_labels(
        keys or ()
    ) if named else None


def read_positions(
    coordinates: MatrixLike, geographic: Any, labels: Iterable[Any] | None
) -> Positions:
    """Read a table of stations, going by the names of its columns."""
    columns, keys = _read(coordinates, labels if isinstance(labels, str) else None)
    if labels is not None and not isinstance(labels, str):
        keys = tuple(as_items(labels))
    elif keys and is_default(keys) and labels is None:
        keys = keys if _is_by_node(coordinates) else None
    latitude, longitude = _named(columns, _LATITUDE), _named(columns, _LONGITUDE)
    names = [*longitude, *latitude]
    if names and (len(latitude), len(longitude)) != (1, 1):
        raise ValueError(
            "coordinates needs one column of latitude and one of longitude; got "
            f"{quote(names)} among {quote(list(columns))}. Select and rename the two."
        )
    on_globe = (
        bool(names) if is_auto(geographic) else check_flag("geographic", geographic)
    )
    east, north = _named(columns, _EAST), _named(columns, _NORTH)
    if not names and len(east) == len(north) == 1:
        names = [*east, *north, *([] if on_globe else _named(columns, {"z"}))]
    elif not names:
        names = list(columns)[:: -1 if on_globe else 1]
    points = _stack(columns, names)
    keys = None if keys is None else check_labels(keys, len(points))
    _check_finite(points, keys)
    if on_globe and (points.shape[1] != 2 or (abs(points) > (360, 90)).any()):
        raise ValueError(
            "Geographic coordinates are latitude, from -90 to 90, and then longitude, "
            f"in degrees; got values up to {abs(points).max(axis=0)[::-1]}. Swap the "
            "columns, or pass geographic=False for positions in a plane."
        )
    return Positions(points, keys, on_globe)


def _read(coordinates: Any, key: Any = None) -> tuple[dict[Any, Any], Labels | None]:
    """Return the columns and the rows' labels: from `key`, the index or a name."""
    keys = None
    if _is_by_node(coordinates):
        keys, coordinates = tuple(as_items(list(coordinates))), [*coordinates.values()]
    if isinstance(coordinates, Mapping):
        table: Any = {name: as_items(c) for name, c in coordinates.items()}, None
    elif (table := read_columns(coordinates, "coordinates")) is None:
        values, names, _ = read_table(coordinates, "coordinates")
        values = np.asarray(values)
        if values.ndim == 1:
            values, names, keys = values[:, None], None, keys or names
        if values.ndim != 2:
            raise ValueError(
                f"coordinates has shape {values.shape}, not (n_nodes, n_dimensions). "
                "Give one row for each node."
            )
        table = dict(zip(names or range(values.shape[1]), values.T, strict=True)), keys
    columns, index = table
    keys = None if index is None else tuple(as_items(index))
    if key is None and len(columns) > 1:
        key = _name_column(columns, index)
    if key is not None:
        if key not in columns:
            raise ValueError(
                f"labels={key!r} is no column of coordinates: {quote(list(columns))}."
            )
        keys = tuple(as_items(columns.pop(key)))
    if not columns or not len(next(iter(columns.values()))):
        raise ValueError("coordinates is empty. Give one row for each node.")
    return columns, keys


def _name_column(columns: dict[Any, Any], index: Any) -> Any:
    """Return the column that names the nodes, unless the index does; else None."""
    names = [name for name in columns if _words(name) and _words(name) <= _NAME]
    ids = [name for name in names if "name" not in _words(name)]
    if index is None or is_default(index):
        text = [name for name in columns if as_numbers(columns[name]) is None]
        return next(iter(ids + names + text), None)
    # Filtering or sorting a table leaves its row numbers as an index without a name.
    is_leftover = getattr(index, "name", "") is None and index.dtype.kind == "i"
    return ids[0] if ids and is_leftover else None


def _is_by_node(coordinates: Any) -> bool:
    """Tell a dict of positions from a dict of the columns latitude and longitude."""
    return isinstance(coordinates, Mapping) and not (
        len(coordinates) < 10
        and all(_named(coordinates, words) for words in (_LATITUDE, _LONGITUDE))
    )


def _words(name: Any) -> set[str]:
    return set(
        re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", trimmed(name)).lower())
    )


def _named(columns: Iterable[Any], words: set[str]) -> list[Any]:
    """List the columns that are called one of `words`, or else that mention one."""
    exact = [name for name in columns if trimmed(name).lower() in words]
    return exact or [name for name in columns if _words(name) & words]


def _stack(columns: dict[Any, Any], names: list[Any]) -> Array:
    arrays: list[Any] = [as_numbers(columns[name]) for name in names]
    if text := [name for name, a in zip(names, arrays, strict=True) if a is None]:
        raise ValueError(
            f"These columns of coordinates do not hold numbers: {quote(text)}. Drop "
            "them, or convert them with pandas.to_numeric."
        )
    return np.column_stack(arrays).astype(np.float64)


def _check_finite(points: Array, labels: Labels | None) -> Array:
    if (rows := np.flatnonzero(~np.isfinite(points).all(axis=1))).size:
        raise ValueError(
            f"Row {rows[0]} of coordinates is {points[rows[0]]}. Give a finite "
            f"position to nodes {name_nodes(rows, labels)}, or drop them."
        )
    return points
