"""The sampling matrix Φ, with the network that computes it."""

import copy
import os
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from graphcs._input.labels import check_labels
from graphcs._input.params import is_integer
from graphcs._runtime.aliases import Array, GraphLike, Labels, MatrixLike
from graphcs._runtime.arrays import dense, freeze
from graphcs._runtime.parallel import slices
from graphcs.graph._graph import Graph, as_graph, digest_matrix
from graphcs.sensing import _storage


class SensingOperator:
    """An immutable sampling matrix Φ, with the network that computes it.

    Every fitted sampler has one as ``operator_``. Build one yourself to recover from
    a matrix of your own on a graph.

    Parameters
    ----------
    matrix : array or sparse matrix of shape (n_measurements, n_nodes)
    nodes : array of shape (n_measurements,), optional
        The index of the node that computes each row.
    graph : graph-like, optional
    n_hops : int, optional
        The most hops that any reading travels.
    labels : sequence of hashable, optional
        A name for each node. By default the graph's.

    Examples
    --------
    >>> from graphcs import SensingOperator
    >>> operator = SensingOperator([[1, 2]], nodes=[0], graph=[[0, 1], [1, 0]])
    >>> operator
    SensingOperator(1 measurements of 2 nodes)
    >>> operator.matrix.toarray()
    array([[1., 2.]])
    """

    _matrix: sparse.csr_array
    _nodes: Array | None
    _graph: Graph | None
    _n_hops: int | None
    _labels: Labels | None
    # For learned weights: checksums of the signals they were fitted to, and how much
    # larger the error is on other signals. Error bars are widened by it.
    _overfit: tuple[Array, float] | None

    def __init__(
        self,
        matrix: MatrixLike,
        nodes: MatrixLike = None,
        graph: GraphLike = None,
        n_hops: int | None = None,
        labels: Iterable[Hashable] | None = None,
    ) -> None:
        matrix = _check_matrix(matrix)
        n_nodes = matrix.shape[1]
        if graph is not None:
            graph = as_graph(graph)
            if graph.n_nodes != n_nodes:
                raise ValueError(
                    f"The matrix has shape {matrix.shape}, but the graph has "
                    f"{graph.n_nodes} nodes. Give one column for each node."
                )
        if n_hops is not None and not (is_integer(n_hops) and n_hops >= 0):
            raise ValueError(f"n_hops must be a count or None; got {n_hops!r}.")
        if labels is not None:
            labels = check_labels(labels, n_nodes)
            graph = None if graph is None else Graph(graph, labels=labels)
        elif graph is not None:
            labels = graph.labels
        nodes = None if nodes is None else _check_nodes(nodes, matrix.shape)
        n_hops = None if n_hops is None else int(n_hops)
        self.__setstate__((matrix, nodes, graph, n_hops, labels, None))

    @property
    def matrix(self) -> sparse.csr_array:
        """Φ, a read-only CSR array of shape (n_measurements, n_nodes)."""
        return copy.copy(self._matrix)

    @property
    def nodes(self) -> Array | None:
        """The index of the node that computes each row, or None."""
        return self._nodes

    @property
    def graph(self) -> Graph | None:
        """The graph, with its nodes in the order of Φ's columns, or None."""
        return self._graph

    @property
    def n_hops(self) -> int | None:
        """The most hops that any reading travels (p), or None."""
        return self._n_hops

    @property
    def labels(self) -> Labels | None:
        """The name of each column of Φ, or None."""
        return self._labels

    @property
    def shape(self) -> tuple[int, int]:
        """The pair (n_measurements, n_nodes)."""
        return self._matrix.shape

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the operator to `path` as one ``.npz`` file, exact to the bit.

        The file appears whole or not at all. Labels may be text, numbers, None or
        tuples of those.
        """
        _storage.write(path, *self.__getstate__())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read an operator that `save` wrote, in this or any earlier release."""
        with _storage.read(path) as (arguments, overfit):
            operator = cls(**arguments)
        operator._overfit = overfit
        return operator

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SensingOperator):
            return NotImplemented
        return self is other or self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return "SensingOperator({} measurements of {} nodes)".format(*self.shape)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # pandas deep-copies attrs at every step

    def __getstate__(self) -> tuple[Any, ...]:
        network = self._nodes, self._graph, self._n_hops, self._labels
        return self._matrix, *network, self._overfit

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._matrix, self._nodes, self._graph, self._n_hops = state[:4]
        self._labels, self._overfit = state[4:]
        freeze(self._matrix).has_canonical_format = True
        if self._nodes is not None:
            freeze(self._nodes)

    @cached_property
    def _digest(self) -> bytes:
        return digest_matrix(self._matrix)

    def _multiplicity(self) -> Array:
        """Count the sums that hold each reading (g)."""
        return np.bincount(self._matrix.indices, minlength=self.shape[1])

    @cached_property
    def _reads_all(self) -> bool:
        """Whether every node has a weight, so that any bad reading shows in a sum."""
        return bool(self._multiplicity().all())

    def _identity(self) -> tuple[Any, ...]:
        nodes = None if self._nodes is None else self._nodes.tobytes()
        graph = None if self._graph is None else self._graph._digest
        return self._digest, nodes, graph, self._n_hops, self._labels

    def _feature_names(self) -> list[str]:
        return [f"measurement{row}" for row in range(self.shape[0])]

    def _apply(self, X: Any) -> Array:
        """Compute ``X @ Φ.T`` for checked signals, in their precision."""
        if sparse.issparse(X) or X.flags.f_contiguous:
            return dense(self._matrix @ X.T).T.astype(X.dtype, copy=False)
        Y = np.empty((X.shape[0], self.shape[0]), X.dtype)
        # SciPy transposes what it is given; in small blocks that stays in the cache.
        for rows in slices(len(Y), min(max(2**18 // X.shape[1], 8), 128)):
            Y[rows] = (self._matrix @ X[rows].T).T
        return Y


def _check_matrix(matrix: MatrixLike) -> sparse.csr_array:
    """Copy to canonical CSR."""
    given = type(matrix).__name__
    if not sparse.issparse(matrix):
        matrix = np.asarray(matrix)
    if matrix.ndim != 2 or 0 in matrix.shape or matrix.dtype.kind not in "biuf":
        raise ValueError(
            "An operator must be a real matrix of shape (n_measurements, n_nodes); got "
            f"{given} of shape {matrix.shape} and dtype {matrix.dtype}. From a fitted "
            "sampler, take its operator_; for a file, call SensingOperator.load."
        )
    matrix = sparse.csr_array(matrix)
    index = np.int32 if matrix.nnz < 2**31 else np.int64
    parts = matrix.indices.astype(index), matrix.indptr.astype(index)
    matrix = sparse.csr_array((matrix.data.astype(float), *parts), shape=matrix.shape)
    if not np.isfinite(matrix.data).all():
        raise ValueError("The operator contains NaN or infinity. Pass finite weights.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _check_nodes(nodes: MatrixLike, shape: tuple[int, int]) -> Array:
    nodes = np.asarray(nodes)
    valid = nodes.shape == shape[:1] and nodes.dtype.kind in "iu"
    if not (valid and nodes.min() >= 0 and nodes.max() < shape[1]):
        raise ValueError(
            f"nodes must hold an index from 0 to {shape[1] - 1} for each of the "
            f"{shape[0]} rows; got {nodes!r}."
        )
    return nodes.astype(np.int64)
