"""Positions of nodes, in a plane or on the globe, also as GIS software holds them."""

import re
import struct
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from graphcs._input.cells import as_items, drop_blank_rows, stack_numbers
from graphcs._input.headers import (
    columns_called,
    degree_columns,
    name_column,
    plane_columns,
    warn_if_mixed,
)
from graphcs._input.labels import check_labels, is_default, name_nodes, quote
from graphcs._input.nodes import Nodes
from graphcs._input.params import check_flag, is_auto
from graphcs._input.tables import (
    Table,
    axis_labels,
    index_labels,
    read_columns,
    read_table,
)
from graphcs._runtime.aliases import Array, Labels, MatrixLike
from graphcs._runtime.arrays import is_instance
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning

_WKT = re.compile(
    r"\s*(?:SRID=(?P<srid>\d+);)?"
    r"(?P<kind>(?:MULTI)?(?:POINT|LINESTRING|POLYGON))\s*Z?M?\s*(?:\((?P<body>.*)\)|EMPTY)\s*",
    re.IGNORECASE | re.DOTALL,
)
# Well-known binary: a byte order, then the type of a point with or without a height.
_WKB = {
    flag + struct.pack(f"{order}I", kind): f"{order}dd"
    for flag, order in ((b"\0", ">"), (b"\1", "<"))
    for kind in (1, 1001, 2**31 + 1)
}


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
    columns, keys, _ = _read(coordinates)
    if _is_by_node(coordinates) and labels is None:
        labels = tuple(range(n_nodes))
    # Beside degrees, a height in metres would mean nothing.
    degrees = degree_columns(columns)
    points = _stack(columns, [c for c in columns if len(degrees) != 2 or c in degrees])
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
    columns, keys, _ = _read(coordinates)
    named = keys is not None and (_is_by_node(coordinates) or not is_default(keys))
    labels = check_labels(keys or ()) if named else None
    return len(next(iter(columns.values()))), labels


def read_positions(
    coordinates: MatrixLike, geographic: Any, labels: Iterable[Any] | None
) -> Positions:
    """Read a table of stations, going by the names of its columns."""
    key = labels if isinstance(labels, str) else None
    columns, keys, in_degrees = _read(coordinates, key)
    if labels is not None and key is None:
        keys = tuple(as_items(labels))
    elif keys and is_default(keys) and labels is None:
        keys = keys if _is_by_node(coordinates) else None
    names, plane = degree_columns(columns), plane_columns(columns)
    if len(names) == 1 and len(plane) == 2:
        names = []  # beside x and y, a lone "Länge" is a length
    if len(names) not in (0, 2):
        raise ValueError(
            "coordinates needs one column of latitude and one of longitude; got "
            f"{quote(names)} among {quote(list(columns))}. Select and rename the two."
        )
    if is_auto(geographic):
        on_globe = bool(names) or in_degrees is not False
    else:
        on_globe = check_flag("geographic", geographic)
    if not names and len(plane) == 2:
        names = plane if on_globe else plane + columns_called(columns, {"z"})
    elif not names:
        names = list(columns)[:: -1 if on_globe else 1]
    points = _stack(columns, names)
    keys = None if keys is None else check_labels(keys, len(points))
    _check_finite(points, keys)
    if on_globe and not _may_be_degrees(points):
        raise ValueError(
            "Geographic coordinates are latitude, from -90 to 90, and then longitude, "
            f"in degrees; got values up to {abs(points).max(axis=0)[::-1]}. Swap the "
            "columns, or pass geographic=False for positions in a plane."
        )
    if is_auto(geographic) and in_degrees is None:
        warn(
            "The points in coordinates have no reference system, and are taken as "
            "longitude and latitude. Pass geographic=True or False to say which.",
            DataWarning,
        )
    elif is_auto(geographic) and not on_globe:
        warn_if_mixed(points, names)
    return Positions(points, keys, on_globe)


def _may_be_degrees(points: Array) -> bool:
    return points.shape[1] == 2 and not (abs(points) > (360, 90)).any()


def _read(
    coordinates: Any, key: Any = None
) -> tuple[dict[Any, Any], Labels | None, bool | None]:
    """Return the columns, and the rows' labels: from `key`, the index or a name.

    A column of GIS points becomes x and y, in place of the others. The last result
    tells whether those are in degrees, and is None if they only look so.
    """
    columns, index = _columns(coordinates)
    shapes = {name: s for name in columns if (s := _read_geometry(columns[name]))}
    columns = {name: columns[name] for name in columns if name not in shapes}
    keys = index_labels(index)
    if key is None and len(columns) + len(shapes) > 1:
        key = name_column(columns, index)
    if key is not None:
        if key not in columns:
            raise ValueError(
                f"labels={key!r} is no column of coordinates: {quote(list(columns))}."
            )
        keys = tuple(as_items(columns.pop(key)))
    in_degrees: bool | None = False
    if shapes and len(degree_columns(columns)) != 2:
        points, in_degrees = shapes.get("geometry") or next(iter(shapes.values()))
        columns = {"x": points[:, 0], "y": points[:, 1]}
        in_degrees = in_degrees if _may_be_degrees(points) else False
    if keys is not None and None in keys:
        names, *rest = drop_blank_rows([keys, *columns.values()])
        keys, columns = tuple(names), dict(zip(columns, rest, strict=True))
    if not columns or not len(next(iter(columns.values()))):
        raise ValueError("coordinates is empty. Give one row for each node.")
    return columns, keys, in_degrees


