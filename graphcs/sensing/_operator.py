"""The sampling matrix Φ, with the network that computes it."""

import copy
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from scipy import sparse

from graphcs._input.cells import as_items
from graphcs._input.labels import arrange, check_labels, find_labels, is_default
from graphcs._input.params import is_integer
from graphcs._input.tables import Table, read_table
from graphcs._input.times import Clock
from graphcs._runtime.aliases import Array, GraphLike, Labels, MatrixLike
from graphcs._runtime.arrays import dense, freeze, with_values
from graphcs._runtime.parallel import slices
from graphcs.adaptive._model import Cluster, Tracking, split
from graphcs.graph._graph import Graph, as_graph, digest_matrix, graph_digest, reordered
from graphcs.sensing import _storage
from graphcs.sensing._archive import File, read_archive, write_archive
from graphcs.sensing._parts import Parts
from graphcs.sensing._stand_ins import StandIns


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

    _parts: Parts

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
            matrix = _check_matrix(matrix[:, order])
        if graph is not None and graph.labels != labels:
            graph = Graph(graph, labels=labels)
        nodes = None if nodes is None else _check_nodes(nodes, matrix.shape, labels)
        n_hops = None if n_hops is None else int(n_hops)
        slots = None if slots is None else _check_slots(slots, matrix.shape[0])
        self.__setstate__(Parts(matrix, nodes, graph, n_hops, labels, slots=slots))

    @property
    def matrix(self) -> sparse.csr_array:
        """Φ, a read-only CSR array of shape (n_measurements, n_nodes)."""
        return copy.copy(self._parts.matrix)

    @property
    def nodes(self) -> Array | None:
        """The index of the node that computes each row, or None."""
        return self._parts.nodes

    @property
    def graph(self) -> Graph | None:
        """The graph, with its nodes in the order of Φ's columns, or None."""
        return self._parts.graph

    @property
    def n_hops(self) -> int | None:
        """The most hops that any reading travels (p), or None."""
        return self._parts.n_hops

    @property
    def labels(self) -> Labels | None:
        """The name of each column of Φ, or None."""
        return self._parts.labels

    @property
    def slots(self) -> Array | None:
        """The turn in which each row is sent, or None if all are sent every time."""
        return self._parts.slots

    @property
    def is_adaptive(self) -> bool:
        """Whether the rows are a dictionary, from which each instant sends a few."""
        return self._parts.tracking is not None

    @property
    def shape(self) -> tuple[int, int]:
        """The pair (n_measurements, n_nodes)."""
        return self._parts.matrix.shape

    def save(self, path: File) -> None:
        """Write the operator to `path` as one ``.npz`` file, exact to the bit.

        The file appears whole or not at all. Labels may be text, numbers, None or
        tuples of those.
        """
        write_archive(path, _storage.FORMAT, _storage.VERSION, *pack_operator(self))

    @classmethod
    def load(cls, path: File) -> Self:
        """Read an operator that `save` wrote, in this or any earlier release."""
        with read_archive(path, _storage.FORMAT, _storage.VERSION) as content:
            return unpack_operator(*content, kind=cls)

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
        return tuple(self._parts)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        parts = Parts(*state)
        if isinstance(parts.optimism, tuple | None):  # as in older pickles
            parts = parts._replace(optimism=float((state[5] or [1])[-1]))
        self._parts = parts
        freeze(parts.matrix).has_canonical_format = True
        rules = parts.stand_ins.arrays.values() if parts.stand_ins else ()
        for array in (parts.nodes, parts.slots, *rules):
            if array is not None:
                freeze(array)

    @cached_property
    def _digest(self) -> bytes:
        if self._parts.tracking is not None:
            return bytes.fromhex(self._parts.tracking.fingerprint)
        return digest_matrix(self._parts.matrix)

    @cached_property
    def _clusters(self) -> list[Cluster]:
        nodes: Any = self.nodes
        return split(self._parts.matrix, nodes, tracking_of(self))

    @cached_property
    def _multiplicity(self) -> Array:
        return freeze(np.bincount(self._parts.matrix.indices, minlength=self.shape[1]))

    @cached_property
    def _fingerprints(self) -> frozenset[str]:
        """Digests of Φ as it is, and with its columns sorted by label."""
        digests = [self._digest]
        if self.labels is not None and not self.is_adaptive:
            order = np.argsort(list(map(str, self.labels)), kind="stable")
            digests.append(digest_matrix(_check_matrix(self._parts.matrix[:, order])))
        return frozenset(digest[:16].hex() for digest in digests)

    def _identity(self) -> tuple[Any, ...]:
        rows = (None if a is None else a.tobytes() for a in (self.nodes, self.slots))
        graph = self.graph and graph_digest(self.graph)
        rules = self._parts.stand_ins and self._parts.stand_ins.digest()
        return self._digest, *rows, graph, self.n_hops, self.labels, rules


# What the package needs of an operator is given by functions, which keeps it out of
# the public class.

Operator = TypeVar("Operator", bound=SensingOperator)


def replace(operator: Operator, **parts: Any) -> Operator:
    """Return a new operator with some of its `Parts` replaced, unchecked."""
    changed = type(operator).__new__(type(operator))
    changed.__setstate__(operator._parts._replace(**parts))
    return changed


