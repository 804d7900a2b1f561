"""The two greedy ways to take balls: in a given order, or by what they hold now.

Both count in `g` the taken balls that hold each node, and write the nodes that they
take to the start of `taken`, until that is full.
"""

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.jit import lean_kernel
from graphcs._runtime.parallel import DONE, STOP
from graphcs.graph._hops import Edges, Scratch, ball


@lean_kernel
def take_in_order(
    edges: Edges,
    p: int,
    order: Array,
    picks: Array,
    g: Array,
    taken: Array,
    scratch: Scratch,
    pulse: Array,
) -> int:
    """Take ``picks[i]`` wherever ``order[i]`` is not yet covered, or is -1.

    Searches only from the nodes that it takes, and returns their number.
    """
    count, members = 0, scratch[1]
    for i in range(len(picks)):
        if count == len(taken) or pulse[STOP]:
            break
        if order[i] < 0 or g[order[i]] == 0:
            for j in range(ball(edges, picks[i], p, scratch)):
                g[members[j]] += 1
            taken[count] = picks[i]
            count += 1
    return count


def rank_keys(scores: Array) -> Array:
    """Give each node of nonzero score a key, the lower the higher it scores."""
    nodes = scores.nonzero()[0]
    return nodes - len(scores) * scores[nodes].astype(np.int64)


@lean_kernel
def _sink(heap: Array, size: int, slot: int, key: int) -> None:
    """Put `key` at `slot` of a min-heap, or as far below it as it belongs."""
    child = 2 * slot + 1
    while child < size:
        child += child + 1 < size and heap[child + 1] < heap[child]
        if key < heap[child]:
            break
        heap[slot] = heap[child]
        slot, child = child, 2 * child + 1
    heap[slot] = key


@lean_kernel
def take_best(
    edges: Edges,
    p: int,
    keys: Array,
    level: int,
    remaining: int,
    patient: bool,
    g: Array,
    taken: Array,
    scratch: Scratch,
    pulse: Array,
) -> tuple[int, bool]:
    """Keep taking the ball with most of the `remaining` nodes whose g is `level`.

    Ties go to the lowest index. Scores only fall, so a heap of old `keys` bounds the
    true ones, and only its top needs a new search. Unless `patient`, it gives up once
    stale tops have cost more searches than there are nodes remaining. Returns the
    number taken, and whether it gave up.
    """
    n, size, members = len(g), len(keys), scratch[1]
    for slot in range(size // 2 - 1, -1, -1):
        _sink(keys, size, slot, keys[slot])
    count = stale = 0
    while size and remaining and count < len(taken) and not pulse[STOP]:
        node = keys[0] % n
        reach, score = ball(edges, node, p, scratch), 0
        for j in range(reach):
            score += g[members[j]] == level
        key = node - n * score
        if key == keys[0]:
            for j in range(reach):
                g[members[j]] += 1
            taken[count] = node
            remaining -= score
            count += 1
            pulse[DONE] += 1
        else:
            stale += 1
            if stale > remaining and not patient:
                return count, True
        if key == keys[0] or score == 0:
            size -= 1
            key = keys[size]
        _sink(keys, size, np.int64(0), key)
    return count, False
