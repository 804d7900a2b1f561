"""What the samplers that are designed for a prior share."""

from abc import abstractmethod
from typing import Any

import numpy as np

from graphcs._input.tables import Table
from graphcs._runtime.aliases import Labels, MatrixLike
from graphcs._runtime.parallel import blas_threads_for
from graphcs.base import BaseSampler
from graphcs.priors._base import fit_prior, needs_signals, own_nodes
from graphcs.priors._model import SignalModel, check_shrinkage
from graphcs.sensing import SensingOperator
from graphcs.sensing._problem import Problem


class PriorSampler(BaseSampler):
    """A sampler with the parameters ``prior`` and ``shrinkage``; supply `_design`."""

    prior: Any
    shrinkage: float | str

    _learns_in_blocks = True

    @property
    def _needs_signals(self) -> bool:  # type: ignore[override]
        return needs_signals(self.prior)

    @abstractmethod
    def _design(self, problem: Problem, model: SignalModel) -> SensingOperator:
        """Design Φ for the model, and choose its shrinkage if it has none."""

    def _pose(self, X: MatrixLike) -> tuple[Problem, Labels | None]:
        has_nodes = X is not None or self.graph is not None
        if has_nodes or self._needs_graph or self._needs_signals:
            return super()._pose(X)
        # Only the prior tells the nodes, so a blank row stands for the signals.
        nodes = own_nodes(self.prior)
        problem, _ = super()._pose(Table(np.zeros((1, nodes.n_nodes)), nodes.labels))
        return problem._replace(signals=None), None

    def _learn_prior(self, problem: Problem) -> SignalModel:
        shrinkage = check_shrinkage(self.shrinkage)
        signals = problem.signals if self._needs_signals else None
        model = fit_prior(
            self.prior, signals, problem.graph, problem.nodes, problem.index
        )
        model.override_shrinkage(shrinkage)
        return model

    def _build_operator(self, problem: Problem) -> SensingOperator:
        with blas_threads_for(problem.n_nodes):
            model = self._learn_prior(problem)
            operator = self._design(problem, model)
            self.prior_ = model.fitted_prior()
        return operator
