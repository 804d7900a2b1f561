"""Finding any set of nodes that keeps the limits, or proving that there is none.

With a least distance this is NP-hard. Quick packings settle most cases, and an integer
program the others.
"""

from collections.abc import Iterator

import numpy as np
from scipy import optimize, sparse
from scipy.spatial import KDTree

from graphcs._runtime.aliases import Array
from graphcs.placement._limits import Limits

_MAX_PAIRS = 100_000
_N_SPREAD = 400
_SECONDS = 10.0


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
