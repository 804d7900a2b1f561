"""What every prior shares, and the model that it gives an estimator during a fit."""

from abc import ABC, ABCMeta, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import BaseEstimator, clone

from graphcs._input.labels import arrange
from graphcs._input.nodes import Nodes
from graphcs._input.params import check_amount, is_auto
from graphcs._input.tables import read_rows
from graphcs._runtime.aliases import Array, GraphLike, MatrixLike
from graphcs._runtime.warn import warn as warn_user
from graphcs.exceptions import DataWarning
from graphcs.graph._graph import Graph, as_graph
from graphcs.priors._covariance import Gaussian
from graphcs.priors._season import Season
from graphcs.priors._training import TrainingSet, read_training


class Fold(NamedTuple):
    """A block of consecutive training rows, and the Gaussian of all the others."""

    number: int
    span: slice
    gaussian: Gaussian
    rows: Array  # a sample of the block
    signals: Array  # of those rows, with random draws in their gaps
    known: Array  # the mask of real readings


class Task(NamedTuple):
    """What a prior is fitted to."""

    training: TrainingSet | None
    graph: Graph | None
    nodes: Nodes
    times: Any  # the index of the training rows


class Handover:
    """What a fitted prior passes to the next step of a pipeline.

    `cache` only saves that step time. It can be as large as the training signals, so
    it is let go once taken, and is never pickled.
    """

    def __init__(self, model: "SignalModel", cache: dict[Any, Any]) -> None:
        labels, self.n_signals, self.cache = model.nodes.labels, len(model), cache
        self.labels = labels and tuple(labels[node] for node in model.order)
        self.warnings, self.smoothing = model.warnings, model.smoothing

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"cache": {}}


class SignalModel(ABC):
    """A prior during an estimator's fit. Arrays are in the order of the graph's nodes.

    It holds the training signals, so an estimator keeps `fitted_prior` instead.
    """

    is_given = False  # whether the Gaussian is the user's own, and taken as true
    n_folds = 0
    season: Season | None = None  # if set, the rest describes the signals without it
    smoothing: Any = None  # of the dynamics, once a schedule has chosen it
    prior: Any

    def __init__(self, task: Task, shrinkage: float | None) -> None:
        self.training, self.nodes = task.training, task.nodes
        self.order = np.argsort(task.nodes.places)  # the node in each column of X
        self.shrinkage: Any = shrinkage  # None until an estimator chooses it
        self.unseen = np.zeros(len(self.order), bool)  # silent, or stuck at the end
        self.warnings: list[str] = []  # about the training signals
        self.cache: dict[Any, Any] = {}  # what is learned, under the signals' key

    def __len__(self) -> int:
        return 0 if self.training is None else len(self.training.signals)

    @property
    @abstractmethod
    def mean(self) -> Array:
        """The mean signal. Asking for it is cheap."""

    @abstractmethod
    def gaussian(self, without: int | None = None) -> Gaussian:
        """Return the Gaussian of all signals, or of those outside one fold."""

    def covariance_among(self, nodes: Array) -> Array | None:
        """Return a block of the covariance, if that takes no learning."""
        return None

    def fold(self, k: int) -> Fold:
        """Return one of the `n_folds`."""
        raise NotImplementedError

    def folds(self, enough: float = np.inf) -> Iterator[Fold]:
        """Yield folds until they hold `enough` readings.

        The first ones are far apart in time, since adjacent folds may share one spell
        of weather. Tuning on adjacent ones raises the RMSE on rain by 1% or more.
        """
        for k in (k for k in (3, 1, 4, 0, 2) if k < self.n_folds):
            yield (fold := self.fold(k))
            if (enough := enough - np.count_nonzero(fold.known)) <= 0:
                return

    @property
    def sensor_variance(self) -> Array:
        """The variance of the error in each node's own reports."""
        return np.zeros(self.nodes.n_nodes)

    def record(self) -> tuple[Array, Array]:
        """Return a sample of the training rows, and which nodes reported in each."""
        return np.zeros(1, int), np.ones((1, self.nodes.n_nodes), bool)

    def filled(self) -> tuple[Array, Array]:
        """Return all rows less their season, imputed, and the mask of real readings."""
        raise NotImplementedError

    def override_shrinkage(self, shrinkage: float | None) -> None:
        """Take an estimator's own ``shrinkage``, if it sets one."""
        if shrinkage and self.is_given:
            raise ValueError(
                f"shrinkage={shrinkage} does nothing to a FixedPrior. Leave it 'auto'."
            )
        self.shrinkage = self.shrinkage if shrinkage is None else shrinkage

    def follow(self, earlier: Any) -> None:
        """Go on from the fitted prior of the step before."""
        handover: Handover = earlier.handover
        self.cache, handover.cache = handover.cache, {}
        self.warnings = [w for w in self.warnings if w not in handover.warnings]
        if type(earlier) is type(self.prior) and handover.n_signals == len(self):
            # Φ was designed under these, and they suit this many signals.
            self.smoothing = handover.smoothing
            if self.shrinkage is None:
                self.shrinkage = earlier.shrinkage_

    def fitted_prior(self, keep: bool = True) -> Any:
        """Return the public prior; with `keep`, the next step need not learn again."""
        prior = self.prior
        prior.mean_, prior.shrinkage_ = self.mean[self.order], self.shrinkage
        if self.season is not None:
            prior.phase_means_ = prior.mean_ + self.season.table[:, self.order]
        prior.handover = Handover(self, self.cache if keep else {})
        return prior


def check_shrinkage(shrinkage: Any) -> float | None:
    """Return the shrinkage, or None if it is to be chosen."""
    if is_auto(shrinkage):
        return None
    return check_amount("shrinkage", shrinkage, 1, "'auto'")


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
        nodes = nodes or own_nodes(self)
        model = fit_prior(clone(self), signals, network, nodes, index)
        model.gaussian()
        fitted = vars(model.fitted_prior(keep=False))
        self.__dict__.update({k: v for k, v in fitted.items() if k.endswith("_")})
        return self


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
    prior: BasePrior,
    signals: Any,
    graph: Graph | None,
    nodes: Nodes,
    index: Any = None,
    warn: bool = True,
    earlier: Any = None,
) -> SignalModel:
    """Return the model of an unfitted prior, after one pass over the rows.

    `earlier` is the fitted prior of the step before. What that has learned from these
    same signals is not learned again, and its warnings are not repeated. Without
    `warn`, nothing is said of silent and stuck nodes.
    """
    training = read_training(signals, graph)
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
