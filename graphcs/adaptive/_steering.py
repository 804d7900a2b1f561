"""How a cluster moves its threshold to keep to a budget.

The threshold is 2 ** (level / 8) for an integer level. Measurements do not hold the
level: the receiver works it out from the sums so far, by these same functions. So any
change to them would stop saved measurements from decoding.
"""

import math

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.jit import lean_kernel
from graphcs.adaptive._model import Model

MAX_LEVEL = 8000
# The slots of the array that holds the state. A `BASE` of NaN means that the units of
# the readings are not known yet, as without a history before the first sum.
LEVEL, BASE, _AGE, _DEBT, _DRIFT = range(5)

# The debt is weighed against all that was due, up to this many instants back. So the
# threshold settles, and a calm week pays for a storm.
_HORIZON = 2500
# The debt of the first instants counts as if this many had gone before.
_HEAD_START = 25
# The overspending at which a barrier has multiplied the threshold by e.
_ALLOWANCE = 0.08
# The threshold is at least this share of the largest value, or rounding would hide it.
_FINEST = 2.0**-36


@lean_kernel
def next_level(model: Model, state: Array, peak: float, largest: float) -> float:
    """Return an instant's level, from its `peak` reading and `largest` value of all."""
    level = state[LEVEL]
    if np.isnan(state[BASE]):
        # The first peak goes out in 256 to 511 steps. The factor 1.0015 gives the same
        # level for the receiver, which sees that peak rounded to a step.
        octave = np.floor(math.log2(peak / model.step * 1.0015)) if peak else -1e4
        level = _nearest_level(8 * (octave - 8))
    if model.has_budget and 2.0 ** (level / 8) < _FINEST * largest:
        return _nearest_level(8 * math.log2(_FINEST * largest))
    return level


@lean_kernel
def steer(state: Array, share: float, z: Array, n_sent: int) -> None:
    """Account for the sums of an instant, and set the level of the next.

    This is a proportional-integral controller on the logarithm of the threshold, with
    a barrier against overspending. Its gains gave the least RMSE, at under 9% of
    overspending, on the training rows of seven networks and on simulated fires.
    """
    if n_sent and np.isnan(state[BASE]):  # start at an eighth of the estimates' range
        low = high = z[0]
        for i in range(len(z)):
            low, high = min(low, z[i]), max(high, z[i])
        guess = max((high - low) / 8, max(high, -low) / 128)
        state[LEVEL] = state[BASE] = _nearest_level(8 * math.log2(guess))
    if not share or np.isnan(state[BASE]):
        return
    state[_AGE] += 1
    span = min(state[_AGE], _HORIZON)
    state[_DEBT] = debt = max(state[_DEBT] + n_sent - share, -share * span)
    push = 5 * math.log1p(debt / (share * (span + _HEAD_START)))
    # One event may take a sum for each member.
    allowed = max(_ALLOWANCE * share * state[_AGE], float(max(len(z), 4)))
    excess = max(debt / allowed - 0.6, 0.0)
    barrier = min(excess + 4 * excess**2, 8.0)
    drift = state[_DRIFT] + (0.15 * push + 3 * barrier) / (span + _HEAD_START)
    # The floor keeps a long constant stretch from winding the threshold down to 0.
    state[_DRIFT] = max(drift, -5.0)
    wanted = state[BASE] + (state[_DRIFT] + push + barrier) * (8 / math.log(2))
    # A packet must spell out each change, so the level does not follow every wiggle.
    if abs(wanted - state[LEVEL]) > 1:
        state[LEVEL] = _nearest_level(wanted)


@lean_kernel
def _nearest_level(level: float) -> float:
    return np.rint(min(max(level, -MAX_LEVEL), MAX_LEVEL))
