"""The error to expect from a choice of nodes, measured on signals it did not see."""

import numpy as np
from scipy import linalg
from sklearn.isotonic import isotonic_regression

from graphcs._prior.covariance import Covariance, cholesky
from graphcs._prior.validation import TrainingSet
from graphcs._runtime.aliases import Array
from graphcs._runtime.parallel import slices
from graphcs.sampling._design.gains import Goal, reader
from graphcs.sampling._design.limits import Limits
from graphcs.sampling._design.reliability import reliability
from graphcs.sampling._design.sites import choose_nodes

# A fold is thinned to about this many errors: signals × nodes × leading parts.
_MAX_ERRORS = 20_000_000


def validate(
    training: TrainingSet,
    shrinkage: float,
    goal: Goal,
    limits: Limits,
    nodes: Array,
    feasible: Array,
) -> tuple[Array, float]:
    """Return the RMSE to expect from each leading part of `nodes`, and their overfit.

    Each fold chooses nodes of its own, since those given have seen its signals. The
    overfit is the squared error of the former, over that of the latter.
    """
    m, known = len(nodes), training.rows(slice(None))[1]
    limits = limits._replace(size=m)
    blind, sighted, weight = np.zeros(m), 0.0, 0.0
    for held, prior in training.folds():
        covariance = prior.blend(shrinkage)
        # The first fold has no past, and looks back from the future instead.
        record = known[: held.start] if held.start else known[: held.stop - 1 : -1]
        then = goal._replace(reliability=reliability(record))
        own = choose_nodes(covariance, then, limits, feasible, thorough=False)
        signals, present = training.rows(held)
        step = 1 + signals.size * m // _MAX_ERRORS
        deviations, present = signals[::step] - prior.mean, present[::step]
        blind += prefix_errors(covariance, own, deviations, present, goal)
        sighted += prefix_errors(covariance, nodes, deviations, present, goal)[-1]
        weight += present.sum(axis=0) @ goal.targets
    if not weight:
        return np.full(m, np.nan), 1.0
    # One more reading does no harm on average, so a rise is the noise of the estimate.
    curve = np.sqrt(isotonic_regression(blind / weight, increasing=False))
    return curve, max(1.0, blind[-1] / sighted) if sighted else 1.0


def prefix_errors(
    covariance: Covariance, nodes: Array, deviations: Array, known: Array, goal: Goal
) -> Array:
    """Add up the weighted squared Wiener errors of each leading part of the nodes.

    A gap is a lost packet at a chosen node, and goes unscored anywhere. Row k of a
    Cholesky factor depends only on the rows above, so one factor serves all parts.
    """
    m = len(nodes)
    rows = _rows(covariance, nodes)
    noise = np.random.RandomState(0).standard_normal((len(deviations), m))
    measured = deviations[:, nodes] + goal.noise * noise
    patterns, which = np.unique(known[:, nodes], axis=0, return_inverse=True)
    sums = np.zeros(m)
    for index, kept in enumerate(patterns):
        signals = np.flatnonzero(which.ravel() == index)
        news, effects = _whiten(
            rows[kept], nodes[kept], goal.noise, measured[np.ix_(signals, kept)].T
        )
        for part in slices(len(signals), 2**15 // rows.shape[1]):  # stays in the cache
            errors = deviations[signals[part]]
            weights = known[signals[part]] * goal.targets
            squares = [np.vdot(errors * weights, errors)]
            for new, effect in zip(news[:, part], effects, strict=True):
                errors -= new[:, None] * effect
                squares.append(np.vdot(errors * weights, errors))
            sums += np.take(squares, kept.cumsum())
    return sums


def variance_left(covariance: Covariance, nodes: Array, noise: float) -> Array:
    """Return each node's variance once all the given ones are read."""
    seen = covariance.seen_by(reader(nodes, len(covariance.white)))
    explained = seen.explained(np.ones(len(nodes), bool), cholesky(seen.gram, noise))
    return np.maximum(covariance.diagonal() - explained, 0)


def _rows(covariance: Covariance, nodes: Array) -> Array:
    rows = covariance.factor[nodes] @ covariance.factor.T
    rows[np.arange(len(nodes)), nodes] += covariance.white[nodes]
    return rows


def _whiten(rows: Array, nodes: Array, noise: float, measured: Array) -> list[Array]:
    """Return what is new in each reading, and its effect on every node."""
    if not len(nodes):
        return [measured, rows]
    root = cholesky(rows[:, nodes], noise)
    return [
        linalg.solve_triangular(root, side, lower=True, check_finite=False)
        for side in (measured, rows)
    ]
