"""Noticing the numbers that publishers write for a missing reading."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from graphcs._input.labels import name_nodes
from graphcs._runtime.aliases import Array, Labels
from graphcs._runtime.arrays import dense
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning

# Runs of nines, the ends of integer types, and the fill values of netCDF and of GIS.
_NINES = [(10.0**i - 1) / 10**j for i in range(3, 10) for j in range(4) if i - j > 1]
_ENDS = [32767, 3276.7, 32768, 3276.8, 65535, 6553.5, 2**31 - 1, 2**32 - 1, 8888, 7777]
_FILLS = [1e20, 1e30, 9.96921e36, 3.4028235e38]
_USUAL = np.array([*_NINES, *_ENDS, *_FILLS], np.float32)
_USUAL = np.r_[_USUAL, -_USUAL, np.float32(-99)]
# Enough nodes to tell a code from a reading by, and codes on either side of them.
_N_WITNESSES, _MAX_CODES = 16, 4


def find_codes(values: Any) -> dict[float, Array]:
    """Find codes such as -9999, each with the mask of nodes that hold it.

    Clean data costs two reductions, also with Dask: only if a node's lowest or highest
    value stands apart from those of other nodes are a few columns looked at.
    """
    if hasattr(values, "tocsr"):
        ends = np.vstack([dense(values.min(axis=0)), dense(values.max(axis=0))])
    elif hasattr(values, "map_blocks"):
        blocks = (2,) * values.numblocks[0], values.chunks[1]
        ends = _ends(values.map_blocks(_ends, chunks=blocks, dtype=float).compute())
    else:
        ends = _ends(values)
    found, varies = {}, ends[0] < ends[1]
    for side, tips in zip((-1, 1), ends, strict=True):
        order = np.argsort(-side * tips)  # the nodes that reach furthest come first
        nodes = np.r_[order[varies[order]][:_N_WITNESSES], order[~varies[order]][:2]]
        nodes.sort()
        if not any(gap > 0.5 for _, gap in _extremes(ends[:, nodes], side)):
            continue
        readings, is_apart = dense(values[:, nodes]), False
        for value, gap in _extremes(readings, side):
            repeats = bool((readings[:, varies[nodes]] == value).sum() > 1)
            needed = _needed_gap(value, repeats, readings)
            is_apart |= gap > needed
            if is_apart and needed < np.inf:
                code = float(f"{value:.10g}" if abs(value) > 1e6 else f"{value:.7g}")
                found[code] = dense((values == value).sum(axis=0)).ravel() > 0
    return found


def _extremes(readings: Array, side: int) -> Iterator[tuple[Any, float]]:
    """Yield the outermost values on one side, going outward, if they are large.

    With each comes the gap to the next value inside it, as a multiple of the distance
    from that one to the median of the distinct values.
    """
    distinct = np.unique(readings[np.isfinite(readings)])[::-side]
    for k in reversed(range(min(_MAX_CODES, len(distinct) - 1))):
        value, edge = distinct[k : k + 2].tolist()
        reach = abs(edge - float(np.median(distinct[k + 1 :])))
        if side < 0 and value <= -99 and edge > value / 10:
            yield distinct[k], np.inf  # the quantity is hardly ever negative
        elif abs(value) >= 50 or _is_usual(value):
            yield distinct[k], abs(value - edge) / max(reach, abs(value) / 10)


def _needed_gap(value: Any, repeats: bool, readings: Array) -> float:
    """Return how far apart a value must stand to be a code; infinity if it is none."""
    if _is_usual(value) and (repeats or not 0 < value < 100):
        return 1
    # Nature does not repeat an extreme exactly. A switch does, but has few values.
    is_exact = repeats or (value <= -99 and value % 1 == 0)
    if not is_exact or len(np.unique(readings)) < 8:
        return np.inf
    if value < 0:
        return 2 if repeats else 4
    # Rain is mostly zero, and its storms are far above the rest.
    return 9 if np.nanmedian(readings) == 0 else 4


def _is_usual(value: Any) -> bool:
    with np.errstate(over="ignore"):
        return np.float32(value) in _USUAL


def _ends(values: Array) -> Array:
    return np.array(
        [end.reduce(values, axis=0, initial=np.nan) for end in (np.fmin, np.fmax)]
    )


def warn_of_codes(values: Any, labels: Labels | None) -> None:
    """Warn of training signals that hold a code for missing."""
    for code, nodes in find_codes(values).items():
        warn(
            f"The training signals hold {code:.10g} at nodes "
            f"{name_nodes(np.flatnonzero(nodes), labels)}, far from the other "
            "readings. If it stands for a missing one, replace it with NaN, as "
            f"read_csv does with na_values=[{code:.10g}].",
            DataWarning,
        )
