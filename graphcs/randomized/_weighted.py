"""The sampler of Puy, Tremblay, Gribonval and Vandergheynst."""

from typing import Any

import numpy as np

from graphcs._input.params import check_flag, check_seed
from graphcs._runtime.aliases import GraphLike, MatrixLike, Seed
from graphcs.graph._graph import Graph
from graphcs.randomized._selection import SupportSampler, select
from graphcs.sensing import SensingOperator


class WeightedSampler(SupportSampler):
    """Read random nodes, favoring those where signals of known support are strong.

    Node i is drawn with a probability q_i proportional to the squared norm of row i
    of the basis on the support. Its reading is scaled by 1/√(m q_i), so that ΦᵀΦ
    averages to the identity.

    Parameters
    ----------
    graph : graph-like, optional
        As in `RandomizedLocalAggregationSampler`.
    n_measurements : int or float, optional
        The number of draws (m), or a fraction of the nodes. By default the size of
        the support.
    support, basis, n_components
        As in `LeastSquaresRecovery`. With neither `support` nor `n_components`, the
        support is the m lowest vectors of a graph basis, or all of any other.
    replace : bool, default=True
        Let a node be drawn again, as the authors do. If False the nodes are distinct,
        which wastes no measurement, and the identity holds only roughly.
    random_state : int or RandomState, optional

    Attributes
    ----------
    operator_, components_, sampling_nodes_
        As in `RandomizedLocalAggregationSampler`.
    probabilities_ : ndarray of shape (n_nodes,)

    References
    ----------
    G. Puy, N. Tremblay, R. Gribonval and P. Vandergheynst, "Random sampling of
    bandlimited signals on graphs", Applied and Computational Harmonic Analysis, 2016.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import WeightedSampler
    >>> sampler = WeightedSampler(np.ones((3, 3)), 2, basis=[[0.6], [0.8], [0.0]])
    >>> sampler.fit().probabilities_
    array([0.36, 0.64, 0.  ])
    """

    def __init__(
        self,
        graph: GraphLike = None,
        n_measurements: int | float | None = None,
        *,
        support: Any = None,
        basis: MatrixLike = "normalized",
        n_components: int | None = None,
        replace: bool = True,
        random_state: Seed = None,
    ) -> None:
        self.graph = graph
        self.n_measurements = n_measurements
        self.support = support
        self.basis = basis
        self.n_components = n_components
        self.replace = replace
        self.random_state = random_state

    def build_operator(
        self, graph: Graph, n_measurements: Any, signals: Any
    ) -> SensingOperator:
        replace = check_flag("replace", self.replace)
        atoms, m = self._support_atoms(graph, n_measurements, signals)
        q = ((atoms / np.abs(atoms).max()) ** 2).sum(axis=1)
        q[q < 1e-24] = 0  # rounding error, which the scaling would blow up
        q /= q.sum()
        if not replace and m > np.count_nonzero(q):
            raise ValueError(
                f"Signals on this support are nonzero at only {np.count_nonzero(q)} "
                f"nodes, fewer than n_measurements={m}. Use fewer, or replace=True."
            )
        nodes = check_seed(self.random_state).choice(len(q), m, replace, q)
        self.probabilities_ = q[np.argsort(self._user_nodes(graph).places)]
        return select(graph, nodes, 1 / np.sqrt(m * q[nodes]))
