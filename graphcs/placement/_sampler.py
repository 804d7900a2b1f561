"""Single nodes, chosen from training signals."""

from collections.abc import Callable
from typing import Any

import numpy as np

from graphcs._input.params import check_amount
from graphcs._runtime.aliases import Array, GraphLike
from graphcs._runtime.arrays import reader
from graphcs.learned._weights import useful_rank
from graphcs.placement._constraints import read_limits, read_targets
from graphcs.placement._held_out import model_errors, reliability, validate
from graphcs.placement._limits import Limits
from graphcs.placement._search import Goal, choose_nodes, thin
from graphcs.priors._covariance import Covariance
from graphcs.priors._estimators import PriorSampler, Problem
from graphcs.priors._validation import Channel, choose_shrinkage
from graphcs.sensing import SensingOperator
from graphcs.sensing._operator import replace

# Tuning the shrinkage takes a first choice of nodes, which is made with this one.
_FIRST_SHRINKAGE = 0.1
# On more nodes, the search sees the covariance as leading directions plus a diagonal.
_EXACT_UP_TO = 1024


class LearnedNodeSampler(PriorSampler):
    """Read the nodes that best tell the others, as learned from examples.

    The nodes leave the least error of `WienerRecovery` at `targets`, under the
    `prior`. A greedy step takes the j with the largest ‖Ceⱼ‖² / (Cⱼⱼ + σ²) and
    conditions the covariance C on it; swaps then improve the set. No n × n matrix is
    held on wide data. The limit is 2,000 chosen nodes.

    Training signals may have gaps (NaN). A gap at a chosen node is a lost packet, so a
    node counts for less if it was often silent toward the last rows, and one that never
    reported is not chosen. Constraints that cannot hold together raise a `ValueError`
    that names them.

    Parameters
    ----------
    graph : graph-like, optional
        It steadies the prior when signals are few, and its coordinates serve
        `min_distance`.
    n_measurements : int or float, optional
        The number of nodes (m), or a fraction of them. By default as many as `budget`
        buys. Without one, a tenth of the nodes up to 100, or as many as fit.
    candidates : indices, mask or labels, optional
        The only nodes that may be read.
    required : indices, mask or labels, optional
        Nodes that must be read, whether or not they are among `candidates`. They count
        toward every constraint.
    costs : array of shape (n_nodes,), dict or Series, optional
        The cost of reading each candidate.
    budget : float, optional
        The most that the chosen nodes may cost together.
    min_distance : float, optional
        The least distance between chosen nodes, in the units of the graph's
        coordinates, or in km if those are latitude and longitude.
    groups : array of shape (n_nodes,), dict or Series, optional
        Each node's group, such as its district. Nodes in none are not limited.
    max_per_group : int or dict, optional
        The most nodes to choose in any one group, or in each group that a dict names.
    targets : indices, mask or labels, or weights like `costs`, optional
        The nodes whose error matters, or the weight of each node's squared error; 0
        where a dict has none. By default all alike.
    prior : prior from `graphcs.priors`, optional
        By default `EmpiricalPrior`. With a `FixedPrior`, `fit` needs no signals.
    noise : float, default=0
        The standard deviation of the noise to expect on each reading (σ), beyond what
        the training signals hold.
    shrinkage : float or "auto", default="auto"
        As in `WienerRecovery`.

    Attributes
    ----------
    sampling_nodes_ : ndarray of shape (n_measurements,)
        The columns to read: the required ones, then the others, most useful first.
    error_curve_ : ndarray of shape (n_measurements,)
        Entry k is the RMSE to expect at `targets` from the first k + 1 nodes, lost
        packets included. It is measured on runs of training signals that both the prior
        and the choice of nodes were kept from, and is NaN below three signals.
        Under a `FixedPrior` it is what that prior predicts.
    prior_ : prior
        The fitted clone, which a recovery without a prior of its own goes on from.
    operator_, components_
        As in `RandomizedLocalAggregationSampler`.

    References
    ----------
    A. Das and D. Kempe, "Algorithms for subset selection in linear regression", ACM
    Symposium on Theory of Computing, 2008.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import LearnedNodeSampler
    >>> rng = np.random.RandomState(0)
    >>> district = np.repeat([0, 1], [3, 9])  # the nodes of a district move together
    >>> X = rng.normal(size=(500, 2))[:, district] + rng.normal(0, 0.1, (500, 12))
    >>> sampler = LearnedNodeSampler(n_measurements=3).fit(X)
    >>> district[sampler.sampling_nodes_[:2]]
    array([1, 0])
    >>> sampler.error_curve_.round(1)  # a third sensor adds little
    array([0.5, 0.1, 0.1])
    """

    _needs_graph = False

    def __init__(
        self,
        graph: GraphLike = None,
        n_measurements: int | float | None = None,
        *,
        candidates: Any = None,
        required: Any = None,
        costs: Any = None,
        budget: float | None = None,
        min_distance: float | None = None,
        groups: Any = None,
        max_per_group: Any = None,
        targets: Any = None,
        prior: Any = None,
        noise: float = 0.0,
        shrinkage: float | str = "auto",
    ) -> None:
        self.graph = graph
        self.n_measurements = n_measurements
        self.candidates = candidates
        self.required = required
        self.costs = costs
        self.budget = budget
        self.min_distance = min_distance
        self.groups = groups
        self.max_per_group = max_per_group
        self.targets = targets
        self.prior = prior
        self.noise = noise
        self.shrinkage = shrinkage

    def _design(self, problem: Problem) -> SensingOperator:
        goal, limits, feasible = _read_task(self, problem)
        model, n = problem.model, problem.nodes.n_nodes
        gaussian = model.gaussian()
        spread = gaussian.variances(_FIRST_SHRINKAGE)
        rank = max(useful_rank(len(feasible)), _EXACT_UP_TO**2 // n)
        if model.shrinkage is None:
            small = thin(spread, goal, limits, feasible)
            part, start = small.restrict(gaussian), small.find(feasible)
            guess = small.goal.approximate(part, _FIRST_SHRINKAGE, rank)
            first = choose_nodes(guess, small.goal, small.limits, start, False)
            channel = Channel(reader(small.nodes[first], n), goal.noise)
            choose_shrinkage(model, channel, targets=goal.targets)
        covariance = goal.approximate(gaussian, model.shrinkage, rank)
        nodes = choose_nodes(covariance, goal, limits, feasible)
        curve, variance = model_errors(gaussian, model.shrinkage, nodes, goal)
        ratio = 1.0
        if not model.is_given:
            small = thin(spread, goal, limits, nodes)
            curve, ratio = validate(model, rank, small, nodes)

        self.error_curve_ = curve
        # The model says where the error lies, and the held-out signals how large it is.
        if curve[-1] > 0 and (modelled := np.average(variance, weights=goal.targets)):
            variance *= curve[-1] ** 2 / modelled
        self._error_left = np.sqrt(variance)[model.order]
        operator = SensingOperator(reader(nodes, n), nodes, problem.graph, n_hops=0)
        return replace(operator, optimism=ratio)


def node_chooser(
    sampler: LearnedNodeSampler, problem: Problem
) -> Callable[[Covariance], Array]:
    """Return a quick search within the sampler's limits, for any covariance."""
    task = _read_task(sampler, problem)
    return lambda covariance: choose_nodes(covariance, *task, thorough=False)


def error_left(sampler: LearnedNodeSampler) -> Array:
    """Return the RMSE to expect at each column of a fitted sampler's signals."""
    return sampler._error_left


def _read_task(
    sampler: LearnedNodeSampler, problem: Problem
) -> tuple[Goal, Limits, Array]:
    """Return what to aim for, the limits, and some set of nodes that keeps them."""
    noise, model = check_amount("noise", sampler.noise), problem.model
    known = model.record()[1]
    reported: Any = known.any(axis=0)
    limits, feasible = read_limits(sampler, problem, reported)
    targets = read_targets(problem.nodes, sampler.targets, reported)
    return Goal(targets, reliability(known, model.unseen), noise), limits, feasible
