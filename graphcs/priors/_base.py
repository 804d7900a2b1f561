"""What every prior shares, and how an estimator fits one."""

from abc import ABCMeta, abstractmethod
from typing import Any, Self

from sklearn.base import BaseEstimator, clone

from graphcs._input.arrays import read_rows
from graphcs._input.labels import arrange
from graphcs._input.nodes import Nodes
from graphcs._runtime.aliases import GraphLike, MatrixLike
from graphcs._runtime.warn import warn as warn_user
from graphcs.exceptions import DataWarning
from graphcs.graph._graph import Graph, as_graph
from graphcs.priors._model import SignalModel, Task
from graphcs.priors._training import read_training


class BasePrior(BaseEstimator, metaclass=ABCMeta):
    """A description of the signals; a subclass supplies `_build_model`."""

    @abstractmethod
    def _build_model(self, task: Task) -> SignalModel:
        """Check the parameters, and return the model that estimators work with."""

    def _own_nodes(self) -> Nodes | None:
        """Return the nodes, if the parameters alone tell them."""
        return None

    def _needs_signals(self) -> bool:
        return True

    def fit(
        self, X: MatrixLike = None, y: object = None, *, graph: GraphLike = None
    ) -> Self:
        """Fit the prior by itself, to look at it. Estimators fit a clone of their own.

        Parameters
        ----------
        X : array or table of shape (n_signals, n_nodes), optional
            Training signals, in the order of time. Gaps (NaN) are allowed.
        y : ignored
        graph : graph-like, optional

        Returns
        -------
        self
        """
        network, signals, index = None if graph is None else as_graph(graph), None, None
        nodes = Nodes(network.n_nodes, network.labels) if network else None
        if X is not None:
            width, labels = nodes[:2] if nodes else (None, None)
            read = read_rows(X, width, type(self).__name__, labels=labels, lazy=True)
            signals, columns, index = read
            column = arrange(columns, labels, "columns of X") if labels else None
            nodes = Nodes(signals.shape[1], labels or columns, column)
        model = fit_prior(self, signals, network, nodes or own_nodes(self), index)
        model.gaussian()
        fitted = vars(model.fitted_prior(keep=False))
        self.__dict__.update({k: v for k, v in fitted.items() if k.endswith("_")})
        return self


def check_prior(prior: Any) -> BasePrior:
    """Return an unfitted copy of a ``prior`` parameter; None means the default."""
    from graphcs.priors._empirical import EmpiricalPrior  # it imports this module

    if not (prior is None or isinstance(prior, BasePrior)):
        raise ValueError(
            "prior must be None or an object from graphcs.priors, such as "
            f"SeasonalPrior('1D') or FixedPrior(mean, kernel); got {prior!r}."
        )
    return EmpiricalPrior() if prior is None else clone(prior)


def needs_signals(prior: Any) -> bool:
    """Tell whether a ``prior`` parameter is learned from training signals."""
    return not isinstance(prior, BasePrior) or prior._needs_signals()


def own_nodes(prior: BasePrior) -> Nodes:
    """Return the nodes of a prior that is given neither signals nor a graph."""
    if (nodes := prior._own_nodes()) is None:
        fix = "fit(X)" if needs_signals(prior) else "a graph with coordinates"
        raise ValueError(f"Nothing tells {prior!r} what the nodes are. Use {fix}.")
    return nodes


def fit_prior(
    prior: Any,
    signals: Any,
    graph: Graph | None,
    nodes: Nodes,
    index: Any = None,
    warn: bool = True,
    earlier: Any = None,
) -> SignalModel:
    """Clone a ``prior`` parameter and return its model, after one pass over the rows.

    `earlier` is the fitted prior of the step before. What that has learned from these
    same signals is not learned again, and its warnings are not repeated. Without
    `warn`, nothing is said of silent and stuck nodes.
    """
    prior, training = check_prior(prior), read_training(signals, graph)
    if training is None and needs_signals(prior):
        raise ValueError(
            f"{type(prior).__name__} learns from training signals. Call fit(X)."
            if signals is None
            else "Every training reading is NaN. Pass signals with values."
        )
    model = prior._build_model(Task(training, graph, nodes, index))
    model.prior = prior
    if warn and training is not None and not model.is_given:
        model.warnings += training.warnings(nodes.labels)
    if earlier is not None:
        model.follow(earlier)
    for message in model.warnings:
        warn_user(message, DataWarning)
    return model
