"""Dominating sets: aggregators whose p-hop neighborhoods cover the graph.

Both count in `g` the taken balls that hold each node, and write the nodes that they
take to the start of `taken`, until that is full.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from graphcs._input.labels import name_nodes
from graphcs._input.params import check_choice, check_count, is_auto
from graphcs._runtime.aliases import Array
from graphcs._runtime.jit import lean_kernel
from graphcs._runtime.parallel import DONE, STOP, run_watched
from graphcs.graph._graph import Graph
from graphcs.graph._hops import (
    Edges,
    Scratch,
    ball,
    ball_sizes,
    in_edges,
    nearest_target,
    new_scratch,
)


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


RULES = ("degree", "coverage", "fast")
# Edge visits that the exact rules may spend on measuring every neighborhood.
MAX_WORK = 10_000_000_000


class Cover(NamedTuple):
    """A dominating set, with what growing it needs."""

    nodes: Array  # in the order chosen
    n_hops: int
    multiplicity: Array  # how many of their neighborhoods hold each node
    sizes: Array  # what each candidate was ranked by; 0 for other nodes


class CoverSearch:
    """Finds the dominating sets of one graph under one rule and its constraints.

    `candidates` and `required` are masks of nodes. A required node is a candidate.
    """

    def __init__(
        self,
        graph: Graph,
        rule: str = "degree",
        candidates: Array | None = None,
        required: Array | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.graph, self.edges = graph, in_edges(graph)
        self.rule = check_choice("dominating_set", rule, RULES)
        self.n_jobs, self.verbose = n_jobs, verbose
        self.required = np.flatnonzero([] if required is None else required)
        self.eligible = np.ones(graph.n_nodes, bool)
        if candidates is not None:
            self.eligible = candidates.copy()
            self.eligible[self.required] = True
        self.pool = np.flatnonzero(self.eligible)
        self.hops, nearest = nearest_target(self.edges, self.pool)
        if (self.hops < 0).any():
            raise ValueError(
                "The candidates cannot cover the graph with any n_hops: no path leads "
                f"to one from {self._name(self.hops < 0)}. Add candidates among those."
            )
        self.nearest = self.pool[nearest]
        self.least_hops = max(1, int(self.hops.max()))

    def find(self, n_measurements: int | None, n_hops: int | str) -> Cover:
        """Return the cover that a sampler with these parameters starts from."""
        if is_auto(n_hops):
            m = n_measurements
            return self.at(self.least_hops) if m is None else self._fewest_hops(m)
        cover = self.at(check_count("n_hops", n_hops, also="'auto'"))
        if n_measurements is not None and len(cover.nodes) > n_measurements:
            raise ValueError(
                f"With n_hops={n_hops}, covering the graph takes {len(cover.nodes)} "
                f"aggregators, more than n_measurements={n_measurements}. Use "
                f"n_measurements={len(cover.nodes)} or more, or "
                f"n_hops={self._fewest_hops(n_measurements).n_hops} (which 'auto' "
                "picks). For a search, see graphcs.model_selection.feasible_grid."
            )
        return cover

    def at(self, p: int) -> Cover:
        """Return the p-hop dominating set."""
        if p < self.least_hops:
            raise ValueError(
                f"With n_hops={p}, the candidates leave out "
                f"{self._name(self.hops > p)}. Add candidates near them, or use "
                f"n_hops={self.least_hops} or more."
            )
        p, asked = min(p, self.graph.n_nodes), p  # no path is longer
        sizes = self._degrees
        if self.rule != "fast":
            self._check_work(p)
            sizes = next(self._sizes(range(p, p + 1)))
        cover = self._cover(self.rule, p, sizes, self.graph.n_nodes)
        return cover._replace(n_hops=asked)

    def _name(self, mask: Array) -> str:
        return "nodes " + name_nodes(np.flatnonzero(mask), self.graph.labels)

    @cached_property
    def _degrees(self) -> Array:
        return next(self._sizes(range(1, 2)))

    def _sizes(self, hops: range) -> Iterator[Array]:
        for row in ball_sizes(self.edges, self.pool, hops, self.n_jobs, self.verbose):
            sizes = np.zeros(self.graph.n_nodes, np.int32)
            sizes[self.pool] = row
            yield sizes

    def _ranking(self, sizes: Array) -> Array:
        """Order the candidates by falling size, ties to the lowest index."""
        deficit = sizes.max() - sizes[self.pool]
        # NumPy sorts small integers by radix, in linear time.
        deficit = deficit.astype(np.min_scalar_type(deficit.max()))
        return self.pool[np.argsort(deficit, kind="stable")]

    @cached_property
    def _degree_ranking(self) -> Array:
        return self._ranking(self._degrees)

    def _cover(self, rule: str, p: int, sizes: Array, limit: int) -> Cover:
        """Apply a rule, giving up once it has taken more than `limit` nodes."""
        order, picks = [np.full(len(self.required), -1)], [self.required]
        if rule != "coverage":
            ranked = self._degree_ranking if rule == "fast" else self._ranking(sizes)
            order.append(ranked)
            picks.append(ranked)
        if rule == "fast":  # nodes that may not aggregate call on the nearest that may
            order.append(np.flatnonzero(~self.eligible))
            picks.append(self.nearest[order[-1]])
        g = np.zeros(self.graph.n_nodes, np.int32)
        edges, scratch = self.edges, new_scratch(self.edges)
        taken = np.empty(min(limit + 1, len(g)), np.int64)

        def work(pulse: Array) -> Array:
            visits = np.concatenate(order), np.concatenate(picks)
            count = take_in_order(edges, p, *visits, g, taken, scratch, pulse)
            if count <= limit and (left := len(g) - np.count_nonzero(g)):
                keys, rest = rank_keys(sizes), taken[count:]
                count += take_best(
                    edges, p, keys, 0, left, True, g, rest, scratch, pulse
                )[0]
            return taken[:count].copy()

        return Cover(run_watched(work), p, g, sizes)

    def _fewest_hops(self, m: int) -> Cover:
        """Try each p in turn: a greedy set need not shrink as p grows."""
        if self.rule == "fast":
            return self._fewest_hops_fast(m)
        feasible = self._may_be_slow and self._foretell(m)
        hops = range(self.least_hops, self.least_hops + 1)
        totals = [len(self.pool)]
        while True:
            self._check_work(hops[0])
            for p, sizes in zip(hops, self._sizes(hops), strict=True):
                totals.append(int(sizes.sum(dtype=np.int64)))
                if m * int(sizes.max()) >= self.graph.n_nodes:
                    cover = self._cover(self.rule, p, sizes, m)
                    if len(cover.nodes) <= m:
                        return cover
            if not feasible:
                self._check_minimum(m)
            # One search measures many radii: go on until the balls about double.
            growth = math.log(totals[-1] / totals[-2]) + 1e-9
            width = min(int(0.9 / growth), hops[-1], 2**24 // len(self.pool))
            hops = range(hops.stop, hops.stop + max(1, width))

    def _foretell(self, m: int) -> bool:
        """Let the cheap rule find p, so that a refusal comes before the work.

        Returns whether it has covered the graph.
        """
        p = self.least_hops
        self._check_work(p)
        while not self._fast_covers(p, m):
            if p >= self.least_hops + 2:  # it is costly, and seldom needed so far
                self._check_minimum(m)
            step = min(1 + p // 8, self.graph.n_nodes - p)
            while step and self._work(p + step) > MAX_WORK:
                step //= 2
            if not step:
                # The exact rules save a few aggregators, and "coverage" up to half.
                if not self._fast_covers(p, (m + 3) * (1 + (self.rule == "coverage"))):
                    self._check_work(p + 1)
                return False
            p += step
        return True

    def _fast_covers(self, p: int, m: int) -> bool:
        return len(self._cover("fast", p, self._degrees, m).nodes) <= m

    def _fewest_hops_fast(self, m: int) -> Cover:
        self._check_minimum(m)
        last = None
        for p in itertools.count(self.least_hops):
            cover = self._cover("fast", p, self._degrees, m)
            if len(cover.nodes) <= m:
                return cover
            if last is not None and np.array_equal(last, cover.multiplicity):
                break  # the neighborhoods have stopped growing
            last = cover.multiplicity
        raise ValueError(
            f"dominating_set='fast' needs more than n_measurements={m} aggregators on "
            "this directed graph with any n_hops. Use more, or dominating_set='degree'."
        )

    @cached_property
    def minimum(self) -> int:
        """Count the aggregators needed with unlimited hops.

        They are the required nodes, and one in each other strongly connected
        component that no edge leaves.
        """
        edges = self.graph.adjacency.copy()
        count, part = csgraph.connected_components(edges, connection="strong")
        tails = np.repeat(part, np.diff(edges.indptr))
        served = np.zeros(count, bool)
        served[tails[tails != part[edges.indices]]] = True
        served[part[self.required]] = True
        return len(self.required) + int(np.count_nonzero(~served))

    def _check_minimum(self, m: int) -> None:
        if m < self.minimum:
            need = "each required node, and " if len(self.required) else ""
            raise ValueError(
                f"n_measurements={m} cannot cover this graph with any n_hops: {need}"
                "each part that no edge leaves needs an aggregator. The minimum is "
                f"n_measurements={self.minimum}."
            )

    @property
    def _may_be_slow(self) -> bool:
        return len(self.pool) * len(self.edges[1]) > MAX_WORK

    def some_balls(self, p: int) -> Iterator[Array]:
        """Yield the p-hop neighborhoods of a few candidates, to estimate costs by."""
        scratch = new_scratch(self.edges)
        for source in np.random.RandomState(0).choice(self.pool, 64):
            yield scratch[1][: ball(self.edges, source, p, scratch)]

    def _work(self, p: int) -> float:
        """Estimate the edge visits of a p-hop search from every candidate."""
        ends = self.edges[0]
        visits = [(ends[b + 1] - ends[b]).sum() for b in self.some_balls(p - 1)]
        return float(np.mean(visits)) * len(self.pool)

    def _check_work(self, p: int) -> None:
        if p > 1 and self._may_be_slow and (work := self._work(p)) > MAX_WORK:
            raise ValueError(
                f"dominating_set={self.rule!r} measures every {p}-hop neighborhood: "
                f"about {work:.1e} edge visits here, above the limit of "
                f"{MAX_WORK:.0e}. Use dominating_set='fast', or more measurements and "
                "fewer hops."
            )


def default_count(graph: Graph, m: int | None) -> int:
    """Return `m`; by default, as many as the paper's sampler takes with one hop."""
    return m or len(CoverSearch(graph).at(1).nodes)
