"""Learning a schedule, and keeping it only if it wins on held-out signals."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from graphcs._input.params import check_seed
from graphcs._runtime.aliases import Array, Seed
from graphcs._runtime.parallel import Advance
from graphcs.learned._weights import optimize_weights
from graphcs.placement._gains import reader
from graphcs.priors._covariance import Covariance
from graphcs.priors._validation import Channel, optimism
from graphcs.temporal._dynamics import Smoothing
from graphcs.temporal._history import History, is_worthwhile
from graphcs.temporal._schedule import choose_in_turn, optimize_period, vary
from graphcs.temporal._state_space import Dynamics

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
        lambda model, start: optimize_period(model, start, period, noise, max_iter),
        lambda C, start: optimize_weights(start, C, noise, max_iter)[0],
    )


def design_nodes(
    choose: Callable[[Covariance], Array], period: int, noise: float
) -> Designer:
    """Design slots that read the nodes that `choose` gives."""

    def fixed(covariance: Covariance, _: object = None) -> Matrix:
        return reader(choose(covariance), len(covariance.nugget))

    def in_turns(dynamics: Dynamics, _: object = None) -> Matrix:
        return choose_in_turn(dynamics, fixed, period, noise)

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
