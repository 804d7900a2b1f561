"""What learned weights tell the error bars."""

import zlib
from typing import Any, NamedTuple

import numpy as np

from graphcs._input.lazy import reduce_rows
from graphcs._runtime.aliases import Array
from graphcs._runtime.parallel import slices

# Error bars that are 1% too narrow are not worth a pass over the signals.
_NEGLIGIBLE = 1.02


class Overfit(NamedTuple):
    """How much better a learned Φ does on its own training signals than on others.

    A recovery that holds out training signals cannot hold them out of Φ, so without
    this its error bars would be too narrow.
    """

    checksums: Array  # of the signals that Φ was fitted to
    ratio: float  # the squared error on other signals, over that on these

    def inflation(self, signals: Array) -> float:
        """Return the factor on a variance that was measured on these signals."""
        return 1 + (self.ratio - 1) * float(
            np.isin(checksums(signals), self.checksums).mean()
        )


def record_overfit(signals: Any, ratio: float) -> Overfit | None:
    """Fingerprint an array or Dask array, unless the ratio is too small to matter."""
    if ratio < _NEGLIGIBLE:
        return None
    sums = reduce_rows(lambda block, _: checksums(block), np.append, signals)
    return Overfit(sums, ratio)


def checksums(signals: Array) -> Array:
    """Fingerprint each signal, whatever the order of its nodes.

    Files hold these: the CRC-32 of its readings, sorted, as float64, without gaps.
    """
    found = []
    for rows in slices(len(signals), 2**17 // signals.shape[1]):
        block = np.array(signals[rows], np.float64, order="C")
        counts = np.count_nonzero(~np.isnan(block), axis=1).tolist()
        block.sort()
        found += [zlib.crc32(row[:k]) for row, k in zip(block, counts, strict=True)]
    return np.array(found, np.uint32)
