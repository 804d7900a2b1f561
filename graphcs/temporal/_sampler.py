"""Several operators that take turns, and how each kind of sampler designs them."""

from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import clone

from graphcs._input.nodes import Nodes
from graphcs._input.params import check_count, check_seed
from graphcs._input.tables import Table
from graphcs._input.times import Clock
from graphcs._runtime.aliases import MatrixLike
from graphcs._runtime.parallel import blas_threads_for, progress
from graphcs.base import BaseSampler
from graphcs.graph._graph import Graph
from graphcs.graph._hops import check_weight_count
from graphcs.learned._sampler import LearnedLocalAggregationSampler
from graphcs.placement._sampler import LearnedNodeSampler, node_chooser
from graphcs.priors._estimators import design_for_prior
from graphcs.randomized._min_pinv import MinPinvSampler
from graphcs.randomized._selection import read_nodes
from graphcs.randomized._uniform import UniformSampler
from graphcs.sensing._operator import (
    SensingOperator,
    check_built,
    operator_of,
    replace,
    sums_of,
)
from graphcs.sensing._sums import ScheduledSums, canonical
from graphcs.temporal._history import History
from graphcs.temporal._schedule import design_nodes, design_weights, learn_turns


class _InTurns(BaseSampler, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Holds `transform` where scikit-learn does not wrap it, as the base does."""

    def transform(self, X: MatrixLike, start: int | None = None) -> Any:
        """Compute the sums that are due at each instant.

        Parameters
        ----------
        X : array, sparse matrix, table or Dask array of shape (n_signals, n_nodes)
            With a time index, each row's slot follows from its time, however the rows
            are cut into calls. Without one, rows are consecutive from slot 0.
        start : int, optional
            The slot of the first row, whatever its time. To go on from an earlier call
            with rows that have no times, pass the number of rows so far.

        Returns
        -------
        Y : Measurements of shape (n_signals, period × n_measurements)
            NaN where a sum was not due.
        """
        return self._transform(X, start)


class ScheduledSampler(_InTurns):
    """Take turns among `period` versions of a sampler, one at each instant.

    The uplink still carries m numbers an instant, but a `KalmanRecovery` remembers
    what the other slots saw. How the slots differ depends on the sampler:

    - `LearnedLocalAggregationSampler`: the same aggregators, with the weights of all
      slots optimized together for the filter's error.
    - `LearnedNodeSampler`: each slot chooses for the uncertainty that earlier ones
      leave. Constraints hold within each slot.
    - `UniformSampler` and `MinPinvSampler` choose period × m nodes, and poll them in
      a round.
    - Any other with a ``random_state`` is drawn anew for each slot. One without is
      repeated.

    Where held-out training signals show no gain from taking turns, a sampler that
    learns sends its usual Φ in every slot.

    Parameters
    ----------
    sampler : sampler
        It is cloned. Search over its parameters as ``sampler__n_measurements``.
    period : int, default=8
        The number of slots.

    Attributes
    ----------
    operator_ : SensingOperator
        The rows of all slots, with ``operator_.slots`` giving each row's turn.
    components_, sampling_nodes_
        As in `RandomizedLocalAggregationSampler`, for all those rows.
    prior_ : prior or None
        That of a sampler that learns, which the recovery goes on from.

    References
    ----------
    L. Zhao, W. Zhang, J. Hu, A. Abate and C. J. Tomlin, "On the optimal solutions of
    the infinite-horizon linear sensor scheduling problem", IEEE Transactions on
    Automatic Control 59(10), 2014.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import ScheduledSampler, UniformSampler
    >>> sampler = UniformSampler(np.ones((4, 4)), 2, random_state=0)
    >>> polling = ScheduledSampler(sampler, period=2)
    >>> polling.fit_transform([[10, 11, 12, 13]] * 3)
    Measurements([[12., 13., nan, nan],
                  [nan, nan, 11., 10.],
                  [12., 13., nan, nan]])
    """

    def __init__(self, sampler: BaseSampler, period: int = 8) -> None:
        self.sampler = sampler
        self.period = period

    @property
    def missing(self) -> str:
        """What the sampler does about missing readings."""
        return getattr(self.sampler, "missing", "propagate")

    def _read(self, X: MatrixLike) -> tuple[Any, int | None, Table, Nodes]:
        check_count("period", self.period)
        inner = self.sampler
        if not isinstance(inner, BaseSampler) or isinstance(inner, ScheduledSampler):
            raise ValueError(
                "sampler must be a graphcs sampler that is not itself scheduled, as in "
                f"ScheduledSampler(UniformSampler(graph, 10)); got {inner!r}."
            )
        return inner._read(X)

    def build_operator(
        self, graph: Graph, n_measurements: Any, signals: Any
    ) -> SensingOperator:
        inner = clone(self.sampler)
        user = self._user_nodes(graph), self._index
        inner._nodes, inner._index = self._nodes, self._index
        request = Request(graph, n_measurements, signals, *user, int(self.period))
        slots = build_slots(inner, request)
        self.prior_ = getattr(inner, "prior_", None)
        nodes: list[Any] = [slot.nodes for slot in slots]
        hops: list[Any] = [slot.n_hops for slot in slots]
        parts: Any = sums_of(slots[0]).parts() | {
            "matrix": canonical(sparse.vstack([slot.matrix for slot in slots])),
            "nodes": None if nodes[0] is None else np.concatenate(nodes),
            "n_hops": None if None in hops else max(hops),
            "slots": np.repeat(np.arange(len(slots)), [s.shape[0] for s in slots]),
            "clock": Clock.of_index(request.times),
        }
        return operator_of(ScheduledSums(**parts))


class Request(NamedTuple):
    """What a schedule is designed from; the first three go to `build_operator`."""

    graph: Any
    n_measurements: int | None
    signals: Any
    nodes: Nodes
    times: Any  # the index of the signals
    period: int


@singledispatch
def build_slots(sampler: BaseSampler, request: Request) -> list[SensingOperator]:
    """Design Φ for each slot, with a `sampler` that may be changed.

    By default Φ is drawn anew for each slot, or repeated if it is not random.
    """
    settings, period = sampler.get_params(), request.period
    if is_random := "random_state" in settings:
        # One stream serves all slots, so the first is the sampler's usual draw.
        sampler.set_params(random_state=check_seed(settings["random_state"]))
    first = sampler.build_operator(*request[:3])
    check_built(first, request.nodes.n_nodes, type(sampler).__name__)
    check_weight_count(period * first.matrix.nnz)
    if not is_random:
        return [first] * period
    return [first, *(sampler.build_operator(*request[:3]) for _ in range(period - 1))]


@build_slots.register
def _poll(
    sampler: UniformSampler | MinPinvSampler, request: Request
) -> list[SensingOperator]:
    """Deal out the nodes to the slots in order; required ones go in every slot."""
    graph, wanted, signals, nodes, _, period = request
    m = sampler.build_operator(graph, wanted, signals).shape[0]
    check_weight_count(period * m)
    limits = (getattr(sampler, name, None) for name in ("candidates", "required"))
    allowed, fixed = (int(mask.sum()) for mask in read_nodes(nodes, wanted, *limits))
    count = min(fixed + period * (m - fixed), allowed)
    every: Any = sampler.build_operator(graph, count, signals)
    turns = np.arange(period * (m - fixed)) % max(count - fixed, 1)
    rows = (np.r_[:fixed, fixed + turn] for turn in np.split(turns, period))
    return [replace(every, matrix=every.matrix[r], nodes=every.nodes[r]) for r in rows]


@build_slots.register
def _learn(
    sampler: LearnedLocalAggregationSampler | LearnedNodeSampler, request: Request
) -> list[SensingOperator]:
    """Design the slots together for the Kalman filter, if that beats one Φ."""
    plain, problem = design_for_prior(sampler, *request[:3])
    model, times, period = problem.model, request.times, request.period
    check_weight_count(period * plain.matrix.nnz)
    m, noise, learned = plain.shape[0], sampler.noise, None
    if period > 1 and model.n_folds:
        gaps = Clock.of_index(times).steps(times, len(model))[0]
        if isinstance(sampler, LearnedNodeSampler):
            designer = design_nodes(node_chooser(sampler, problem), period, noise)
        else:
            settings = noise, sampler.max_iter, sampler.random_state
            designer = design_weights(plain.matrix, period, *settings)
        verbose = getattr(sampler, "verbose", False)
        with (
            blas_threads_for(plain.shape[1]),
            progress("Learning turns", None, verbose) as advance,
        ):
            history = History(model, request.graph, gaps, m, period)
            learned = learn_turns(history, designer, noise, advance)
    model.smoothing = learned and learned[2]
    sampler.prior_ = model.fitted_prior()
    if learned is None:
        return [plain] * period
    slots = [learned[0][m * slot : m * (slot + 1)] for slot in range(period)]
    plain = replace(plain, optimism=learned[1])
    if plain.n_hops == 0:  # each row reads its own node
        return [replace(plain, matrix=s, nodes=s.indices.astype(int)) for s in slots]
    return [replace(plain, matrix=slot) for slot in slots]
