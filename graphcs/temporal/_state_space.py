"""A linear Gaussian model of signals in time."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg

from graphcs._runtime.aliases import Array
from graphcs.priors._covariance import Covariance

# Products of smaller blocks than this run well below full speed.
_BLOCK = 48


class Dynamics(NamedTuple):
    """x = ``mean + loading @ z + e``, where z moves by z′ = ``transition @ z + w``.

    The state z has covariance I, so w has I − AAᵀ, and any A of norm below 1 is a
    valid, stable model. The static part e, of covariance `rest`, is new at every
    instant. With a state of no numbers at all, this is the prior of `WienerRecovery`.
    """

    mean: Array
    loading: Array
    transition: Array
    rest: Covariance

    @classmethod
    def memoryless(cls, mean: Array, covariance: Covariance) -> "Dynamics":
        return cls(mean, np.empty((len(mean), 0)), np.empty((0, 0)), covariance)

    @property
    def rank(self) -> int:
        return len(self.transition)

    def variance(self) -> Array:
        return np.einsum("ij,ij->i", self.loading, self.loading) + self.rest.diagonal()

    def covariance(self, root: Array | None = None) -> Covariance:
        """Return the covariance of x, if z has ``root @ root.T``; by default I."""
        loading = self.loading if root is None else self.loading @ root
        return self.rest._replace(factor=np.hstack([loading, self.rest.factor]))

    def triangular(self) -> "Dynamics":
        """Turn the state so that A is in Schur form, whose zeros `carry` skips."""
        A, turn = linalg.schur(self.transition)
        return self._replace(loading=self.loading @ turn, transition=A.copy(order="C"))


def diagonal_blocks(A: Array) -> list[slice]:
    """Return diagonal blocks under which A, and so its powers, are 0."""
    cuts = [0]
    for cut in range(_BLOCK, len(A) - _BLOCK + 1):
        if cut - cuts[-1] >= _BLOCK and not A[cut:, :cut].any():
            cuts.append(cut)
    return [slice(*pair) for pair in itertools.pairwise([*cuts, len(A)])]


def carry(A: Array, matrix: Array, blocks: list[slice]) -> Array:
    """Return ``A @ matrix @ A.T``, exactly symmetric, given `diagonal_blocks`."""
    result = np.empty_like(matrix)
    for block in blocks:
        rest = slice(block.start, None)
        column = A[rest, rest] @ (matrix[rest, rest] @ A[block, rest].T)
        square = column[: column.shape[1]]
        square += square.T
        square /= 2
        result[rest, block], result[block, rest] = column, column.T
    return result
