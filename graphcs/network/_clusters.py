"""Routes for adaptive sums: every reading goes to its aggregator, and sums go on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from graphcs._input.tables import Table
from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import dense
from graphcs.network._plan import RoutePlan, plan_of
from graphcs.network._program import to_json
from graphcs.network._routes import Routes, Turn, find_routes
from graphcs.network._trees import NO_MESSAGES, members_by_aggregator
from graphcs.sensing._operator import SensingOperator, sums_of


@dataclass(frozen=True)
class _ClusterRoutes(Routes):
    heard: Array  # marks the nodes whose readings reach their aggregator
    rates: Array | None  # how often each row of Φ is sent in an instant, if known

    def sent_rates(self) -> Array:
        if self.rates is None:
            raise ValueError(
                "Under max_error and without a history, nothing tells how many sums "
                "will be sent. Pass some readings as signals=."
            )
        return self.rates[self.sent]

    def track(self, signals: Table) -> Array:
        """Return the measurements that reach the base station."""
        X = np.where(self.heard, dense(signals.values), np.nan)
        Y = sums_of(self.operator).measure(signals._replace(values=X))
        Y[:, self.lost] = np.nan
        return Y


class _ClusterPlan(RoutePlan):
    _routes: _ClusterRoutes

    def to_frame(self) -> Any:
        table, rates = super().to_frame(), self._routes.rates
        table["rate"], is_sum = 1.0, table["kind"] == "measurement"
        if rates is not None:
            table.loc[is_sum, "rate"] = rates[list(table["content"][is_sum])]
        return table

    def to_dict(self) -> dict[str, Any]:
        (turn,) = self._routes.turns  # its sums are the operator's, and not the plan's
        routes = replace(self._routes, turns=[turn._replace(rows=turn.rows[:0])])
        document = to_json(routes, self.n_transmissions, least=3)
        nodes = document["nodes"]
        sums: Any = sums_of(self.operator)
        for number, cluster in enumerate(sums.clusters):
            names = [nodes[member]["node"] for member in cluster.members]
            nodes[cluster.aggregator]["cluster"] = {"number": number, "members": names}
        return document

    def _simulate(self, signals: Table, start: int | None) -> tuple[Array, int]:
        sums, (turn,) = self._routes.track(signals), self._routes.turns
        hops = self._routes.deliveries(turn).content
        count = len(sums) * len(turn.readings.sender)
        return sums, count + int(np.isfinite(sums).sum(axis=0)[hops].sum())


def plan_clusters(
    operator: SensingOperator,
    mode: str,
    sink: int | None,
    alive: Array,
    signals: Table | None,
) -> RoutePlan:
    """Route the readings, and rate each sum by `signals` or else by the training."""
    if mode == "aggregate":
        raise ValueError(
            "An aggregator needs its members' readings to choose adaptive sums, so "
            "mode='aggregate' cannot work. Use mode='forward'."
        )
    # To reach an aggregator is to be in a fixed sum of its own that is never split up.
    nodes, labels = np.asarray(operator.nodes), operator.labels
    heads, members = members_by_aggregator(operator.matrix, nodes)
    way = "direct" if mode == "direct" else "forward"
    whole = SensingOperator(members, heads, operator.graph, operator.n_hops, labels)
    routes = find_routes(whole, way, sink, alive)
    sums: Any = sums_of(operator)
    owner = np.empty(operator.shape[1], int)
    for cluster in sums.clusters:
        owner[cluster.members] = cluster.aggregator
    heard = routes.links.reach(np.arange(len(owner)), owner)
    if not alive.all():  # a member that is cut off is only a gap
        whole = SensingOperator(members * heard, heads, operator.graph, None, labels)
        routes = find_routes(whole, way, sink, alive)

    works = ~np.isin(nodes, heads[routes.lost])
    rows, none = np.flatnonzero(works), np.empty(0, int)
    nothing = sparse.csr_array((0, operator.shape[1]))
    turn = Turn(rows, nothing, none, routes.turns[0].readings, NO_MESSAGES, NO_MESSAGES)
    lost = np.flatnonzero(~works)
    routes = replace(routes, operator=operator, mode=mode, turns=[turn], lost=lost)
    found = _ClusterRoutes(**vars(routes), heard=heard, rates=sums.expected_rates())
    if signals is not None:
        found = replace(found, rates=np.isfinite(found.track(signals)).mean(axis=0))
    return plan_of(found, _ClusterPlan)
