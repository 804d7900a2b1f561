"""What the samplers that are designed for a prior share."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from graphcs._bases import LazySampler
from graphcs._input.nodes import Nodes
from graphcs._input.tables import Table
from graphcs._runtime.aliases import MatrixLike
from graphcs._runtime.parallel import blas_threads_for
from graphcs.graph._graph import Graph
from graphcs.priors._base import fit_prior, needs_signals, own_nodes
from graphcs.priors._model import SignalModel, check_shrinkage
from graphcs.sensing import SensingOperator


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
        graph, m, _, nodes = super()._read(
            Table(np.zeros((1, own.n_nodes)), own.labels)
        )
        return graph, m, Table(None), nodes

    def _pose(self, graph: Any, m: int | None, signals: Any) -> Problem:
        """Learn the prior."""
        shrinkage, nodes = check_shrinkage(self.shrinkage), self._user_nodes(graph)
        signals = signals if needs_signals(self.prior) else None
        with blas_threads_for(nodes.n_nodes):
            model = fit_prior(self.prior, signals, graph, nodes, self._index)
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
