"""Letting a few thousand nodes stand for all, as candidates and as targets."""

from typing import NamedTuple

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs.placement._gains import Goal
from graphcs.placement._limits import Limits
from graphcs.priors._model import Gaussian

# The size of each sample.
POOL = 2000


class Thinned(NamedTuple):
    """A smaller problem, in which a set of nodes leaves the same error on average."""

    nodes: Array  # in order
    goal: Goal
    limits: Limits

    def find(self, nodes: Array) -> Array:
        """Return the numbers that some of the kept nodes have here."""
        return np.searchsorted(self.nodes, nodes)

    def restrict(self, gaussian: Gaussian) -> Gaussian:
        (mean, sample, nugget, stationary), nodes = gaussian, self.nodes
        if len(nodes) == len(mean):
            return gaussian
        sample = [(weight, root.take(nodes, axis=1)) for weight, root in sample]
        return Gaussian(mean[nodes], sample, nugget[nodes], stationary.at(nodes))


def candidate_pool(variance: Array, goal: Goal, limits: Limits, keep: Array) -> Array:
    """Sample the candidates, favoring cheap ones and targets that vary; add `keep`."""
    if limits.allowed.sum() <= POOL + 2 * len(keep):
        return np.flatnonzero(limits.allowed)
    shares = [goal.targets * variance, goal.reliability / limits.price()]
    return np.union1d(keep, _sample([limits.allowed * share for share in shares])[0])


def thin(variance: Array, goal: Goal, limits: Limits, keep: Array) -> Thinned:
    """Keep a pool of candidates, and a weighted sample of the other targets.

    A candidate stands only for itself. With a weight, reading it would seem to remove
    the errors of all the nodes that it stands for.
    """
    pool = candidate_pool(variance, goal, limits, keep)
    allowed = np.isin(np.arange(len(variance)), pool)
    shares = [goal.targets * variance, goal.targets]
    others, chance = _sample([~allowed * share for share in shares])
    targets = goal.targets.copy()
    targets[others] /= chance
    nodes = np.union1d(pool, others)
    goal, limits = goal._replace(targets=targets), limits._replace(allowed=allowed)
    return Thinned(nodes, goal.among(nodes), limits.among(nodes))


def _sample(shares: list[Array]) -> tuple[Array, Array]:
    """Draw `POOL` nodes by an even mix of the shares; also return each one's chance.

    This is priority sampling: a sum over the sample, divided by the chances, is
    unbiased.
    """
    weights = np.sum([share / (share.sum() or 1) for share in shares], axis=0)
    nodes = np.flatnonzero(weights)
    if len(nodes) <= POOL:
        return nodes, np.ones(len(nodes))
    priority = weights[nodes] / np.random.RandomState(0).uniform(size=len(nodes))
    order = np.argsort(-priority)
    nodes = nodes[order[:POOL]]
    return nodes, np.minimum(weights[nodes] / priority[order[POOL]], 1)
