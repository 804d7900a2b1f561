"""A minimum-degree ordering that counts the cost of its factor, and can give up.

SuperLU orders and factors in one call, so it tells the cost only once it is paid.
"""

import numpy as np
from scipy import sparse

from graphcs._runtime.aliases import Array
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
