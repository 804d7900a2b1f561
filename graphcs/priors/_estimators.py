"""What the samplers and the recoveries that hold a prior share."""

from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from graphcs._bases import BoundedRecovery, LazySampler
from graphcs._input.labels import find_labels
from graphcs._input.nodes import Nodes
from graphcs._input.params import check_amount, is_auto
from graphcs._input.tables import Table
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.arrays import dense
from graphcs._runtime.parallel import blas_threads_for
from graphcs._runtime.warn import is_scoring
from graphcs.graph._graph import Graph
from graphcs.priors._base import (
    SignalModel,
    check_shrinkage,
    fit_prior,
    needs_signals,
    own_nodes,
)
from graphcs.priors._calibration import Calibration, warn_of_outliers
from graphcs.priors._conditioning import WienerFilter
from graphcs.priors._empirical import check_prior
from graphcs.priors._season import Season
from graphcs.priors._validation import Channel, choose_shrinkage, read_channel
from graphcs.sensing import SensingOperator
from graphcs.sensing._handoff import Handoff
from graphcs.sensing._operator import sums_of


class Problem(NamedTuple):
    """What a sampler designs Φ for, in the graph's own node order."""

    graph: Any  # None only for a sampler that needs none
    n_measurements: int | None
    nodes: Nodes
    model: SignalModel


class PriorSampler(LazySampler):
    """A sampler with the parameters ``prior`` and ``shrinkage``; supply `_design`."""

    prior: Any
    shrinkage: float | str

    @abstractmethod
    def _design(self, problem: Problem) -> SensingOperator:
        """Design Φ for the model, and choose its shrinkage if it has none."""

    def _learns(self) -> bool:
        return super()._learns() or needs_signals(self.prior)

    def _read(self, X: MatrixLike) -> tuple[Any, int | None, Table, Nodes]:
        if X is None and needs_signals(self.prior):
            raise ValueError(
                f"{type(self).__name__} learns from training signals. Call fit(X)."
            )
        if X is not None or self.graph is not None or self._needs_graph:
            return super()._read(X)
        # Only the prior tells the nodes, so a blank row stands for the signals.
        own = own_nodes(self.prior)
        blank = Table(np.zeros((1, own.n_nodes)), own.labels)
        graph, m, _, nodes = super()._read(blank)
        return graph, m, Table(None), nodes

    def _pose(self, graph: Any, m: int | None, signals: Any) -> Problem:
        """Learn the prior."""
        shrinkage, nodes = check_shrinkage(self.shrinkage), self._user_nodes(graph)
        signals = signals if needs_signals(self.prior) else None
        with blas_threads_for(nodes.n_nodes):
            model = fit_prior(
                check_prior(self.prior), signals, graph, nodes, self._index
            )
        model.override_shrinkage(shrinkage)
        return Problem(graph, m, nodes, model)

    def build_operator(
        self, graph: Graph, n_measurements: Any, signals: Any
    ) -> SensingOperator:
        operator, problem = design_for_prior(self, graph, n_measurements, signals)
        self.prior_ = problem.model.fitted_prior()
        return operator


def design_for_prior(
    sampler: PriorSampler, graph: Any, m: int | None, signals: Any
) -> tuple[SensingOperator, Problem]:
    """Return the sampler's Φ and what it was designed for, which a schedule needs."""
    problem = sampler._pose(graph, m, signals)
    with blas_threads_for(problem.nodes.n_nodes):
        return sampler._design(problem), problem


_MAX_MEASUREMENTS = 10_000


