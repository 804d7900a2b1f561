"""The bases of all samplers and recoveries, and of your own."""

import contextlib
from abc import ABCMeta, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from graphcs._base_recovery import all_or_nothing
from graphcs._input.arrays import labels_to_match, read_rows
from graphcs._input.codes import warn_of_codes
from graphcs._input.labels import record_feature_names
from graphcs._input.lazy import is_lazy
from graphcs._input.nodes import Nodes, address_nodes
from graphcs._input.params import check_choice, count_measurements
from graphcs._input.tables import Table, read_table
from graphcs._runtime.aliases import Array, GraphLike, Labels, MatrixLike
from graphcs._runtime.arrays import dense, fill_with_means
from graphcs.graph._build import neighbor_graph
from graphcs.graph._dominating import default_count
from graphcs.graph._graph import Graph, as_graph
from graphcs.sensing._carrier import Tag, tagged
from graphcs.sensing._handoff import hand_over
from graphcs.sensing._measurements import Measurements, measurement_names, tag_frame
from graphcs.sensing._operator import (
    SensingOperator,
    check_built,
    relabelled,
    reorder_nodes,
    replace,
    sums_of,
)
from graphcs.sensing._stand_ins import fit_stand_ins


class _Boxing(TransformerMixin, BaseEstimator):
    """Holds the `transform` that scikit-learn wraps, to follow ``set_output``.

    The real one stays outside that wrapper, so that it can tag the table that it makes.
    """

    def transform(self, X: MatrixLike) -> Any:
        return X


