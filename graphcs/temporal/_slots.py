"""How each kind of sampler designs Φ for the slots of a schedule."""

from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from graphcs._input.nodes import Nodes
from graphcs._input.params import check_seed
from graphcs._input.times import Clock
from graphcs._runtime.parallel import blas_threads_for, progress
from graphcs.base import BaseSampler
from graphcs.graph._hops import check_weight_count
from graphcs.learned._sampler import LearnedLocalAggregationSampler
from graphcs.placement._sampler import LearnedNodeSampler, node_chooser
from graphcs.priors._sampler import design_for_prior
from graphcs.randomized._min_pinv import MinPinvSampler
from graphcs.randomized._selection import read_nodes
from graphcs.randomized._uniform import UniformSampler
from graphcs.sensing._operator import SensingOperator, check_built, replace
from graphcs.temporal._history import History
from graphcs.temporal._schedule import design_nodes, design_weights, learn_turns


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
