"""Searching for the nodes that leave the least Wiener error, within limits.

With the covariance C, the weights of the targets on the diagonal of T, and Q = CTC,
reading the set S with noise variances N removes tr((C_SS + N)⁻¹ Q_SS). So a search
needs only the diagonals of C and Q, and their rows at the nodes that it tries.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import first_best
from graphcs._runtime.parallel import slices
from graphcs.placement._limits import Limits
from graphcs.priors._covariance import Covariance, Gaussian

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
        # Nodes that are no targets may still be read, so they count as average ones.
        others = np.mean(self.targets * variance) / variance
        weights = np.where(self.targets, self.targets, others)
        return gaussian.blend(shrinkage, rank, weights)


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
        # Q = pulled @ factor.T + (factor * own) @ factor.T + diag(own * nugget)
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


# On wide data, the search starts from this many candidates and this many targets.
_POOL = 2000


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


def _candidate_pool(variance: Array, goal: Goal, limits: Limits, keep: Array) -> Array:
    """Sample the candidates, favoring cheap ones and targets that vary; add `keep`."""
    if limits.allowed.sum() <= _POOL + 2 * len(keep):
        return np.flatnonzero(limits.allowed)
    shares = [goal.targets * variance, goal.reliability / limits.price()]
    return np.union1d(keep, _sample([limits.allowed * share for share in shares])[0])


def thin(variance: Array, goal: Goal, limits: Limits, keep: Array) -> Thinned:
    """Keep a pool of candidates, and a weighted sample of the other targets.

    Only the sampled targets are reweighted. If a candidate were, reading it would seem
    to remove the errors of all the nodes that it stands for.
    """
    pool = _candidate_pool(variance, goal, limits, keep)
    allowed = np.isin(np.arange(len(variance)), pool)
    shares = [goal.targets * variance, goal.targets]
    others, chance = _sample([~allowed * share for share in shares])
    targets = goal.targets.copy()
    targets[others] /= chance
    nodes = np.union1d(pool, others)
    goal, limits = goal._replace(targets=targets), limits._replace(allowed=allowed)
    return Thinned(nodes, goal.among(nodes), limits.among(nodes))


def _sample(shares: list[Array]) -> tuple[Array, Array]:
    """Draw `_POOL` nodes by an even mix of the shares; also return each one's chance.

    This is priority sampling: a sum over the sample, divided by the chances, is
    unbiased.
    """
    weights = np.sum([share / (share.sum() or 1) for share in shares], axis=0)
    nodes = np.flatnonzero(weights)
    if len(nodes) <= _POOL:
        return nodes, np.ones(len(nodes))
    priority = weights[nodes] / np.random.RandomState(0).uniform(size=len(nodes))
    order = np.argsort(-priority)
    nodes = nodes[order[:_POOL]]
    return nodes, np.minimum(weights[nodes] / priority[order[_POOL]], 1)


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
    pool = _candidate_pool(covariance.diagonal(), goal, limits, feasible)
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
