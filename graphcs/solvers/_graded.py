"""A direct solver of (ΦᵀΦ + αL)x = Φᵀy that weights of any size cannot upset.

Adding 1e-100 to 1 loses it, and with it all that holds some nodes in place. Two
changes of variable keep such numbers apart. Each cluster of strong edges gets one
variable that moves it whole, and so feels only the weak edges around it. Variables
that the measurements outweigh are then combined until each either answers to a
measurement of its own, or is exactly invisible to all. What remains is well
conditioned but for a diagonal scaling, which Cholesky's method does not mind.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from graphcs._runtime.aliases import Array
from graphcs.graph._factor import STREAMED, plan_factor

# Edges whose weights are within this many decades join clusters at the same level.
_DECADES = 3
# The largest entry of the system, so that subnormal weights keep their digits.
_TOP = 1e100
_MAX_DENSE = 50_000_000  # entries of a dense array


class GradedSolver:
    """Solves for the `free` nodes, with all others held at the values they have.

    Raises `LinAlgError` if that would take over `limit` nominal seconds, or fails.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        weights: sparse.csr_array,
        alpha: float,
        free: Array,
        limit: float,
    ) -> None:
        self.free = free
        columns = sparse.csr_array(matrix[:, free])
        self.rows = np.flatnonzero(np.diff(columns.indptr))
        self.matrix, columns = matrix[self.rows], columns[self.rows]
        self.incidence, ends, strengths = _edges(weights, free)
        clusters = _cluster_basis(ends, strengths, len(free))
        # Whole numbers, so the edges within a cluster drop out exactly.
        steps = sparse.csr_array(self.incidence[:, free] @ clusters)
        sums = columns @ clusters
        sums = sums.multiply(abs(sums) > 1e-14 * (abs(columns) @ clusters))
        top = max(alpha * strengths.max(initial=0), (columns.data**2).max(initial=0))
        self.scale = _TOP / max(top, 1e-200)
        self.stiffness = (alpha * self.scale * strengths)[:, None]
        self.pull = sparse.csr_array(steps.T)
        penalty = self.pull @ sparse.csr_array(steps.multiply(self.stiffness))
        slack = np.sqrt(self.scale) / np.sqrt(np.maximum(penalty.diagonal(), 1e-300))
        self.clusters = clusters
        # Combining few variables keeps the system sparse, and is nearly always enough.
        for outweighs in (3e4, 30):
            seen, self.mix = _separate(sparse.csc_array(sums), slack, outweighs, limit)
            self.push = sparse.csr_array(seen.T) * self.scale
            if self._factor(seen, penalty, limit) and self._forgets_its_start():
                return
        raise np.linalg.LinAlgError("The system is singular.")

    def _factor(self, seen: sparse.csr_array, penalty: Array, limit: float) -> bool:
        n, mix = len(self.free), self.mix
        products = (np.diff(seen.indptr).astype(float) ** 2).sum()
        if products > 10 * _MAX_DENSE and n**2 > _MAX_DENSE:
            raise np.linalg.LinAlgError("The sums are too large.")
        if mix.nnz > 20 * n and n**2 <= _MAX_DENSE:
            mix = mix.toarray()
        system = sparse.csr_array(mix.T @ (penalty @ mix)) + self.push @ seen
        if (plan := plan_factor(system, 10, limit)) is None:
            raise np.linalg.LinAlgError("The factor is too large.")
        try:
            self.solve = plan.build()
        except np.linalg.LinAlgError:
            return False
        return True

    def _forgets_its_start(self) -> bool:
        """Check the factor on a known answer: a small step alone proves nothing."""
        X = np.zeros((self.matrix.shape[1], 1))
        X[self.free, 0] = np.random.RandomState(0).uniform(1, 2, len(self.free))
        with np.errstate(all="ignore"):
            for _ in range(4):
                self.step(X, None)
        return bool(np.abs(X).max() < 1e-9)

    def step(self, X: Array, Y: Array | None) -> Array:
        """Move the free rows of `X` to their best for `Y` (None is 0); return the move.

        The residual is taken edge by edge, so a second step corrects the first.
        """
        misfit = self.matrix @ X if Y is None else self.matrix @ X - Y[self.rows]
        tension = self.pull @ (self.stiffness * (self.incidence @ X))
        slope = self.push @ misfit + self.mix.T @ tension
        move = self.clusters @ (self.mix @ self.solve(slope))
        X[self.free] -= move
        return move

    def settle(self, X: Array, Y: Array, tol: float, max_iter: int) -> Array:
        """Step until each column of `X` moves by under `tol`; tell which have."""
        for _ in range(min(max_iter, 10)):
            moves = np.abs(self.step(X, Y)).max(axis=0)
            settled = moves <= max(tol, 1e-10) * np.abs(X).max(axis=0)
            if settled.all():
                break
        return settled


