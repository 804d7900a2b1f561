"""A direct solver of (ΦᵀΦ + αL)x = Φᵀy that weights of any size cannot upset.

Adding 1e-100 to 1 loses it, and with it all that holds some nodes in place. Two
changes of variable keep such numbers apart. Each cluster of strong edges gets one
variable that moves it whole, and so feels only the weak edges around it. Variables
that the measurements outweigh are then combined until each either answers to a
measurement of its own, or is exactly invisible to all. What remains is well
conditioned but for a diagonal scaling, which Cholesky's method does not mind.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from graphcs._runtime.aliases import Array
from graphcs.graph._factor import STREAMED, Solver, plan_factor

# Edges whose weights are within this many decades join clusters at the same level.
_DECADES = 3
# The largest entry of the system, so that subnormal weights keep their digits.
_TOP = 1e100
# Measurements that outweigh the edges by its square would cost Cholesky 9 digits.
_HEAVY = 3e4
_MAX_DENSE = 50_000_000  # entries of a dense array
_MAX_SECONDS = 120.0  # nominal


class GradedSolver:
    """Solves for a mask of whole components. Raises `LinAlgError` if it cannot."""

    def __init__(
        self, matrix: sparse.csr_array, weights: Any, alpha: float, nodes: Array
    ) -> None:
        self.nodes, self.matrix = nodes, matrix[:, nodes]
        edges, n = sparse.triu(weights[nodes][:, nodes], 1), np.count_nonzero(nodes)
        identity = sparse.eye_array(n, format="csr")
        self.incidence = identity[edges.row] - identity[edges.col]
        self.clusters = _cluster_basis(edges)
        # Whole numbers, so the edges within a cluster drop out exactly.
        steps, sums = self.incidence @ self.clusters, self.matrix @ self.clusters
        sums = sums.multiply(abs(sums) > 1e-14 * (abs(self.matrix) @ self.clusters))
        top = max(alpha * edges.data.max(initial=0), (matrix.data**2).max(initial=0))
        scale = _TOP / max(top, 1e-200)
        self.pull = sparse.csr_array(steps.T.multiply(alpha * scale * edges.data))
        penalty = self.pull @ steps
        slack = np.sqrt(scale) / np.sqrt(np.maximum(penalty.diagonal(), 1e-300))
        seen, self.mix = _separate(sparse.csc_array(sums), slack)
        self.push = sparse.csr_array(seen.T) * scale
        self.solve = self._factor(seen, penalty)
        X = np.random.RandomState(0).uniform(1, 2, (n, 1))
        with np.errstate(all="ignore"):
            for _ in range(4):  # try the factor on a known answer, which is 0
                X -= self._error(X, 0.0)
        if not np.abs(X).max() < 1e-9:
            raise np.linalg.LinAlgError("The system is singular.")

    def _factor(self, seen: sparse.csr_array, penalty: sparse.csr_array) -> Solver:
        n, mix = penalty.shape[0], self.mix
        products = (np.diff(seen.indptr).astype(float) ** 2).sum()
        if products > 10 * _MAX_DENSE and n**2 > _MAX_DENSE:
            raise np.linalg.LinAlgError("The sums are too large.")
        if mix.nnz > 20 * n and n**2 <= _MAX_DENSE:
            mix = mix.toarray()
        system = sparse.csr_array(mix.T @ (penalty @ mix)) + self.push @ seen
        if (plan := plan_factor(system, 10, _MAX_SECONDS)) is None:
            raise np.linalg.LinAlgError("The factor is too large.")
        return plan.build()

    def _error(self, X: Array, Y: Array | float) -> Array:
        """Solve for the error of `X`, from a residual that is taken edge by edge."""
        tension = self.mix.T @ (self.pull @ (self.incidence @ X))
        slope = self.push @ (self.matrix @ X - Y) + tension
        return self.clusters @ (self.mix @ self.solve(slope))

    def __call__(self, Y: Array, tol: float, max_iter: int) -> tuple[Array, Array]:
        """Refine each column's signal; tell which have come to move by under `tol`."""
        X = np.zeros((len(self.nodes), Y.shape[1]))
        for _ in range(min(max_iter, 10)):
            X[self.nodes] -= (moves := self._error(X[self.nodes], Y))
            settled = abs(moves).max(axis=0) <= max(tol, 1e-10) * abs(X).max(axis=0)
            if settled.all():
                break
        return X, settled


def _cluster_basis(edges: sparse.coo_array) -> sparse.csr_array:
    """Return n indicators of nested clusters that span all signals, as columns.

    Clusters merge from the strongest edges down, each named after one of its nodes.
    The largest keeps its name and the others get their columns, so a node is in at
    most log n of them.
    """
    n, decades = edges.shape[0], np.log10(edges.data)
    levels = (decades.max(initial=-np.inf) - decades) // _DECADES
    name, ends = np.arange(n), np.array([edges.row, edges.col])
    members, names = [], []
    for level in np.unique(levels):
        first, second = name[ends[:, levels == level]]
        links = sparse.coo_array((np.ones(len(first)), (first, second)), (n, n))
        count, parts = csgraph.connected_components(links, directed=False)
        by_size = np.argsort(np.bincount(name, minlength=n), kind="stable")
        largest = np.zeros(count, int)
        np.maximum.at(largest, parts[by_size], np.arange(n))
        merged = by_size[largest[parts[name]]]
        members.append(np.flatnonzero(merged != name))
        names.append(name[members[-1]])
        name = merged
    rows, columns = np.concatenate([*members, range(n)]), np.concatenate([*names, name])
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (n, n))


def _separate(sums: sparse.csc_array, slack: Array) -> tuple[Any, Any]:
    """Return ``sums @ mix`` with its exact zeros, and `mix`.

    A variable is *heavy* if an entry times its `slack` passes `_HEAVY`. Heavy
    variables that share measurements are combined, a group at a time.
    """
    (m, n), limit = sums.shape, _MAX_SECONDS
    entries = sums.tocoo()
    heavy = np.zeros(n, bool)
    heavy[entries.col[np.abs(entries.data) * slack[entries.col] > _HEAVY]] = True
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
        pivots, shares = _eliminate(block, slack[variables])
        i, j = np.nonzero(block)
        seen.append((block[i, j], touched[j], variables[i]))
        i, j = np.nonzero(shares)
        mix.append((shares[i, j], variables[pivots[i]], variables[j]))
        mix.append((np.ones(len(variables)), variables, variables))
    return _assemble(seen, (m, n)), _assemble(mix, (n, n))


def _assemble(pieces: list, shape: tuple[int, int]) -> sparse.csr_array:
    values, rows, columns = map(np.concatenate, zip(*pieces, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape)


def _eliminate(block: Array, slack: Array) -> tuple[Array, Array]:
    """Run Gaussian elimination on `block`, a variable a row, heaviest entry first.

    Returns the pivots, and how much of each was added to every variable.
    """
    peaks = np.abs(block).max(axis=1) * slack
    waiting = np.ones(len(block), bool)
    pivots: list[np.intp] = []
    factors = np.zeros((min(block.shape), len(block)))
    while peaks[pivot := peaks.argmax()] > _HEAVY:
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
