"""Adding rows to a dominating set until there are m of them.

The paper's rule: the *level* is the lowest multiplicity g that an eligible node can
still raise, and the next row goes to the eligible node that sees most nodes at it.
"""

import functools
import heapq

import numpy as np
from scipy import sparse

from graphcs._runtime.aliases import Array
from graphcs._runtime.jit import kernel, lean_kernel
from graphcs._runtime.parallel import DONE, STOP, Advance, run_watched
from graphcs.graph._dominating import (
    Cover,
    CoverSearch,
    rank_keys,
    take_best,
    take_in_order,
)
from graphcs.graph._hops import Edges, Scratch, ball, new_scratch, out_edges


def _insert(
    inward: Edges,
    outward: Edges,
    p: int,
    sizes: Array,
    g: Array,
    new: Array,
    pulse: Array,
) -> None:
    """Fill `new` with distinct nodes of nonzero size, ties to the lowest index.

    A level starts from bounds on the scores. Where few nodes are at the level, or the
    bounds prove too loose, a search from each of those nodes gives the true scores.
    """
    scratch, eligible = new_scratch(inward), np.count_nonzero(sizes)
    scores, always = np.empty_like(g), np.full(len(g), -1)
    level, renew = int(g.min()), False
    while len(new) and not pulse[STOP]:
        lowest = (g == level).nonzero()[0]
        if not len(lowest):
            level = int(g[g > level].min())
            continue
        if renew or 2 * len(lowest) <= eligible:
            scores.fill(0)
            take_in_order(outward, p, always, lowest, scores, lowest, scratch, pulse)
            np.minimum(scores, sizes, out=scores)
        else:
            np.minimum(sizes, len(lowest), out=scores)
        keys = rank_keys(scores)
        count, renew = take_best(
            inward, p, keys, level, len(lowest), False, g, new, scratch, pulse
        )
        sizes[new[:count]] = 0
        new, eligible = new[count:], eligible - count
        level += not renew


@lean_kernel
def _insert_least_seen(
    edges: Edges,
    p: int,
    order: Array,
    g: Array,
    new: Array,
    scratch: Scratch,
    pulse: Array,
) -> None:
    """Fill `new` with the nodes of `order` that fewest sums hold, first come first.

    Searches only from the nodes it takes, and overwrites those in `order` with -1.
    """
    count, level, members = 0, 0, scratch[1]
    while True:
        level += 1
        for i, node in enumerate(order):
            if count == len(new) or pulse[STOP]:
                return
            if node >= 0 and g[node] <= level:
                for j in range(ball(edges, node, p, scratch)):
                    g[members[j]] += 1
                new[count], order[i] = node, -1
                count += 1
                pulse[DONE] = count


@kernel
def _augment(rows: Edges, start: int, owner: Array, free: Array, full: Array) -> bool:
    """Give aggregator `start` one more column of its own, by an augmenting path.

    Random rows are independent exactly when they can be matched to distinct columns.
    `owner` is that matching, and no column before `free` in a row is unmatched. A
    failure marks all the aggregators it met as `full`, for good.
    """
    indptr, indices = rows
    queue, via = [start], {start: (-1, -1)}
    for row in queue:
        while free[row] < indptr[row + 1] and owner[indices[free[row]]] >= 0:
            free[row] += 1
        if free[row] < indptr[row + 1]:
            taker, column = row, np.int64(indices[free[row]])
            while taker >= 0:
                owner[column] = taker
                taker, column = via[taker]  # type: ignore[assignment]
            return True
        for column in indices[indptr[row] : indptr[row + 1]]:
            holder = owner[column]
            if not full[holder] and holder not in via:
                via[holder] = (row, np.int64(column))  # type: ignore[assignment]
                queue.append(holder)
    for row in queue:
        full[row] = True
    return False


@kernel
def _lowest_level(g: Array, floor: int) -> tuple[int, Array]:
    """Return the least multiplicity from `floor` up, and the nodes that have it."""
    level = 2**31
    for value in g:
        if floor <= value < level:
            level = value
    return level, np.flatnonzero(g == level)


@kernel
def _repeat(
    rows: Edges, columns: Edges, g: Array, owner: Array, new: Array, pulse: Array
) -> None:
    """Fill `new` with rows to repeat, ties to the earliest, keeping full rank.

    Each level costs one pass over the nodes and over the rows that see it.
    """
    (indptr, indices), (starts, viewers) = rows, columns
    d = len(indptr) - 1
    free, full = indptr.copy(), np.zeros(d, np.bool_)
    count, level = 0, 0
    while count < len(new) and not pulse[STOP]:
        level, lowest = _lowest_level(g, level + 1)
        scores = np.zeros(d, np.int64)
        for node in lowest:
            for row in viewers[starts[node] : starts[node + 1]]:
                scores[row] += 1
        heap = [row - d * scores[row] for row in range(d) if scores[row]]
        heapq.heapify(heap)
        while heap and count < len(new):
            key = heapq.heappop(heap)
            row = key % d
            if full[row] or scores[row] == 0:
                continue
            if row - d * scores[row] != key:
                heapq.heappush(heap, row - d * scores[row])
            elif _augment(rows, row, owner, free, full):
                for node in indices[indptr[row] : indptr[row + 1]]:
                    if g[node] == level:
                        for viewer in viewers[starts[node] : starts[node + 1]]:
                            scores[viewer] -= 1
                    g[node] += 1
                new[count] = row
                count += 1
                pulse[DONE] = count


def insert_nodes(search: CoverSearch, cover: Cover, m: int, advance: Advance) -> Array:
    """Return the dominating set, followed by new aggregators up to m in all."""
    if m > len(search.pool):
        raise ValueError(
            f"strategy='insert' needs n_measurements={m} distinct aggregators, but "
            f"there are only {len(search.pool)} candidates. Use strategy='repeat', "
            "more candidates or fewer measurements."
        )
    new = np.empty(m - len(cover.nodes), np.int64)
    sizes, g = cover.sizes.copy(), cover.multiplicity.copy()
    sizes[cover.nodes] = 0
    p = min(cover.n_hops, len(g))
    if search.rule == "fast":
        order = np.flatnonzero(sizes)
        order = order[np.argsort(sizes[order], kind="stable")]  # cheapest sums first
        edges, scratch = search.edges, new_scratch(search.edges)
        work = functools.partial(_insert_least_seen, edges, p, order, g, new, scratch)
    else:
        outward = out_edges(search.graph)
        work = functools.partial(_insert, search.edges, outward, p, sizes, g, new)
    run_watched(work, advance)
    return np.r_[cover.nodes, new]


def repeat_rows(
    mask: sparse.csr_array, nodes: Array, m: int, advance: Advance
) -> Array:
    """Return m indices into the rows of `mask`: each once, then the repeats."""
    new = np.empty(m - len(nodes), np.int64)
    flipped = mask.tocsc()
    rows, columns = (mask.indptr, mask.indices), (flipped.indptr, flipped.indices)
    g, owner = np.diff(flipped.indptr), np.full(mask.shape[1], -1)
    owner[nodes] = np.arange(len(nodes))  # each aggregator starts with its own column
    run_watched(functools.partial(_repeat, rows, columns, g, owner, new), advance)
    return np.r_[np.arange(len(nodes)), new]
