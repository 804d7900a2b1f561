"""A cluster from instant to instant, at the sender and at the receiver.

Each end predicts z from its last estimate, and corrects it by integer codes. Packets
hold the codes, and measurements hold sums from which the codes are worked out. Both
ends then run `_predict` and `_correct`, so that their estimates agree to the bit.
"""

from typing import NamedTuple

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.jit import lean_kernel
from graphcs._runtime.vectors import copy
from graphcs.adaptive._model import Model
from graphcs.adaptive._pursuit import (
    Scratch,
    are_independent,
    fill,
    find_codes,
    keep_plausible,
    pursue,
)
from graphcs.adaptive._steering import (
    BASE,
    LEVEL,
    MAX_LEVEL,
    N_SLOTS,
    first_level,
    is_started,
    level_of,
    start,
    steer,
    threshold_of,
)

# The sender stays this share inside the bound, which leaves room for rounding.
_MARGIN = 2.0**-12
# Beyond this many thresholds, rounding in a wide sum could use that margin up.
_WIDE_UP_TO = 2.0**24
# Under a budget, the threshold is at least this share of the largest value.
_FINEST = 2.0**-36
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
        c, steering = model.atoms.shape[1], np.zeros(N_SLOTS)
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
    block, estimates = Block.blank(model, len(Z)), np.empty(Z.shape)
    Z = np.require(Z, float, ["C", "W"])
    _send(model, state, Z, float(floor), block, estimates, Scratch.of(model))
    return block, estimates


def sent_in(block: Block, held: float) -> tuple[Array, Array]:
    """List the instant and the row of each sum and marker; `held` came before."""
    k = block.codes.shape[1]
    times, rows = np.divmod(np.flatnonzero(block.codes != 0), k)
    switches = np.flatnonzero(block.holds != np.append(held, block.holds[:-1]))
    return np.append(times, switches), np.append(rows, k + 1 - block.holds[switches])


def receive_codes(model: Model, state: State, block: Block) -> tuple[Array, Array]:
    """Return the estimates that a block gives, and the threshold of each instant."""
    estimates = np.empty((len(block.codes), len(state.z)))
    _receive_codes(model, state, block, estimates)
    return estimates, 2.0 ** (block.levels / 8)


def receive_sums(
    model: Model, state: State, sums: Array, eps: float
) -> tuple[Array, Array, Array]:
    """Return the same from sums and markers, and mark the rows that fit the state.

    NaN was not sent. `eps` is the precision of the type that the sums were stored in.
    """
    block, fits = Block.blank(model, len(sums)), np.ones(len(sums), bool)
    estimates = np.empty((len(sums), len(state.z)))
    sums = np.require(sums, float, ["C", "W"])
    _receive_sums(model, state, sums, eps, block, estimates, fits, Scratch.of(model))
    return estimates, 2.0 ** (block.levels / 8), fits


@lean_kernel
def _send(
    model: Model,
    state: State,
    Z: Array,
    floor: float,
    block: Block,
    estimates: Array,
    s: Scratch,
) -> None:
    """After each instant, every reading is within the threshold of its estimate."""
    z, goal, steering = state.z, state.goal, state.steering
    for t in range(len(Z)):
        reading, codes, n_markers = Z[t], block.codes[t], 0
        if len(model.transition):
            _predict(model.transition, z, s.trial)
            scale = 1 / threshold_of(max(steering[LEVEL], floor))
            n_markers = _choose_predictor(state, reading, s.trial, scale)
            if not state.predictor[HOLDS]:
                copy(s.trial, z)
        _set_goal(model, state, reading, s)
        largest = max(_largest(goal), _largest(z)) + model.offset
        level = _level(model, steering, reading, largest, floor)
        threshold = threshold_of(level)
        limit = 1 - _margin(largest / threshold)

        count = 0
        for i in range(len(z)):
            s.weights[i] = 1.0 if reading[i] == reading[i] else _SILENT_WEIGHT
            s.error[i] = (goal[i] - z[i]) / threshold * s.weights[i]
        if is_started(steering) and largest < _WIDE_UP_TO * threshold:
            count = pursue(model, limit, codes, s)
        copy(z, s.trial)
        if count:
            _correct(model, codes, threshold, z)
        added = _add_single_nodes(model, state, reading, threshold, limit, codes)
        # Up to three sums that the pursuit has picked are always independent enough.
        if added or count > 3:
            copy(s.trial, z)
            if not are_independent(model.atoms, codes, s):
                for j in range(len(codes)):
                    codes[j] = 0
                _add_single_nodes(model, state, reading, threshold, limit, codes)
            count = _correct(model, codes, threshold, z)
        copy(z, estimates[t])
        block.levels[t], block.holds[t] = level, state.predictor[HOLDS]
        _account(model, state, n_markers + count)


@lean_kernel
def _level(
    model: Model, steering: Array, values: Array, largest: float, floor: float
) -> float:
    """Return the level of an instant; `values` are its readings or else its sums."""
    level = steering[LEVEL]
    if not is_started(steering):
        level = first_level(_largest(values), model.step)
    level = max(level, floor)
    if model.has_budget and threshold_of(level) < _FINEST * largest:
        return level_of(_FINEST * largest)
    return level


