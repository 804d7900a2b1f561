"""Designing the slots of a period so that the Kalman filter's error is least."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import entry_rows, with_weights
from graphcs.learned._weights import minimize, unit_rows, used_nodes
from graphcs.priors._covariance import Covariance, square_root
from graphcs.temporal._filter import Filter
from graphcs.temporal._state_space import Dynamics, carry, diagonal_blocks

# An evaluation runs the filter at least this many steps, and the adjoint half as many.
_SETTLE = 16
# More iterations over a whole period lower the training error, but not the held-out.
_MAX_ITER = 40


def choose_in_turn(
    dynamics: Dynamics,
    choose: Callable[[Covariance], sparse.csr_array],
    period: int,
    noise: float,
) -> sparse.csr_array:
    """Fit each slot to the covariance that those before it leave.

    The first assumes no memory, which keeps a schedule sound when the dynamics change.
    Going round the period again raises the RMSE by 8%.
    """
    explained, chosen = np.zeros_like(dynamics.transition), []
    for _ in range(period):
        root = square_root(np.eye(dynamics.rank) - explained).T
        chosen.append(matrix := choose(dynamics.covariance(root)))
        kalman, kept = Filter(dynamics, matrix, noise), np.arange(matrix.shape[0])
        explained = kalman.predict(kalman.update(explained, kept).explained)
    return sparse.csr_array(sparse.vstack(chosen))


class PeriodError:
    """The filter's steady squared error, averaged over a period, and its gradient.

    The gains are optimal, so they count as constants. The filter's recursion gives
    each slot's covariance P, and a backward one the adjoint Λ, the gradient of all
    later errors in P. Both start where the last call ended, and so need few steps.
    A call costs O(rank³) for each of some 24 steps, and O(mn(m + rank)) for each slot.
    """

    def __init__(self, mask: sparse.csr_array, dynamics: Dynamics, period: int) -> None:
        self._mask, self._dynamics, self._period = mask, dynamics.triangular(), period
        _, L, A, _ = self._dynamics
        self._n_rounds, self._metric = -(-_SETTLE // period), L.T @ L
        self._explained, self._adjoint = np.zeros_like(A), self._metric
        # Aᵀ with its rows and columns reversed is triangular in the same way as A.
        self._back = A.T[::-1, ::-1].copy()
        self._blocks = diagonal_blocks(self._back)

    def __call__(self, weights: Array, noise: float) -> tuple[float, Array]:
        matrix = with_weights(self._mask, weights)
        (_, L, _, rest), metric = self._dynamics, self._metric
        kalman, gains = Filter(self._dynamics, matrix, noise), []
        for kept in np.split(np.arange(matrix.shape[0]), self._period) * self._n_rounds:
            gains.append(kalman.update(self._explained, kept))
            self._explained = kalman.predict(gains[-1].explained)

        # With B the covariance of the whitened innovations with the signal, a slot's
        # own error is tr(LPLᵀ + E) − ‖B‖².
        error, terms = kalman.prior_variance.sum() * self._period, []
        for gain in reversed(gains[-self._period :]):
            B = (moving := gain.cross @ L.T) + kalman.static_cross(gain)
            error += np.vdot(moving, moving) - np.vdot(B, B)
            error -= np.vdot(metric, gain.explained)
            terms.append((gain, B, B @ B.T, B @ L))
        slope = np.empty(matrix.shape)
        for gain, B, BB, BL in terms * -(-self._n_rounds // 2):
            flipped = self._adjoint[::-1, ::-1].copy()
            later = carry(self._back, flipped, self._blocks)[::-1, ::-1].copy()
            weighted = gain.cross @ later
            S, Q = BB + weighted @ gain.cross.T, BL + weighted
            mixed = gain.design.T @ (S @ gain.design / 2 - Q)
            self._adjoint = metric + later + mixed + mixed.T
            QP = Q - Q @ gain.explained + (Q @ gain.cross.T) @ gain.cross
            slope[gain.kept] = gain.whitener.T @ (S @ B - QP @ L.T - rest.dot(B.T).T)
        at_entries = slope[entry_rows(matrix), matrix.indices]
        return error / self._period, 2 * at_entries / self._period


def vary(
    matrix: sparse.csr_array, period: int, rng: np.random.RandomState
) -> sparse.csr_array:
    """Stack `period` random variants of `matrix`, whose rows have length 1.

    Equal slots would get equal slopes, and never come to take turns.
    """
    matrix = sparse.csr_array(sparse.vstack([matrix] * period))
    spread = 0.5 / np.sqrt(np.diff(matrix.indptr))[entry_rows(matrix)]
    weights = matrix.data + spread * rng.standard_normal(matrix.nnz)
    return unit_rows(with_weights(matrix, weights))


def optimize_period(
    dynamics: Dynamics,
    start: sparse.csr_array,
    period: int,
    noise: float,
    max_iter: int,
) -> sparse.csr_array:
    """Minimize the filter's error over the weights of all slots at once."""
    (mean, loading, A, rest), (nodes, mask) = dynamics, used_nodes(start)
    dynamics = Dynamics(mean[nodes], loading[nodes], A, rest.at(nodes))
    error, variance = PeriodError(mask, dynamics, period), dynamics.variance()
    return minimize(error, start, variance, noise, min(max_iter, _MAX_ITER))[0]
