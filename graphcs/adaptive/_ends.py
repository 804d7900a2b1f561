"""A cluster from instant to instant, at the sender and at the receiver.

Each end predicts z from its last estimate, and corrects it by integer codes. Packets
hold the codes, and measurements hold sums from which the codes are worked out. Both
ends then run `_predict` and `_correct`, so that their estimates agree to the bit.
"""

from typing import NamedTuple

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.jit import clear, copy, dot, lean_kernel
from graphcs.adaptive._model import Model
from graphcs.adaptive._pursuit import Scratch, fill, find_codes, orthonormalize, pursue
from graphcs.adaptive._steering import BASE, LEVEL, MAX_LEVEL, next_level, steer

# Among values of more thresholds than this, rounding could hide the codes of wide sums.
_WIDE_UP_TO = 2.0**24
# This share of each sum's square must be new, for the same reason.
_INDEPENDENT = 1e-4
# A silent node is tracked toward a stand-in, and its error has this weight. That takes
# under 1% more sums than ignoring it, and leaves 0.7 of the error in its gaps.
_SILENT_WEIGHT = 0.5
# The other predictor takes over once it would have saved about this many sums.
_EVIDENCE = 5.0

HOLDS, _LEAD = 0, 1


class State(NamedTuple):
    """What an end remembers of a cluster. A receiver leaves some of it unused."""

    z: Array  # the estimate
    goal: Array  # the last instant's readings, with stand-ins in their gaps
    last: Array  # each member's last reading, or NaN
    predictor: Array  # whether z is held, and by how much the other way leads
    steering: Array

    @classmethod
    def first(cls, model: Model) -> "State":
        c, steering = model.atoms.shape[1], np.zeros(5)
        if model.share and not len(model.transition):
            steering[BASE] = np.nan
        return cls(np.zeros(c), np.zeros(c), np.full(c, np.nan), np.zeros(2), steering)

    def copy(self) -> "State":
        return State(*(part.copy() for part in self))


class Block(NamedTuple):
    """All that the sender has decided, for each of some instants."""

    codes: Array  # the integer coefficient of each sum, and 0 if it is not sent
    levels: Array  # of the threshold
    holds: Array  # 1 if the estimate was held, and 0 if it was predicted

    @classmethod
    def blank(cls, model: Model, count: int) -> "Block":
        codes = np.zeros((count, len(model.atoms)), np.int64)
        return cls(codes, *np.zeros((2, count), np.int64))


def send(
    model: Model, state: State, Z: Array, floor: int = -MAX_LEVEL
) -> tuple[Block, Array]:
    """Track readings at no level below `floor`; return the block and the estimates."""
    block, Z = Block.blank(model, len(Z)), np.array(Z, float, order="C")
    _send(model, state, Z, float(floor), block, Scratch.of(model))
    return block, Z


def sent_in(block: Block, held: float) -> tuple[Array, Array]:
    """List the instant and the row of each sum and marker; `held` came before."""
    k = block.codes.shape[1]
    times, rows = np.divmod(np.flatnonzero(block.codes != 0), k)
    switches = np.flatnonzero(block.holds != np.append(held, block.holds[:-1]))
    return np.append(times, switches), np.append(rows, k + 1 - block.holds[switches])


def receive_codes(model: Model, state: State, block: Block) -> tuple[Array, Array]:
    """Return the estimates that a block gives, and the threshold of each instant."""
    estimates = np.empty((len(block.codes), len(state.z)))
    _receive_codes(model, state.z, block, estimates)
    return estimates, 2.0 ** (block.levels / 8)


def receive_sums(
    model: Model, state: State, sums: Array, eps: float
) -> tuple[Array, Array, Array]:
    """Return the same from sums of relative precision `eps`, and a verdict on each row.

    That is 1 if the row confirms the receiver's state, -1 if it does not fit it, and 0
    if it shows nothing. NaN marks a sum or marker that was not sent.
    """
    block, Z = Block.blank(model, len(sums)), np.empty((len(sums), len(state.z)))
    sums, verdicts = np.require(sums, float, ["C", "W"]), np.zeros(len(sums), int)
    _receive_sums(model, state, sums, eps, block, Z, verdicts, Scratch.of(model))
    return Z, 2.0 ** (block.levels / 8), verdicts


