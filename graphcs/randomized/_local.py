"""Where local sums are taken, which the randomized and learned samplers share."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphcs._bases import LazySampler
from graphcs._input.labels import name_nodes
from graphcs._input.params import (
    check_choice,
    check_count,
    check_n_jobs,
    check_seed,
    is_auto,
)
from graphcs._runtime.aliases import Array, Seed
from graphcs._runtime.arrays import with_weights
from graphcs._runtime.parallel import progress
from graphcs.graph._dominating import Cover, CoverSearch
from graphcs.graph._graph import Graph, assemble
from graphcs.graph._hops import (
    MAX_WEIGHTS,
    bridged,
    check_weight_count,
    in_edges,
    nearest_target,
    neighborhoods,
)
from graphcs.randomized._growth import insert_nodes, repeat_rows


def gaussian_weights(mask: sparse.csr_array, random_state: Seed) -> sparse.csr_array:
    """Draw each entry of a sorted mask from N(0, 1/g_j), row by row.

    Deployed sensors depend on this exact use of the random stream.
    """
    g = np.bincount(mask.indices, minlength=mask.shape[1])
    weights = check_seed(random_state).standard_normal(mask.nnz)
    weights /= np.sqrt(g)[mask.indices]
    return with_weights(mask, weights)


def partition_mask(owner: Array, n_parts: int) -> sparse.csr_array:
    """Return the mask whose row i holds the nodes that part i owns."""
    n = len(owner)
    return sparse.csr_array((np.ones(n, bool), (owner, np.arange(n))), (n_parts, n))


class _Placed(NamedTuple):
    nodes: Array  # each row's aggregator; the dominating set comes first
    mask: sparse.csr_array
    n_hops: int
    n_dominating: int


class LocalAggregationSampler(LazySampler):
    """A sampler whose rows are supported on p-hop neighborhoods."""

    n_hops: int | str
    strategy: str
    dominating_set: str
    candidates: Any
    required: Any
    n_jobs: int | None
    verbose: bool

    def _place(
        self,
        graph: Graph,
        m: int | None,
        overlap: bool = True,
        unseen: Array | None = None,
    ) -> tuple[Array, sparse.csr_array]:
        """Return each row's aggregator and the mask of Φ; set their attributes.

        The `unseen` nodes have no readings: they may relay, but are in no sum.
        """
        check_choice("strategy", self.strategy, ("insert", "repeat"))
        check_n_jobs(self.n_jobs)
        nodes = self._user_nodes(graph)
        candidates = nodes.select(self.candidates, "candidates")
        required = nodes.select(self.required, "required")
        if unseen is None or not unseen.any():
            search = self._search(graph, candidates, required)
            placed = self._grow(search, search.find(m, self.n_hops), m, overlap)
        else:
            placed = self._place_around(graph, m, candidates, required, overlap, unseen)

        self.n_hops_ = placed.n_hops
        self.dominating_set_ = nodes.places[placed.nodes[: placed.n_dominating]]
        self.multiplicity_ = np.empty(graph.n_nodes, np.int64)
        counts = np.bincount(placed.mask.indices, minlength=graph.n_nodes)
        self.multiplicity_[nodes.places] = counts
        return placed.nodes, placed.mask

    def _search(self, graph: Graph, candidates: Any, required: Any) -> CoverSearch:
        return CoverSearch(
            graph, self.dominating_set, candidates, required, self.n_jobs, self.verbose
        )

    def _grow(
        self, search: CoverSearch, cover: Cover, m: int | None, overlap: bool
    ) -> _Placed:
        graph, nodes = search.graph, cover.nodes
        m, p = m or len(nodes), min(cover.n_hops, graph.n_nodes)
        if overlap and m * graph.n_nodes > MAX_WEIGHTS:  # refuse before the work
            sizes = [len(members) for members in search.some_balls(p)]
            check_weight_count(m * np.quantile(sizes, 0.25))
        with progress("Adding rows", m - len(nodes), self.verbose) as advance:
            if self.strategy == "insert" and m > len(nodes):
                nodes = insert_nodes(search, cover, m, advance)
            mask = (
                neighborhoods(graph, nodes, p, self.n_jobs)
                if overlap
                else _cells(graph, nodes)
            )
            if m > len(nodes):
                rows = repeat_rows(mask, nodes, m, advance)
                check_weight_count(np.diff(mask.indptr)[rows].sum(dtype=np.int64))
                nodes, mask = nodes[rows], mask[rows]
        return _Placed(nodes, mask, cover.n_hops, len(cover.nodes))

    def _place_around(
        self,
        graph: Graph,
        m: int | None,
        candidates: Any,
        required: Any,
        overlap: bool,
        unseen: Array,
    ) -> _Placed:
        """Place the sums on a graph of the nodes that report, and map them back."""
        if m is not None and m > (count := np.count_nonzero(~unseen)):
            raise ValueError(
                f"Only {count} of the {len(unseen)} nodes have usable training "
                f"readings, too few for n_measurements={m}. Use at most {count}."
            )
        # A gateway with no sensor aggregates if the user leaves no other choice.
        taken = ~unseen if required is None else ~unseen | required
        if candidates is not None and not (candidates & taken).any():
            taken = taken | candidates
        live = np.flatnonzero(taken)
        masks = [
            None if mask is None else mask[live] for mask in (candidates, required)
        ]
        small = bridged(graph, live)
        if is_auto(self.n_hops):
            search = self._search(small, *masks)
            placed, p = self._grow(search, search.find(m, "auto"), m, overlap), 1
        else:
            p = check_count("n_hops", self.n_hops, also="'auto'")
            reach = neighborhoods(graph, live, min(p, graph.n_nodes), self.n_jobs)
            search = self._search(assemble(reach[:, live].T, small.labels), *masks)
            cover = search.at(1) if search.least_hops == 1 else None
            if cover is None or len(cover.nodes) > (m or len(live)):
                raise ValueError(
                    f"With n_hops={p}, these aggregators cannot cover the nodes that "
                    "report. Use n_hops='auto', or more measurements or candidates."
                )
            placed = self._grow(search, cover, m, overlap)

        nodes, (rows, columns) = live[placed.nodes], placed.mask.nonzero()
        reports = ~unseen[live[columns]]
        entries = np.ones(reports.sum(), bool), (rows[reports], live[columns[reports]])
        mask = sparse.csr_array(entries, (len(nodes), graph.n_nodes))
        if (empty := np.diff(mask.indptr) == 0).any():
            raise ValueError(
                f"Aggregators {name_nodes(nodes[empty], graph.labels)} would sum no "
                "node that has training readings. Choose others, or use overlap=True."
            )
        while (
            mask > neighborhoods(graph, nodes, min(p, len(unseen)), self.n_jobs)
        ).nnz:
            p += 1
        return _Placed(nodes, mask, p, placed.n_dominating)


def _cells(graph: Graph, nodes: Array) -> sparse.csr_array:
    """Give each node to its nearest aggregator alone, ties to the earliest."""
    return partition_mask(nearest_target(in_edges(graph), nodes)[1], len(nodes))
