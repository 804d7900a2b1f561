"""The result of planning routes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from graphcs._input.coordinates import check_coordinates, read_positions
from graphcs._input.params import check_amount
from graphcs._input.tables import Table, read_rows
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.arrays import dense, freeze
from graphcs._runtime.optional import require
from graphcs.graph._build import ground_distances
from graphcs.network._program import simulate, to_json
from graphcs.network._routes import Routes, given_routes
from graphcs.network._trees import Messages, aggregators
from graphcs.sensing import Measurements, SensingOperator
from graphcs.sensing._operator import sums_of


def locate_nodes(
    operator: SensingOperator, coordinates: MatrixLike
) -> tuple[Array, bool]:
    """Return each node's position, and whether those are longitude and latitude."""
    graph, labels = operator.graph, operator.labels
    if coordinates is None:
        if graph is None or graph.coordinates is None:
            raise ValueError("The graph has no positions. Pass coordinates.")
        return graph.coordinates, graph.geographic
    named = read_positions(coordinates, "auto", None)
    if named.geographic:
        keys = named.labels
        coordinates = named.points
        if keys is not None:
            coordinates = dict(zip(keys, coordinates, strict=True))
    points = check_coordinates(coordinates, operator.shape[1], labels)
    if graph is not None and graph.geographic and points.shape[1] == 2:
        # The graph's own degrees, passed again as a plain array, are still degrees.
        own: Any = graph.coordinates
        if np.allclose(points, own) or np.allclose(points[:, ::-1], own):
            return own, True
    return points, named.geographic


def locate_station(base_station: Any, points: Array, geographic: bool) -> Array:
    """Return the base station as a point like `points`."""
    if geographic and hasattr(base_station, "keys"):
        named = _by_name(base_station)
        if named is not None:
            return named
    try:
        station = np.asarray(base_station, float).ravel()
    except (TypeError, ValueError):
        station = np.empty(0)
    if station.shape != points.shape[1:] or not np.isfinite(station).all():
        raise ValueError(
            f"base_station must be a point with {points.shape[1]} finite "
            f"coordinates, like the nodes; got {base_station!r}."
        )
    return _in_evident_order(station, points) if geographic else station


def _by_name(station: Mapping[Any, Any]) -> Array | None:
    names = tuple(station.keys())
    row = np.array([[np.ravel(station[name])[0] for name in names]], object)
    found = read_positions(Table(row, names, None), "auto", None)
    return found.points[0] if found.geographic else None


def _in_evident_order(pair: Array, points: Array) -> Array:
    """Take two unnamed degrees in the order that puts them by the network.

    Maps write latitude first and `Graph.coordinates` longitude, so both are passed.
    """
    orders = np.unique([pair, pair[::-1]], axis=0)
    orders = orders[(abs(orders) <= (360, 90)).all(axis=1)]
    away = [ground_distances(points, order, True).mean() for order in orders]
    if len(away) == 1 or (away and 2 * min(away) < max(away)):
        return orders[np.argmin(away)]
    raise ValueError(
        f"base_station is {pair.tolist()}, and which is the latitude is not evident. "
        "Name both, as in {'latitude': 39.9, 'longitude': 116.4}."
    )


_KINDS = ("reading", "sum", "source", "measurement")


