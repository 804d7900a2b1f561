"""The bases of all samplers and recoveries, and of your own."""

from abc import ABCMeta, abstractmethod
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn.base import (
    BaseEstimator,
    MultiOutputMixin,
    RegressorMixin,
    TransformerMixin,
)
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from graphcs._input.codes import warn_of_codes
from graphcs._input.labels import (
    check_input_features,
    labelled,
    record_feature_names,
    spell_like,
)
from graphcs._input.lazy import map_rows
from graphcs._input.nodes import Nodes
from graphcs._input.params import (
    all_or_nothing,
    check_choice,
    check_flag,
    count_measurements,
)
from graphcs._input.tables import Table, labels_to_match, read_rows, read_table
from graphcs._runtime.aliases import Array, GraphLike, Labels, MatrixLike
from graphcs._runtime.arrays import dense, is_lazy
from graphcs._runtime.warn import scoring, warn
from graphcs.graph._dominating import default_count
from graphcs.graph._graph import Graph, graph_and_signals
from graphcs.sensing._archive import File
from graphcs.sensing._batches import (
    Compute,
    prepare_plain,
    solve_rows,
    warn_of_outcomes,
)
from graphcs.sensing._carrier import Tag, tagged
from graphcs.sensing._handoff import Handoff, find_truth, hand_over, take_over
from graphcs.sensing._measurements import (
    Measurements,
    choose_operator,
    measurement_names,
    read_measurements,
    refuse_other_operator,
    tag_frame,
    tag_of,
)
from graphcs.sensing._operator import (
    SensingOperator,
    as_addressed,
    check_built,
    replace,
    sums_of,
)
from graphcs.sensing._saving import LOADERS, Saved, save_recovery
from graphcs.sensing._score import weighted_r2
from graphcs.sensing._stand_ins import fit_stand_ins

