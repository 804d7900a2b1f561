"""Learning the slots of a period for the least Kalman error on held-out signals."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from graphcs._input.params import check_seed
from graphcs._runtime.aliases import Array, Seed
from graphcs._runtime.arrays import entry_rows, reader, with_weights
from graphcs._runtime.parallel import Advance
from graphcs.learned._weights import minimize, optimize_weights, unit_rows, used_nodes
from graphcs.priors._covariance import Covariance, square_root
from graphcs.priors._validation import Channel, optimism
from graphcs.temporal._filter import Dynamics, Filter, carry, diagonal_blocks
from graphcs.temporal._history import History, Smoothing, is_worthwhile

Matrix: TypeAlias = sparse.csr_array

# If turns leave this share of the error in two folds, no more folds are tried.
_CLEAR = 0.8


class Designer(NamedTuple):
    """How one kind of sampler designs Φ, with the rows of all slots stacked."""

    pilot: Callable[[Dynamics], Matrix]  # rough slots, to tune the dynamics by
    in_turns: Callable[[Dynamics, Matrix], Matrix]  # the best slots, from such a start
    fixed: Callable[[Covariance, Matrix], Matrix]  # the best single slot


def design_weights(
    plain: Matrix, period: int, noise: float, max_iter: int, seed: Seed
) -> Designer:
    """Design the weights of sums that have the mask of `plain`."""
    return Designer(
        lambda _: vary(plain, period, check_seed(seed)),
        lambda model, start: _optimize_period(model, start, period, noise, max_iter),
        lambda C, start: optimize_weights(start, C, noise, max_iter)[0],
    )


def design_nodes(
    choose: Callable[[Covariance], Array], period: int, noise: float
) -> Designer:
    """Design slots that read the nodes that `choose` gives."""

    def fixed(covariance: Covariance, _: object = None) -> Matrix:
        return reader(choose(covariance), len(covariance.nugget))

    def in_turns(dynamics: Dynamics, _: object = None) -> Matrix:
        return _choose_in_turn(dynamics, fixed, period, noise)

    return Designer(in_turns, in_turns, fixed)


def learn_turns(
    history: History, designer: Designer, noise: float, advance: Advance
) -> tuple[Matrix, float, Smoothing] | None:
    """Return the rows of all slots, their optimism, and the dynamics' smoothing.

    None means that one fixed Φ without memory does about as well. To tell, both are
    designed without a fold and judged on it, fold by fold until the answer is clear.
    """

    def channel(matrix: Matrix, period: int = history.period) -> Channel:
        Y = history.signals @ matrix.T
        Y += np.random.RandomState(0).normal(0, noise, Y.shape)
        slots = np.arange(Y.shape[1]) * period // Y.shape[1]
        Y[np.cumsum(history.gaps % period)[:, None] % period != slots] = np.nan
        Y[~history.known.any(axis=1)] = np.nan
        return Channel(matrix, noise, Y)

    if history.whole.moments is None:
        return None
    pilot = designer.pilot(history.whole.dynamics(Smoothing()))
    smoothing = history.tune(channel(pilot))
    folds = [fold for fold in history.folds if fold.moments]
    losses, first = [], pilot[: pilot.shape[0] // history.period]
    for fold in folds:
        model, plain = fold.dynamics(smoothing), fold.memoryless
        turns = designer.in_turns(model, pilot)
        fixed = designer.fixed(plain.rest, first)
        trials = (channel(turns), model), (channel(fixed, 1), plain)
        losses.append([history.loss(*trial, fold.held) for trial in trials])
        advance(1)
        if len(losses) > 1 and all(ours < _CLEAR * other for ours, other in losses):
            break
        if sum(ours >= other for ours, other in losses) > len(folds) / 2:
            return None
    unseen, rival = np.reshape(losses, (-1, 2)).T
    if not is_worthwhile(unseen, rival):
        return None
    final = channel(designer.in_turns(history.whole.dynamics(smoothing), turns))
    tried = folds[: len(losses)]
    seen = sum(history.loss(final, f.dynamics(smoothing), f.held) for f in tried)
    return final.matrix, optimism(unseen.sum(), seen), smoothing


# `PeriodError` runs at least this many steps forward to settle, and half as many back.
_SETTLE = 16
# More iterations over a whole period lower the training error, but not the held-out.
_MAX_ITER = 40


def _choose_in_turn(
    dynamics: Dynamics,
    choose: Callable[[Covariance], sparse.csr_array],
    period: int,
    noise: float,
) -> sparse.csr_array:
    """Fit each slot to the covariance that those before it leave.

    The first slot assumes no memory, which keeps a schedule sound when the dynamics
    change. A second round, which would refit it, raises the held-out RMSE by 8%.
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


def _optimize_period(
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