class BaseSampler(_Boxing, metaclass=ABCMeta, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """The base of all samplers: transformers from signals to measurements.

    A subclass stores its parameters in ``__init__``, among them ``graph`` and
    ``n_measurements``, and defines `build_operator`. The base reads any kind of graph
    and table, matches labels, and takes the measurements.

    Attributes
    ----------
    operator_ : SensingOperator
        What `build_operator` gave, with its nodes in the order of the columns of X.
    components_ : sparse array of shape (n_measurements, n_nodes)
    sampling_nodes_ : ndarray of shape (n_measurements,) or None

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import SensingOperator
    >>> from graphcs.base import BaseSampler
    >>> class Hubs(BaseSampler):
    ...     def __init__(self, graph=None, n_measurements=None):
    ...         self.graph, self.n_measurements = graph, n_measurements
    ...     def build_operator(self, graph, n_measurements, signals):
    ...         nodes = np.argsort(-graph.adjacency.sum(axis=0))[:n_measurements]
    ...         return SensingOperator(np.eye(graph.n_nodes)[nodes], nodes, graph)
    >>> Hubs([[0, 1, 0], [1, 0, 1], [0, 1, 0]], 1).fit_transform([[4, 5, 6]])
    Measurements([[5.]])
    """

    graph: GraphLike
    n_measurements: Any
    _nodes: Nodes | None = None
    _index: Any = None

    # Whether a graph is made from the signals when none is given.
    _needs_graph: ClassVar[bool] = True
    # Whether `build_operator` gets a count and an array even where the user gave no
    # count, or sparse or lazy signals.
    _takes_plain_input: ClassVar[bool] = True

    @abstractmethod
    def build_operator(
        self, graph: Graph, n_measurements: Any, signals: Any
    ) -> SensingOperator:
        """Design Φ, with its columns in the graph's own node order; `fit` calls this.

        Parameters
        ----------
        graph : Graph
            The ``graph`` parameter. Without one, each column of the signals is joined
            to the 6 columns nearest to it.
        n_measurements : int
            That parameter as a count; by default the size of the one-hop dominating
            set. The package's own samplers get None then, and choose for themselves.
        signals : ndarray of shape (n_signals, n_nodes) or None
            What `fit` was given, in the graph's node order, with NaN for gaps.

        Returns
        -------
        operator : SensingOperator
        """

    def fit(self, X: MatrixLike = None, y: object = None) -> Self:
        """Design the sampling matrix Φ.

        Parameters
        ----------
        X : array, sparse matrix or table of shape (n_signals, n_nodes), optional
            Training signals, needed only without a graph or to learn from. A
            table's columns are matched to a labelled graph's nodes by label, and
            their order becomes the order of all fitted attributes.
        y : ignored

        Returns
        -------
        self
        """
        with all_or_nothing(self):
            graph, m, table, nodes = self._read(X)
            with fitting_on(self, nodes, table.index):
                operator = self.build_operator(graph, m, table.values)
            check_built(operator, nodes.n_nodes, type(self).__name__)
            if self._estimates_gaps():
                operator = replace(
                    operator, stand_ins=fit_stand_ins(graph, table.values)
                )
            if operator.labels is None and nodes.labels is not None:
                operator = relabelled(operator, nodes.labels)
            if nodes.column is not None:
                operator = reorder_nodes(operator, np.argsort(nodes.column))
            self._adopt(operator, table.columns)
        return self

    def _read(self, X: MatrixLike) -> tuple[Any, int | None, Table, Nodes]:
        """Return the graph, m, the signals in its order, and the user's nodes."""
        owner, given = type(self).__name__, self._given_graph()
        graph: Any = None if given is None else as_graph(given)
        if X is None and graph is None:
            raise ValueError(
                f"{owner} has neither a graph nor signals to build one from. Pass "
                "graph=..., or call fit(X)."
            )
        labels, n = (graph.labels, graph.n_nodes) if graph else (None, 0)
        table, is_plain = None, self._takes_plain_input
        if X is not None:
            table = read_rows(X, n or None, owner, labels=labels, lazy=not is_plain)
            table = table._replace(values=dense(table.values)) if is_plain else table
            n = table.values.shape[1]
        nodes = address_nodes(n, labels, table, positional=self._needs_graph)
        table = table or Table(None)
        if X is not None and self._learns():
            warn_of_codes(table.values, nodes.labels)
        if graph is None and self._needs_graph:
            graph = Graph(neighbor_graph(fill_with_means(dense(table.values)).T))
        if graph is not None and graph.labels != nodes.labels:
            graph = Graph(graph, labels=nodes.labels)
        m = count_measurements(self.n_measurements, n)
        return graph, default_count(graph, m) if is_plain else m, table, nodes

    def _given_graph(self) -> GraphLike:
        """Return the graph that the parameters describe, or None."""
        return self.graph

    def _user_nodes(self, graph: Any) -> Nodes:
        """Tell how the user addresses the nodes: in `fit`, as the columns of X."""
        return self._nodes or Nodes(graph.n_nodes, graph.labels)

    def _estimates_gaps(self) -> bool:
        """Tell whether a ``missing`` parameter asks for stand-ins."""
        missing = getattr(self, "missing", "propagate")
        return check_choice("missing", missing, ("propagate", "estimate")) == "estimate"

    def _learns(self) -> bool:
        """Tell whether gap codes among the training signals would do harm."""
        return self._estimates_gaps()

    def _adopt(self, operator: SensingOperator, columns: Labels | None) -> None:
        """Set what every fitted sampler has."""
        self.operator_, self.components_ = operator, operator.matrix
        self.sampling_nodes_, self.n_features_in_ = operator.nodes, operator.shape[1]
        record_feature_names(self, columns)

    def transform(self, X: MatrixLike) -> Any:
        """Compute the measurements y = Φx of each signal.

        Parameters
        ----------
        X : array, sparse matrix, table or Dask array of shape (n_signals, n_nodes)
            A NaN reading makes exactly the measurements that include it NaN,
            unless the sampler has ``missing="estimate"``.

        Returns
        -------
        Y : Measurements of shape (n_signals, n_measurements)
            Under pandas output, a DataFrame with the operator in its ``attrs``. For a
            Dask array, a lazy array of plain blocks.
        """
        return self._transform(X)

    def _transform(self, X: MatrixLike, start: int | None = None) -> Any:
        """Read `X`, let the operator measure it, and label the result."""
        check_is_fitted(self)
        operator, owner = self.operator_, type(self).__name__
        sums = sums_of(operator)
        if is_lazy(X) and (Y := sums.measure_lazily(X, start)) is not None:
            return tag_frame(Y, hand_over(self, X, Table(X), None))
        given = read_table(X, "X")
        labels = labels_to_match(given, operator.labels, owner)
        table = read_rows(given, operator.shape[1], owner, labels=labels, scan=False)
        tag = hand_over(self, X, given, table.values.shape[0])
        return self._output(sums.measure(table, start), tag)

    def fit_transform(self, X: MatrixLike, y: object = None) -> Any:
        """Fit to `X`, then return its measurements, in memory."""
        if X is None:
            raise ValueError(
                "fit_transform, and so a pipeline's fit, needs signals. Unless a step "
                "learns from them, one row of zeros will do."
            )
        Y = self.fit(X, y).transform(X)
        if not is_lazy(Y):
            return Y
        # A step in between would drop the operator from a lazy array.
        Y = Y.compute()
        return self._output(Y, hand_over(self, X, Table(X), len(Y)))

    def _output(self, Y: Array, tag: Tag) -> Any:
        Y = tagged(Y.view(Measurements), tag)
        boxed = super().transform(Y)
        return Y if boxed is Y else tag_frame(boxed, tag)

    def get_feature_names_out(self, input_features: MatrixLike = None) -> Array:
        """Name the measurements ``measurement0``, ``measurement1`` and so on.

        `input_features` is only checked against the columns seen in `fit`.
        """
        check_is_fitted(self)
        if input_features is not None:
            seen: Any = getattr(self, "feature_names_in_", input_features)
            if not np.array_equal(seen, input_features):
                raise ValueError("input_features is not equal to feature_names_in_.")
            if len(input_features) != self.n_features_in_:
                raise ValueError(
                    "input_features should have length equal to number of features "
                    f"({self.n_features_in_}), got {len(input_features)}."
                )
        return np.asarray(measurement_names(self.operator_), dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


@contextlib.contextmanager
def fitting_on(sampler: BaseSampler, nodes: Nodes, index: Any) -> Iterator[None]:
    """Let `build_operator` see the user's columns, which ``candidates`` go by."""
    sampler._nodes, sampler._index = nodes, index
    yield
    del sampler._nodes, sampler._index
