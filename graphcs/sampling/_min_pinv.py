"""The greedy sampler of Tsitsvero, Barbarossa and Di Lorenzo."""

from typing import Any

import numpy as np

from graphcs._runtime.aliases import GraphLike, MatrixLike
from graphcs._runtime.parallel import progress
from graphcs.sampling._base import Problem
from graphcs.sampling._design.pinv import greedy_order
from graphcs.sampling._selection import SupportSampler, select
from graphcs.sensing import SensingOperator


class MinPinvSampler(SupportSampler):
    """Read the nodes that least amplify noise, for signals of known support.

    Each step adds the node that minimizes Σ 1/σ² over the singular values of the
    chosen rows of the basis on the support. That sum is the error of least squares
    under white noise. A step costs O(nk), and ties go to the lowest index.

    Parameters
    ----------
    graph, n_measurements, support, basis, n_components
        As in `WeightedSampler`.
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    operator_, components_, sampling_nodes_
        As in `RandomizedLocalAggregationSampler`.

    References
    ----------
    M. Tsitsvero, S. Barbarossa and P. Di Lorenzo, "Signals on graphs: uncertainty
    principle and sampling", IEEE Transactions on Signal Processing 64(18), 2016.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import MinPinvSampler
    >>> line = np.vander(np.arange(5.0), 2)  # straight lines are best read at the ends
    >>> MinPinvSampler(np.ones((5, 5)), basis=line).fit().sampling_nodes_
    array([4, 0])
    """

    def __init__(
        self,
        graph: GraphLike = None,
        n_measurements: int | float | None = None,
        *,
        support: Any = None,
        basis: MatrixLike = "normalized",
        n_components: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.graph = graph
        self.n_measurements = n_measurements
        self.support = support
        self.basis = basis
        self.n_components = n_components
        self.verbose = verbose

    def _build_operator(self, problem: Problem) -> SensingOperator:
        atoms, m = self._support_atoms(problem)
        # Dropping dependent directions changes no nonzero singular value.
        left, singular, _ = np.linalg.svd(atoms, full_matrices=False)
        U = (left * (singular / singular[0]))[:, singular > 1e-8 * singular[0]]
        nodes, order = np.empty(m, np.int64), greedy_order(U)
        with progress("Choosing nodes", m, self.verbose) as advance:
            for row in range(m):
                nodes[row] = next(order)
                advance(1)
        return select(problem.graph, nodes)
