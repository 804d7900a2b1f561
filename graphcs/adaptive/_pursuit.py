"""Choosing the sums that correct an error, and finding that choice from their values.

Errors here are in thresholds, times each node's weight.
"""

from typing import NamedTuple

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.jit import add_scaled, clear, copy, dot, simd_kernel
from graphcs.adaptive._model import Model

# A sum is passed over if less than this share of its square lies outside the span of
# those already chosen, since it would need a large coefficient.
_LEAST_NEW = 0.1
# Under a budget the aim is the RMSE, so a sum that takes this much off the squared
# error is sent even if no reading is out of bounds. That lowers the RMSE by 3 to 4%.
_WORTH_SENDING = 1.3**2
# A smaller gain than this is lost when the coefficient is rounded.
_LEAST_GAIN = 0.25


class Scratch(NamedTuple):
    """Room for the kernels to work in, for c members and k sums."""

    picks: Array  # (c,): the chosen sums
    basis: Array  # (c, c): those sums, orthonormalized
    triangle: Array  # (c, c): row p holds chosen sum p in that basis
    along: Array  # (c,): the error in that basis
    integers: Array  # (c,): the rounded coefficients
    error: Array  # (c,)
    residual: Array  # (c,): the error that those coefficients leave
    weights: Array  # (c,): how much each node counts
    predicted: Array  # (c,): the estimate before any sum
    correlations: Array  # (k,): of each sum with the error that is left
    norms: Array  # (k,): the square of each sum outside the basis
    gains: Array  # (k,)

    @classmethod
    def of(cls, model: Model) -> "Scratch":
        c, k = model.columns.shape
        parts = [np.empty(c, np.int64), *np.empty((2, c, c)), *np.empty((6, c))]
        return cls(*parts, *np.empty((3, k), np.float32))


@simd_kernel
def pursue(model: Model, limit: float, codes: Array, s: Scratch) -> int:
    """Write to `codes` the integers that best correct ``s.error``, and count them.

    This is orthogonal least squares under ``s.weights``. It keeps the number
    of picks that costs least, counting one more sum for each error that is still above
    `limit`. So it never does worse than single nodes. Each pick costs O(kc).
    """
    c, k = model.columns.shape
    n_over = _count_over(s.error, limit)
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

    count, cheapest = 0, c if model.has_budget else n_over
    for p in range(c):
        s.picks[p] = best = _best_sum(s.correlations, s.norms, s.gains)
        if s.gains[best] < (_LEAST_GAIN if n_over else _WORTH_SENDING):
            break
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
    copy(s.error, s.residual)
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
def orthonormalize(atoms: Array, codes: Array, least: float, s: Scratch) -> int:
    """Make a basis of the wide sums with a code, at the nodes without; count them.

    Return -1 if less than `least` of a sum's square is new. Solving for such sums
    would magnify the rounding in their values.
    """
    (k, c), count = atoms.shape, np.int64(0)
    for i in range(c):
        s.weights[i] = codes[i] == 0
    for j in range(c, k):
        if codes[j]:
            if count == c or _extend_basis(atoms[j], count, s) < least:
                return -1
            s.picks[count], count = j, count + 1
    return int(count)


@simd_kernel
def find_codes(
    model: Model, sums: Array, z: Array, threshold: float, codes: Array, s: Scratch
) -> float:
    """Write the codes that take `z` to these sums, and return by how much they miss.

    The least change to `z` that gives it the sums is rounded as in `pursue`. If the
    sender had this `z` too, that change is made of whole steps, and nothing is left.
    """
    for j in range(len(codes)):
        codes[j] = not np.isnan(sums[j])
    count = orthonormalize(model.atoms, codes, 1e-6, s)  # well below the sender's
    for i in range(len(z)):
        s.error[i] = (sums[i] - z[i]) / threshold if codes[i] else 0.0
        s.weights[i] = 1.0
    for p in range(count):
        # Each direction is orthogonal to the earlier sums, so they still hold.
        atom = model.atoms[s.picks[p]]
        wanted = (sums[s.picks[p]] - dot(atom, z)) / threshold - dot(atom, s.error)
        s.along[p] = wanted / s.triangle[p, p]
        add_scaled(s.error, s.along[p], s.basis[p])
    # A sum whose code is 0 would not have been sent.
    miss = 0.0 if _round(model, count, s) == count else np.inf
    for p in range(count):
        codes[s.picks[p]] = int(s.integers[p])
    for i in range(len(z)):
        if codes[i]:
            codes[i] = int(np.rint(s.residual[i] / model.step))
            miss = miss if codes[i] else np.inf
        miss = max(miss, abs(s.residual[i] - codes[i] * model.step))
    return miss


@simd_kernel
def _extend_basis(atom: Array, p: int, s: Scratch) -> float:
    """Put the weighted atom's new part in row p of the basis; return its square."""
    new = s.basis[p]
    for i in range(len(new)):
        new[i] = atom[i] * s.weights[i]
    for earlier in range(p):
        s.triangle[p, earlier] = overlap = dot(s.basis[earlier], new)
        add_scaled(new, -overlap, s.basis[earlier])
    square = dot(new, new)
    s.triangle[p, p] = length = np.sqrt(square)
    for i in range(len(new)):
        new[i] /= length
    return square


@simd_kernel
def _correlate(columns: Array, vector: Array, weights: Array, out: Array) -> None:
    clear(out)
    for i in range(len(vector)):
        add_scaled(out, vector[i] * weights[i], columns[i])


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
    given the errors at the live nodes. That solves P_ss e_s = −P_sl e_l, by Cholesky.
    """
    silent, factor, moves, count = s.picks, s.triangle, s.along, 0
    for i in range(len(guess)):
        if np.isnan(reading[i]):
            s.error[i], silent[count], count = 0.0, i, count + 1
        else:
            s.error[i], guess[i] = reading[i] - guess[i], reading[i]
    if count == len(guess):
        return
    for a in range(count):
        row = precision[silent[a]]
        for b in range(a + 1):
            total = row[silent[b]] - dot(factor[a, :b], factor[b, :b])
            factor[a, b] = np.sqrt(total) if a == b else total / factor[b, b]
        moves[a] = -(dot(row, s.error) + dot(factor[a, :a], moves[:a])) / factor[a, a]
    for a in range(count - 1, -1, -1):
        moves[a] /= factor[a, a]
        guess[silent[a]] += moves[a]
        add_scaled(moves[:a], -moves[a], factor[a, :a])