@lean_kernel
def _margin(largest: float) -> float:
    """Return the room for rounding among values this large; both are in thresholds."""
    return _MARGIN + min(2.0**-48 * largest, 0.125)


@lean_kernel
def _set_goal(model: Model, state: State, reading: Array, s: Scratch) -> None:
    has_gaps, has_history = False, len(model.transition) > 0
    for i in range(len(reading)):
        has_gaps |= reading[i] != reading[i]
    if not has_gaps:
        copy(reading, state.goal)
        copy(reading, state.last)
        return
    if has_history and not state.predictor[HOLDS]:
        _predict(model.transition, state.goal, s.trial)
        copy(s.trial, state.goal)
    fill(model.precision, reading, state.goal, s)
    keep_plausible(reading, state.last, has_history, state.goal)


@lean_kernel
def _choose_predictor(
    state: State, reading: Array, predicted: Array, scale: float
) -> int:
    """Weigh holding against predicting, by a CUSUM test; return 1 on a switch."""
    # Rounding would keep so wild a prediction from being put right in one step.
    gain = np.inf if _largest(predicted) * scale > 2.0**46 else 0.0
    for i in range(len(reading)):
        if reading[i] == reading[i]:
            # 1 / (1 + e⁴) is a smooth count of the readings that need no sum.
            gain += 1 / (1 + ((reading[i] - state.z[i]) * scale) ** 4)
            gain -= 1 / (1 + ((reading[i] - predicted[i]) * scale) ** 4)
    predictor = state.predictor
    predictor[_LEAD] = max(predictor[_LEAD] + (-gain if predictor[HOLDS] else gain), 0)
    if predictor[_LEAD] <= _EVIDENCE:
        return 0
    predictor[HOLDS], predictor[_LEAD] = 1 - predictor[HOLDS], 0.0
    return 1


@lean_kernel
def _add_single_nodes(
    model: Model,
    state: State,
    reading: Array,
    threshold: float,
    limit: float,
    codes: Array,
) -> bool:
    """Add to the codes of the nodes whose estimates are off; tell whether any is."""
    added = False
    for i in range(len(reading)):
        error = (state.goal[i] - state.z[i]) / threshold
        if abs(error) * (1.0 if reading[i] == reading[i] else _SILENT_WEIGHT) > limit:
            codes[i] += int(np.rint(error / model.step))
            added = True
    return added


@lean_kernel
def _receive_codes(model: Model, state: State, block: Block, estimates: Array) -> None:
    for t in range(len(estimates)):
        if len(model.transition) and not block.holds[t]:
            _predict(model.transition, state.z, estimates[t])
            copy(estimates[t], state.z)
        _correct(model, block.codes[t], threshold_of(block.levels[t]), state.z)
        copy(state.z, estimates[t])


@lean_kernel
def _receive_sums(
    model: Model,
    state: State,
    sums: Array,
    eps: float,
    block: Block,
    estimates: Array,
    fits: Array,
    s: Scratch,
) -> None:
    """Fill in `block` and decode it in one pass, as codes follow from the estimate."""
    z, k = state.z, len(model.atoms)
    for t in range(len(sums)):
        row, codes, n_sent = sums[t], block.codes[t], 0
        for j in range(len(row)):
            n_sent += row[j] == row[j]
        for j in range(k, len(row)):
            if row[j] == row[j]:
                state.predictor[HOLDS] = j == k
        if len(model.transition) and not state.predictor[HOLDS]:
            _predict(model.transition, z, s.trial)
            copy(s.trial, z)
        largest = max(_largest(row), _largest(z)) + model.offset
        block.levels[t] = _level(model, state.steering, row, largest, -MAX_LEVEL * 1.0)
        threshold = threshold_of(block.levels[t])
        if n_sent:
            miss = find_codes(model, row, z, threshold, codes, s)
            _correct(model, codes, threshold, z)
            for j in range(k, len(row)):  # a marker holds the first member's estimate
                if row[j] == row[j]:
                    miss = max(miss, abs(row[j] - z[0]) / threshold)
            # A type too coarse for the steps can round one code to exactly another.
            is_fine = eps * largest < model.step * threshold / 2
            fits[t] = is_fine and miss <= _margin(largest / threshold)
        copy(z, estimates[t])
        _account(model, state, n_sent)


@lean_kernel
def _account(model: Model, state: State, n_sent: int) -> None:
    steering = state.steering
    if n_sent and not is_started(steering):
        start(steering, state.z)
    if model.share and is_started(steering):
        steer(steering, model.share, len(state.z), n_sent)


@lean_kernel
def _predict(transition: Array, z: Array, out: Array) -> None:
    for j in range(len(z)):
        out[j] = 0.0
    for i in range(len(z)):
        value = z[i]
        for j in range(len(z)):
            out[j] += value * transition[i, j]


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
def _largest(values: Array) -> float:
    """Return the largest magnitude, passing over NaN."""
    largest = 0.0
    for i in range(len(values)):
        largest = abs(values[i]) if abs(values[i]) > largest else largest
    return largest
