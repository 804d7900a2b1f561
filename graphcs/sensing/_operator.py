"""The sampling matrix Φ, with the network that computes it."""

import copy
import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any, Self

import numpy as np
from scipy import sparse

from graphcs._input.cells import as_items
from graphcs._input.coordinates import check_coordinates
from graphcs._input.labels import arrange, check_labels, find_labels, is_default
from graphcs._input.nodes import Nodes
from graphcs._input.params import is_integer
from graphcs._input.tables import read_table
from graphcs._runtime.aliases import Array, GraphLike, Labels, MatrixLike
from graphcs.graph._graph import Graph, as_graph, assemble, graph_digest, reordered
from graphcs.sensing._archive import (
    File,
    label_from_json,
    read_archive,
    unpack_sparse,
    write_archive,
)
from graphcs.sensing._stand_ins import StandIns
from graphcs.sensing._sums import ScheduledSums, Sums, canonical, check_slots

_FORMAT = "graphcs.SensingOperator"
_VERSION = 3


class SensingOperator:
    """An immutable sampling matrix Φ, with the network that computes it.

    Every fitted sampler has one as ``operator_``. Build one yourself to recover from
    a matrix of your own on a graph.

    Parameters
    ----------
    matrix : array, sparse matrix or table of shape (n_measurements, n_nodes)
        A table's columns are matched to a labelled graph's nodes, or else name them.
    nodes : array of shape (n_measurements,), optional
        The index or label of the node that computes each row.
    graph : graph-like, optional
    n_hops : int, optional
        The most hops that any reading travels.
    labels : sequence of hashable, optional
        A name for each node. By default the graph's.
    slots : array of shape (n_measurements,), optional
        For sums that take turns, the turn of each row, from 0. By default every row
        is sent at every instant.

    Examples
    --------
    >>> from graphcs import SensingOperator
    >>> operator = SensingOperator([[1, 2]], nodes=[0], graph=[[0, 1], [1, 0]])
    >>> operator
    SensingOperator(1 measurements of 2 nodes)
    >>> operator.matrix.toarray()
    array([[1., 2.]])
    """

    _sums: Sums

    def __init__(
        self,
        matrix: MatrixLike,
        nodes: MatrixLike = None,
        graph: GraphLike = None,
        n_hops: int | None = None,
        labels: Iterable[Hashable] | None = None,
        *,
        slots: MatrixLike = None,
    ) -> None:
        values, columns, _ = read_table(matrix, "matrix")
        matrix = _check_matrix(values, type(matrix).__name__)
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
            if columns and (find_labels(columns, labels) < 0).all():
                columns = None  # renamed, and not reordered
        else:
            labels = (graph and graph.labels) or _own_labels(columns)
        if (order := arrange(columns, labels, "columns of the matrix")) is not None:
            matrix = canonical(matrix[:, order])
        if graph is not None and graph.labels != labels:
            graph = Graph(graph, labels=labels)
        nodes = None if nodes is None else _check_nodes(nodes, matrix.shape, labels)
        p = None if n_hops is None else int(n_hops)
        sums = Sums(matrix=matrix, nodes=nodes, graph=graph, n_hops=p, labels=labels)
        if slots is not None:
            slots = check_slots(slots, matrix.shape[0])
            sums = ScheduledSums(**sums.parts(), slots=slots)
        self._sums = sums

    @property
    def matrix(self) -> sparse.csr_array:
        """Φ, a read-only CSR array of shape (n_measurements, n_nodes)."""
        return copy.copy(self._sums.matrix)

    @property
    def nodes(self) -> Array | None:
        """The index of the node that computes each row, or None."""
        return self._sums.nodes

    @property
    def graph(self) -> Graph | None:
        """The graph, with its nodes in the order of Φ's columns, or None."""
        return self._sums.graph

    @property
    def n_hops(self) -> int | None:
        """The most hops that any reading travels (p), or None."""
        return self._sums.n_hops

    @property
    def labels(self) -> Labels | None:
        """The name of each column of Φ, or None."""
        return self._sums.labels

    @property
    def slots(self) -> Array | None:
        """The turn in which each row is sent, or None if all are sent every time."""
        return getattr(self._sums, "slots", None)

    @property
    def is_adaptive(self) -> bool:
        """Whether the rows are a dictionary, from which each instant sends a few."""
        return not self._sums.is_linear

    @property
    def shape(self) -> tuple[int, int]:
        """The pair (n_measurements, n_nodes)."""
        return self._sums.matrix.shape

    def save(self, path: File) -> None:
        """Write the operator to `path` as one ``.npz`` file, exact to the bit.

        The file appears whole or not at all. Labels may be text, numbers, None or
        tuples of those.
        """
        write_archive(path, _FORMAT, _VERSION, *self._sums.pack())

    @classmethod
    def load(cls, path: File) -> Self:
        """Read an operator that `save` wrote, in this or any earlier release."""
        with read_archive(path, _FORMAT, _VERSION) as content:
            return operator_of(unpack_sums(*content), cls)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SensingOperator):
            return NotImplemented
        return self is other or self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._sums.digest)

    def __repr__(self) -> str:
        return "SensingOperator({} measurements of {} nodes)".format(*self.shape)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # pandas deep-copies attrs at every step

    def _identity(self) -> tuple[Any, ...]:
        rows = (None if a is None else a.tobytes() for a in (self.nodes, self.slots))
        graph = self.graph and graph_digest(self.graph)
        rules = self._sums.stand_ins and self._sums.stand_ins.digest()
        return self._sums.digest, *rows, graph, self.n_hops, self.labels, rules