def _edges(
    weights: sparse.csr_array, free: Array
) -> tuple[sparse.csr_array, Array, Array]:
    """List the edges at free nodes: differences across them, ends and weights.

    Ends are places in `free`, with ``len(free)`` for any node that is held.
    """
    place = np.full(weights.shape[0], len(free))
    place[free] = np.arange(len(free))
    near = weights[free].tocoo()
    once = (near.row < place[near.col]) & (near.data > 0)
    nodes = np.c_[free[near.row[once]], near.col[once]]
    signs, starts = np.tile([1.0, -1.0], len(nodes)), 2 * np.arange(len(nodes) + 1)
    shape = len(nodes), len(place)
    incidence = sparse.csr_array((signs, nodes.flatten(), starts), shape)
    return incidence, place[nodes].T, near.data[once]


def _cluster_basis(ends: Array, weights: Array, n: int) -> sparse.csr_array:
    """Return n indicators of nested clusters that span all signals, as columns.

    Clusters merge from the strongest edges down, each named after one of its nodes.
    The largest keeps its name and the others get their columns, so a node is in at
    most log n of them. The held nodes, named n, count as largest and get none.
    """
    decades = np.log10(weights)
    levels = (decades.max(initial=-np.inf) - decades) // _DECADES
    name = np.arange(n + 1)
    members, names = [], []
    for level in np.unique(levels):
        first, second = name[ends[:, levels == level]]
        links = sparse.coo_array((np.ones(len(first)), (first, second)), (n + 1, n + 1))
        count, parts = csgraph.connected_components(links, directed=False)
        by_size = np.r_[np.argsort(np.bincount(name)[:n], kind="stable"), n]
        largest = np.zeros(count, int)
        np.maximum.at(largest, parts[by_size], np.arange(n + 1))
        merged = by_size[largest[parts[name]]]
        members.append(np.flatnonzero(merged != name))
        names.append(name[members[-1]])
        name = merged
    members.append(np.flatnonzero(name != n))
    names.append(name[members[-1]])
    rows, columns = np.concatenate(members), np.concatenate(names)
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (n, n))


def _separate(
    sums: sparse.csc_array, slack: Array, outweighs: float, limit: float
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return ``sums @ mix`` with its exact zeros, and `mix`.

    A variable is *heavy* if an entry times its `slack` passes `outweighs`. Heavy
    variables that share measurements are combined, a group at a time.
    """
    m, n = sums.shape
    entries = sums.tocoo()
    heavy = np.zeros(n, bool)
    heavy[entries.col[np.abs(entries.data) * slack[entries.col] > outweighs]] = True
    rows, columns = entries.row[heavy[entries.col]], entries.col[heavy[entries.col]]
    links = sparse.coo_array((np.ones(len(rows)), (columns, n + rows)), (n + m, n + m))
    group = csgraph.connected_components(links, directed=False)[1][:n]
    grouped = np.bincount(group)[group] > 1
    alone = ~grouped[entries.col]
    seen = [(entries.data[alone], entries.row[alone], entries.col[alone])]
    mix = [(np.ones(n - grouped.sum()), *[np.flatnonzero(~grouped)] * 2)]
    order = np.flatnonzero(grouped)[np.argsort(group[grouped], kind="stable")]
    for variables in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        if not variables.size:
            continue
        part = sums[:, variables]
        touched = np.unique(part.indices)
        size = len(touched) * len(variables)
        limit -= STREAMED * size * min(len(touched), len(variables)) / 10
        if size > _MAX_DENSE or limit < 0:
            raise np.linalg.LinAlgError("Too many weak nodes share measurements.")
        block = part[touched].T.toarray(order="C")
        pivots, shares = _eliminate(block, slack[variables], outweighs)
        i, j = np.nonzero(block)
        seen.append((block[i, j], touched[j], variables[i]))
        i, j = np.nonzero(shares)
        mix.append((shares[i, j], variables[pivots[i]], variables[j]))
        mix.append((np.ones(len(variables)), variables, variables))
    return _assemble(seen, (m, n)), _assemble(mix, (n, n))


def _assemble(pieces: list, shape: tuple[int, int]) -> sparse.csr_array:
    values, rows, columns = map(np.concatenate, zip(*pieces, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape)


def _eliminate(block: Array, slack: Array, outweighs: float) -> tuple[Array, Array]:
    """Run Gaussian elimination on `block`, a variable a row, heaviest entry first.

    Returns the pivots, and how much of each was added to every variable.
    """
    peaks = np.abs(block).max(axis=1) * slack
    waiting = np.ones(len(block), bool)
    pivots: list[np.intp] = []
    factors = np.zeros((min(block.shape), len(block)))
    while peaks[pivot := peaks.argmax()] > outweighs:
        waiting[pivot], peaks[pivot] = False, 0
        column = np.abs(block[pivot]).argmax()
        others = np.flatnonzero(waiting & (block[:, column] != 0))
        ratios = block[others, column] / block[pivot, column]
        old = block[others]
        new = old - np.outer(ratios, block[pivot])
        # What rounding leaves of a cancellation would outweigh a weak edge.
        new[np.abs(new) <= 1e-11 * np.abs(old)] = 0
        block[others], peaks[others] = new, np.abs(new).max(axis=1) * slack[others]
        factors[len(pivots), others] = ratios
        pivots.append(pivot)
    factors = factors[: len(pivots)]
    shares = linalg.solve_triangular(factors[:, pivots], -factors, unit_diagonal=True)
    return np.array(pivots), shares
