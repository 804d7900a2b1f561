"""The sampler of Sakiyama, Tanaka, Tanaka and Ortega."""

from typing import Any

import numpy as np
from scipy import sparse

from graphcs._bases import LazySampler
from graphcs._input.params import check_amount, check_count
from graphcs._runtime.aliases import GraphLike
from graphcs._runtime.arrays import first_best
from graphcs._runtime.optional import quiet_pygsp
from graphcs._runtime.parallel import progress
from graphcs.graph._dominating import default_count
from graphcs.graph._graph import Graph, symmetrized
from graphcs.randomized._selection import select
from graphcs.sensing import SensingOperator


class LocalizationSampler(LazySampler):
    """Read nodes whose heat kernels cover the graph evenly, for smooth signals.

    The kernel is exp(−`scale` L / 2) for the normalized Laplacian L of the
    symmetrized graph, applied as a Chebyshev polynomial: no eigenvector and no n × n
    matrix is needed. Each step takes the node whose kernel overlaps most with the
    shortfall of the nodes that are still covered below average.

    Parameters
    ----------
    graph, n_measurements
        As in `UniformSampler`.
    scale : float, default=10
        The width of the kernel.
    order : int, default=10
        The order of the polynomial.
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    operator_, components_, sampling_nodes_
        As in `RandomizedLocalAggregationSampler`.

    References
    ----------
    A. Sakiyama, Y. Tanaka, T. Tanaka and A. Ortega, "Accelerated sensor position
    selection using graph localization operator", ICASSP, 2017.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import LocalizationSampler
    >>> two_cliques = np.kron(np.eye(2), np.ones((4, 4)))
    >>> LocalizationSampler(two_cliques, 2).fit().sampling_nodes_
    array([0, 4])
    """

    def __init__(
        self,
        graph: GraphLike = None,
        n_measurements: int | float | None = None,
        *,
        scale: float = 10.0,
        order: int = 10,
        verbose: bool = False,
    ) -> None:
        self.graph = graph
        self.n_measurements = n_measurements
        self.scale = scale
        self.order = order
        self.verbose = verbose

    def build_operator(
        self, graph: Graph, n_measurements: Any, signals: Any
    ) -> SensingOperator:
        scale = check_amount("scale", self.scale, zero=False)
        order = check_count("order", self.order)
        n, m = graph.n_nodes, default_count(graph, n_measurements)
        weights = symmetrized(graph)
        with quiet_pygsp() as pygsp:
            exactly_symmetric = sparse.csr_matrix((weights + weights.T) / 2)
            spectral = pygsp.graphs.Graph(exactly_symmetric, lap_type="normalized")
            spectral.estimate_lmax("bounds")  # Lanczos would start at random
            heat = pygsp.filters.Heat(spectral, scale)
            coefficients = pygsp.filters.compute_cheby_coeff(heat, m=order)
            spread = pygsp.filters.cheby_op

        nodes, coverage = np.empty(m, np.int64), np.zeros(n)
        with progress("Choosing nodes", m, self.verbose) as advance:
            for row in range(m):
                shortfall = np.maximum(coverage.mean() - coverage, 0)
                if shortfall.max() <= 1e-9 * coverage.mean():
                    shortfall = np.ones(n)
                overlap = spread(spectral, coefficients, shortfall)
                overlap[nodes[:row]] = -np.inf
                nodes[row] = first_best(overlap)
                impulse = np.eye(1, n, nodes[row])[0]
                coverage += np.abs(spread(spectral, coefficients, impulse))
                advance(1)
        return select(graph, nodes)