def reorder_nodes(operator: SensingOperator, order: Array) -> SensingOperator:
    """Return the same operator with node ``order[j]`` as its column j."""
    matrix, nodes, graph, _, labels = operator._parts[:5]
    rules = operator._parts.stand_ins
    return replace(
        operator,
        matrix=_check_matrix(matrix[:, order]),
        nodes=None if nodes is None else np.argsort(order)[nodes],
        graph=graph and reordered(graph, order),
        labels=labels and tuple(labels[node] for node in order),
        stand_ins=rules and rules.reordered(order),
    )


def optimism_of(operator: SensingOperator) -> float:
    """Return how much the squared error of a learned Φ grows on new signals."""
    return operator._parts.optimism


def stand_ins_of(operator: SensingOperator) -> StandIns | None:
    """Return the rules for missing readings, or None if a gap voids its sums."""
    return operator._parts.stand_ins


def clock_of(operator: SensingOperator) -> Clock | None:
    """Return the clock that gives a timed row its slot, or None."""
    return operator._parts.clock


def tracking_of(operator: SensingOperator) -> Tracking:
    """Return what an adaptive operator holds besides Φ."""
    assert operator._parts.tracking is not None
    return operator._parts.tracking


def clusters_of(operator: SensingOperator) -> list[Cluster]:
    """Return each aggregator's part of an adaptive operator."""
    return operator._clusters


def rows_by_slot(operator: SensingOperator) -> list[Array]:
    """List the rows of Φ that are sent together; all of them if none take turns."""
    slots = operator.slots
    if slots is None:
        return [np.arange(operator.shape[0])]
    return [np.flatnonzero(slots == slot) for slot in range(slots.max() + 1)]


def slots_due(operator: SensingOperator, signals: Table, start: int | None) -> Array:
    """Give the slot of each signal: from its time, unless `start` gives the first."""
    period = 1 if operator.slots is None else int(operator.slots.max()) + 1
    clock = operator._parts.clock or Clock()
    return clock.slots(signals.index, signals.values.shape[0], period, start)


def split_by_slot(operator: SensingOperator) -> list[SensingOperator]:
    """Return the operator of each turn."""
    if operator.slots is None:
        return [operator]
    matrix, nodes = operator.matrix, operator.nodes
    return [
        replace(
            operator,
            matrix=matrix[rows],
            nodes=None if nodes is None else nodes[rows],
            slots=None,
        )
        for rows in rows_by_slot(operator)
    ]


def relabelled(operator: SensingOperator, labels: Labels) -> SensingOperator:
    """Return the same operator with these names for its nodes."""
    graph = operator.graph and Graph(operator.graph, labels=labels)
    return replace(operator, graph=graph, labels=labels)


def pack_operator(operator: SensingOperator) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header and the arrays that a file holds of an operator."""
    return _storage.pack(operator._parts)


def unpack_operator(
    header: dict[str, Any], arrays: dict[str, Array], kind: Any = SensingOperator
) -> Any:
    """Rebuild an operator, and check it as a user's would be."""
    arguments, parts = _storage.unpack(header, arrays)
    operator = replace(kind(**arguments), **parts)
    if operator.is_adaptive:
        tracking_of(operator).check(operator.matrix, operator.nodes)
    return operator


def fingerprints(operator: SensingOperator) -> frozenset[str]:
    """Identify the weights; operators that share one of these have the same."""
    return operator._fingerprints


def same_matrix(one: SensingOperator, other: SensingOperator) -> bool:
    """Tell whether two operators have the same weights, by position or by label."""
    if one is other or one._digest == other._digest:
        return True
    return bool(one._fingerprints & other._fingerprints)


def multiplicity(operator: SensingOperator) -> Array:
    """Count the sums that hold each reading (g)."""
    return operator._multiplicity


def measurement_names(operator: SensingOperator) -> list[str]:
    """Name the rows of Φ, as the columns of a table of measurements."""
    return [f"measurement{row}" for row in range(operator.shape[0])]


def multiply(operator: SensingOperator, X: Any) -> Array:
    """Compute ``X @ Φ.T`` for checked signals, in their precision."""
    matrix = operator._parts.matrix
    if sparse.issparse(X) or X.flags.f_contiguous:
        return dense(matrix @ X.T).T.astype(X.dtype, copy=False)
    Y = np.empty((X.shape[0], matrix.shape[0]), X.dtype)
    # SciPy transposes what it is given; in small blocks that stays in the cache.
    for rows in slices(len(Y), min(max(2**18 // X.shape[1], 8), 128)):
        Y[rows] = (matrix @ X[rows].T).T
    return Y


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
    """Copy to canonical CSR."""
    if not sparse.issparse(matrix):
        matrix = np.asarray(matrix)
    if matrix.ndim != 2 or 0 in matrix.shape or matrix.dtype.kind not in "biuf":
        raise ValueError(
            "An operator must be a real matrix of shape (n_measurements, n_nodes); got "
            f"{given} of shape {matrix.shape} and dtype {matrix.dtype}. From a fitted "
            "sampler, take its operator_; for a file, call SensingOperator.load."
        )
    matrix = sparse.csr_array(matrix)
    matrix = with_values(matrix, matrix.data.astype(float))
    if not np.isfinite(matrix.data).all():
        raise ValueError("The operator contains NaN or infinity. Pass finite weights.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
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


def _check_slots(slots: MatrixLike, m: int) -> Array:
    slots = np.asarray(slots)
    valid = slots.shape == (m,) and slots.dtype.kind in "iu"
    if not (valid and np.array_equal(np.unique(slots), np.arange(slots.max() + 1))):
        raise ValueError(
            f"slots must give each of the {m} rows its turn, counted from 0 and with "
            f"none left out; got {slots!r}."
        )
    return slots.astype(np.int64)
