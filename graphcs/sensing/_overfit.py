"""What learned weights tell the error bars."""

import zlib
from typing import NamedTuple

import numpy as np

from graphcs._runtime.aliases import Array


class Overfit(NamedTuple):
    """How much better a learned Φ does on its own training signals than on others.

    A recovery that holds out training signals cannot hold them out of Φ, so without
    this its error bars would be too narrow.
    """

    checksums: Array  # of the signals that Φ was fitted to
    ratio: float  # the squared error on other signals, over that on these

    def inflation(self, checksums: Array) -> float:
        """Return the factor on a variance measured on signals with these checksums."""
        return 1 + (self.ratio - 1) * float(np.isin(checksums, self.checksums).mean())


def checksums(signals: Array) -> Array:
    """Fingerprint each signal, whatever the order of its nodes."""
    rows = (np.sort(row[~np.isnan(row)]) for row in signals)
    return np.array([zlib.crc32(row.tobytes()) for row in rows], np.uint32)
