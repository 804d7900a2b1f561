"""Noticing the numbers that publishers write for a missing reading."""

from typing import Any

import numpy as np

from graphcs._input.labels import name_nodes
from graphcs._runtime.aliases import Array, Labels
from graphcs._runtime.arrays import dense
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning

# Runs of nines, the ends of integer types, and the fill values of netCDF and of GIS.
_NINES = [(10.0**i - 1) / 10**j for i in range(3, 10) for j in range(4) if i - j > 1]
_ENDS = [32767, 32768, 65535, 2**31 - 1, 2**32 - 1, 8888, 7777]
_FILLS = [1e20, 1e30, 9.96921e36, 3.4028235e38]
_CODES = np.array([*_NINES, *_ENDS, *_FILLS])
_CODES = np.r_[_CODES, -_CODES, -99]
# Enough nodes to tell a code from a reading by.
_N_WITNESSES = 16


def _as_code(values: Array) -> Array:
    """Return the code that each value is, as single precision sees it, or else 0."""
    with np.errstate(over="ignore"):
        rounded = values.astype(np.float32)
    return np.where(np.isin(rounded, _CODES.astype(np.float32)), values, 0)


def find_codes(values: Any) -> dict[float, Array]:
    """Find codes such as -9999, each with the mask of nodes that hold it.

    A code is one of the usual ones, is a node's lowest or highest value, and stands
    apart from the true readings. Clean data costs two reductions, also with Dask.
    """
    if hasattr(values, "tocsr"):
        ends = np.vstack([dense(values.min(axis=0)), dense(values.max(axis=0))])
    elif hasattr(values, "map_blocks"):
        blocks = (2,) * values.numblocks[0], values.chunks[1]
        ends = _ends(values.map_blocks(_ends, chunks=blocks, dtype=float).compute())
    else:
        ends = _ends(values)
    ends, found = _as_code(ends), {}
    for code in np.unique(ends[ends != 0]):
        nodes = (ends == code).any(axis=0)
        # The nodes that hold it come first; others help where those hold nothing else.
        witnesses = np.sort(np.argsort(~nodes, kind="stable")[:_N_WITNESSES])
        others = dense(values[:, witnesses]).ravel()
        others = others[np.isfinite(others) & (_as_code(others) == 0)].astype(float)
        if others.size > 1 and (
            code < 0 <= others.min()
            or abs(others - code).min() > max(np.ptp(others) / 2, 0.1 * abs(code))
        ):
            found[float(f"{code:.10g}" if abs(code) > 1e6 else f"{code:.7g}")] = nodes
    return found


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
