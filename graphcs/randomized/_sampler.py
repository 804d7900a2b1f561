"""The sampler of Valsesia, Fracastoro and Magli."""

from typing import Any

import numpy as np

from graphcs._input.params import check_choice
from graphcs._runtime.aliases import GraphLike, Seed
from graphcs.graph._graph import Graph
from graphcs.randomized._local import LocalAggregationSampler, gaussian_weights
from graphcs.sensing import SensingOperator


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
