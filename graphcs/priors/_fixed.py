"""The prior that the user supplies."""

from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from graphcs._input.nodes import Nodes
from graphcs._input.tables import Table, read_table
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.arrays import dense
from graphcs.graph._build import metric_points
from graphcs.priors._base import BasePrior, SignalModel, Task
from graphcs.priors._covariance import Covariance, Gaussian, square_root

# A kernel is evaluated as one dense matrix, which is 800 MB at this size.
_MAX_NODES = 10_000
# Asymmetry and negative eigenvalues below this share of the largest are rounding.
_ROUNDING = 1e-4


class FixedPrior(BasePrior):
    """Your own mean and covariance, as from a simulation or a kernel.

    It needs no training signals, so sensor sites can be chosen before any data exist.
    `WienerRecovery` is then simple kriging, and its error bars are the posterior's
    standard deviations: they are as good as the covariance is.

    Parameters
    ----------
    mean : float, array of shape (n_nodes,), dict or Series
    covariance : array or DataFrame of shape (n_nodes, n_nodes), or kernel
        Labels are matched to the nodes'. A kernel, such as those of
        `sklearn.gaussian_process.kernels`, is called on the graph's coordinates, and
        its parameters are not tuned. For latitude and longitude its lengths are in km.
        It is limited to 10,000 nodes, except in the adaptive sampler.

    Attributes
    ----------
    mean_ : ndarray of shape (n_nodes,)

    References
    ----------
    C. E. Rasmussen and C. K. I. Williams, *Gaussian Processes for Machine Learning*,
    MIT Press, 2006, section 2.2.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.gaussian_process.kernels import RBF
    >>> from graphcs import Graph, LearnedNodeSampler
    >>> from graphcs.priors import FixedPrior
    >>> road = Graph.from_coordinates(np.c_[np.arange(21), np.zeros(21)])
    >>> sampler = LearnedNodeSampler(road, 3, prior=FixedPrior(0, RBF(4))).fit()
    >>> np.sort(sampler.sampling_nodes_)
    array([ 3, 10, 17])
    """

    def __init__(self, mean: MatrixLike, covariance: Any) -> None:
        self.mean = mean
        self.covariance = covariance

    def _needs_signals(self) -> bool:
        return False

    def _own_nodes(self) -> Nodes | None:
        if callable(self.covariance):
            return None
        values, columns, _ = read_table(self.covariance, "covariance")
        return Nodes(values.shape[0] if values.ndim else 1, columns)

    def _build_model(self, task: Task) -> SignalModel:
        if isinstance(self.mean, Real):
            mean = np.full(task.nodes.n_nodes, float(self.mean))
        else:
            mean = task.nodes.per_node(self.mean, "mean").astype(float)
        if not np.isfinite(mean).all():
            raise ValueError("mean holds NaN or infinity. Give each node a number.")
        return _FixedModel(task, mean, self.covariance)


class _FixedModel(SignalModel):
    is_given = True

    def __init__(self, task: Task, mean: Array, covariance: Any) -> None:
        super().__init__(task, shrinkage=0.0)
        self._mean, self._kernel = mean, covariance if callable(covariance) else None
        if self._kernel is None:
            self._matrix = _checked(_in_node_order(covariance, task.nodes), len(mean))
        elif task.graph is None or task.graph.coordinates is None:
            raise ValueError(
                "A kernel is evaluated on the graph's coordinates, and there are none. "
                "Pass graph=Graph.from_coordinates(...), or a covariance matrix."
            )
        else:
            self._points = np.array(metric_points(task.graph))

    @property
    def mean(self) -> Array:
        return self._mean

    def covariance_among(self, nodes: Array) -> Array:
        if self._kernel is None:
            return self._matrix[np.ix_(nodes, nodes)]
        if len(nodes) > _MAX_NODES:
            raise ValueError(
                f"A kernel on {len(nodes):,} nodes is above the limit of "
                f"{_MAX_NODES:,}. Use fewer nodes, or learn from simulated signals."
            )
        return _checked(self._kernel(self._points[nodes]), len(nodes))

    def gaussian(self, without: int | None = None) -> Gaussian:
        return self._gaussian

    @cached_property
    def _gaussian(self) -> Gaussian:
        n = len(self.mean)
        root = _root(self.covariance_among(np.arange(n)))
        nothing = Covariance(np.empty((n, 0)), np.zeros(n))
        return Gaussian(self.mean, [(1.0, root)], np.zeros(n), nothing)


def _in_node_order(covariance: Any, nodes: Nodes) -> Any:
    table = read_table(covariance, "covariance")
    if table.values.shape != (nodes.n_nodes,) * 2:
        return table.values
    # A table that labels only its columns has its rows in the same order.
    index = table.columns if table.index is None else table.index
    rows = nodes.rows(Table(dense(table.values), None, index), "covariance")
    return nodes.rows(Table(rows.T, None, table.columns), "covariance")


def _checked(matrix: Any, n: int) -> Array:
    matrix = np.asarray(dense(matrix))
    if matrix.shape != (n, n) or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"covariance must be a kernel, or real numbers of shape ({n}, {n}) for the "
            f"{n} nodes; got shape {matrix.shape} and dtype {matrix.dtype}."
        )
    matrix = matrix.astype(float, copy=False)
    if not (np.isfinite(matrix).all() and matrix.any()):
        raise ValueError("covariance must be finite, and not all zero.")
    largest = matrix.diagonal().max()
    if matrix.diagonal().min() < 0 or (matrix - matrix.T).max() > _ROUNDING * largest:
        raise ValueError(
            "covariance must be symmetric, with no negative variance on its diagonal. "
            "From signals X, take np.cov(X.T)."
        )
    return matrix


def _root(matrix: Array) -> Array:
    """Return R with RᵀR = `matrix`, or refuse a matrix that has none."""
    root, probe = square_root(matrix), np.random.RandomState(0).randn(len(matrix))
    expected = matrix @ probe
    if abs(root.T @ (root @ probe) - expected).max() <= 1e-9 * abs(expected).max():
        return root
    power, axes = np.linalg.eigh(matrix)
    if power[0] < -_ROUNDING * power[-1]:
        raise ValueError(
            "covariance is not positive semidefinite: its eigenvalues run from "
            f"{power[0]:.3g} to {power[-1]:.3g}. A covariance taken pair by pair over "
            "gaps often is not; fit EmpiricalPrior to those signals instead."
        )
    return (axes[:, power > 0] * np.sqrt(power[power > 0])).T
