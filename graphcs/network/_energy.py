"""Where the nodes and the base station stand, for the cost of sending."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from graphcs._input.coordinates import check_coordinates, read_positions
from graphcs._input.tables import Table
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs.graph._geometry import ground_distances
from graphcs.sensing import SensingOperator


def locate_nodes(
    operator: SensingOperator, coordinates: MatrixLike
) -> tuple[Array, bool]:
    """Return each node's position, and whether those are longitude and latitude."""
    graph, labels = operator.graph, operator.labels
    if coordinates is None:
        if graph is None or graph.coordinates is None:
            raise ValueError("The graph has no positions. Pass coordinates.")
        return graph.coordinates, graph.geographic
    named = read_positions(coordinates, "auto", None)
    if named.geographic:
        keys = named.labels
        coordinates = named.points
        if keys is not None:
            coordinates = dict(zip(keys, coordinates, strict=True))
    points = check_coordinates(coordinates, operator.shape[1], labels)
    if graph is not None and graph.geographic and points.shape[1] == 2:
        # The graph's own degrees, passed again as a plain array, are still degrees.
        own: Any = graph.coordinates
        if np.allclose(points, own) or np.allclose(points[:, ::-1], own):
            return own, True
    return points, named.geographic


def locate_station(base_station: Any, points: Array, geographic: bool) -> Array:
    """Return the base station as a point like `points`."""
    if geographic and hasattr(base_station, "keys"):
        named = _by_name(base_station)
        if named is not None:
            return named
    try:
        station = np.asarray(base_station, float).ravel()
    except (TypeError, ValueError):
        station = np.empty(0)
    if station.shape != points.shape[1:] or not np.isfinite(station).all():
        raise ValueError(
            f"base_station must be a point with {points.shape[1]} finite "
            f"coordinates, like the nodes; got {base_station!r}."
        )
    return _in_evident_order(station, points) if geographic else station


def _by_name(station: Mapping[Any, Any]) -> Array | None:
    names = tuple(station.keys())
    row = np.array([[np.ravel(station[name])[0] for name in names]], object)
    found = read_positions(Table(row, names, None), "auto", None)
    return found.points[0] if found.geographic else None


def _in_evident_order(pair: Array, points: Array) -> Array:
    """Take two unnamed degrees in the order that puts them by the network.

    Maps write latitude first and `Graph.coordinates` longitude, so both are passed.
    """
    orders = np.unique([pair, pair[::-1]], axis=0)
    orders = orders[(abs(orders) <= (360, 90)).all(axis=1)]
    away = [ground_distances(points, order, True).mean() for order in orders]
    if len(away) == 1 or (away and 2 * min(away) < max(away)):
        return orders[np.argmin(away)]
    raise ValueError(
        f"base_station is {pair.tolist()}, and which is the latitude is not evident. "
        "Name both, as in {'latitude': 39.9, 'longitude': 116.4}."
    )
