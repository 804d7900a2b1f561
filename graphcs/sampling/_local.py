"""Where local sums are taken, which the randomized and learned samplers share."""

from typing import Any

import numpy as np
from scipy import sparse

from graphcs._input.params import check_choice, check_n_jobs, check_seed
from graphcs._runtime.aliases import Array, Seed
from graphcs._runtime.parallel import progress
from graphcs.graph._graph import Graph
from graphcs.graph._hops import (
    check_weight_count,
    in_edges,
    nearest_target,
    neighborhoods,
)
from graphcs.sampling._base import BaseSampler, Problem
from graphcs.sampling._design.dominating import CoverSearch
from graphcs.sampling._design.growth import insert_nodes, repeat_rows


def gaussian_weights(mask: sparse.csr_array, random_state: Seed) -> sparse.csr_array:
    """Draw each entry of a sorted mask from N(0, 1/g_j), row by row.

    Deployed sensors depend on this exact use of the random stream.
    """
    g = np.bincount(mask.indices, minlength=mask.shape[1])
    weights = check_seed(random_state).standard_normal(mask.nnz)
    weights /= np.sqrt(g)[mask.indices]
    return sparse.csr_array((weights, mask.indices, mask.indptr), mask.shape)


def partition_mask(owner: Array, n_parts: int) -> sparse.csr_array:
    """Return the mask whose row i holds the nodes that part i owns."""
    n = len(owner)
    return sparse.csr_array((np.ones(n, bool), (owner, np.arange(n))), (n_parts, n))


class LocalAggregationSampler(BaseSampler):
    """A sampler whose rows are supported on p-hop neighborhoods."""

    n_hops: int | str
    strategy: str
    dominating_set: str
    candidates: Any
    required: Any
    n_jobs: int | None
    verbose: bool

    def _place(
        self, problem: Problem, overlap: bool = True
    ) -> tuple[Array, sparse.csr_array]:
        """Return each row's aggregator and the mask of Φ; set their attributes."""
        check_choice("strategy", self.strategy, ("insert", "repeat"))
        check_n_jobs(self.n_jobs)
        graph = problem.graph
        search = CoverSearch(
            graph,
            self.dominating_set,
            problem.select(self.candidates, "candidates"),
            problem.select(self.required, "required"),
            self.n_jobs,
            self.verbose,
        )
        cover = search.find(problem.n_measurements, self.n_hops)
        nodes, p = cover.nodes, min(cover.n_hops, graph.n_nodes)
        m = problem.n_measurements or len(nodes)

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

        self.n_hops_ = cover.n_hops
        self.dominating_set_ = problem.column[cover.nodes]
        self.multiplicity_ = np.empty(graph.n_nodes, np.int64)
        self.multiplicity_[problem.column] = np.bincount(mask.indices)
        return nodes, mask


def _cells(graph: Graph, nodes: Array) -> sparse.csr_array:
    """Give each node to its nearest aggregator alone, ties to the earliest."""
    return partition_mask(nearest_target(in_edges(graph), nodes)[1], len(nodes))
