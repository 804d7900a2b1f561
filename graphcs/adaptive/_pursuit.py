"""Choosing the sums that correct an error, and undoing that choice from their values.

Errors here are in thresholds, times each node's weight.
"""

from typing import NamedTuple

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.jit import simd_kernel
from graphcs._runtime.vectors import dot
from graphcs.adaptive._model import Model

# A sum is passed over if less than this share of its square is new, since it would
# need a large coefficient.
_LEAST_NEW = 0.1
# Under a budget the aim is the RMSE, so a sum that takes this much off the squared
# error is sent even if no reading is out of bounds. That lowers the RMSE by 3 to 4%.
_WORTH_SENDING = 1.3**2
# A smaller gain than this is lost when the coefficient is rounded.
_LEAST_GAIN = 0.25
# The sums of one instant must be this independent, or the receiver's solve would
# magnify the rounding in their values.
LEAST_INDEPENDENT = 1e-4


class Scratch(NamedTuple):
    """Room for the kernels to work in, for c members and k sums."""

    basis: Array  # (c, c): the chosen sums, orthonormalized
    triangle: Array  # (c, c): row p holds chosen sum p in that basis
    factor: Array  # (c, c): the Cholesky factor of the precision at the silent nodes
    silent: Array  # (c,): those nodes, and then -1
    picks: Array  # (c,): the chosen sums
    along: Array  # (c,): the error in that basis
    integers: Array  # (c,): the rounded coefficients
    error: Array  # (c,)
    residual: Array  # (c,)
    weights: Array  # (c,): how much each node counts
    trial: Array  # (c,): another estimate
    correlations: Array  # (k,): of each sum with the error that is left
    norms: Array  # (k,): the square of each sum that is left
    gains: Array  # (k,)

    @classmethod
    def of(cls, model: Model) -> "Scratch":
        c, k = model.columns.shape
        parts = [*np.empty((3, c, c)), *np.full((2, c), -1), *np.empty((6, c))]
        return cls(*parts, *np.empty((3, k), np.float32))


@simd_kernel
def pursue(model: Model, limit: float, codes: Array, s: Scratch) -> int:
    """Write to `codes` the integers that best correct ``s.error``, and count them.

    This is orthogonal least squares under ``s.weights``. It keeps the number
    of picks that costs least, counting one more sum for each error that is still above
    `limit`. So it never does worse than single nodes. Each pick costs O(kc).
    """
    c, k = model.columns.shape
    n_over = cheapest = _count_over(s.error, limit)
    if model.has_budget:
        cheapest = c
    if not (n_over or (model.has_budget and dot(s.error, s.error) > _WORTH_SENDING)):
        return 0
    _correlate(model.columns, s.error, s.weights, s.correlations)
    for j in range(k):
        s.norms[j] = 1.0
    for i in range(c):
        if s.weights[i] < 1:
            lost = np.float32(1 - s.weights[i] ** 2)
            for j in range(k):
                s.norms[j] -= lost * model.columns[i, j] * model.columns[i, j]

    count = 0
    for p in range(c):
        best = _best_sum(s.correlations, s.norms, s.gains)
        gain = s.gains[best]
        if gain < (_LEAST_GAIN if n_over else _WORTH_SENDING):
            break
        s.picks[p] = best
        _extend_basis(model.atoms[best], p, s)
        s.along[p] = dot(s.basis[p], s.error)
        n_sent = _round(model, p + 1, s)
        n_over = _count_over(s.residual, limit)
        if n_sent + n_over <= cheapest:
            count, cheapest = n_sent, cheapest if model.has_budget else n_sent + n_over
            for i in range(p + 1):
                codes[s.picks[i]] = int(s.integers[i])
        if p + 1 >= cheapest or not (n_over or model.has_budget):
            break
        _correlate(model.columns, s.basis[p], s.weights, s.gains)
        along = np.float32(s.along[p])
        for j in range(k):
            s.correlations[j] -= along * s.gains[j]
            s.norms[j] -= s.gains[j] * s.gains[j]
    return count


@simd_kernel
def _best_sum(correlations: Array, norms: Array, gains: Array) -> int:
    """Find the sum that takes most off the squared error, and set each one's gain."""
    for j in range(len(gains)):
        gain = correlations[j] * correlations[j] / norms[j]
        gains[j] = gain if norms[j] > np.float32(_LEAST_NEW) else np.float32(0)
    # Positive floats sort as their bits do, and a maximum of integers vectorizes. The
    # last 12 bits make way for the index, counted down so that ties go to the first.
    bits, key = gains.view(np.int32), np.int32(0)
    for j in range(len(bits)):
        key = max(key, np.int32((bits[j] | 4095) - j))
    return 4095 - int(key & 4095)


