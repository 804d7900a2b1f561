"""Nodes chosen uniformly at random."""

from typing import Any

from graphcs._bases import LazySampler
from graphcs._input.params import check_seed
from graphcs._runtime.aliases import GraphLike, Seed
from graphcs.graph._dominating import default_count
from graphcs.graph._graph import Graph
from graphcs.randomized._selection import select
from graphcs.sensing import SensingOperator


class UniformSampler(LazySampler):
    """Read m distinct nodes, chosen uniformly at random.

    The measurements are the readings themselves.

    Parameters
    ----------
    graph : graph-like, optional
        As in `RandomizedLocalAggregationSampler`.
    n_measurements : int or float, optional
        The number of nodes (m), or a fraction of them. By default the size of the
        one-hop dominating set, so that all samplers start out comparable.
    random_state : int or RandomState, optional

    Attributes
    ----------
    operator_, components_, sampling_nodes_
        As in `RandomizedLocalAggregationSampler`.

    References
    ----------
    G. Puy, N. Tremblay, R. Gribonval and P. Vandergheynst, "Random sampling of
    bandlimited signals on graphs", Applied and Computational Harmonic Analysis, 2016.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import UniformSampler
    >>> sampler = UniformSampler(np.ones((5, 5)), 2, random_state=0).fit()
    >>> sampler.sampling_nodes_
    array([2, 0])
    >>> sampler.transform([[10, 11, 12, 13, 14]])
    Measurements([[12., 10.]])
    """

    def __init__(
        self,
        graph: GraphLike = None,
        n_measurements: int | float | None = None,
        *,
        random_state: Seed = None,
    ) -> None:
        self.graph = graph
        self.n_measurements = n_measurements
        self.random_state = random_state

    def build_operator(
        self, graph: Graph, n_measurements: Any, signals: Any
    ) -> SensingOperator:
        order = check_seed(self.random_state).permutation(graph.n_nodes)
        return select(graph, order[: default_count(graph, n_measurements)])
