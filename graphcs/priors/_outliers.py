"""Telling rows of measurements that a fault, and not the weather, has made."""

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning

# A row is an outlier only if a sum is this many of its standard deviations from its
# mean. A sudden small change is improbable too, but does no harm.
FAR = 5
# A far value that is exactly one of these marks a missing reading, whatever its d².
_CODES = np.array([-99, -99.9, -999, -999.9, -9999, -32768, 999, 9999, 65535], "f4")


def screen(Y: Array, mean: Array, std: Array) -> tuple[Array, Array]:
    """Mark the rows that hold a far sum, and those in which such a sum is a code."""
    far = np.abs(Y - mean) > FAR * std
    is_far = far.any(axis=1)
    if not is_far.any():
        return is_far, is_far
    far[far] = np.isin(Y[far].clip(-1e9, 1e9).astype("f4"), _CODES)
    return is_far, far.any(axis=1)


def warn_of_outliers(outliers: Array) -> None:
    """Warn of the marked rows; the warning lists them all as its ``rows``."""
    rows = np.flatnonzero(outliers)
    if len(rows):
        warn(
            f"{len(rows)} of {len(outliers)} rows of measurements, first row "
            f"{rows[0]}, are far beyond anything in the training signals, so their "
            "estimates mean little. Look for a code such as -999 (use NaN), a faulty "
            "sensor or other units. If the signals have changed, fit again.",
            DataWarning,
            rows=rows,
        )
