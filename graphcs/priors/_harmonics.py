"""Estimating a periodic mean from few cycles, by shrinking its harmonics."""

import copy
from functools import partial
from typing import Any

import numpy as np
from scipy import fft, sparse

from graphcs._input.lazy import reduce_rows
from graphcs._runtime.aliases import Array
from graphcs._runtime.parallel import slices
from graphcs.priors._moments import node_scales
from graphcs.priors._survey import Usable
from graphcs.priors._training import TrainingSet

_N_GROUPS = 5
# A harmonic is kept if its F ratio is above this. At 1, the unbiased choice, a period
# that the signals do not have cost up to 11% in RMSE; at 2, it costs at most 2%.
_THRESHOLD = 2
# Some harmonics pass by chance, which costs adaptive sums up to 2% in RMSE. So a cycle
# must explain this share of the variance of the signals, or of that of their changes.
_LEAST_SHARE = 0.02


def learn_season(
    training: TrainingSet, steps: Array, size: int
) -> tuple[Array, TrainingSet]:
    """Return the mean deviation at each of `size` phases, and the signals without it.

    `steps` counts each row's phases from the first. The cycles are cut into groups,
    and each loses the season of the other groups. So what is left is as large as it
    will be in new signals, and the error bars hold.
    """
    sample = training.sample
    cycles = np.unique(steps // size, return_inverse=True)[1]
    count = min(_N_GROUPS, cycles.max() + 1)
    cells = cycles * count // (cycles.max() + 1) * size + steps % size
    mean = np.nanmean(sample, axis=0)
    add_up: Any = partial(_add_up, training.usable, cells, count * size, mean)
    found: Array = reduce_rows(add_up, np.add, training.signals)
    sums, counts = found.reshape(2, count, size, -1)
    total, number = sums.sum(axis=0), counts.sum(axis=0)
    whole = fft.rfft(total / np.maximum(number, 1), axis=0)
    others = fft.rfft((total - sums) / np.maximum(number - counts, 1), axis=1)

    # Regress each group's harmonics on the other groups', at equal variance per node.
    weight = node_scales(np.nanvar(sample, axis=0), len(sample)) ** -2.0
    shared = number > counts
    rows = (counts * shared).sum(axis=(1, 2)) / shared.sum(axis=(1, 2)).clip(1)
    cross = (others.conj() * fft.rfft(sums, axis=1)).real.sum(axis=0) @ weight
    power = rows @ (abs(others) ** 2 @ weight)
    slope = np.clip(cross / np.maximum(power, 1e-300), 0, 1)
    # With groups of equal size, this is the F ratio of an analysis of variance.
    ratio = 1 + count / (count - 1) * slope / np.maximum(1 - slope, 1e-12)
    gain = np.maximum(1 - _THRESHOLD / ratio, 0)[:, None]
    gain[0] = 0  # the mean is the inner prior's
    held_out = fft.irfft(gain * others, size, axis=1).reshape(count * size, -1)
    rest, offsets = copy.copy(training), (*training.usable.offsets, (held_out, cells))
    rest.usable = training.usable._replace(offsets=offsets)
    rest.sample = sample - held_out[cells[training.rows]]
    before, after = (_squares(X - mean) @ weight for X in (sample, rest.sample))
    if (after >= (1 - _LEAST_SHARE) * before).all():
        return np.zeros((size, len(mean))), training
    return fft.irfft(gain * whole, size, axis=0), rest


def _squares(X: Array) -> Array:
    """Return each node's sum of squares: of its values, and of their changes."""
    return np.array([np.nansum(part**2, axis=0) for part in (X, np.diff(X, axis=0))])


def _add_up(
    usable: Usable, cells: Array, n_cells: int, mean: Array, block: Array, start: int
) -> Array:
    """Return the sum of a block's deviations in each cell, and their number."""
    found = np.zeros((2, n_cells, len(mean)))
    for part in slices(len(block), 2**20 // len(mean)):
        rows = np.arange(start + part.start, start + part.stop)
        deviations = usable.take(block[part], rows) - mean
        known = ~np.isnan(deviations)
        used, places = np.unique(cells[rows], return_inverse=True)
        members = sparse.csr_array((np.ones(len(rows)), (places, rows - rows[0])))
        found[0, used] += members @ np.where(known, deviations, 0)
        found[1, used] += members @ known
    return found
