"""Local sums whose weights are fitted to training signals."""

from typing import Any

from graphcs._input.params import check_amount, check_count, check_flag
from graphcs._runtime.aliases import GraphLike, Seed
from graphcs._runtime.parallel import progress
from graphcs.learned._weights import optimize_weights, unit_rows, useful_rank
from graphcs.priors._estimators import PriorSampler, Problem
from graphcs.priors._validation import Channel, choose_shrinkage
from graphcs.randomized._sampler import LocalAggregationSampler, gaussian_weights
from graphcs.sensing import SensingOperator

_MAX_ENTRIES = 200_000_000


class LearnedLocalAggregationSampler(PriorSampler, LocalAggregationSampler):
    """Measure real signals by local sums with weights learned from examples.

    The aggregators and neighborhoods are those of `RandomizedLocalAggregationSampler`.
    The weights minimize the error of `WienerRecovery` under the `prior`, which brings
    local sums close to dense PCA. Rows have length 1 and are kept well
    conditioned. Training signals may have gaps (NaN). The limit is m × n ≤ 2 × 10⁸.

    The weights come from an optimizer, so their last digits vary between machines.
    Deploy a saved ``operator_``, not a seed.

    Parameters
    ----------
    graph, n_measurements, n_hops, strategy, dominating_set, candidates, required
        As in `RandomizedLocalAggregationSampler`.
    prior : prior from `graphcs.priors`, optional
        By default `EmpiricalPrior`. With a `FixedPrior`, `fit` needs no signals.
    noise : float, default=0
        The standard deviation of the noise to expect on each measurement.
    overlap : bool, default=True
        If False, each node belongs to its nearest aggregator alone, which takes far
        fewer transmissions. Repeats are then shared out among those smaller cells.
    shrinkage : float or "auto", default="auto"
        As in `WienerRecovery`.
    max_iter : int, default=300
        The budget of L-BFGS iterations. Any iterate is a valid Φ.
    missing : {"propagate", "estimate"}, default="propagate"
        As in `RandomizedLocalAggregationSampler`. Use ``"estimate"`` if readings have
        gaps.
    random_state : int or RandomState, optional
        Seeds the starting weights.
    n_jobs, verbose
        As in `RandomizedLocalAggregationSampler`.

    Attributes
    ----------
    operator_, components_, sampling_nodes_, dominating_set_, n_hops_, multiplicity_
        As in `RandomizedLocalAggregationSampler`.
    prior_ : prior
        The fitted clone, which a recovery without a prior of its own goes on from.
    n_iter_ : int

    References
    ----------
    W. R. Carson, M. Chen, M. R. D. Rodrigues, R. Calderbank and L. Carin,
    "Communications-inspired projection design with application to compressive
    sensing", SIAM Journal on Imaging Sciences 5(4), 2012.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.pipeline import make_pipeline
    >>> from graphcs import LearnedLocalAggregationSampler, WienerRecovery
    >>> X = np.random.RandomState(0).standard_normal((200, 30)).cumsum(axis=1)
    >>> path = np.eye(30, k=1) + np.eye(30, k=-1)
    >>> sampler = LearnedLocalAggregationSampler(path, 6, random_state=0)
    >>> pipe = make_pipeline(sampler, WienerRecovery()).fit(X[:150], X[:150])
    >>> pipe.score(X[150:], X[150:]) > 0.9
    True
    """

    def __init__(
        self,
        graph: GraphLike = None,
        n_measurements: int | float | None = None,
        *,
        n_hops: int | str = "auto",
        strategy: str = "insert",
        dominating_set: str = "degree",
        candidates: Any = None,
        required: Any = None,
        prior: Any = None,
        noise: float = 0.0,
        overlap: bool = True,
        shrinkage: float | str = "auto",
        max_iter: int = 300,
        missing: str = "propagate",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.graph = graph
        self.n_measurements = n_measurements
        self.n_hops = n_hops
        self.strategy = strategy
        self.dominating_set = dominating_set
        self.candidates = candidates
        self.required = required
        self.prior = prior
        self.noise = noise
        self.overlap = overlap
        self.shrinkage = shrinkage
        self.max_iter = max_iter
        self.missing = missing
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _design(self, problem: Problem) -> SensingOperator:
        graph, m, _, model = problem
        check_amount("noise", self.noise)
        check_count("max_iter", self.max_iter)
        _check_size(m or 1, graph.n_nodes)
        overlap = check_flag("overlap", self.overlap)
        nodes, mask = self._place(graph, m, overlap, model.unseen)
        _check_size(*mask.shape)
        start = unit_rows(gaussian_weights(mask, self.random_state))
        with progress("Learning weights", None, self.verbose) as advance:
            choose_shrinkage(model, Channel(start, self.noise))
            rank = useful_rank(len(nodes))
            covariance = model.gaussian().blend(model.shrinkage, rank)
            matrix, self.n_iter_ = optimize_weights(
                start, covariance, self.noise, self.max_iter, advance
            )
        return SensingOperator(matrix, nodes, graph, self.n_hops_)


def _check_size(m: int, n: int) -> None:
    if m * n > _MAX_ENTRIES:
        raise ValueError(
            f"Learning {m:,} sums over {n:,} nodes is above the limit of m × n = "
            f"{_MAX_ENTRIES:,}. Use fewer measurements or "
            "RandomizedLocalAggregationSampler."
        )
