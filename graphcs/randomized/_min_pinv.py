"""The greedy sampler of Tsitsvero, Barbarossa and Di Lorenzo."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from graphcs._runtime.aliases import Array, GraphLike, MatrixLike
from graphcs._runtime.arrays import first_best
from graphcs._runtime.parallel import progress
from graphcs.graph._graph import Graph
from graphcs.randomized._selection import SupportSampler, read_nodes, select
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

    def build_operator(
        self, graph: Graph, n_measurements: Any, signals: Any
    ) -> SensingOperator:
        atoms, m = self._support_atoms(graph, n_measurements, signals)
        allowed, required = read_nodes(
            self._user_nodes(graph), n_measurements, self.candidates, self.required
        )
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
        return select(graph, nodes)


def _check_reach(rank: int, wanted: int) -> None:
    if rank < wanted:
        raise ValueError(
            f"The candidates see only {rank} independent directions of the basis on "
            f"the support, where other nodes would see {wanted}. Add candidates, or "
            "use a smaller support."
        )


def full_rank(atoms: Array, scale: float) -> Array:
    """Drop dependent directions; any rows keep their nonzero singular values."""
    left, singular, _ = np.linalg.svd(atoms, full_matrices=False)
    return (left * (singular / scale))[:, singular > 1e-8 * scale]


def greedy_order(U: Array, required: Array) -> Iterator[int]:
    """Yield the rows of a full-rank U: those of the mask, then the others greedily."""
    yield from np.flatnonzero(required).tolist()
    # The required rows may be dependent. Fewer rows with their Gram matrix are not.
    given = full_rank(U[required].T, 1).T if required.any() else U[:0]
    others = np.flatnonzero(~required)
    for turn, row in enumerate(_order(np.vstack([given, U[others]]), len(given))):
        if turn >= len(given):
            yield others[row - len(given)]


def _order(U: Array, n_given: int) -> Iterator[int]:
    """Yield the first few rows, then the others in greedy order, by rank-one updates.

    Below k rows, each row is ``C[i] @ chosen + R[i]`` with R orthogonal to the chosen,
    and adding it raises the sum by (1 + ‖C_i‖²) / ‖R_i‖². From k rows on,
    B = U (chosenᵀ chosen)⁻¹, and adding row i lowers it by ‖B_i‖² / (1 + U_i · B_i).
    """

    def dots(A: Array, B: Array) -> Array:
        return np.einsum("ij,ij->i", A, B)

    n, k = U.shape
    free, chosen = np.ones(n, bool), []
    R, C = U.copy(), np.zeros((n, k))
    for step in range(k):
        scores = np.where(free, dots(R, R) / (1 + dots(C, C)), -1)
        j = step if step < n_given else first_best(scores)
        yield j
        free[j] = False
        chosen.append(j)
        share = R @ R[j] / (R[j] @ R[j])
        C -= np.outer(share, C[j])
        C[:, step] = share
        R -= np.outer(share, R[j])
    B = C @ np.linalg.inv(U[chosen]).T
    for _ in range(k, n):
        leverage = 1 + dots(U, B)
        j = first_best(np.where(free, dots(B, B) / leverage, -1))
        yield j
        free[j] = False
        B -= np.outer(B @ U[j], B[j] / leverage[j])