__all__ = ["BaseRecovery", "BaseSampler"]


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
    # During fit, the columns and the index of X; ``candidates`` go by those columns.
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
            self._nodes, self._index = nodes, table.index
            operator = self.build_operator(graph, m, table.values)
            del self._nodes, self._index
            check_built(operator, nodes.n_nodes, type(self).__name__)
            if self._estimates_gaps():
                rules = fit_stand_ins(graph, table.values)
                operator = replace(operator, stand_ins=rules)
            self._adopt(as_addressed(operator, nodes), table.columns)
        return self

    def _read(self, X: MatrixLike) -> tuple[Any, int | None, Table, Nodes]:
        """Return the graph, m, the signals in its order, and the user's nodes."""
        given, owner = self._given_graph(), type(self).__name__
        graph, table, nodes = graph_and_signals(given, X, owner, self._needs_graph)
        m = count_measurements(self.n_measurements, nodes.n_nodes)
        if self._takes_plain_input:
            m = default_count(graph, m)
            if X is not None:
                signals = read_rows(table.values, None, owner).values
                table = table._replace(values=dense(signals))
        if X is not None and self._learns():
            warn_of_codes(table.values, nodes.labels)
        return graph, m, table, nodes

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
            check_input_features(self, input_features)
        return np.asarray(measurement_names(self.operator_), dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class BaseRecovery(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """The base of all recoveries: regressors from measurements to signals.

    A subclass stores its parameters in ``__init__`` and defines `solve`. The base
    finds Φ, matches labels, leaves out the sums that were lost or not due, and scores.

    Attributes
    ----------
    operator_ : SensingOperator
        The subclass' ``operator`` parameter, or else the one that the measurements
        carry. Its ``graph`` has the nodes in the order of Φ's columns.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs.base import BaseRecovery
    >>> class LeastNorm(BaseRecovery):
    ...     def __init__(self, operator=None):
    ...         self.operator = operator
    ...     def solve(self, matrix, Y):
    ...         return Y @ np.linalg.pinv(matrix.toarray()).T
    >>> Y = [[2.0, 5.0], [2.0, np.nan]]  # the last sum was lost
    >>> LeastNorm(operator=[[1, 1, 0], [0, 0, 1]]).fit(Y).predict(Y)
    array([[1., 1., 5.],
           [1., 1., 0.]])
    """

    operator: Any

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "solve" in vars(cls) and cls._estimate is not BaseRecovery._estimate:
            why = "it inherits a solver. Derive it from graphcs.base.BaseRecovery."
            warn(f"{cls.__name__}.solve is never called, since {why}", UserWarning)
        if cls.__module__.startswith("graphcs."):
            LOADERS[cls] = cls._load

    def solve(self, matrix: sparse.csr_array, Y: Array) -> Array:
        """Recover some signals that all kept the same sums; `predict` calls this.

        A subclass of `BaseRecovery` defines it. The package's own recoveries do not,
        since they share work between such calls.

        Parameters
        ----------
        matrix : sparse array of shape (n_kept, n_nodes)
            The rows of Φ whose sums arrived.
        Y : ndarray of shape (n_signals, n_kept)
            Those sums, with no NaN.

        Returns
        -------
        X : ndarray of shape (n_signals, n_nodes)
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no solve. To recover signals, call predict. A "
            "subclass of BaseRecovery must define solve(self, matrix, Y)."
        )

    def fit(self, Y: MatrixLike, y: MatrixLike = None) -> Self:
        """Take the operator from ``operator=`` or from `Y`, and get ready to recover.

        Parameters
        ----------
        Y : array or table of shape (n_signals, n_measurements)
            Measurements; one row is enough.
        y : array or table of shape (n_signals, n_nodes), optional
            The signals behind them, for the recoveries that learn from signals. By
            default, those that the sampler took `Y` from.

        Returns
        -------
        self
        """
        with all_or_nothing(self):
            operator = self._choose_operator(Y)
            table = read_measurements(Y, operator, type(self).__name__)
            given = take_over(self, Y, y, table, operator)
            self._adopt(given.operator, table.columns, given.node_names)
            self._fit(given)
        return self

    def _choose_operator(self, Y: MatrixLike) -> SensingOperator:
        given, carried = getattr(self, "operator", None), tag_of(Y).operator
        operator = choose_operator(given, carried, type(self).__name__)
        self._check_operator(carried or operator)
        self._check_operator(operator)
        return operator

    def _check_operator(self, operator: SensingOperator) -> None:
        """Refuse a kind of sums that this recovery cannot decode."""
        sums_of(operator).check_linear(type(self).__name__)

    def _adopt(
        self, operator: SensingOperator, columns: Labels | None, names: Labels | None
    ) -> None:
        """Set what every recovery has, whether it was fitted or loaded."""
        self.operator_, self._columns, self._node_names = operator, columns, names
        self.n_features_in_ = operator.shape[0]
        record_feature_names(self, columns)

    def _fit(self, given: Handoff) -> None:
        """Check the parameters and learn what is needed; ``operator_`` is ready."""

    def predict(self, Y: MatrixLike, *, as_frame: bool = False) -> Any:
        """Recover a signal from each row of measurements.

        Parameters
        ----------
        Y : array, table or Dask array of shape (n_signals, n_measurements)
            NaN marks a lost packet, and the rest of its row is used. A Dask array is
            recovered lazily.
        as_frame : bool, default=False
            Return a pandas DataFrame, with the node labels and the rows' index.

        Returns
        -------
        X : ndarray of shape (n_signals, n_nodes)
        """
        return self._predict(Y, self._estimate, as_frame)[0]

    def _estimate(self, Y: Table) -> tuple[Array, ...]:
        """Return the estimates for measurements that have been read and checked."""
        X = np.empty((Y.values.shape[0], self.operator_.shape[1]), Y.values.dtype)
        prepare = partial(prepare_plain, self.solve, self.operator_.matrix)
        warn_of_outcomes(solve_rows(Y.values, X, prepare), X)
        return (X,)

    def _read(self, Y: MatrixLike) -> Table:
        check_is_fitted(self)
        self._check_operator(tag_of(Y).operator or self.operator_)
        return read_measurements(Y, self.operator_, type(self).__name__, self._columns)

    def _predict(
        self, Y: MatrixLike, compute: Compute, as_frame: bool, n_outputs: int = 1
    ) -> tuple[Any, ...]:
        """Read `Y`, compute the outputs, and label them; a Dask array, lazily."""
        check_is_fitted(self)
        if check_flag("as_frame", as_frame) or not is_lazy(Y):
            return self._predict_at_once(Y, compute, as_frame)
        self._check_operator(tag_of(Y).operator or self.operator_)
        refuse_other_operator(Y, self.operator_)
        blocks = (partial(self._predict_block, compute, i) for i in range(n_outputs))
        shape = self.operator_.shape
        return tuple(map_rows(b, Y, shape, "measurement", self) for b in blocks)

    def _predict_block(self, compute: Compute, which: int, Y: Array) -> Array:
        return self._predict_at_once(Y, compute, False)[which]

    def _predict_at_once(
        self, Y: MatrixLike, compute: Compute, as_frame: bool
    ) -> tuple[Any, ...]:
        table = self._read(Y)
        outputs = compute(table)
        if not as_frame:
            return outputs
        labels = self.operator_.labels
        names = spell_like(tag_of(Y).columns, labels) or self._node_names or labels
        return tuple(labelled(output, names, table.index) for output in outputs)

    def score(
        self, Y: MatrixLike, y: MatrixLike = None, sample_weight: MatrixLike = None
    ) -> float:
        """Return the variance-weighted R² of the recovered signals.

        Parameters
        ----------
        Y : array or table of shape (n_signals, n_measurements)
            At least two rows. One that cannot be recovered, having lost every
            measurement, counts as the mean of the other estimates.
        y : array or table of shape (n_signals, n_nodes), optional
            The true signals; gaps (NaN) are left out. By default, those that the
            sampler took `Y` from.
        sample_weight : array of shape (n_signals,), optional

        Returns
        -------
        score : float
        """
        table = self._read(Y)
        signals, index = find_truth(self, Y, y, table)
        with scoring():
            recovered = self.predict(Table(table.values, None, index))
        return weighted_r2(signals, recovered, sample_weight)

    def save(self, path: File) -> None:
        """Write all that decoding needs to `path`, for `graphcs.load_recovery`.

        It is one ``.npz`` file without pickles, which appears whole or not at all and
        opens in every later release. `path` may also be an open binary file.
        """
        check_is_fitted(self)
        labels = self._columns, self._node_names
        saved = Saved(self._parameters(), self.operator_, *labels, self._export())
        save_recovery(path, type(self), saved)

    @classmethod
    def _load(cls, saved: Saved) -> Self:
        recovery = cls(**saved.parameters | {"operator": saved.operator})
        recovery._check_operator(saved.operator)
        recovery._adopt(saved.operator, saved.columns, saved.node_names)
        recovery._restore(saved.state)
        return recovery

    def _parameters(self) -> dict[str, Any]:
        """Return the parameters for a file, without those that it holds as fitted."""
        return {k: v for k, v in self.get_params(deep=False).items() if k != "operator"}

    def _export(self) -> dict[str, Any]:
        """Return what `fit` has learned, as arrays, sparse matrices and scalars."""
        return {}

    def _restore(self, state: dict[str, Any]) -> None:
        """Take up what `_export` gave; the parameters and ``operator_`` are ready."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.target_tags.required = False
        tags.target_tags.single_output = False
        return tags
