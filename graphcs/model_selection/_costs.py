"""Scorers of what a network has to send."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from graphcs._input.params import check_amount, check_choice, check_count, check_flag
from graphcs._input.tables import Table
from graphcs._runtime.aliases import MatrixLike
from graphcs._runtime.parallel import slices
from graphcs.network import Gateway, RoutePlan, Sender, Server, plan_routes
from graphcs.network._mixing import MODES
from graphcs.network._routing import every_reading
from graphcs.sensing._lookup import find_operator, sampled_rows


@dataclass(frozen=True, eq=False)
class CostScorer:
    """Minus a cost of a fitted pipeline's route plan."""

    cost: Callable[[RoutePlan], float]
    mode: str
    sink: Any

    def __call__(
        self, estimator: Any, X: MatrixLike = None, y: MatrixLike = None
    ) -> float:
        return -self.cost(plan_routes(estimator, self.mode, sink=self.sink, signals=X))

    def baseline(self, network: Any) -> float:
        """Return the same cost of sending every reading of a graph or pipeline."""
        return -self(every_reading(network))


def transmissions_scorer(
    estimator: Any, X: MatrixLike = None, y: MatrixLike = None
) -> float:
    """Score a fitted pipeline by minus the transmissions of its best route plan.

    The sign follows scikit-learn, where a higher score is better. Where sums take
    turns, the count is for one instant. Adaptive sums leave from their aggregators,
    so to count those, use `make_transmissions_scorer` or `make_bytes_scorer`.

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
    Adaptive sums are counted on the signals that are scored.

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


def make_bytes_scorer(
    block: int = 16, overhead: float = 13, *, packet_format: int = 1
) -> Callable[..., float]:
    """Make a scorer that gives minus the bytes that adaptive sums take for an instant.

    It codes the scored signals as real packets, and adds up their lengths.

    Parameters
    ----------
    block : int, default=16
        The instants in a packet.
    overhead : float, default=13
        The bytes that the link adds to each packet, as LoRaWAN adds 13.
    packet_format : {1, 2}, default=1
        Count the packets of a `graphcs.network.Sender` (1), or those of each
        `graphcs.network.Gateway` (2), which also say when, and who was silent.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import AdaptiveLocalAggregationSampler
    >>> from graphcs.model_selection import make_bytes_scorer
    >>> sampler = AdaptiveLocalAggregationSampler([[0, 1], [1, 0]], max_error=1).fit()
    >>> make_bytes_scorer(block=10)(sampler, np.zeros((20, 2)))  # bare headers
    -1.5
    """
    check_count("packet_format", packet_format, 2)
    settings = check_count("block", block), check_amount("overhead", overhead)
    return partial(_bytes, *settings, packet_format)


def _bytes(
    block: int,
    overhead: float,
    packet_format: int,
    estimator: Any,
    X: MatrixLike,
    y: MatrixLike = None,
) -> float:
    operator = find_operator(estimator)
    packets: list[bytes] = []
    values, _, index = sampled_rows(estimator, X, "make_bytes_scorer")
    blocks = [
        Table(values[rows], None, None if index is None else index[rows])
        for rows in slices(values.shape[0], block)
    ]
    if packet_format == 1:
        for sent in map(Sender(operator).send, blocks):
            packets += sent.values()
    else:
        labels = operator.labels or range(values.shape[1])
        column_of = {label: column for column, label in enumerate(labels)}
        for name in Server(operator).aggregators:
            gateway = Gateway(operator, name)
            own = [column_of[member] for member in gateway.members]
            packets += (
                gateway.send(b._replace(values=b.values[:, own])) for b in blocks
            )
    return -sum(len(packet) + overhead for packet in packets) / values.shape[0]


def _total_load(plan: RoutePlan) -> float:
    return float(plan.n_transmissions)


def _peak_load(plan: RoutePlan) -> float:
    return float(plan.load.max())


def _energy(layout: tuple[Any, ...], plan: RoutePlan) -> float:
    return plan.energy(*layout).total
