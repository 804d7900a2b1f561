"""The result of planning routes."""

from typing import Any, NamedTuple

import numpy as np

from graphcs._input.arrays import check_rows
from graphcs._input.coordinates import check_coordinates
from graphcs._input.params import check_amount
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.arrays import dense, freeze
from graphcs._runtime.optional import require
from graphcs.network._program import Messages, run_programs, write_programs
from graphcs.network._trees import aggregators
from graphcs.sensing import Measurements, SensingOperator
from graphcs.sensing._storage import label_to_json


class Energy(NamedTuple):
    """The energy for one signal: between nodes, to the base station, and both.

    Examples
    --------
    >>> from graphcs.network import Energy
    >>> Energy(local=1.0, uplink=25.0, total=26.0).uplink
    25.0
    """

    local: float
    uplink: float
    total: float


class RoutePlan:
    """The messages that turn one signal into its measurements; see `plan_routes`.

    Attributes
    ----------
    operator : SensingOperator
    mode : str
    n_transmissions : int
        The numbers sent between nodes. The m sent to the base station are extra.
    load : ndarray of shape (n_nodes,)
        How many of those each node sends.

    Examples
    --------
    >>> from graphcs import SensingOperator
    >>> from graphcs.network import plan_routes
    >>> path = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    >>> plan = plan_routes(SensingOperator([[1, 2, 3]], nodes=[0], graph=path))
    >>> plan.load
    array([0, 1, 1])
    >>> plan.simulate([[1, 1, 1]])
    Measurements([[6.]])
    >>> plan.energy([[0, 0], [1, 0], [2, 0]], base_station=[0, 5])
    Energy(local=2.0, uplink=25.0, total=27.0)
    """

    def __init__(
        self,
        operator: SensingOperator,
        mode: str,
        readings: Messages,
        sums: Messages,
        holders: Array,
    ) -> None:
        self.operator, self.mode = operator, mode
        self._readings, self._sums = readings, sums
        self._holders = holders  # the node that applies each weight of Φ
        senders = self._links()[0]
        self.n_transmissions = len(senders)
        self.load = freeze(np.bincount(senders, minlength=operator.shape[1]))

    def __repr__(self) -> str:
        return f"RoutePlan(mode={self.mode!r}, {self.n_transmissions} transmissions)"

    def _links(self) -> tuple[Array, Array]:
        """Return the sender and the receiver of each transmission."""
        readings, sums = self._readings, self._sums
        return np.r_[readings.sender, sums.sender], np.r_[
            readings.receiver, sums.receiver
        ]

    def energy(
        self, coordinates: MatrixLike, base_station: MatrixLike, exponent: float = 2
    ) -> Energy:
        """Add up distance ** `exponent` over all transmissions, as the paper does.

        Parameters
        ----------
        coordinates : array, dict or DataFrame of shape (n_nodes, n_dimensions), or None
            None takes the graph's. An array follows the operator's columns.
        base_station : array of shape (n_dimensions,)
            Each measurement is sent there once, by its aggregator.
        exponent : float, default=2
            The path-loss exponent.
        """
        operator = self.operator
        exponent = check_amount("exponent", exponent)
        if coordinates is None:
            coordinates = operator.graph and operator.graph.coordinates
        if coordinates is None:
            raise ValueError("The graph has no positions. Pass coordinates.")
        points = check_coordinates(coordinates, operator.shape[1], operator.labels)
        station = np.atleast_1d(np.asarray(base_station, float))
        if station.shape != points.shape[1:] or not np.isfinite(station).all():
            raise ValueError(
                f"base_station must be a point with {points.shape[1]} finite "
                f"coordinates, like the nodes; got {base_station!r}."
            )
        senders, receivers = self._links()
        hops = (
            points[senders] - points[receivers],
            points[aggregators(operator)] - station,
        )
        local, uplink = (
            float((np.linalg.norm(hop, axis=1) ** exponent).sum()) for hop in hops
        )
        return Energy(local, uplink, local + uplink)

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with one row for each transmission.

        Its columns are ``sender``, ``receiver``, ``kind`` (``"reading"`` or ``"sum"``)
        and ``content``: the node whose reading it is, or the number of the measurement
        that it is part of. Nodes go by their labels.
        """
        pandas = require("pandas", "RoutePlan.to_frame")
        labels = self.operator.labels or range(self.operator.shape[1])
        names = pandas.Series(list(labels), dtype=object).to_numpy()
        senders, receivers = self._links()
        counts = len(self._readings.content), len(self._sums.content)
        columns = {
            "sender": names[senders],
            "receiver": names[receivers],
            "kind": np.repeat(["reading", "sum"], counts),
            "content": np.r_[names[self._readings.content], self._sums.content],
        }
        return pandas.DataFrame(columns).infer_objects()

    def to_dict(self) -> dict[str, Any]:
        """Return each node's instructions, under its label, ready for `json.dump`.

        A node passes each reading under ``"forward"`` on to its next hops. For each
        entry of ``"sums"`` it adds up the weighted readings and the partial sums that
        it waits for, and sends the total on, or to the base station. Tuple labels
        become lists.
        """
        m, n = self.operator.shape
        names = label_to_json(self.operator.labels) or range(n)
        return {
            "format": "graphcs.RoutePlan",
            "version": 1,
            "mode": self.mode,
            "n_measurements": int(m),
            "n_transmissions": self.n_transmissions,
            "nodes": [
                {"node": name, **program.to_json(names.__getitem__)}
                for name, program in zip(names, self._programs(), strict=True)
            ],
        }

    def _programs(self) -> Any:
        return write_programs(self.operator, self._readings, self._sums, self._holders)

    def simulate(self, X: MatrixLike, *, return_count: bool = False) -> Any:
        """Carry out the instructions of `to_dict`, message by message.

        Parameters
        ----------
        X : array or DataFrame of shape (n_signals, n_nodes)
        return_count : bool, default=False
            Also return the number of messages sent between nodes for each signal.

        Returns
        -------
        Y : Measurements of shape (n_signals, n_measurements)
            What reaches the base station, which equals the sampler's ``transform(X)``.
        """
        operator = self.operator
        m, n = operator.shape
        X = dense(check_rows(X, n, "RoutePlan.simulate", labels=operator.labels))
        values, count = run_programs(self._programs(), X.astype(float), m)
        Y = Measurements(values.astype(X.dtype), operator)
        return (Y, count) if return_count else Y
