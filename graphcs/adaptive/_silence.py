"""The sender's guess at the readings that are missing."""

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.jit import simd_kernel
from graphcs.adaptive._pursuit import Scratch


@simd_kernel
def fill(precision: Array, reading: Array, guess: Array, s: Scratch) -> None:
    """Turn `guess` from a prediction of all nodes into their readings, or a stand-in.

    A silent node's prediction moves by the Gaussian conditional mean of its error,
    given the errors at the live nodes. That solves P_ss e_s = −P_sl e_l, and P_ss is
    factored again only when the silent nodes change.
    """
    count, is_same = 0, True
    for i in range(len(guess)):
        if reading[i] == reading[i]:
            s.error[i], guess[i] = reading[i] - guess[i], reading[i]
        else:
            is_same &= s.silent[count] == i
            s.error[i], s.silent[count], count = 0.0, i, count + 1
    if count == len(guess):
        s.silent[0] = -1
        return
    if not is_same or s.silent[count] >= 0:
        s.silent[count] = -1
        _cholesky(precision, count, s)
    factor, moves = s.factor, s.along
    for a in range(count):
        row, total = precision[s.silent[a]], 0.0
        for i in range(len(guess)):
            total -= row[i] * s.error[i]
        for b in range(a):
            total -= factor[a, b] * moves[b]
        moves[a] = total / factor[a, a]
    for a in range(count - 1, -1, -1):
        moves[a] /= factor[a, a]
        guess[s.silent[a]] += moves[a]
        for b in range(a):
            moves[b] -= factor[a, b] * moves[a]


@simd_kernel
def _cholesky(precision: Array, count: int, s: Scratch) -> None:
    for a in range(count):
        for b in range(a + 1):
            total = precision[s.silent[a], s.silent[b]]
            for i in range(b):
                total -= s.factor[a, i] * s.factor[b, i]
            s.factor[a, b] = np.sqrt(total) if a == b else total / s.factor[b, b]


@simd_kernel
def keep_plausible(reading: Array, last: Array, has_mean: bool, guess: Array) -> None:
    """Hold each stand-in among the live readings, its own last one, and any mean."""
    low, high = (0.0, 0.0) if has_mean else (np.inf, -np.inf)
    for i in range(len(reading)):
        if reading[i] == reading[i]:
            low, high, last[i] = min(low, reading[i]), max(high, reading[i]), reading[i]
    for i in range(len(reading)):
        if last[i] == last[i]:
            guess[i] = min(max(guess[i], min(low, last[i])), max(high, last[i]))
        elif low <= high:
            guess[i] = min(max(guess[i], low), high)
