"""What every sampler shares: input checks, column order, `fit` and `transform`."""

import warnings
from abc import ABCMeta, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from graphcs._input.arrays import (
    check_rows,
    column_nodes,
    has_text_columns,
    refuse_infinity,
)
from graphcs._input.labels import quote, select_nodes
from graphcs._input.lazy import is_lazy, map_rows
from graphcs._input.params import count_measurements, is_integer
from graphcs._prior.gaps import fill_with_means
from graphcs._runtime.aliases import Array, GraphLike, Labels, MatrixLike
from graphcs._runtime.arrays import dense
from graphcs._runtime.optional import is_frame
from graphcs.graph._build import neighbor_graph
from graphcs.graph._dictionary import is_pca, real_atoms, resolve_basis
from graphcs.graph._graph import Graph, as_graph
from graphcs.sampling._design.dominating import CoverSearch
from graphcs.sensing._measurements import ATTRS_KEY, Measurements
from graphcs.sensing._operator import (
    SensingOperator,
    measurement_names,
    multiplicity,
    multiply,
    reorder_nodes,
)


class Problem(NamedTuple):
    """What a sampler designs Φ from, all in the graph's own node order.

    Working in that order makes a node's weights independent of the user's column order.
    """

    graph: Graph
    signals: Any  # None if fit got no X
    n_measurements: int | None
    column: Array  # the user's column for each node

    def atoms(self, basis: MatrixLike, n_components: int | None, support: Any) -> Array:
        """Return the real basis vectors of the support, as columns."""
        by_column = not (
            isinstance(basis, str) or (is_frame(basis) and self.graph.labels)
        )
        learns = is_pca(basis) and self.signals is not None
        vectors, indices = resolve_basis(
            basis,
            n_components,
            support,
            graph=self.graph,
            n_nodes=len(self.column),
            labels=self.graph.labels,
            signals=fill_with_means(dense(self.signals)) if learns else None,
        )
        atoms = dense(
            real_atoms(vectors if indices is None else vectors[:, indices])[0]
        )
        return atoms[self.column] if by_column else atoms

    def select(self, selection: Any, name: str) -> Any:
        """Turn the user's indices, mask or labels into a mask; None stays None."""
        graph = self.graph
        return select_nodes(graph.n_nodes, graph.labels, self.column, selection, name)

    def budget(self) -> int:
        """Return m; by default, as many as the paper's sampler takes with one hop."""
        return self.n_measurements or len(CoverSearch(self.graph).at(1).nodes)


class _Transformer(TransformerMixin, BaseEstimator):
    """Holds the `transform` that scikit-learn wraps to build DataFrames."""

    operator_: SensingOperator
    _by_label: bool

    def transform(self, X: MatrixLike) -> Any:
        check_is_fitted(self)
        operator = self.operator_
        labels = operator.labels if self._by_label else None
        owner = type(self).__name__
        signals = check_rows(X, operator.shape[1], owner, labels=labels, scan=False)
        if is_frame(X) and not self._by_label:
            validate_data(self, X, reset=False, skip_check_array=True)
        Y = multiply(operator, signals)
        # Scanning the signals costs about as much as the product; the sums are fewer.
        if not (multiplicity(operator).all() and np.isfinite(Y).all()):
            refuse_infinity(signals, "X", "node")
        return Measurements(Y, operator)


class _OperatorInAttrs:
    """Attaches the operator to a DataFrame, which only exists outside that wrapper."""

    operator_: SensingOperator

    def transform(self, X: MatrixLike) -> Any:
        """Compute the measurements y = Φx of each signal.

        Parameters
        ----------
        X : array, sparse matrix, DataFrame or Dask array of shape (n_signals, n_nodes)
            A NaN reading makes exactly the measurements that include it NaN.

        Returns
        -------
        Y : Measurements of shape (n_signals, n_measurements)
            Under pandas output, a DataFrame with the operator in its ``attrs``. For a
            Dask array, a lazy array of plain blocks.
        """
        if is_lazy(X):
            check_is_fitted(self)
            return map_rows(
                self._transform_block, X, self.operator_.shape[::-1], "node"
            )
        Y = super().transform(X)  # type: ignore[misc]
        if is_frame(Y):
            Y.attrs[ATTRS_KEY] = self.operator_
        return Y

    def _transform_block(self, X: Array) -> Array:
        return np.asarray(self.transform(X))

    def fit_transform(self, X: MatrixLike, y: object = None) -> Any:
        """Fit to `X`, then return its measurements."""
        if X is None:
            raise ValueError(
                "fit_transform, and so a pipeline's fit, needs signals. Unless a step "
                "learns from them, one row of zeros will do."
            )
        X = np.asarray(X) if is_lazy(X) else X  # the next step needs the operator
        return self.fit(X, y).transform(X)  # type: ignore[attr-defined]


