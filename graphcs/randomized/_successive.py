"""The sampler of Marques, Segarra, Leus and Ribeiro."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy import linalg

from graphcs._bases import LazySampler
from graphcs._input.params import check_flag
from graphcs._runtime.aliases import GraphLike
from graphcs.graph._dominating import default_count
from graphcs.graph._graph import Graph, incoming
from graphcs.sensing import SensingOperator

_MAX_ENTRIES = 50_000_000
_MAX_CONDITION = 1e8


class SuccessiveAggregationSampler(LazySampler):
    """Watch one node while the signal is shifted along the edges again and again.

    In a shift, each node takes the weighted sum of its in-neighbors. Measurement l is
    the node's value after l shifts, from l = 0. The rows soon become nearly parallel,
    so `fit` warns when Φ's condition number is above 10⁸. The limit is
    m × n ≤ 5 × 10⁷.

    Parameters
    ----------
    graph, n_measurements
        As in `UniformSampler`.
    node : index or label, optional
        The node watched. By default the first with the most in-neighbors.
    normalize : bool, default=True
        Scale each row to length 1. If False, the rows are plain powers of the
        adjacency matrix, as the authors have them.

    Attributes
    ----------
    operator_, components_, sampling_nodes_
        As in `RandomizedLocalAggregationSampler`.
    condition_number_ : float

    References
    ----------
    A. G. Marques, S. Segarra, G. Leus and A. Ribeiro, "Sampling of graph signals with
    successive local aggregations", IEEE Transactions on Signal Processing 64(7), 2016.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import SuccessiveAggregationSampler
    >>> cycle = np.roll(np.eye(4), 1, axis=1)  # shifts pass the readings around
    >>> SuccessiveAggregationSampler(cycle, 3).fit_transform([[10, 11, 12, 13]])
    Measurements([[10., 13., 12.]])
    """

    def __init__(
        self,
        graph: GraphLike = None,
        n_measurements: int | float | None = None,
        *,
        node: Hashable = None,
        normalize: bool = True,
    ) -> None:
        self.graph = graph
        self.n_measurements = n_measurements
        self.node = node
        self.normalize = normalize

    def build_operator(
        self, graph: Graph, n_measurements: Any, signals: Any
    ) -> SensingOperator:
        normalize = check_flag("normalize", self.normalize)
        m, n = default_count(graph, n_measurements), graph.n_nodes
        if m * n > _MAX_ENTRIES:
            raise ValueError(
                f"{m:,} shifts over {n:,} nodes are above the limit of m × n = "
                f"{_MAX_ENTRIES:,}. Use fewer, or RandomizedLocalAggregationSampler."
            )
        preference = np.diff(incoming(graph).indptr)
        if self.node is not None:
            preference = self._user_nodes(graph).select([self.node], "node")
        node = preference.argmax()

        rows = np.zeros((m, n))
        rows[0, node] = 1
        for shift in range(1, m):
            rows[shift] = graph.adjacency @ rows[shift - 1]
            if not np.isfinite(rows[shift]).all():
                raise ValueError(f"Shift {shift} overflows. Use normalize=True.")
            if normalize:
                rows[shift] /= linalg.norm(rows[shift]) or 1.0

        self.condition_number_ = float(np.linalg.cond(rows))
        if self.condition_number_ > _MAX_CONDITION:
            warnings.warn(
                f"These {m} successive aggregations are ill conditioned (condition "
                f"number {self.condition_number_:.0e}), so recovery will amplify noise "
                "and rounding. Use fewer, or RandomizedLocalAggregationSampler.",
                stacklevel=3,
            )
        return SensingOperator(rows, np.full(m, node), graph, m - 1)