@lean_kernel
def _send(
    model: Model, state: State, Z: Array, floor: float, block: Block, s: Scratch
) -> None:
    """Replace each row of readings by an estimate that is within the threshold."""
    z, steering, predicted = state.z, state.steering, s.predicted
    for t in range(len(Z)):
        reading, codes, n_sent = Z[t], block.codes[t], 0
        copy(z, predicted)
        if len(model.transition):
            _predict(model.transition, predicted, s.residual)
            scale = 1 / 2.0 ** (max(steering[LEVEL], floor) / 8)
            n_sent = _choose_predictor(state, reading, predicted, scale)
            if state.predictor[HOLDS]:
                copy(z, predicted)
            copy(predicted, z)
        if np.isnan(dot(reading, reading)):  # the quickest test for any gap
            _set_goal(model, state, reading, s)
        else:
            copy(reading, state.goal)
            copy(reading, state.last)
        largest = max(_largest(state.goal), _largest(z)) + model.offset
        level = max(next_level(model, steering, _largest(reading), largest), floor)
        threshold = 2.0 ** (level / 8)
        limit = 1 - _margin(largest / threshold)

        worst, count = _weigh_errors(state, reading, threshold, s), 0
        if largest < _WIDE_UP_TO * threshold and not np.isnan(steering[BASE]):
            count = pursue(model, limit, codes, s)
        # Single nodes put right what is left, or all if the sums are near dependent.
        while count or worst > limit:
            count = _correct(model, codes, threshold, z)
            if _weigh_errors(state, reading, threshold, s) > limit:
                for i in range(len(z)):
                    if abs(s.error[i]) > limit:
                        codes[i] += int(np.rint(s.error[i] / s.weights[i] / model.step))
                copy(predicted, z)
                count = _correct(model, codes, threshold, z)
            elif count <= 3:  # each pick is a tenth new, so these pass in any order
                break
            if orthonormalize(model.atoms, codes, _INDEPENDENT, s) >= 0:
                break
            clear(codes)
            copy(predicted, z)
        copy(z, reading)
        block.levels[t], block.holds[t] = level, state.predictor[HOLDS]
        steer(steering, model.share, z, n_sent + count)


@lean_kernel
def _weigh_errors(state: State, reading: Array, threshold: float, s: Scratch) -> float:
    """Set each node's weight, and its weighted error; return the largest of those."""
    for i in range(len(reading)):
        s.weights[i] = _SILENT_WEIGHT if np.isnan(reading[i]) else 1.0
        s.error[i] = (state.goal[i] - state.z[i]) / threshold * s.weights[i]
    return _largest(s.error)


@lean_kernel
def _set_goal(model: Model, state: State, reading: Array, s: Scratch) -> None:
    """Aim at the readings, with a stand-in for each that is missing."""
    goal, last, has_history = state.goal, state.last, len(model.transition) > 0
    # A stand-in stays among the live readings, its own last one, and a learned mean.
    low, high = (0.0, 0.0) if has_history else (np.inf, -np.inf)
    for i in range(len(reading)):
        if not np.isnan(reading[i]):
            low, high, last[i] = min(low, reading[i]), max(high, reading[i]), reading[i]
    if has_history and not state.predictor[HOLDS]:
        _predict(model.transition, goal, s.residual)
    fill(model.precision, reading, goal, s)
    for i in range(len(reading)):
        if not np.isnan(last[i]):
            goal[i] = min(max(goal[i], min(low, last[i])), max(high, last[i]))
        elif low <= high:
            goal[i] = min(max(goal[i], low), high)


