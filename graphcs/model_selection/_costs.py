"""Scorers of what a network has to send."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from graphcs._input.params import check_amount, check_choice, check_flag
from graphcs._runtime.aliases import MatrixLike
from graphcs.network import RoutePlan, plan_routes
from graphcs.network._mixing import MODES
from graphcs.network._routing import every_reading


@dataclass(frozen=True, eq=False)
class CostScorer:
    """Minus a cost of a fitted pipeline's route plan."""

    cost: Callable[[RoutePlan], float]
    mode: str
    sink: Any

    def __call__(
        self, estimator: Any, X: MatrixLike = None, y: MatrixLike = None
    ) -> float:
        return -self.cost(plan_routes(estimator, self.mode, sink=self.sink))

    def baseline(self, network: Any) -> float:
        """Return the same cost of sending every reading of a graph or pipeline."""
        return -self(every_reading(network))


def transmissions_scorer(
    estimator: Any, X: MatrixLike = None, y: MatrixLike = None
) -> float:
    """Score a fitted pipeline by minus the transmissions of its best route plan.

    The sign follows scikit-learn, where a higher score is better. Where sums take
    turns, the count is for one instant.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import RandomizedLocalAggregationSampler
    >>> from graphcs.model_selection import transmissions_scorer
    >>> transmissions_scorer(RandomizedLocalAggregationSampler(np.ones((5, 5))).fit())
    -4.0
    """
    return -float(plan_routes(estimator).n_transmissions)


def make_transmissions_scorer(
    sink: Any = None, *, busiest: bool = False, mode: str = "best"
) -> Callable[..., float]:
    """Make a scorer that gives minus the transmissions, all the way to a sink.

    `graphcs.plotting.plot_tradeoff` sets it beside sending everything to that sink.

    Parameters
    ----------
    sink, mode
        As in `plan_routes`.
    busiest : bool, default=False
        Count only those of the node that sends most, whose battery runs out first.

    Examples
    --------
    >>> from graphcs import SensingOperator
    >>> from graphcs.model_selection import make_transmissions_scorer
    >>> path = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    >>> make_transmissions_scorer(sink=2)(SensingOperator([[1, 2, 3]], [0], path))
    -4.0
    """
    cost = _peak_load if check_flag("busiest", busiest) else _total_load
    return CostScorer(cost, check_choice("mode", mode, MODES), sink)


def make_energy_scorer(
    coordinates: MatrixLike,
    base_station: MatrixLike,
    exponent: float = 2,
    *,
    mode: str = "best",
    sink: Any = None,
) -> Callable[..., float]:
    """Make a scorer that gives minus the total energy of a pipeline's route plan.

    The parameters are those of `RoutePlan.energy` and `plan_routes`.

    Examples
    --------
    >>> from graphcs import RandomizedLocalAggregationSampler
    >>> from graphcs.model_selection import make_energy_scorer
    >>> scorer = make_energy_scorer([[0, 0], [1, 0]], base_station=[0, 5])
    >>> scorer(RandomizedLocalAggregationSampler([[0, 1], [1, 0]]).fit())
    -26.0
    """
    layout = coordinates, base_station, check_amount("exponent", exponent)
    return CostScorer(partial(_energy, layout), check_choice("mode", mode, MODES), sink)


def _total_load(plan: RoutePlan) -> float:
    return float(plan.n_transmissions)


def _peak_load(plan: RoutePlan) -> float:
    return float(plan.load.max())


def _energy(layout: tuple[Any, ...], plan: RoutePlan) -> float:
    return plan.energy(*layout).total