@simd_kernel
def _round(model: Model, count: int, s: Scratch) -> int:
    """Round the coefficients of `count` picks, and set the residual; count nonzeros.

    Going from the last pick to the first lets each make up for the rounding of the
    later ones, as in Babai's nearest plane.
    """
    for i in range(len(s.error)):
        s.residual[i] = s.error[i]
    n_sent = 0
    for p in range(count - 1, -1, -1):
        wanted = s.along[p] / model.step
        for later in range(p + 1, count):
            wanted -= s.triangle[later, p] * s.integers[later]
        s.integers[p] = np.rint(wanted / s.triangle[p, p])
        n_sent += s.integers[p] != 0
        for i in range(len(s.error)):
            change = s.integers[p] * model.step * model.atoms[s.picks[p], i]
            s.residual[i] -= change * s.weights[i]
    return n_sent


@simd_kernel
def are_independent(atoms: Array, codes: Array, s: Scratch) -> bool:
    """Tell whether `find_codes` can safely solve for the sums that have a code."""
    k, c = atoms.shape
    for i in range(c):
        s.weights[i] = codes[i] == 0
    p = 0
    for j in range(c, k):
        if codes[j]:
            if p == c or _extend_basis(atoms[j], p, s) < LEAST_INDEPENDENT:
                return False
            p += 1
    return True


@simd_kernel
def find_codes(
    model: Model, sums: Array, z: Array, threshold: float, codes: Array, s: Scratch
) -> float:
    """Write the codes that take `z` to these sums, and return by how much they miss.

    The least change to `z` that gives it the sums is rounded as in `pursue`. If the
    sender had this `z` too, that change is made of whole steps, and nothing is left.
    """
    k, c = model.atoms.shape
    for i in range(c):
        s.weights[i] = sums[i] != sums[i]
        s.error[i] = 0.0 if s.weights[i] else (sums[i] - z[i]) / threshold
    count = 0
    for j in range(c, k):
        if sums[j] != sums[j] or count == c:
            continue
        atom = model.atoms[j]
        if _extend_basis(atom, count, s) > LEAST_INDEPENDENT / 2:
            # This direction is orthogonal to the earlier sums, so they still hold.
            wanted = (sums[j] - dot(atom, z)) / threshold - dot(atom, s.error)
            s.picks[count], s.along[count] = j, wanted / s.triangle[count, count]
            for i in range(c):
                s.error[i] += s.along[count] * s.basis[count, i]
            count += 1
    for i in range(c):
        s.weights[i] = 1.0
    _round(model, count, s)
    for p in range(count):
        codes[s.picks[p]] = int(s.integers[p])
    miss = 0.0
    for i in range(c):
        if sums[i] == sums[i]:
            codes[i] = int(np.rint(s.residual[i] / model.step))
        miss = max(miss, abs(s.residual[i] - codes[i] * model.step))
    for j in range(k):
        if sums[j] == sums[j] and not codes[j]:  # the sender would have left it out
            return np.inf
    return miss


@simd_kernel
def _extend_basis(atom: Array, p: int, s: Scratch) -> float:
    """Put the weighted atom's new part in row p of the basis; return its square."""
    new = s.basis[p]
    for i in range(len(new)):
        new[i] = atom[i] * s.weights[i]
    for earlier in range(p):
        s.triangle[p, earlier] = overlap = dot(s.basis[earlier], new)
        for i in range(len(new)):
            new[i] -= overlap * s.basis[earlier, i]
    square = dot(new, new)
    s.triangle[p, p] = length = np.sqrt(square)
    for i in range(len(new)):
        new[i] /= length
    return square


@simd_kernel
def _correlate(columns: Array, vector: Array, weights: Array, out: Array) -> None:
    for j in range(len(out)):
        out[j] = 0.0
    c = len(vector)
    for i in range(0, c - 2, 3):  # three at a time, for fewer passes over `out`
        u = np.float32(vector[i] * weights[i])
        v = np.float32(vector[i + 1] * weights[i + 1])
        w = np.float32(vector[i + 2] * weights[i + 2])
        one, two, three = columns[i], columns[i + 1], columns[i + 2]
        for j in range(len(out)):
            out[j] += u * one[j] + v * two[j] + w * three[j]
    for i in range(c - c % 3, c):
        u = np.float32(vector[i] * weights[i])
        for j in range(len(out)):
            out[j] += u * columns[i, j]


@simd_kernel
def _count_over(error: Array, limit: float) -> int:
    count = 0
    for i in range(len(error)):
        count += abs(error[i]) > limit
    return count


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
