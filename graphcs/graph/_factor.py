"""Factoring positive definite matrices, with the cost known beforehand.

SuperLU orders and factors in one call, so it tells the cost only once it is paid.

A factorization cannot be stopped, and takes a second on one graph and an hour on
another of the same size. Costs are nominal seconds, counted from operations rather
than read from a clock, so that the same input always takes the same route.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import with_values
from graphcs._runtime.jit import kernel

# A node is waiting; a hub, left for the end; eliminated, and so the name of a clique
# of waiting nodes; or a clique that lies within a later one.
_WAITING, _HUB, _CLIQUE, _ABSORBED = range(4)


def minimum_degree(
    matrix: sparse.csr_array, max_work: float, max_fill: int
) -> tuple[Array, float, float]:
    """Order a symmetric matrix; count its factor's entries and multiply-adds.

    Both counts are infinite if either passes its limit.
    """
    n = matrix.shape[0]
    counts = np.diff(matrix.indptr).astype(np.int64)
    state = np.where(counts > 10 * np.sqrt(n), _HUB, _WAITING)
    order, pool = np.empty(n, np.int64), np.empty(min(max_fill, n * n) + n, np.int32)
    # Node i is entry i of a ring of nodes of equal degree d, whose head is n + d.
    after = np.arange(2 * n + 1)
    done, fill, work = _eliminate(
        matrix.indptr.astype(np.int64),
        matrix.indices.astype(np.int32),
        counts,
        state,
        after,
        after.copy(),
        np.zeros((4, n), np.int64),
        pool,
        order,
        float(max_work),
    )
    if done < 0:
        return order, np.inf, np.inf
    order[done:] = np.flatnonzero(state <= _HUB)
    return order, fill + (n - done) ** 2 / 2, work + (n - done) ** 3 / 3


@kernel
def _file(after: Array, before: Array, node: int, head: int) -> None:
    """Move `node` to the front of a ring."""
    after[before[node]], before[after[node]] = after[node], before[node]
    after[node], before[node] = after[head], head
    before[after[head]] = node
    after[head] = node


@kernel
def _eliminate(
    indptr: Array,
    lists: Array,
    counts: Array,
    state: Array,
    after: Array,
    before: Array,
    scratch: Array,
    pool: Array,
    order: Array,
    max_work: float,
) -> tuple[int, int, float]:
    """Eliminate nodes until the rest are a clique; return how many, or -1.

    A node's list holds its waiting neighbors and its cliques, whose members are in
    `pool`. Degrees are the upper bounds of Amestoy, Davis and Duff, so that the time
    goes with the factor's entries, not with its multiply-adds.
    """
    n = len(state)
    starts, seen, outside, weighed = scratch[0], scratch[1], scratch[2], scratch[3]
    for i in range(n):
        if state[i] == _WAITING:
            _file(after, before, i, n + counts[i])
    fill, work, least = 0, 0.0, 0
    for done in range(n):
        while least < n and after[n + least] == n + least:
            least += 1
        pivot, stamp = after[n + least], done + 1
        if pivot >= n:
            return done, fill, work
        starts[pivot], seen[pivot] = fill, stamp
        for other in lists[indptr[pivot] : indptr[pivot] + counts[pivot]]:
            if state[other] == _CLIQUE:
                state[other] = _ABSORBED
                for member in pool[starts[other] : starts[other] + counts[other]]:
                    if seen[member] < stamp:
                        seen[member], pool[fill] = stamp, member
                        fill += 1
            elif state[other] <= _HUB and seen[other] < stamp:
                seen[other], pool[fill] = stamp, other
                fill += 1
        size = fill - starts[pivot]
        if size == n - stamp:
            return done, starts[pivot], work
        work += float(size) ** 2
        if work + float(size) ** 3 / 3 > max_work or fill > len(pool) - n:
            return -1, fill, work
        after[before[pivot]], before[after[pivot]] = after[pivot], before[pivot]
        order[done], state[pivot], counts[pivot] = pivot, _CLIQUE, size
        members = pool[starts[pivot] : fill]
        for i in members:  # how much of each older clique lies outside the new one
            if state[i] == _WAITING:
                for other in lists[indptr[i] : indptr[i] + counts[i]]:
                    if state[other] == _CLIQUE:
                        if weighed[other] < stamp:
                            weighed[other], outside[other] = stamp, counts[other]
                        outside[other] -= 1
        for i in members:
            if state[i] == _WAITING:
                degree, end = size - 1, indptr[i]
                for other in lists[indptr[i] : indptr[i] + counts[i]]:
                    if state[other] == _ABSORBED or seen[other] == stamp:
                        continue
                    degree += outside[other] if state[other] == _CLIQUE else 1
                    lists[end] = other
                    end += 1
                lists[end], counts[i] = pivot, end + 1 - indptr[i]
                degree = degree if degree < n - stamp else n - stamp
                _file(after, before, i, n + degree)
                least = degree if degree < least else least
    return n, fill, work


Solver = Callable[[Array], Array]

# Seconds for a multiply-add: in a dense factorization, in a sparse one, and streamed.
DENSE, SPARSE, STREAMED = 1e-10, 3e-10, 1e-9
_MAX_FILL = 200_000_000  # entries of one triangular factor; SuperLU needs 5 GB


class Plan(NamedTuple):
    """A way to factor; `build` raises `LinAlgError` if the matrix is singular."""

    seconds: float
    seconds_per_solve: float
    build: Callable[[], Solver]

    def total(self, n_solves: float) -> float:
        """Return the cost of factoring, and then solving for this many vectors."""
        return self.seconds + n_solves * self.seconds_per_solve


def plan_factor(matrix: sparse.sparray, n_solves: int, limit: float) -> Plan | None:
    """Find the cheapest factorization, unless all cost more than `limit` seconds."""
    matrix, n = sparse.csr_array(matrix), matrix.shape[0]
    plans = []
    if n**2 <= _MAX_FILL:
        build = partial(_factor_densely, matrix)
        plans.append(Plan(DENSE * n**3 / 6, STREAMED * n**2, build))
    most = min([limit, *(plan.total(n_solves) for plan in plans)])
    if not plans or most > 0.002:  # else, counting would take longer
        plans += _sparse_plans(matrix, most)
    plans = [plan for plan in plans if plan.total(n_solves) <= limit]
    return min(plans, key=lambda plan: plan.total(n_solves), default=None)


def is_narrow(matrix: sparse.csr_array) -> bool:
    """Tell whether small cuts split the graph of `matrix`, as in the plane."""
    return _width(matrix) ** 2 <= max(2 * matrix.nnz, 1e5)


def _pattern(matrix: sparse.csr_array) -> sparse.csr_array:
    return with_values(matrix, np.ones(matrix.nnz))


def _width(matrix: sparse.csr_array) -> int:
    """Count the nodes of the fullest ring in a search from each component's rim."""
    pattern = _pattern(matrix)
    count, parts = csgraph.connected_components(pattern, connection="strong")
    rings = np.zeros(len(parts))
    for _ in range(2):
        order = np.argsort(-rings, kind="stable")
        starts = order[np.unique(parts[order], return_index=True)[1]]
        rings = csgraph.dijkstra(pattern, indices=starts, min_only=True)
        width = np.unique(rings * count + parts, return_counts=True)[1].max()
        if width**2 <= 1e5:
            break
    return int(width)


