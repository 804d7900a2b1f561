"""Searching for the nodes that leave the least Wiener error, within limits."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import first_best
from graphcs._runtime.parallel import slices
from graphcs.placement._gains import Gains, Goal, target_gram
from graphcs.placement._limits import Limits
from graphcs.priors._covariance import Covariance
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


# Many candidates are tried in batches of this size.
_BATCH = 4000
_MAX_KICKS = 32
_MAX_SWEEPS = 20
# Kicks, and sweeps of swaps, each stop at about this many multiplications.
_KICK_WORK, _SWAP_WORK, _QUICK_SWAP_WORK = 1e8, 2e9, 5e7


def choose_nodes(
    covariance: Covariance,
    goal: Goal,
    limits: Limits,
    feasible: Array,
    thorough: bool = True,
) -> Array:
    """Return the nodes to read: the required ones, then the others, most useful first.

    `feasible` is any set that keeps the limits, for when greedy steps hit a dead end.
    """
    gram = target_gram(covariance, goal.targets)

    def search(nodes: Array) -> Search:
        gains = Gains(covariance.at(nodes), goal.among(nodes), gram)
        return Search(gains, limits.among(nodes))

    candidates = np.flatnonzero(limits.allowed)
    pool = candidate_pool(covariance.diagonal(), goal, limits, feasible)
    within = search(pool)
    chosen = pool[within.best(np.searchsorted(pool, feasible), thorough)]
    if thorough and len(pool) < len(candidates):
        # Every candidate gets its chance to replace a chosen node.
        rivals = [chosen]
        for part in slices(len(candidates), _BATCH):
            nodes = np.union1d(chosen, candidates[part])
            rivals.append(nodes[search(nodes).rivals(np.searchsorted(nodes, chosen))])
        pool = np.unique(np.concatenate(rivals))
        within = search(pool)
        chosen = pool[within.descend(np.searchsorted(pool, chosen))]
    return pool[within.rank(np.searchsorted(pool, chosen))]


class Search:
    """Greedy steps, swaps and kicks. Every set that it returns keeps the limits."""

    def __init__(self, gains: Gains, limits: Limits) -> None:
        self.gains, self.limits = gains, limits
        self.required = np.flatnonzero(limits.required)

    def best(self, feasible: Array, thorough: bool) -> Array:
        """Return the best set found."""
        found = [self.fill(self.required, price) for price in self._prices()]
        starts = [nodes for nodes in found if self._is_full(nodes)] or [feasible]
        effort = _SWAP_WORK if thorough else _QUICK_SWAP_WORK
        nodes = self._best_of([self.descend(nodes, effort) for nodes in starts])
        return self._kick(nodes) if thorough else nodes

    def _prices(self) -> Iterator[Array]:
        """Yield what to divide the gains by: how much of each limit a node uses up."""
        limits = self.limits
        yield np.ones(len(limits.costs))
        if limits.budget < np.inf:
            yield np.sqrt(limits.price())
            yield limits.price()
        if limits.distance:
            tree = KDTree(limits.points)
            yield tree.query_ball_point(tree.data, limits.radius, return_length=True)

    def _is_full(self, nodes: Array) -> bool:
        return self.limits.size in (None, len(nodes))

    def _best_of(self, sets: list[Array]) -> Array:
        return sets[first_best(np.array([self.gains.total(nodes) for nodes in sets]))]

    def fill(self, nodes: Array, price: Array | float = 1.0) -> Array:
        """Add the node of the most gain for its price, while the limits allow."""
        chosen = nodes.tolist()
        scores = self.gains.grow(chosen)
        while (mask := self.limits.addable(np.array(chosen, int))).any():
            chosen.append(first_best(np.where(mask, next(scores) / price, -1)))
        return np.array(chosen, int)

    def _swaps(self, nodes: Array) -> Array:
        return np.where(self.limits.swappable(nodes), self.gains.swaps(nodes), -np.inf)

    def rivals(self, nodes: Array) -> Array:
        """Return the two best replacements for each chosen node."""
        return np.argpartition(-self._swaps(nodes), 1, axis=1)[:, :2].ravel()

    def descend(self, nodes: Array, effort: float = _SWAP_WORK) -> Array:
        """Swap one node for another until no swap helps, or the effort is spent."""
        gains, m = self.gains, len(nodes)
        total = gains.total(nodes)
        work = m**2 * (len(gains.variance) + m**2 / 8)
        for _ in range(min(_MAX_SWEEPS, int(effort / work))):
            swaps, before = self._swaps(nodes), total
            rivals, promise = swaps.argmax(axis=1), swaps.max(axis=1)
            places = np.argsort(-promise)[: np.sum(promise > 1e-9 * total)]
            gains.load(np.unique(rivals[places]))
            # Most swaps are far apart and still help after the others; each is checked.
            for place in places:
                trial = nodes.copy()
                trial[place] = rivals[place]
                if rivals[place] not in nodes and self.limits.hold(trial):
                    value = gains.total(trial)
                    if value > total * (1 + 1e-9):
                        nodes, total = trial, value
            if self.limits.size is None:
                nodes = self.fill(nodes)
                total = gains.total(nodes)
            if total <= before:
                break
        return nodes

    def _kick(self, nodes: Array) -> Array:
        """Force promising nodes in, evict what stands in their way, and descend again.

        One swap cannot trade a dear node for several cheap ones, or move a node past
        a neighbor. From 20 signals, kicks lower the RMSE by 1.3%.
        """
        limits, price = self.limits, self.limits.price()
        untried = limits.addable(self.required)
        count = int(_KICK_WORK / (len(nodes) ** 2 * len(price)))
        for _ in range(min(_MAX_KICKS, count) if len(nodes) > 1 else 0):
            fresh = untried.copy()
            fresh[nodes] = False
            if not fresh.any():
                break
            swaps = self.gains.swaps(nodes)
            newcomer = first_best(np.where(fresh, swaps.max(axis=0), -np.inf))
            untried[newcomer] = False
            kept = np.r_[self.required, newcomer]
            mask = limits.addable(kept)
            worth = (swaps[:, newcomer].max() - swaps[:, newcomer]) / price[nodes]
            for node in nodes[np.argsort(-worth, kind="stable")]:
                if mask[node]:
                    kept = np.r_[kept, node]
                    mask = limits.addable(kept)
            trial = self.fill(kept, price)
            if self._is_full(trial):
                nodes = self._best_of([nodes, self.descend(trial)])
        return nodes

    def rank(self, nodes: Array) -> Array:
        """Put a set in greedy order, with the required nodes first."""
        left, chosen = np.zeros(len(self.limits.costs), bool), list[int]()
        left[nodes] = True
        scores = self.gains.grow(chosen)
        while left.any():
            first = left & self.limits.required
            mask = first if first.any() else left
            chosen.append(first_best(np.where(mask, next(scores), -1)))
            left[chosen[-1]] = False
        return np.array(chosen)
