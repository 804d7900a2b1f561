"""The greedy sampler of Tsitsvero, Barbarossa and Di Lorenzo."""

from typing import Any

import numpy as np

from graphcs._runtime.aliases import GraphLike, MatrixLike
from graphcs._runtime.parallel import progress
from graphcs.base import Problem
from graphcs.randomized._pinv import full_rank, greedy_order
from graphcs.randomized._selection import SupportSampler, read_nodes, select
from graphcs.sensing import SensingOperator
from graphcs.temporal._slots import PollingSampler


class MinPinvSampler(PollingSampler, SupportSampler):
    """Read the nodes that least amplify noise, for signals of known support.

    Each step adds the node that minimizes Σ 1/σ² over the singular values of the
    chosen rows of the basis on the support. That sum is the error of least squares
    under white noise. A step costs O(nk), and ties go to the lowest index.

    Parameters
    ----------
    graph, n_measurements, support, basis, n_components
        As in `WeightedSampler`.
    candidates : indices, mask or labels, optional
        The only nodes that may be read.
    required : indices, mask or labels, optional
        Nodes that must be read, whether or not they are among `candidates`. They come
        first, and count toward `n_measurements`.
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
    >>> sampler = MinPinvSampler(np.ones((5, 5)), basis=line, candidates=[1, 2, 3])
    >>> sampler.fit().sampling_nodes_
    array([3, 1])
    """

    def __init__(
        self,
        graph: GraphLike = None,
        n_measurements: int | float | None = None,
        *,
        support: Any = None,
        basis: MatrixLike = "normalized",
        n_components: int | None = None,
        candidates: Any = None,
        required: Any = None,
        verbose: bool = False,
    ) -> None:
        self.graph = graph
        self.n_measurements = n_measurements
        self.support = support
        self.basis = basis
        self.n_components = n_components
        self.candidates = candidates
        self.required = required
        self.verbose = verbose

    def _build_operator(self, problem: Problem) -> SensingOperator:
        atoms, m = self._support_atoms(problem)
        allowed, required = read_nodes(problem, self.candidates, self.required)
        m = int(np.clip(m, required.sum(), allowed.sum()))
        scale, eligible = float(np.linalg.norm(atoms, 2)), np.flatnonzero(allowed)
        U = full_rank(atoms[eligible], scale)
        if not allowed.all():
            _check_reach(U.shape[1], min(m, full_rank(atoms, scale).shape[1]))
        nodes, order = np.empty(m, np.int64), greedy_order(U, required[eligible])
        with progress("Choosing nodes", m, self.verbose) as advance:
            for row in range(m):
                nodes[row] = eligible[next(order)]
                advance(1)
        return select(problem, nodes)


def _check_reach(rank: int, wanted: int) -> None:
    if rank < wanted:
        raise ValueError(
            f"The candidates see only {rank} independent directions of the basis on "
            f"the support, where other nodes would see {wanted}. Add candidates, or "
            "use a smaller support."
        )