class BaseSampler(_OperatorInAttrs, _Transformer, metaclass=ABCMeta):
    """A transformer that takes measurements; a subclass supplies `_build_operator`."""

    graph: GraphLike
    n_measurements: int | float | None

    _needs_signals: ClassVar[bool] = False

    @abstractmethod
    def _build_operator(self, problem: Problem) -> SensingOperator:
        """Design Φ, with its columns in the graph's own node order."""

    def _given_graph(self) -> GraphLike:
        """Return the graph that the parameters describe, or None."""
        return self.graph

    def _default_graph(self, signals: Any) -> GraphLike:
        """Join the columns of the signals that resemble each other."""
        if signals is None:
            raise ValueError(
                f"{type(self).__name__} has neither a graph nor signals to build one "
                "from. Pass graph=..., or call fit(X)."
            )
        return neighbor_graph(fill_with_means(dense(signals)).T)

    def fit(self, X: MatrixLike = None, y: object = None) -> Self:
        """Design the sampling matrix Φ.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (n_signals, n_nodes), optional
            Training signals, needed only without a graph or to learn weights. A
            DataFrame's columns are matched to a labelled graph's nodes by label, and
            their order becomes the order of all fitted attributes.
        y : ignored

        Returns
        -------
        self
        """
        before = dict(vars(self))
        try:
            problem = self._pose(X)
            self._adopt(self._build_operator(problem), problem, X)
        except BaseException:
            self.__dict__ = before  # a failed fit leaves the last one whole
            raise
        return self

    def _pose(self, X: MatrixLike) -> Problem:
        owner = type(self).__name__
        given = self._given_graph()
        graph = None if given is None else as_graph(given)
        labels = None if graph is None else graph.labels
        width = None if graph is None else graph.n_nodes
        self._by_label = labels is not None
        if X is None and self._needs_signals:
            raise ValueError(f"{owner} learns from training signals. Call fit(X).")
        signals = None if X is None else check_rows(X, width, owner, labels=labels)
        graph = graph or as_graph(self._default_graph(signals))

        column = np.arange(graph.n_nodes)
        if is_frame(X) and labels is not None:
            column = np.argsort(column_nodes(X, labels, owner, "X"))
        elif has_text_columns(X):
            graph = Graph(graph, labels=X.columns)
        elif X is not None and labels is not None:
            _warn_if_misnumbered(labels)
        m = count_measurements(self.n_measurements, graph.n_nodes)
        return Problem(graph, signals, m, column)

    def _adopt(
        self, operator: SensingOperator, problem: Problem, X: MatrixLike
    ) -> None:
        """Set the fitted attributes, in the order of the user's columns."""
        if (np.diff(problem.column) < 0).any():
            operator = reorder_nodes(operator, np.argsort(problem.column))
        self.operator_ = operator
        self.components_ = operator.matrix
        self.sampling_nodes_ = operator.nodes
        self.n_features_in_ = operator.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if has_text_columns(X):
            self.feature_names_in_ = np.asarray(X.columns, dtype=object)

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


def _warn_if_misnumbered(labels: Labels) -> None:
    """Warn where a user would take column i for node i, and be wrong."""
    numbers = range(len(labels))
    numbered = all(is_integer(label) and label in numbers for label in labels)
    if numbered and labels != tuple(numbers):
        warnings.warn(
            f"The graph lists its nodes as {quote(labels, 5)}, and the columns of an "
            "array are taken in that order, so column i is not node i. To be explicit, "
            "pass a DataFrame with the nodes as columns.",
            stacklevel=4,
        )
