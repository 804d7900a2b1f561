"""Choosing, on each link of each tree, between raw readings and partial sums."""

from functools import partial

import numpy as np
from scipy import sparse

from graphcs._runtime.aliases import Array, Labels
from graphcs._runtime.jit import kernel
from graphcs._runtime.parallel import STOP, run_watched
from graphcs.network._trees import (
    NO_MESSAGES,
    Messages,
    grow_forest,
    members_by_aggregator,
)

# A link carries raw readings while they are at most this many times its partial sums.
# Up to 1 that never costs more; beyond, it pays where trees share a reading's path.
_RATIOS = {"aggregate": (0,), "forward": (np.inf,), "best": (1, 2, 4, np.inf)}
MODES = (*_RATIOS, "direct")


def mix(
    matrix: sparse.csr_array,
    roots: Array,
    edges: sparse.csr_array,
    n_nodes: int,
    mode: str,
    labels: Labels | None,
) -> tuple[Messages, Messages, Array]:
    """Return the readings and partial sums sent, and who applies each weight.

    Columns from `n_nodes` on are leaves that only hand their value to one node.
    """
    first_rows, tree_of_row = _group_rows(matrix, roots)
    mask = matrix[first_rows]
    forest = grow_forest(edges, roots[first_rows], mask, labels)
    n_sums = np.repeat(np.bincount(tree_of_row), np.diff(forest.start))
    is_link = forest.parent >= 0
    readers = forest.place[np.argsort(mask.indices, kind="stable")]

    def relay(raw: Array, limit: int, out: Array, holder: Array) -> int:
        tree, n = (forest.node, forest.parent, raw), matrix.shape[1]
        return run_watched(partial(_relay, tree, readers, n, limit, out, holder))

    holder = np.empty(len(forest.node), np.int64)
    least = 2**62
    for ratio in _RATIOS[mode]:
        trial = is_link & ((forest.size <= ratio * n_sums) | (forest.node >= n_nodes))
        summed = int(n_sums[is_link & ~trial].sum())
        count = relay(trial, least - summed, np.empty((0, 3), np.int64), holder)
        if summed + count < least:
            least, raw, n_raw = summed + count, trial, count
    readings = np.empty((n_raw, 3), np.int64)
    relay(raw, n_raw + 1, readings, holder)

    links = np.flatnonzero(is_link & ~raw)
    link_bounds = np.searchsorted(links, forest.start)
    rows, picks = _unfold(link_bounds, tree_of_row)
    sent = links[picks]
    sums = Messages(rows, forest.node[sent], forest.node[forest.parent[sent]])
    holders = holder[forest.place[_unfold(mask.indptr, tree_of_row)[1]]]
    return Messages(*readings.T), sums, holders


def send_directly(
    matrix: sparse.csr_array, roots: Array, hosts: Array
) -> tuple[Messages, Messages, Array]:
    """Return the same for each column's value going straight from its host."""
    distinct, mask = members_by_aggregator(matrix, roots)
    heads, members = np.repeat(distinct, np.diff(mask.indptr)), mask.indices
    readings = Messages(members, hosts[members], heads).where(hosts[members] != heads)
    return readings, NO_MESSAGES, np.repeat(roots, np.diff(matrix.indptr))


def _group_rows(matrix: sparse.csr_array, roots: Array) -> tuple[Array, Array]:
    """Let rows of the same aggregator and members share a tree.

    Returns the first row of each tree, and the tree of each row.
    """
    if len(np.unique(roots)) == len(roots):
        return np.arange(len(roots)), np.arange(len(roots))
    members = np.split(matrix.indices, matrix.indptr[1:-1])
    first: dict[tuple[int, bytes], int] = {}
    leaders = [
        first.setdefault((root, members[row].tobytes()), row)
        for row, root in enumerate(roots.tolist())
    ]
    return np.unique(leaders, return_inverse=True)


def _unfold(bounds: Array, runs: Array) -> tuple[Array, Array]:
    """List each i with each index from ``bounds[runs[i]]`` up to the next bound."""
    lengths = np.diff(bounds)[runs]
    owners = np.repeat(np.arange(len(runs)), lengths)
    shifts = bounds[runs] - (np.cumsum(lengths) - lengths)
    return owners, np.arange(len(owners)) + shifts[owners]


@kernel
def _relay(
    tree: tuple[Array, Array, Array],
    readers: Array,
    n: int,
    limit: int,
    out: Array,
    holder: Array,
    pulse: Array,
) -> int:
    """Walk each reading up its raw links; count the messages, but stop at `limit`.

    `readers` lists the members' places, with those of one node together. A node is
    sent each reading once. Messages (reading, sender, receiver) go to `out` if it has
    room, and the node where a walk ends, which applies the weight, to `holder`.
    """
    node, parent, raw = tree
    heard, count = np.full(n, -1), 0
    for first in readers:
        if count >= limit or pulse[STOP]:
            break
        reading, place = node[first], first
        while raw[place]:
            receiver = node[parent[place]]
            if heard[receiver] != reading:
                heard[receiver] = reading
                if count < len(out):
                    out[count, 0], out[count, 1] = reading, node[place]
                    out[count, 2] = receiver
                count += 1
            place = parent[place]
        holder[first] = node[place]
    return count