class PriorRecovery(BoundedRecovery):
    """A recovery with the parameters ``prior`` and ``noise``; by default, Wiener's."""

    prior: Any
    noise: float | str
    verbose: bool

    _season: Season | None
    _wiener: WienerFilter | None  # None if a subclass decodes in another way
    _bars: list[Calibration]  # empty if there were too few training signals

    def _set_wiener(self, wiener: WienerFilter) -> None:
        self._wiener, self._bars = wiener, wiener.calibrations
        self.mean_, self.noise_ = wiener.mean, wiener.noise

    def _learn_prior(
        self, given: Handoff, shrinkage: float | str = "auto", lazy: bool = False
    ) -> tuple[SignalModel, Channel]:
        """Fit the prior, with its shrinkage settled, and set ``prior_``.

        With `lazy`, a Dask array of signals is learned from block by block.
        """
        operator, earlier, signals = self.operator_, given.prior, None
        prior = earlier if self.prior is None else self.prior
        if given.signals is not None or needs_signals(prior):
            signals = given.read_signals(type(self).__name__, lazy)
        if (m := operator.shape[0]) > _MAX_MEASUREMENTS:
            raise ValueError(
                f"{type(self).__name__} holds an m × m matrix, and m = {m:,} over all "
                f"slots is above its limit of {_MAX_MEASUREMENTS:,}. Use fewer "
                "measurements or slots, or SmoothRecovery."
            )
        own_shrinkage, noise = check_shrinkage(shrinkage), None
        if not is_auto(self.noise):
            noise = check_amount("noise", self.noise, also="'auto'")
        nodes = Nodes(operator.shape[1], labels := operator.labels)
        # The arrays of the sampler's prior are in the order of the sampler's columns.
        before = self.prior is None and earlier and earlier.handover.labels
        if labels and before and set(labels) == set(before):
            nodes = nodes._replace(column=find_labels(labels, before))
        graph = operator.graph
        model = fit_prior(
            check_prior(prior), signals, graph, nodes, given.index, earlier=earlier
        )
        model.override_shrinkage(own_shrinkage)
        channel = read_channel(model, operator.matrix, dense(given.values), noise)
        choose_shrinkage(model, *map(channel.take, sums_of(operator).turns))
        model.gaussian()  # so that the mean is that of the imputed signals
        self.prior_, self._season = model.fitted_prior(keep=False), model.season
        return model, channel

    def predict(
        self, Y: MatrixLike, return_std: bool = False, *, as_frame: bool = False
    ) -> Any:
        """Recover a signal from each row of measurements.

        Parameters
        ----------
        Y : array, DataFrame or Dask array of shape (n_signals, n_measurements)
            NaN marks a sum that was lost or not due. A row of NaN gives the prior's
            mean, or with memory a forecast.
        return_std : bool, default=False
            Also give each reading's uncertainty, which grows with lost packets and with
            surprising measurements. It is calibrated on held-out training signals so
            that ±1.645 std covers 90%. Under a `FixedPrior` it is the posterior's.
        as_frame : bool, default=False
            Return pandas DataFrames, with the node labels and the rows' index.

        Returns
        -------
        X : ndarray of shape (n_signals, n_nodes)
        std : ndarray of shape (n_signals, n_nodes)
            Only if asked for.
        """
        check_is_fitted(self)
        if with_std := bool(return_std):
            self._check_error_bars()
        compute = partial(self._estimate, with_std=with_std)
        with blas_threads_for(self.operator_.shape[1]):
            outputs = self._predict(Y, compute, as_frame, 1 + with_std)
        return outputs if with_std else outputs[0]

    def _check_error_bars(self) -> None:
        if not self._bars:
            raise ValueError(
                "Error bars are calibrated on held-out signals, which takes at least "
                "three training signals. Fit on more, or predict without return_std."
            )

    def _estimate(self, Y: Table, with_std: bool = False) -> tuple[Array, ...]:
        if season := self._season:
            values, sums = dense(Y.values), season.table @ self.operator_.matrix.T
            phases = season.phases(Y.index, len(values))
            Y = Y._replace(values=(values - sums[phases]).astype(values.dtype))
        X, std, outliers = self._decode(Y, with_std)
        if season:
            X += season.table[phases]
        if outliers.any() and not is_scoring():
            warn_of_outliers(outliers)
        return (X, std) if with_std else (X,)

    def _decode(self, Y: Table, with_std: bool) -> tuple[Array, Array, Array]:
        """Return the estimates, their std if asked for, and the mask of outliers."""
        assert self._wiener is not None
        return self._wiener.decode(Y.values, with_std, self.verbose)

    def _export(self) -> dict[str, Any]:
        state = self._wiener.export() if self._wiener else {}
        return state | (self._season.pack() if self._season else {})

    def _restore(self, state: dict[str, Any]) -> None:
        self._season = Season.unpack(state, self.operator_.shape[1])

    def _parameters(self) -> dict[str, Any]:
        return {k: v for k, v in super()._parameters().items() if k != "prior"}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = needs_signals(self.prior)
        return tags
