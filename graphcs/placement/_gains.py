"""How much Wiener error the readings of a set of nodes remove.

With the covariance C, the weights of the targets on the diagonal of T, and Q = CTC,
reading the set S with noise variances N removes tr((C_SS + N)⁻¹ Q_SS). So a search
needs only the diagonals of C and Q, and their rows at the nodes that it tries.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from graphcs._runtime.aliases import Array
from graphcs.priors._covariance import Covariance
from graphcs.priors._model import Gaussian

# Q squares the condition number. Noise of this share of each node's variance keeps
# rounding below the gains that it leaves.
_FLOOR = 1e-8


class Goal(NamedTuple):
    """What a choice of nodes is judged by, besides the covariance."""

    targets: Array  # the weight of each node's squared error
    reliability: Array  # the chance that a node's reading arrives
    noise: float

    def among(self, nodes: Array) -> "Goal":
        return Goal(self.targets[nodes], self.reliability[nodes], self.noise)

    def approximate(
        self, gaussian: Gaussian, shrinkage: float, rank: int
    ) -> Covariance:
        """Keep the directions that matter most, whatever the units of the nodes."""
        variance = gaussian.variances(shrinkage) + 1e-200
        others = np.mean(self.targets * variance) / variance  # they may yet be read
        return gaussian.blend(
            shrinkage, rank, np.where(self.targets, self.targets, others)
        )


def target_gram(covariance: Covariance, targets: Array) -> Array:
    """Return FᵀTF, which is all that Q needs of the nodes that are not tried."""
    weighted = covariance.factor * np.sqrt(targets)[:, None]
    return weighted.T @ weighted


class Gains:
    """The gains of some nodes, given their rows of a covariance and `target_gram`.

    For n nodes and a factor of rank r, building costs O(nr²), and trying a node O(nr).
    """

    def __init__(self, covariance: Covariance, goal: Goal, gram: Array) -> None:
        self.factor, self.nugget = covariance
        self.reliability = goal.reliability
        self.variance = covariance.diagonal()
        self.noise = goal.noise**2 + _FLOOR * self.variance + 1e-200
        self._own = goal.targets * self.nugget
        # Q = pulled @ factor.T + (factor * own) @ factor.T + diag(own * white)
        self._pulled = self.factor @ gram + self.factor * self._own[:, None]
        self.energy = np.einsum("ij,ij->i", self._pulled, self.factor)
        self.energy += self._own * self.variance
        # The rows of C and Q that have been computed, and each node's place in them.
        self._rows = np.empty((2, 0, len(self.nugget)))
        self._place = np.full(len(self.nugget), -1)

    def load(self, nodes: Array) -> None:
        """Compute the rows of C and Q at distinct nodes; many at once cost less."""
        new = nodes[self._place[nodes] < 0]
        if not len(new):
            return
        both = np.vstack([self.factor[new], self._pulled[new]]) @ self.factor.T
        C, Q = both = both.reshape(2, len(new), -1)
        C[np.arange(len(new)), new] += self.nugget[new]
        Q += C * self._own
        used = self._place.max() + 1
        if used + len(new) > self._rows.shape[1]:
            self._rows = np.pad(self._rows, [(0, 0), (0, used + len(new)), (0, 0)])
        self._place[new] = used + np.arange(len(new))
        self._rows[:, self._place[new]] = both

    def _block(self, nodes: Array) -> Array:
        self.load(nodes)
        return self._rows.take(self._place[nodes], axis=1)

    def _whitener(self, nodes: Array, block: Array) -> Array:
        """Return the inverse Cholesky factor of C_SS + N.

        A reading that arrives with chance p counts as one with the extra noise that
        leaves p of its gain, given the other readings.
        """
        noise, odds = self.noise[nodes], 1 / self.reliability[nodes] - 1
        extra = odds * (block.diagonal() + noise)
        for _ in range(3 if odds.any() else 1):
            root = np.linalg.cholesky(block + np.diag(noise + extra))
            inverse = linalg.lapack.dtrtri(root, lower=True)[0]
            extra = odds * np.maximum(1 / (inverse**2).sum(axis=0) - extra, 0)
        return inverse

    def total(self, nodes: Array) -> float:
        """Return the error that a set removes, in O(m³)."""
        nodes = np.sort(nodes)  # so that not even rounding depends on their order
        self.load(nodes)
        C, Q = self._rows[:, self._place[nodes, None], nodes]
        whitener = self._whitener(nodes, C)
        return float(np.vdot(whitener @ Q, whitener))

    def _given(self, nodes: Array) -> tuple[Array, ...]:
        """Condition on a set: what is left of C is C − UᵀU. This costs O(m²n).

        Returns the whitener, U, UT(C − UᵀU), UTUᵀ, and the diagonals left of C and Q.
        """
        C, Q = self._block(nodes)
        whitener = self._whitener(nodes, C[:, nodes])
        U, V = whitener @ C, whitener @ Q
        W = V[:, nodes] @ whitener.T
        Z = V - W @ U
        variance = self.variance - np.einsum("ij,ij->j", U, U)
        energy = self.energy - np.einsum("ij,ij->j", U, V + Z)
        return whitener, U, Z, W, variance, energy

    def _scores(self, variance: Array, energy: Array) -> Array:
        left = np.maximum(variance, 0) + self.noise
        return self.reliability * np.maximum(energy, 0) / left

    def swaps(self, nodes: Array) -> Array:
        """Return the gain of putting each node in the place of each chosen one."""
        whitener, U, Z, W, variance, energy = self._given(nodes)
        # Forgetting chosen node j adds vvᵀ to the covariance, with v = back[j] @ U.
        back = (whitener / np.linalg.norm(whitener, axis=0)).T
        loss = np.einsum("ij,ij->i", back @ W, back)[:, None]
        v = back @ U
        energy = energy + v * (2 * (back @ Z) + v * loss)
        return self._scores(variance + v**2, energy) - loss

    def grow(self, chosen: list[int]) -> Iterator[Array]:
        """Yield each node's gain; append one node to `chosen` before asking again.

        A step is a rank-one update, in O(mn).
        """
        nodes = np.array(chosen, int)
        U = V = np.empty((0, len(self.variance)))  # V = UTC
        variance, energy = self.variance, self.energy
        if chosen:
            _, U, Z, W, variance, energy = self._given(nodes)
            V = Z + W @ U
        gram = W if chosen else np.empty((0, 0))
        while True:
            yield self._scores(variance, energy)
            j = chosen[-1]
            column, pulled = self._block(np.array([j]))[:, 0]
            scale = np.sqrt(self.reliability[j] / (max(variance[j], 0) + self.noise[j]))
            share = U[:, j]
            u, v = scale * (column - share @ U), scale * (pulled - share @ V)
            cross = scale * (V[:, j] - gram @ share)  # UTu
            gain = scale * (v[j] - cross @ share)
            variance = variance - u**2
            energy = energy - u * (2 * (v - cross @ U) - gain * u)
            U, V = np.vstack([U, u]), np.vstack([V, v])
            gram = np.block([[gram, cross[:, None]], [cross, gain]])
