"""Telling sensors that are stuck from readings that rest at a value by nature."""

from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from graphcs._runtime.aliases import Array

# A stuck run is at least this long, or holds all of a node's readings and half as many.
_LEAST_READINGS = 20
# It is also this many times the longest run of a typical node, which spares coarse
# sensors and signals that change in steps.
_TIMES_TYPICAL = 8


class Stuck(NamedTuple):
    """A run of rows in which a node reports one value, or nothing."""

    node: int
    rows: slice
    value: float


def find_stuck(values: Array) -> list[Stuck]:
    """Find the runs of equal readings that are too long to be real; NaN is a gap."""
    known = ~np.isnan(values)
    readings = np.count_nonzero(known, axis=0)
    least = readings.clip(_LEAST_READINGS // 2, _LEAST_READINGS).clip(readings // 10)
    # No run is longer than this, which clears most nodes at once.
    most = 1 + ((values[1:] == values[:-1]) | (known[1:] > known[:-1])).sum(axis=0)
    if (most < least).all():
        return []
    longest, natural = np.ones(len(least)), set()
    for node in np.flatnonzero(most > 1):
        *_, levels, lengths = _runs(values[:, node])
        longest[node] = lengths.max()
        # A value that is natural at one node, like 0 for snow, is so at the others.
        natural.add(_natural_value(levels, lengths, least[node]))
    least = np.maximum(least, _TIMES_TYPICAL * np.median(longest[readings > 0]))
    return [
        Stuck(node, slice(int(first), int(last) + 1), float(level))
        for node in np.flatnonzero(longest >= least).tolist()
        for first, last, level, length in zip(*_runs(values[:, node]), strict=True)
        if length >= least[node] and level not in natural
    ]


def _runs(column: Array) -> tuple[Array, Array, Array, Array]:
    """Return the first row, last row, value and number of readings of each run."""
    rows = np.flatnonzero(~np.isnan(column))
    readings = column[rows]
    edges = np.flatnonzero(np.r_[True, readings[1:] != readings[:-1], True])
    return rows[edges[:-1]], rows[edges[1:] - 1], readings[edges[:-1]], np.diff(edges)


def _natural_value(levels: Array, lengths: Array, least: float) -> float | None:
    """Return the value of a node's longest run, if it rests there by nature."""
    level = levels[lengths.argmax()]
    there = levels == level
    visits, others = lengths[there], levels[~there]
    # Rain: the node is mostly there, and leaves and returns often.
    scattered = len(visits) >= 3 and visits.max() <= 0.8 * visits.sum()
    if scattered and visits.sum() >= 0.8 * lengths.sum():
        return level
    if visits.max() < least or len(others) < _LEAST_READINGS:
        return None
    # Heating: it is off each season, and zero is within reach of its other readings.
    returns = np.count_nonzero(visits >= least) > 1
    if level == 0 and returns and abs(others.mean()) < 4 * others.std():
        return level
    # Snow: a floor that it nears gradually, where a fault jumps. So the readings next
    # to the visits rank among the nearest to it, by a rank test at the 1% level.
    if others.min() < level < others.max():
        return None
    ranks = rankdata(abs(others - level)) / len(others)
    ranks = ranks[np.convolve(there, [1, 0, 1], "same")[~there] > 0]
    return level if ranks.mean() < min(0.3, 0.5 - 0.67 / len(ranks) ** 0.5) else None
