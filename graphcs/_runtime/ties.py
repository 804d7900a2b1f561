"""Breaking ties the same way on every machine."""

import numpy as np

from graphcs._runtime.aliases import Array


def first_best(scores: Array) -> int:
    """Return the lowest index of the top score, so that rounding breaks no tie."""
    top = scores.max()
    return int(np.argmax(scores >= top - 1e-9 * abs(top)))