def _sparse_plans(matrix: sparse.csr_array, limit: float) -> list[Plan]:
    n, order = matrix.shape[0], None
    if is_narrow(matrix):  # typical of nested dissection in the plane
        fill = min(matrix.nnz * np.log2(n + 1) / 3, n**2 / 2)
        work = 3 * fill**2 / n
    else:
        # Rounding can cancel an entry on one side of the diagonal only.
        pattern = _pattern(matrix) + _pattern(matrix).T
        order, fill, work = minimum_degree(pattern, limit / SPARSE, _MAX_FILL)
    if fill > _MAX_FILL:
        return []
    build = partial(_factor_sparsely, matrix, order)
    return [
        Plan(SPARSE * (work + 400 * (fill + n)), 3 * STREAMED * (fill + 5 * n), build)
    ]


def _factor_densely(matrix: sparse.csr_array) -> Solver:
    root = np.linalg.cholesky(matrix.toarray()).T, False
    return partial(linalg.cho_solve, root, check_finite=False)


def _factor_sparsely(matrix: sparse.csr_array, order: Array | None) -> Solver:
    try:
        factors = splu(
            sparse.csc_array(matrix if order is None else matrix[order][:, order]),
            permc_spec="MMD_AT_PLUS_A" if order is None else "NATURAL",
            diag_pivot_thresh=0,
            relax=1,  # padding the factors with zeros only slows the solves
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error

    def solve(B: Array) -> Array:
        # The matrix is its own transpose, for which SuperLU solves one vector faster.
        return factors.solve(B, "T" if B.size == len(B) else "N")

    if order is None:
        return solve
    back = np.argsort(order)
    return lambda B: solve(B[order])[back]