def sums_of(operator: SensingOperator) -> Sums:
    """Return what an operator holds, which measures and packs itself."""
    return operator._sums


def operator_of(sums: Sums, kind: Any = SensingOperator) -> Any:
    """Give sums their public face."""
    operator = kind.__new__(kind)
    operator._sums = sums
    return operator


def replace(operator: SensingOperator, **parts: Any) -> SensingOperator:
    """Return a new operator with some parts of its `Sums` replaced, unchecked."""
    return operator_of(dataclasses.replace(operator._sums, **parts), type(operator))


def reorder_nodes(operator: SensingOperator, order: Array) -> SensingOperator:
    """Return the same operator with node ``order[j]`` as its column j."""
    sums = operator._sums
    return replace(
        operator,
        matrix=canonical(sums.matrix[:, order]),
        nodes=None if sums.nodes is None else np.argsort(order)[sums.nodes],
        graph=sums.graph and reordered(sums.graph, order),
        labels=sums.labels and tuple(sums.labels[node] for node in order),
        stand_ins=sums.stand_ins and sums.stand_ins.reordered(order),
    )


def relabelled(operator: SensingOperator, labels: Labels) -> SensingOperator:
    """Return the same operator with these names for its nodes."""
    graph = operator.graph and Graph(operator.graph, labels=labels)
    return replace(operator, graph=graph, labels=labels)


def as_addressed(operator: SensingOperator, nodes: Nodes) -> SensingOperator:
    """Give an operator in the graph's node order the user's labels and order."""
    if operator.labels is None and nodes.labels is not None:
        operator = relabelled(operator, nodes.labels)
    if nodes.column is None:
        return operator
    return reorder_nodes(operator, np.argsort(nodes.column))


def unpack_sums(header: dict[str, Any], arrays: dict[str, Array]) -> Sums:
    """Read an operator's file of any version, and check it as a user's would be."""
    m, n = header["shape"]
    graph = None
    if "graph_data" in arrays:
        points, origin = arrays.get("coordinates"), arrays.get("origin")
        if origin is not None and not np.array_equal(np.sort(origin), np.arange(n)):
            raise ValueError("origin is not a permutation")
        graph = assemble(
            unpack_sparse("graph", arrays, (n, n)),
            points=None if points is None else check_coordinates(points, n),
            origin=None if origin is None else origin.astype(np.int64),
            geographic=bool(header.get("geographic")),
        )
    parts = SensingOperator(
        unpack_sparse("matrix", arrays, (m, n)),
        arrays.get("nodes"),
        graph,
        header["n_hops"],
        label_from_json(header["labels"]),
    )._sums.parts()
    if header["overfit"] is not None:
        parts["optimism"] = float(header["overfit"])
    if "stand_in_n_used" in header:
        rules: Any = {name: arrays.get(f"stand_in_{name}") for name in StandIns._fields}
        rules["n_used"] = header["stand_in_n_used"]
        parts["stand_ins"] = StandIns(**rules).checked(n)
    # Each kind knows its own entries, and plain sums have none.
    kinds: list[type[Sums]] = [*Sums.__subclasses__(), Sums]
    return next(filter(None, (kind.unpack(parts, header, arrays) for kind in kinds)))


def check_built(operator: Any, n_nodes: int, owner: str) -> None:
    """Refuse what a sampler's `build_operator` must not return."""
    if not (isinstance(operator, SensingOperator) and operator.shape[1] == n_nodes):
        got = operator if isinstance(operator, SensingOperator) else type(operator)
        raise ValueError(
            f"{owner}.build_operator must return SensingOperator(matrix, nodes, "
            f"graph), with a column for each of the {n_nodes} nodes; got {got!r}."
        )


def _own_labels(columns: Labels | None) -> Labels | None:
    return None if columns is None or is_default(columns) else check_labels(columns)


def _check_matrix(matrix: MatrixLike, given: str = "a matrix") -> sparse.csr_array:
    if not sparse.issparse(matrix):
        matrix = np.asarray(matrix)
    if matrix.ndim != 2 or 0 in matrix.shape or matrix.dtype.kind not in "biuf":
        raise ValueError(
            "An operator must be a real matrix of shape (n_measurements, n_nodes); got "
            f"{given} of shape {matrix.shape} and dtype {matrix.dtype}. From a fitted "
            "sampler, take its operator_; for a file, call SensingOperator.load."
        )
    matrix = canonical(matrix)
    if not np.isfinite(matrix.data).all():
        raise ValueError("The operator contains NaN or infinity. Pass finite weights.")
    return matrix


def _check_nodes(nodes: Any, shape: tuple[int, int], labels: Labels | None) -> Array:
    if labels is not None and isinstance(nodes, Iterable):
        items = as_items(nodes)
        if not all(is_integer(node) and 0 <= node < shape[1] for node in items):
            found = find_labels(items, labels)
            nodes = found if (found >= 0).all() else nodes
    nodes = np.asarray(nodes)
    valid = nodes.shape == shape[:1] and nodes.dtype.kind in "iu"
    if not (valid and nodes.min() >= 0 and nodes.max() < shape[1]):
        raise ValueError(
            f"nodes must hold an index from 0 to {shape[1] - 1}, or a label, for "
            f"each of the {shape[0]} rows; got {nodes!r}."
        )
    return nodes.astype(np.int64)
