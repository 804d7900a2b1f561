"""The R² that recoveries score by."""

from typing import Any

import numpy as np
from sklearn.exceptions import UndefinedMetricWarning

from graphcs._input.tables import read_table
from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import fill_lost
from graphcs._runtime.warn import warn


def weighted_r2(signals: Array, recovered: Array, sample_weight: Any) -> float:
    """Weigh each node's R² by its variance, and leave out the gaps in `signals`."""
    if sample_weight is not None:
        sample_weight = read_table(sample_weight, "sample_weight", masked=0).values
    if len(signals) < 2:
        message = "R² is undefined for one signal. Use graphcs.metrics.snr_scorer."
        warn(message, UndefinedMetricWarning)
        return np.nan
    known = ~np.isnan(signals)
    by_row = 1.0 if sample_weight is None else sample_weight
    weight = known * np.reshape(by_row, (-1, 1))
    total = weight.sum(axis=0)
    mean = np.nansum(weight * signals, axis=0) / np.where(total > 0, total, 1)
    spread = np.nansum(weight * (signals - mean) ** 2, axis=0)
    misses = np.where(known, signals - fill_lost(recovered), 0)
    error = (weight * misses**2).sum(axis=0)
    if not spread.any():
        return float(not error.any())
    return float(1 - error[spread > 0].sum() / spread.sum())
