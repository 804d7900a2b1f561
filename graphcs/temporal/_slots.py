"""Two ways to take turns in a schedule, for a sampler to inherit."""

from abc import abstractmethod
from typing import Any

import numpy as np

from graphcs._input.times import Clock
from graphcs._runtime.parallel import blas_threads_for, progress
from graphcs.base import BaseSampler
from graphcs.graph._hops import check_weight_count
from graphcs.priors._model import SignalModel
from graphcs.priors._sampler import PriorSampler
from graphcs.randomized._selection import read_nodes
from graphcs.sensing._operator import SensingOperator, replace
from graphcs.sensing._problem import Problem
from graphcs.temporal._history import History
from graphcs.temporal._schedule import Designer, learn_turns


class PollingSampler(BaseSampler):
    """Deals out its nodes to the slots in order; required ones go in every slot."""

    def _build_slots(self, problem: Problem, period: int) -> list[SensingOperator]:
        m = self._build_operator(problem).shape[0]
        check_weight_count(period * m)
        limits = (getattr(self, name, None) for name in ("candidates", "required"))
        allowed, fixed = (int(mask.sum()) for mask in read_nodes(problem, *limits))
        count = min(fixed + period * (m - fixed), allowed)
        every: Any = self._build_operator(problem._replace(n_measurements=count))
        turns = np.arange(period * (m - fixed)) % max(count - fixed, 1)
        rows = (np.r_[:fixed, fixed + turn] for turn in np.split(turns, period))
        return [
            replace(every, matrix=every.matrix[r], nodes=every.nodes[r]) for r in rows
        ]


class TurnLearningSampler(PriorSampler):
    """Designs its slots together, for the Kalman filter; supply `_designer`."""

    noise: float

    @abstractmethod
    def _designer(
        self, problem: Problem, model: SignalModel, plain: SensingOperator, period: int
    ) -> Designer:
        """Say how to design `period` versions of the usual operator, `plain`."""

    def _build_slots(self, problem: Problem, period: int) -> list[SensingOperator]:
        with blas_threads_for(problem.n_nodes):
            model = self._learn_prior(problem)
            plain, learned = self._design(problem, model), None
            check_weight_count(period * plain.matrix.nnz)
            m, verbose = plain.shape[0], getattr(self, "verbose", False)
            if period > 1 and model.n_folds:
                gaps = Clock.of_index(problem.index).steps(problem.index, len(model))[0]
                history = History(model, problem.graph, gaps, m, period)
                designer = self._designer(problem, model, plain, period)
                with progress("Learning turns", None, verbose) as advance:
                    learned = learn_turns(history, designer, self.noise, advance)
            model.smoothing = learned and learned[2]
            self.prior_ = model.fitted_prior()
        if learned is None:
            return [plain] * period
        slots = [learned[0][m * slot : m * (slot + 1)] for slot in range(period)]
        plain = replace(plain, optimism=learned[1])
        if plain.n_hops == 0:  # each row reads its own node
            return [
                replace(plain, matrix=s, nodes=s.indices.astype(int)) for s in slots
            ]
        return [replace(plain, matrix=slot) for slot in slots]