def _columns(coordinates: Any) -> tuple[dict[Any, Any], Any]:
    """Take any container of positions apart into columns and an index."""
    keys: Any = None
    if _is_by_node(coordinates):
        keys, coordinates = as_items(list(coordinates)), [*coordinates.values()]
    if (table := _xarray_columns(coordinates)) is not None:
        return table
    if isinstance(coordinates, Mapping):
        return {name: as_items(c) for name, c in coordinates.items()}, None
    if (table := read_columns(coordinates, "coordinates")) is not None:
        return table
    if is_instance(coordinates, "pandas", "Series") and _read_geometry(coordinates):
        return {"geometry": coordinates}, coordinates.index
    is_flat = (
        isinstance(coordinates, list | tuple) or getattr(coordinates, "ndim", 0) == 1
    )
    if is_flat and _read_geometry(coordinates):
        return {"geometry": coordinates}, keys
    values, names, _ = read_table(coordinates, "coordinates")
    values = np.asarray(values)
    if values.ndim == 1:
        values, names, keys = values[:, None], None, keys or names
    if values.ndim != 2:
        raise ValueError(
            f"coordinates has shape {values.shape}, not (n_nodes, n_dimensions). "
            "Give one row for each node."
        )
    return dict(zip(names or range(values.shape[1]), values.T, strict=True)), keys


def _xarray_columns(data: Any) -> tuple[dict[Any, Any], Any] | None:
    """Find the positions among an xarray's variables, as in a NetCDF file."""
    is_dataset = is_instance(data, "xarray", "Dataset")
    if not (is_dataset or is_instance(data, "xarray", "DataArray")):
        return None
    variables = data.variables if is_dataset else data.coords
    flat = {name: c for name, c in variables.items() if c.ndim == 1}
    names = degree_columns(flat) or plane_columns(flat)
    if len(names) < 2 or len(dims := {flat[name].dims[0] for name in names}) > 1:
        return read_columns(data, "coordinates") if is_dataset else None
    return {name: flat[name].values for name in names}, axis_labels(data, dims.pop())


def _is_by_node(coordinates: Any) -> bool:
    """Tell a dict of positions from a dict of the columns latitude and longitude."""
    if is_instance(coordinates, "xarray", "Dataset"):
        return False
    return isinstance(coordinates, Mapping) and not (
        len(coordinates) < 10 and len(degree_columns(coordinates)) == 2
    )


def _stack(columns: dict[Any, Any], names: list[Any]) -> Array:
    chosen = {name: columns[name] for name in names}
    return stack_numbers(chosen, "coordinates").astype(float)


def _check_finite(points: Array, labels: Labels | None) -> Array:
    if (rows := np.flatnonzero(~np.isfinite(points).all(axis=1))).size:
        point = "empty" if np.isnan(points[rows[0]]).all() else points[rows[0]]
        raise ValueError(
            f"Row {rows[0]} of coordinates is {point}. Give a finite "
            f"position to nodes {name_nodes(rows, labels)}, or drop them."
        )
    return points


def _read_geometry(column: Any) -> tuple[Array, bool | None] | None:
    """Return any points in a column, and whether they are degrees, if it says."""
    if getattr(getattr(column, "dtype", None), "kind", "O") not in "OUT":
        return None
    items = as_items(column)
    first = next((item for item in items if item is not None), None)
    if _point(first) is None:
        return None
    points = np.array([_point(item) or (np.nan, np.nan) for item in items], float)
    geographic = getattr(getattr(column, "crs", None), "is_geographic", None)
    if isinstance(first, str) and first.strip().upper().startswith("SRID=4326;"):
        geographic = True
    return points, geographic


def _point(item: Any) -> tuple[Any, ...] | None:
    """Return x and y; nothing for an empty point, and None for what is no geometry."""
    item = getattr(item, "__geo_interface__", item)
    if isinstance(item, dict) and "coordinates" in item:
        kind, numbers = item.get("type", "Point"), item["coordinates"]
    elif isinstance(item, str) and (match := _WKT.fullmatch(item)):
        kind, numbers = match["kind"], (match["body"] or "").split()
    elif isinstance(item, bytes) and item[:5] in _WKB and len(item) >= 21:
        kind, numbers = "Point", struct.unpack_from(_WKB[item[:5]], item, 5)
    else:
        return None
    if kind.lower() != "point":
        raise ValueError(
            f"coordinates holds a {kind}, and a node needs one point. In GeoPandas, "
            "pass .centroid or .representative_point()."
        )
    return tuple(numbers[:2])
