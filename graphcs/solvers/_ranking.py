"""Finding the largest of the rough correlations that OMP tracks in float32."""

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.jit import simd_kernel

# A generous bound on the error of a float32 inner product of unit vectors.
ROUNDING = 2e-6
# Correlations are searched in runs of this many.
RUN = 64
# The correlations may lag by this share of the largest, and each of the k coefficients
# by 1/√k of that. On Minnesota this skips two thirds of the updates; from 0.35 to 0.7,
# the longer shortlist about cancels any further gain.
LAG = 0.5


def new_peaks(n_atoms: int) -> tuple[Array, Array]:
    """Allocate a float for each run, and return a view of their bits too."""
    peaks = np.empty(-(-n_atoms // RUN), np.float32)
    return peaks, peaks.view(np.int32)


@simd_kernel
def run_peaks(bits: Array, peak_bits: Array) -> int:
    """Store the largest magnitude in each run of floats; return the run of the top.

    Without their sign bit floats order like integers, whose maximum vectorizes.
    """
    top = 0
    for run in range(len(peak_bits)):
        part, peak = bits[run * RUN : (run + 1) * RUN], np.int32(0)
        for j in range(len(part)):
            size = np.int32(part[j] & 0x7FFFFFFF)
            peak = size if size > peak else peak
        peak_bits[run] = peak
        top = run if peak > peak_bits[top] else top
    return top