@lean_kernel
def _choose_predictor(state: State, reading: Array, guess: Array, scale: float) -> int:
    """Weigh holding z against its prediction, by a CUSUM test; return 1 on a switch."""
    # Rounding would keep so wild a prediction from being put right in one step.
    gain = np.inf if _largest(guess) * scale > 2.0**46 else 0.0
    for i in range(len(reading)):
        if not np.isnan(reading[i]):
            # 1 / (1 + e⁴) is a smooth count of the readings that need no sum.
            gain += 1 / (1 + ((reading[i] - state.z[i]) * scale) ** 4)
            gain -= 1 / (1 + ((reading[i] - guess[i]) * scale) ** 4)
    predictor = state.predictor
    predictor[_LEAD] = max(predictor[_LEAD] + (-gain if predictor[HOLDS] else gain), 0)
    if predictor[_LEAD] <= _EVIDENCE:
        return 0
    predictor[HOLDS], predictor[_LEAD] = 1 - predictor[HOLDS], 0.0
    return 1


@lean_kernel
def _receive_codes(model: Model, z: Array, block: Block, estimates: Array) -> None:
    for t in range(len(estimates)):
        if len(model.transition) and not block.holds[t]:
            _predict(model.transition, z, estimates[t])
        _correct(model, block.codes[t], 2.0 ** (block.levels[t] / 8), z)
        copy(z, estimates[t])


@lean_kernel
def _receive_sums(
    model: Model,
    state: State,
    sums: Array,
    eps: float,
    block: Block,
    estimates: Array,
    verdicts: Array,
    s: Scratch,
) -> None:
    """Fill in `block` and decode it in one pass, as codes follow from the estimate."""
    z, (k, c) = state.z, model.atoms.shape
    for t in range(len(sums)):
        row, n_sent, peak, has_wide, marker = sums[t], np.int64(0), 0.0, False, np.nan
        for j in range(len(row)):
            if not np.isnan(row[j]):
                n_sent, peak = n_sent + 1, max(peak, abs(row[j]))
                has_wide |= c <= j < k
                if j >= k:
                    state.predictor[HOLDS], marker = j == k, row[j]
        if predicts := len(model.transition) > 0 and not state.predictor[HOLDS]:
            _predict(model.transition, z, estimates[t])
        largest = max(peak, _largest(z)) + model.offset
        block.levels[t] = next_level(model, state.steering, peak, largest)
        threshold = 2.0 ** (block.levels[t] / 8)
        if n_sent:
            miss = find_codes(model, row, z, threshold, block.codes[t], s)
            _correct(model, block.codes[t], threshold, z)
            if not np.isnan(marker):  # it holds the first member's estimate
                miss = max(miss, abs(marker - z[0]) / threshold)
            # A type too coarse for the steps can round one code to exactly another.
            is_fine = eps * largest < model.step * threshold / 2
            fits = is_fine and miss <= _margin(largest / threshold)
            # A held node moves by whole steps, so its own sum may fit a wrong state.
            verdicts[t] = (predicts or has_wide) if fits else -1
        copy(z, estimates[t])
        steer(state.steering, model.share, z, n_sent)


@lean_kernel
def _predict(transition: Array, z: Array, spare: Array) -> None:
    """Replace `z` by ``z @ transition``, rounded alike on every machine."""
    clear(spare)
    for i in range(len(z)):
        value = z[i]
        for j in range(len(z)):
            spare[j] += value * transition[i, j]
    copy(spare, z)


@lean_kernel
def _correct(model: Model, codes: Array, threshold: float, z: Array) -> int:
    """Add the coded sums to `z`, and count them."""
    count = 0
    for j in range(len(codes)):
        if codes[j]:
            size, count = codes[j] * (model.step * threshold), count + 1
            for i in range(len(z)):
                z[i] += size * model.atoms[j, i]
    return count


@lean_kernel
def _margin(largest: float) -> float:
    """Return the room that rounding needs among values this large, in thresholds."""
    return 2.0**-12 + min(2.0**-48 * largest, 0.125)


@lean_kernel
def _largest(values: Array) -> float:
    """Return the largest magnitude, passing over NaN."""
    largest = 0.0
    for i in range(len(values)):
        largest = abs(values[i]) if abs(values[i]) > largest else largest
    return largest
