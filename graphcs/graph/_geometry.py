"""Distances between nodes, in a plane or on the globe."""

from typing import Any

import numpy as np

from graphcs._runtime.aliases import Array

_EARTH_RADIUS = 6371.0088  # the mean, in km


def embed(points: Array, geographic: bool) -> Array:
    """Return points whose straight-line distances rank as the true ones do.

    Longitudes and latitudes become places on the Earth, in km from its center.
    """
    if not geographic:
        return points
    east, north = np.moveaxis(np.radians(points), -1, 0)
    ring = np.cos(north)
    unit = ring * np.cos(east), ring * np.sin(east), np.sin(north)
    return _EARTH_RADIUS * np.stack(unit, axis=-1)


def metric_points(graph: Any) -> Array:
    """Return `embed` of a graph that has coordinates."""
    return embed(graph.coordinates, graph.geographic)


def chord(distance: float, geographic: bool) -> float:
    """Return how far apart `embed` puts two points at this true distance."""
    if not geographic:
        return distance
    angle = min(distance / (2 * _EARTH_RADIUS), np.pi / 2)
    return float(2 * _EARTH_RADIUS * np.sin(angle))


def ground_distances(a: Array, b: Array, geographic: bool) -> Array:
    """Return the distance between paired points: on the globe, along it, in km."""
    straight = np.linalg.norm(embed(a, geographic) - embed(b, geographic), axis=-1)
    if not geographic:
        return straight
    return 2 * _EARTH_RADIUS * np.arcsin(np.minimum(straight / (2 * _EARTH_RADIUS), 1))
