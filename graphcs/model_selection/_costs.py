"""Scorers of what a network has to send."""

from collections.abc import Callable
from functools import partial
from typing import Any

from graphcs._input.params import (
    check_amount,
    check_choice,
)
from graphcs._runtime.aliases import MatrixLike
from graphcs.network._routing import MODES, plan_routes


def transmissions_scorer(
    estimator: Any, X: MatrixLike = None, y: MatrixLike = None
) -> float:
    """Score a fitted pipeline by minus the transmissions of its best route plan.

    The sign follows scikit-learn, where a higher score is better.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import RandomizedLocalAggregationSampler
    >>> from graphcs.model_selection import transmissions_scorer
    >>> transmissions_scorer(RandomizedLocalAggregationSampler(np.ones((5, 5))).fit())
    -4.0
    """
    return -float(plan_routes(estimator).n_transmissions)


def make_energy_scorer(
    coordinates: MatrixLike,
    base_station: MatrixLike,
    exponent: float = 2,
    *,
    mode: str = "best",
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
    check_choice("mode", mode, MODES)
    layout = coordinates, base_station, check_amount("exponent", exponent)
    return partial(_score_energy, layout=layout, mode=mode)


def _score_energy(
    estimator: Any,
    X: MatrixLike = None,
    y: MatrixLike = None,
    *,
    layout: Any,
    mode: str,
) -> float:
    return -plan_routes(estimator, mode).energy(*layout).total
