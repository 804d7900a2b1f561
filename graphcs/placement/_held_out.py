"""The error to expect from a choice of nodes, measured on signals it did not see."""

import numpy as np
from scipy import linalg
from sklearn.isotonic import isotonic_regression

from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import reader
from graphcs._runtime.parallel import slices
from graphcs.placement._search import Goal, Thinned, choose_nodes
from graphcs.priors._base import SignalModel
from graphcs.priors._covariance import Gaussian, cholesky
from graphcs.priors._validation import optimism

# A fold is thinned to about this many errors: signals × nodes × leading parts.
_MAX_ERRORS = 20_000_000


def validate(
    model: SignalModel, rank: int, small: Thinned, nodes: Array
) -> tuple[Array, float]:
    """Return the RMSE to expect from each leading part of `nodes`, and their optimism.

    Each fold chooses nodes of its own, since those given have seen its signals.
    """
    m, nodes, goal = len(nodes), small.find(nodes), small.goal
    if not model.n_folds:
        return np.full(m, np.nan), 1.0
    limits, shrinkage = small.limits._replace(size=m), model.shrinkage
    sampled, record = model.record()
    record = record.take(small.nodes, axis=1)
    out_of_sample, in_sample, weight = np.zeros(m), 0.0, 0.0
    for fold in model.folds():
        gaussian, rows = small.restrict(fold.gaussian), fold.rows
        # The first fold has no past, and looks back from the future instead.
        past = record[sampled < rows[0]] if fold.number else record[len(rows) :][::-1]
        then = goal._replace(reliability=reliability(past))
        covariance = goal.approximate(gaussian, shrinkage, rank)
        own = choose_nodes(covariance, then, limits, nodes, False)

        step = 1 + len(rows) * len(small.nodes) * m // _MAX_ERRORS
        deviations = fold.signals[::step, small.nodes] - gaussian.mean
        known = fold.known[::step, small.nodes]
        both = reader(np.union1d(own, nodes), len(small.nodes))
        exact = gaussian.visible(shrinkage, both)
        theirs, ours = (
            prefix_errors(exact.rows(some), some, deviations, known, goal)
            for some in (own, nodes)
        )
        out_of_sample, in_sample = out_of_sample + theirs, in_sample + ours[-1]
        weight += known.sum(axis=0) @ goal.targets
    # One more reading does no harm on average, so a rise is the noise of the estimate.
    curve = np.sqrt(isotonic_regression(out_of_sample / weight, increasing=False))
    return curve, optimism(out_of_sample[-1], in_sample)


def model_errors(
    gaussian: Gaussian, shrinkage: float, nodes: Array, goal: Goal
) -> tuple[Array, Array]:
    """Predict the RMSE of each leading part of `nodes`, and each variance left."""
    variance = gaussian.variances(shrinkage)
    rows = gaussian.visible(shrinkage, reader(nodes, len(variance))).rows(nodes)
    removed = _whiten(rows, nodes, goal.noise, rows[:, :1])[1] ** 2
    left = variance @ goal.targets - np.cumsum(removed @ goal.targets)
    curve = np.sqrt(np.maximum(left, 0) / goal.targets.sum())
    return curve, np.maximum(variance - removed.sum(axis=0), 0)


def prefix_errors(
    rows: Array, nodes: Array, deviations: Array, known: Array, goal: Goal
) -> Array:
    """Add up the weighted squared Wiener errors of each leading part of the nodes.

    `rows` are those of the covariance at the nodes. A gap is a lost packet at a chosen
    node, and goes unscored anywhere. Row k of a Cholesky factor depends only on the
    rows above, so one factor serves all parts.
    """
    m = len(nodes)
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


def _whiten(rows: Array, nodes: Array, noise: float, measured: Array) -> list[Array]:
    """Return what is new in each reading, and its effect on every node."""
    if not len(nodes):
        return [measured, rows]
    root = cholesky(rows[:, nodes], noise)
    return [
        linalg.solve_triangular(root, side, lower=True, check_finite=False)
        for side in (measured, rows)
    ]


# A reading counts half after a tenth of the record. A node that has been silent for a
# twentieth is as likely closed as open; assuming so gains 2% in RMSE from 20 signals.
_HALF_LIFE, _PATIENCE = 0.1, 0.05
_LEAST = 1e-3  # the chance for a closed node


def reliability(known: Array, ignored: Array | bool = False) -> Array:
    """Estimate the chance that each node reports, from a mask with rows in time order.

    It is the share of recent readings that arrived since the node opened, times the
    chance that it has not closed. Rows in which no node reported say nothing of any.
    Nodes whose readings will be `ignored` count as closed.
    """
    chance = np.where(ignored, _LEAST, np.ones(known.shape[1]))
    known = known[known.any(axis=1)]
    gappy = ~known.all(axis=0) & (chance == 1)
    if not gappy.any():
        return chance
    known, count = known[:, gappy], len(known)
    weights = 0.5 ** (np.arange(count)[::-1] / (_HALF_LIFE * count))
    since = weights[::-1].cumsum()[::-1][known.argmax(axis=0)]
    share = np.einsum("i,ij->j", weights, known) / since
    is_open = 0.5 ** (known[::-1].argmax(axis=0) / (_PATIENCE * count))
    chance[gappy] = np.clip(share * is_open, _LEAST, 1)
    return chance
