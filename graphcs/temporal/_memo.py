"""Reusing the steps of a recursion on matrices."""

import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from graphcs._runtime.aliases import Array

T = TypeVar("T")

# The most numbers in remembered matrices.
_MEMORY = 2**23


class Memo(dict[Hashable, Any]):
    """The latest results of a recursion that converges to a cycle, as gains do.

    A result holds `size` numbers, and at least two cycles of `period` are kept.
    Matrices that agree to a relative `tolerance` count as the same.
    """

    def __init__(self, size: int, period: int, tolerance: float) -> None:
        self._settings, self._tolerance = (size, period, tolerance), tolerance
        self._limit = 2 * max(min(_MEMORY // size, 256), 2 * period)

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, self._settings  # a pickle starts empty

    def put(self, key: Hashable, value: T) -> T:
        if len(self) >= self._limit:
            del self[next(iter(self))]
        self[key] = value
        return value

    def like(self, key: Hashable, matrix: Array, build: Callable[[], T]) -> T:
        """Return what was built for this key and nearly this matrix, or build it."""
        size = max(matrix.trace(), 1e-300)
        key = key, round(math.log(size) / math.sqrt(self._tolerance))
        if (found := self.get(key)) is not None:
            scale = np.sqrt(self._tolerance * np.abs(matrix.diagonal()))
            # The diagonal alone rules out most, at no cost.
            if (np.abs(found[0].diagonal() - matrix.diagonal()) <= scale**2).all() and (
                np.abs(found[0] - matrix) <= np.outer(scale, scale)
            ).all():
                return found[1]
        return self.put(key, (matrix, build()))[1]
