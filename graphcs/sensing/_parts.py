"""What an operator is made of."""

from typing import NamedTuple

from scipy import sparse

from graphcs._input.times import Clock
from graphcs._runtime.aliases import Array, Labels
from graphcs.adaptive._model import Tracking
from graphcs.graph._graph import Graph
from graphcs.sensing._stand_ins import StandIns


class Parts(NamedTuple):
    """All that an operator holds, checked. Pickles rely on this order."""

    matrix: sparse.csr_array
    nodes: Array | None
    graph: Graph | None
    n_hops: int | None
    labels: Labels | None
    # For learned weights, the squared error on new signals over that in training.
    optimism: float = 1.0
    slots: Array | None = None
    stand_ins: StandIns | None = None
    clock: Clock | None = None  # how long a slot lasts
    tracking: Tracking | None = None  # for adaptive sums