class Energy(NamedTuple):
    """The energy for one instant: between nodes, to the base station, and both.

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

    Costs are those of an instant at which every live node has a reading. Where sums
    take turns or are adaptive, they are the mean for an instant.

    Attributes
    ----------
    operator : SensingOperator
    mode : str
    sink : int or None
        The index of the node that all measurements travel to.
    failed : ndarray
        The indices of the dead nodes.
    lost : ndarray
        The measurements that cannot be taken or delivered without them.
    n_transmissions : int or float
        The numbers sent between nodes. Those sent to the base station are extra.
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
        self._adopt(given_routes(operator, mode, readings, sums, holders))

    def _adopt(self, routes: Routes) -> None:
        self._routes = routes
        self.operator, self.mode, self.sink = routes.operator, routes.mode, routes.sink
        self.failed = freeze(np.flatnonzero(~routes.links.alive))
        self.lost = freeze(routes.lost)
        senders, _, counts = routes.traffic()
        period = len(routes.turns)
        load = np.bincount(senders, counts, self.operator.shape[1])
        self.n_transmissions = mean_count(counts.sum().item(), period)
        self.load = freeze(load / period if period > 1 else load.astype(counts.dtype))

    def __repr__(self) -> str:
        count = f"{round(self.n_transmissions, 2)} transmissions"
        lost = f", {len(self.lost)} of {self.operator.shape[0]} measurements lost"
        return f"RoutePlan(mode={self.mode!r}, {count}{lost if self.lost.size else ''})"

    def energy(
        self,
        coordinates: MatrixLike = None,
        base_station: MatrixLike = None,
        exponent: float = 2,
    ) -> Energy:
        """Add up distance ** `exponent` over all transmissions, as the paper does.

        Between latitudes and longitudes, distances are great-circle kilometers.

        Parameters
        ----------
        coordinates : array, dict or table of shape (n_nodes, n_dimensions), optional
            By default the graph's. An array follows the operator's columns.
        base_station : array of shape (n_dimensions,), dict or Series
            Each measurement is sent there once, by its aggregator or else by the sink.
            It may be left out if the sink is the end. On the globe, name the
            ``latitude`` and ``longitude``. Two unnamed degrees are taken in the order
            that lies by the network, and refused if neither clearly does.
        exponent : float, default=2
            The path-loss exponent.
        """
        routes, exponent = self._routes, check_amount("exponent", exponent)
        points, geographic = locate_nodes(self.operator, coordinates)

        def cost(tails: Array, heads: Array, counts: Any) -> float:
            each = ground_distances(tails, heads, geographic) ** exponent
            return float((counts * each).sum() / len(routes.turns))

        senders, receivers, counts = routes.traffic()
        local, uplink = cost(points[senders], points[receivers], counts), 0.0
        if base_station is not None or self.sink is None:
            ends = aggregators(self.operator)[routes.sent]
            ends = ends if self.sink is None else np.full(len(ends), self.sink)
            station = locate_station(base_station, points, geographic)
            uplink = cost(points[ends], station, routes.sent_rates())
        return Energy(local, uplink, local + uplink)

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with one row for each transmission.

        Its columns are ``sender``, ``receiver``, ``kind``, ``content`` and, where sums
        take turns, ``slot``. Nodes go by their labels. The kinds are

        - ``"reading"``: of the node under ``content``, or its stand-in;
        - ``"sum"``: a part of the measurement with that number;
        - ``"source"``: that node's reading, sent to stand in for a failed one;
        - ``"measurement"``: that measurement, on its way to the sink.

        With adaptive sums, ``rate`` tells how often each occurs in an instant.
        """
        pandas, routes = require("pandas", "RoutePlan.to_frame"), self._routes
        labels = self.operator.labels or range(self.operator.shape[1])
        names = pandas.Series(list(labels), dtype=object).to_numpy()
        names = np.r_[names, names[routes.deputies.absent]]
        parts = []
        for slot, turn in enumerate(routes.turns):
            lists = turn.readings, turn.sums, turn.sources, routes.deliveries(turn)
            for kind, (content, sender, receiver) in zip(_KINDS, lists, strict=True):
                of_node = kind in ("reading", "source")
                content = names[content] if of_node else content.astype(object)
                kinds, slots = (np.full(len(content), v, object) for v in (kind, slot))
                parts.append([names[sender], names[receiver], kinds, content, slots])
        columns = ["sender", "receiver", "kind", "content", "slot"]
        table = pandas.DataFrame(np.concatenate(parts, axis=1).T, columns=columns)
        table = table.iloc[:, : 4 if self.operator.slots is None else 5]
        return table.infer_objects()

    def to_dict(self) -> dict[str, Any]:
        """Return each node's instructions, under its label, ready for `json.dump`.

        A node passes each reading under ``"forward"`` on to its next hops. For each
        entry of ``"sums"`` it adds up the weighted readings and the partial sums that
        it waits for, and sends the total on, or to the base station. Tuple labels
        become lists. ``"version"`` is 1, or 2 for a plan with a sink, failed nodes,
        slots or stand-ins, or 3 for adaptive sums; docs/deployment.md describes them.
        """
        return to_json(self._routes, self.n_transmissions)

    def simulate(
        self, X: MatrixLike, *, return_count: bool = False, start: int | None = None
    ) -> Any:
        """Carry out the instructions of `to_dict`, message by message.

        Parameters
        ----------
        X : array or table of shape (n_signals, n_nodes)
            What it holds for failed nodes is ignored.
        return_count : bool, default=False
            Also return the mean number of messages between nodes for a signal. That
            includes the readings fetched for stand-ins. A measurement that gaps void
            does not travel on to the sink.
        start : int, optional
            Where sums take turns, as in `ScheduledSampler.transform`.

        Returns
        -------
        Y : Measurements of shape (n_signals, n_measurements)
            What reaches the base station. If no node has failed, that equals the
            sampler's ``transform(X)``.
        """
        operator, owner = self.operator, "RoutePlan.simulate"
        table = read_rows(X, operator.shape[1], owner, labels=operator.labels)
        sums, count = self._simulate(table, start)
        Y = Measurements(sums, operator, table.index)
        return (Y, mean_count(count, len(Y))) if return_count else Y

    def _simulate(self, signals: Table, start: int | None) -> tuple[Array, int]:
        """Return what arrives, and the transmissions that all signals took together."""
        X, due = dense(signals.values), sums_of(self.operator).due(signals, start)
        sums, count = simulate(self._routes, X.astype(float), due)
        return sums.astype(X.dtype), count


def mean_count(total: float, parts: int) -> int | float:
    """Divide, and keep a whole result an integer."""
    return total / parts if total % parts else int(total // parts)


def plan_of(routes: Routes, kind: type[RoutePlan] = RoutePlan) -> RoutePlan:
    """Make the plan of any routes; the constructor takes only one turn's messages."""
    plan = kind.__new__(kind)
    plan._adopt(routes)
    return plan


def traffic_of(plan: RoutePlan) -> tuple[Array, Array, Array]:
    """Return senders, receivers, and how often each pair occurs in a period."""
    return plan._routes.traffic()


def sums_sent(plan: RoutePlan) -> int | float:
    """Return the mean number of sums that reach the base station in an instant."""
    return mean_count(plan._routes.sent_rates().sum().item(), len(plan._routes.turns))
