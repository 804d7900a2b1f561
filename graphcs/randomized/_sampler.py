"""The sampler of Valsesia, Fracastoro and Magli, and where its sums are taken."""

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
from graphcs._runtime.aliases import Array, GraphLike, Seed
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
from graphcs.sensing import SensingOperator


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
            if overlap:
                mask = neighborhoods(graph, nodes, p, self.n_jobs)
            else:  # each node goes to its nearest aggregator, ties to the earliest
                owner = nearest_target(in_edges(graph), nodes)[1]
                mask = partition_mask(owner, len(nodes))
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
        n = graph.n_nodes
        while (mask > neighborhoods(graph, nodes, min(p, n), self.n_jobs)).nnz:
            p += 1
        return _Placed(nodes, mask, p, placed.n_dominating)


class RandomizedLocalAggregationSampler(LocalAggregationSampler):
    """Measure a graph signal by random weighted sums over neighborhoods.

    Each measurement is taken at one node, the aggregator, and sums the readings that
    lie within p hops of it. The aggregators include a dominating set, so every
    reading counts. A reading that is in g_j sums has weights of mean square 1/g_j, so
    the diagonal of ΦᵀΦ averages 1. No basis and no data are needed.

    Parameters
    ----------
    graph : graph-like, optional
        Anything that `Graph` accepts. ``A[i, j] != 0`` is an edge from i to j, and a
        node sums its in-neighbors and itself. By default each column of the training
        signals is joined to the 6 columns nearest to it.
    n_measurements : int or float, optional
        The number of sums (m), or a fraction of the nodes. By default the size of
        the dominating set.
    n_hops : int or "auto", default="auto"
        The radius of a neighborhood in edges (p). ``"auto"`` is the smallest whose
        dominating set has at most m nodes.
    weights : {"gaussian", "positive", "sign"}, default="gaussian"
        ``"gaussian"`` draws from N(0, 1/g_j), and is what the paper's theorems cover.
        ``"positive"`` takes the absolute values of the same draws, so that each sum
        is a local average: use it for real, smooth fields. ``"sign"`` gives
        ±1/√g_j, so a node scales its reading once and sums only add and subtract.
    strategy : {"insert", "repeat"}, default="insert"
        Whether rows beyond the dominating set go to new aggregators or to the same
        ones again. Either way they go where readings are in the fewest sums.
    dominating_set : {"degree", "coverage", "fast"}, default="degree"
        ``"degree"``, the paper's rule, visits nodes by falling neighborhood size and
        takes those not yet covered. ``"coverage"`` takes the node that covers most
        uncovered nodes, which gives smaller sets. Both measure every neighborhood,
        and refuse above 10¹⁰ edge visits. ``"fast"`` visits nodes by one-hop degree,
        inserts the nodes that are in the fewest sums, and searches only from those.
    candidates : indices, mask or labels, optional
        The only nodes that may aggregate. Where a label could be mistaken for an
        index, integers are labels.
    required : indices, mask or labels, optional
        Nodes that must aggregate, whether or not they are among `candidates`.
    missing : {"propagate", "estimate"}, default="propagate"
        By default a sum that lacks a reading is NaN. With ``"estimate"`` the network
        puts a stand-in in its place, made from readings of the same instant within
        two hops: the expectation given the four best-correlated live ones, or else
        the training mean. With no training readings to go by, it is the mean of the
        live neighbors. A sum with no live reading at all is still NaN.
    random_state : int or RandomState, optional
        An integer gives the same Φ for every `n_jobs` and in every release.
    n_jobs : int, optional
        Threads that search neighborhoods; -1 for all cores.
    verbose : bool, default=False
        Show progress bars.

    Attributes
    ----------
    operator_ : SensingOperator
    components_ : sparse array of shape (n_measurements, n_nodes)
        The sampling matrix Φ.
    sampling_nodes_ : ndarray of shape (n_measurements,)
        The aggregator of each row.
    dominating_set_ : ndarray
        The first aggregators, which cover the graph, in the order chosen.
    n_hops_ : int
    multiplicity_ : ndarray of shape (n_nodes,)
        The number of sums that hold each reading (g).

    References
    ----------
    D. Valsesia, G. Fracastoro and E. Magli, "Sampling of graph signals via randomized
    local aggregations", IEEE TSIPN 5(2), 2019, doi:10.1109/TSIPN.2018.2869354.

    Examples
    --------
    >>> from graphcs import RandomizedLocalAggregationSampler
    >>> from graphcs.datasets import load_minnesota
    >>> sampler = RandomizedLocalAggregationSampler(load_minnesota(), 300).fit()
    >>> sampler.n_hops_, len(sampler.dominating_set_), sampler.components_.shape
    (4, 216, (300, 2642))
    """

    weights = "gaussian"  # released as an attribute of the class too

    def __init__(
        self,
        graph: GraphLike = None,
        n_measurements: int | float | None = None,
        *,
        n_hops: int | str = "auto",
        weights: str = "gaussian",
        strategy: str = "insert",
        dominating_set: str = "degree",
        candidates: Any = None,
        required: Any = None,
        missing: str = "propagate",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.graph = graph
        self.n_measurements = n_measurements
        self.n_hops = n_hops
        self.weights = weights
        self.strategy = strategy
        self.dominating_set = dominating_set
        self.candidates = candidates
        self.required = required
        self.missing = missing
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def build_operator(
        self, graph: Graph, n_measurements: Any, signals: Any
    ) -> SensingOperator:
        check_choice("weights", self.weights, ("gaussian", "positive", "sign"))
        nodes, mask = self._place(graph, n_measurements)
        matrix = gaussian_weights(mask, self.random_state)
        if self.weights == "positive":
            np.abs(matrix.data, out=matrix.data)
        elif self.weights == "sign":
            sizes = 1 / np.sqrt(np.bincount(matrix.indices))
            np.copysign(sizes[matrix.indices], matrix.data, out=matrix.data)
        return SensingOperator(matrix, nodes, graph, self.n_hops_)
