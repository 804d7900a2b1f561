"""Which sets of nodes may be chosen, and finding one or proving that there is none.

With a least distance this is NP-hard. Quick packings settle most cases, and an integer
program the others.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from graphcs._runtime.aliases import Array

# So that rounding refuses neither costs that add up to the budget, nor neighbors on a
# grid whose spacing is the least distance.
_SLACK = 1e-9


class Limits(NamedTuple):
    """Constraints on a set of nodes. Each array but `caps` has a row for each node."""

    size: int | None  # None: as many as the budget buys
    allowed: Array  # a mask that includes the required nodes
    required: Array  # a mask
    costs: Array
    budget: float
    groups: Array  # an index into caps
    caps: Array
    points: Array
    distance: float

    @classmethod
    def free(cls, n: int, size: int | None) -> Self:
        """Return the limits that only fix the size."""
        masks, one_group = (np.ones(n, bool), np.zeros(n, bool)), np.zeros(n, int)
        unpriced, anywhere = (np.zeros(n), np.inf), (np.zeros((n, 1)), 0.0)
        return cls(size, *masks, *unpriced, one_group, np.array([n]), *anywhere)

    def among(self, nodes: Array) -> Self:
        """Return the same limits on some nodes, which include the required ones."""
        by_node = ("allowed", "required", "costs", "groups", "points")
        return self._replace(**{name: getattr(self, name)[nodes] for name in by_node})

    @property
    def radius(self) -> float:
        """The distance up to which two nodes clash."""
        return self.distance * (1 - _SLACK)

    def near(self, some: Array, others: Array | slice = slice(None)) -> Array:
        """Mark the pairs that clash; a node clashes with itself."""
        return cdist(self.points[some], self.points[others]) <= self.radius

    def price(self) -> Array:
        """Return the costs, kept above zero so that gains can be divided by them."""
        return self.costs + (1e-3 * self.costs[self.allowed].mean() or 1)

    def money(self, chosen: Array) -> float:
        """Return what is left of the budget."""
        return self.budget * (1 + _SLACK) - self.costs[chosen].sum()

    def room(self, chosen: Array) -> Array:
        """Count the places left in each group."""
        return self.caps - np.bincount(self.groups[chosen], minlength=len(self.caps))

    def hold(self, chosen: Array) -> bool:
        """Tell whether distinct, allowed nodes keep the budget, caps and distance."""
        if self.money(chosen) < 0 or self.room(chosen).min() < 0:
            return False
        return not self.distance or self.near(chosen, chosen).sum() == len(chosen)

    def open(self, chosen: Array) -> Array:
        """Mark the nodes that could be added to a set."""
        mask = self.allowed & (self.room(chosen) > 0)[self.groups]
        mask &= self.costs <= self.money(chosen)
        mask[chosen] = False
        if self.distance:
            mask &= ~self.near(chosen).any(axis=0)
        return mask

    def cheapest(self, chosen: Array, mask: Array) -> Array:
        """List the marked nodes from the cheapest up, while their group has room.

        Caps on groups make a matroid, so each leading part is the cheapest of its size.
        """
        nodes = np.flatnonzero(mask)
        nodes = nodes[np.lexsort((self.costs[nodes], self.groups[nodes]))]
        groups = self.groups[nodes]
        rank = np.arange(len(nodes)) - np.searchsorted(groups, groups)
        nodes = nodes[rank < self.room(chosen)[groups]]
        return nodes[np.argsort(self.costs[nodes], kind="stable")]

    def addable(self, chosen: Array) -> Array:
        """Mark the open nodes that leave enough money to reach the size.

        Without a least distance, adding such nodes never leads to a dead end.
        """
        mask = self.open(chosen) & (len(chosen) != self.size)
        if self.size is None or self.budget == np.inf or not mask.any():
            return mask
        rest = self.cheapest(chosen, mask)[: self.size - len(chosen)]
        # A newcomer takes the place of the dearest of the rest, or of the dearest in
        # its own group if the rest fill that.
        planned, dearest = np.r_[chosen, rest], np.zeros(len(self.caps))
        np.maximum.at(dearest, self.groups[rest], self.costs[rest])
        saved = np.where(self.room(planned) > 0, dearest.max(), dearest)
        extra = np.maximum(self.costs - saved[self.groups], 0)
        return mask & (extra <= self.money(planned))

    def swappable(self, chosen: Array) -> Array:
        """Mark, in a row for each chosen node, the nodes that could replace it."""
        mask = self.allowed & ~self.required[chosen, None]
        mask[:, chosen] = False
        if self.budget < np.inf:
            mask &= self.costs <= self.money(chosen) + self.costs[chosen, None]
        if (full := (self.room(chosen) == 0)[self.groups]).any():
            mask &= ~full | (self.groups == self.groups[chosen, None])
        if self.distance:
            near = self.near(chosen)
            mask &= near.sum(axis=0) == near
        return mask


# With more clashing pairs, the integer program sees only some well spread nodes.
_MAX_PAIRS, _N_SPREAD = 100_000, 400
_SECONDS = 10.0  # its time limit


def pack(limits: Limits) -> Array:
    """Quickly find a set that keeps the limits, as near to the size as may be.

    Without a least distance, no larger set exists.
    """
    required = np.flatnonzero(limits.required)
    mask = limits.open(required)
    most = (limits.size or len(mask)) - len(required)
    best = np.empty(0, int)
    for found in _packings(limits, required, mask):
        found = found[np.argsort(limits.costs[found], kind="stable")][:most]
        found = found[limits.costs[found].cumsum() <= limits.money(required)]
        best = max(best, found, key=len)
        if len(best) == most:
            break
    return np.r_[required, best]


def complete(limits: Limits) -> tuple[Array | None, bool]:
    """Return a set of the full size or None, and whether that answer is certain."""
    found = pack(limits)
    if limits.size in (None, len(found)):
        return found, True
    required = np.flatnonzero(limits.required)
    nodes = np.flatnonzero(limits.open(required))
    if not limits.distance or not len(nodes):
        return None, True
    points = limits.points[nodes]
    # A ball of half the radius holds one node at most.
    balls = _first_fit(limits._replace(distance=limits.distance / 2), nodes, None)
    if len(required) + len(balls) < (limits.size or 0):
        return None, True
    tree = KDTree(points)
    whole = tree.count_neighbors(tree, limits.radius) <= 2 * _MAX_PAIRS + len(nodes)
    if not whole:
        nodes = nodes[_spread(points)]
    solved, certain = _solve(limits, required, nodes)
    return solved, solved is not None or (certain and whole)


def _packings(limits: Limits, required: Array, mask: Array) -> Iterator[Array]:
    if not limits.distance or not mask.any():
        yield limits.cheapest(required, mask)
        return
    nodes, room = np.flatnonzero(mask), limits.room(required)
    points = limits.points[nodes]
    axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][:2]
    along = (points @ axes.T).T
    for key in (limits.costs[nodes], *along, *-along):
        yield _first_fit(limits, nodes[np.argsort(key, kind="stable")], room.copy())
    yield _first_fit(limits, nodes[_spread(points)], room)


def _first_fit(limits: Limits, order: Array, room: Array | None) -> Array:
    """Take each node in turn unless it clashes, or its group has no `room` left."""
    points, taken = limits.points[order], []
    tree, blocked = KDTree(points), np.zeros(len(order), bool)
    for turn, group in enumerate(limits.groups[order]):
        if blocked[turn] or (room is not None and not room[group]):
            continue
        taken.append(turn)
        blocked[tree.query_ball_point(points[turn], limits.radius)] = True
        if room is not None:
            room[group] -= 1
    return order[taken]


def _spread(points: Array) -> Array:
    """Pick a few hundred points, each the farthest from those before it."""
    taken = [int(((points - points.mean(axis=0)) ** 2).sum(axis=1).argmax())]
    nearest = np.full(len(points), np.inf)
    for _ in range(min(len(points), _N_SPREAD) - 1):
        nearest = np.minimum(nearest, ((points - points[taken[-1]]) ** 2).sum(axis=1))
        nearest[taken[-1]] = -1
        taken.append(int(nearest.argmax()))
    return np.array(taken)


def _solve(limits: Limits, required: Array, nodes: Array) -> tuple[Array | None, bool]:
    """Fill up the size from `nodes` by an integer program."""
    n, need = len(nodes), (limits.size or 0) - len(required)

    def rows(which: Array, members: Array, count: int) -> sparse.csr_array:
        indices = which.astype(np.int32), members.astype(np.int32)  # as HiGHS needs
        return sparse.csr_array((np.ones(len(which)), indices), (count, n))

    tree = KDTree(limits.points[nodes])
    pairs = tree.query_pairs(limits.radius, output_type="ndarray")
    clashes = rows(np.arange(len(pairs)).repeat(2), pairs.ravel(), len(pairs))
    members = rows(limits.groups[nodes], np.arange(n), len(limits.caps))
    constraints = [
        optimize.LinearConstraint(np.ones(n), need, need),
        optimize.LinearConstraint(clashes, ub=1),
        optimize.LinearConstraint(members, ub=limits.room(required)),
    ]
    if 0 < (money := limits.money(required)) < np.inf:
        # Scaled up, because the solver lets a constraint be broken by 1e-6.
        scaled = 1e4 * limits.costs[nodes] / money
        constraints.append(optimize.LinearConstraint(scaled, ub=1e4))
    result = optimize.milp(
        np.zeros(n),
        constraints=constraints,
        integrality=np.ones(n),
        bounds=optimize.Bounds(0, 1),
        options={"time_limit": _SECONDS},
    )
    if result.x is None:
        return None, result.status == 2  # infeasible
    found = np.r_[required, nodes[result.x > 0.5]]
    return (found, True) if limits.hold(found) else (None, False)
