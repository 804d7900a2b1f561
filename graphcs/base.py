"""What every sampler shares: `fit` and `transform`, with the door at either end."""

from abc import ABCMeta, abstractmethod
from typing import ClassVar, Self

import numpy as np
from sklearn.utils import Tags

from graphcs._base_recovery import all_or_nothing
from graphcs._input.arrays import read_rows
from graphcs._input.codes import warn_of_codes
from graphcs._input.labels import record_feature_names, spell_like
from graphcs._input.params import check_seed, count_measurements
from graphcs._runtime.aliases import GraphLike, Labels, MatrixLike
from graphcs._runtime.arrays import dense, fill_with_means
from graphcs.graph._basis import is_pca
from graphcs.graph._build import neighbor_graph
from graphcs.graph._graph import Graph, as_graph
from graphcs.graph._hops import check_weight_count
from graphcs.sensing._measuring import Boxing, Measuring
from graphcs.sensing._missing import attach_stand_ins, estimates_gaps
from graphcs.sensing._operator import (
    SensingOperator,
    relabelled,
    reorder_nodes,
)
from graphcs.sensing._problem import Problem, address_nodes


class BaseSampler(Measuring, Boxing, metaclass=ABCMeta):
    """A transformer that takes measurements; a subclass supplies `_build_operator`."""

    graph: GraphLike
    n_measurements: int | float | None

    _needs_signals: ClassVar[bool] = False
    _needs_graph: ClassVar[bool] = True
    # Whether a Dask array reaches `_build_operator` uncomputed.
    _learns_in_blocks: ClassVar[bool] = False

    @abstractmethod
    def _build_operator(self, problem: Problem) -> SensingOperator:
        """Design Φ, with its columns in the graph's own node order."""

    def _build_slots(self, problem: Problem, period: int) -> list[SensingOperator]:
        """Design Φ for each slot of a `ScheduledSampler`, which calls this on a clone.

        By default Φ is drawn anew for each slot, or repeated if it is not random. A
        sampler that cannot take turns raises ValueError.
        """
        settings = self.get_params()
        if is_random := "random_state" in settings:
            # One stream serves all slots, so the first is the sampler's usual draw.
            self.set_params(random_state=check_seed(settings["random_state"]))
        first = self._build_operator(problem)
        check_weight_count(period * first.matrix.nnz)
        if not is_random:
            return [first] * period
        return [first, *(self._build_operator(problem) for _ in range(period - 1))]

    def _given_graph(self) -> GraphLike:
        """Return the graph that the parameters describe, or None."""
        return self.graph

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
            estimates = estimates_gaps(self)
            problem, columns = self._pose(X)
            operator = self._build_operator(problem)
            if estimates:
                operator = attach_stand_ins(operator, problem.signals)
            if operator.labels is None and problem.labels is not None:
                operator = relabelled(operator, problem.labels)
            if problem.nodes.column is not None:
                operator = reorder_nodes(operator, np.argsort(problem.column))
            if operator.is_adaptive and (own := spell_like(columns, operator.labels)):
                # A network.Receiver has only the operator to label its results by.
                operator = relabelled(operator, own)
            self.operator_ = operator
            self.components_ = operator.matrix
            self.sampling_nodes_ = operator.nodes
            self.n_features_in_ = operator.shape[1]
            record_feature_names(self, columns)
        return self

    def _pose(self, X: MatrixLike) -> tuple[Problem, Labels | None]:
        """Pass the graph and the signals through the door; also give X's columns."""
        owner, given = type(self).__name__, self._given_graph()
        graph = None if given is None else as_graph(given)
        if X is None and self._needs_signals:
            raise ValueError(f"{owner} learns from training signals. Call fit(X).")
        if X is None and graph is None:
            raise ValueError(
                f"{owner} has neither a graph nor signals to build one from. Pass "
                "graph=..., or call fit(X)."
            )
        table, signals = None, None
        if X is not None:
            # Signals that nothing learns from are never loaded.
            learns = self._needs_signals or is_pca(getattr(self, "basis", None))
            lazy = self._learns_in_blocks or not learns
            labels, width = (graph.labels, graph.n_nodes) if graph else (None, None)
            table = read_rows(X, width, owner, labels=labels, lazy=lazy)
            signals = table.values
        nodes = address_nodes(graph, table, positional=self._needs_graph)
        if self._needs_signals or (signals is not None and estimates_gaps(self)):
            warn_of_codes(signals, nodes.labels)
        if graph is None and self._needs_graph:
            graph = Graph(neighbor_graph(fill_with_means(dense(signals)).T))
        if graph is not None and graph.labels != nodes.labels:
            graph = Graph(graph, labels=nodes.labels)
        m = count_measurements(self.n_measurements, nodes.n_nodes)
        index, columns = (table.index, table.columns) if table else (None, None)
        return Problem(graph, signals, m, nodes, index), columns

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def pose(sampler: BaseSampler, X: MatrixLike) -> tuple[Problem, Labels | None]:
    """Read `X` as `sampler` would; for a sampler that wraps another."""
    return sampler._pose(X)


def build_slots(
    sampler: BaseSampler, problem: Problem, period: int
) -> list[SensingOperator]:
    """Let `sampler` design Φ for each slot; for a sampler that wraps another."""
    return sampler._build_slots(problem, period)
