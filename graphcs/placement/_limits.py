"""Which sets of nodes may be chosen."""

from typing import NamedTuple, Self

import numpy as np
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
