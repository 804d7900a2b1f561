"""Routes for adaptive sums: every reading goes to its aggregator, and sums go on."""

import numpy as np
from scipy import sparse

from graphcs._input.tables import Table
from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import dense
from graphcs.adaptive._records import measure
from graphcs.network._routes import Routes, Turn, find_routes
from graphcs.network._trees import NO_MESSAGES, members_by_aggregator
from graphcs.sensing._operator import SensingOperator, clusters_of, tracking_of


def find_cluster_routes(
    operator: SensingOperator,
    mode: str,
    sink: int | None,
    alive: Array,
    signals: Table | None,
) -> Routes:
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
    if not alive.all():  # a member that is cut off is only a gap
        heard = _heard(operator, routes)
        whole = SensingOperator(members * heard, heads, operator.graph, None, labels)
        routes = find_routes(whole, way, sink, alive)

    works = ~np.isin(nodes, heads[routes.lost])
    rows, none = np.flatnonzero(works), np.empty(0, int)
    nothing = sparse.csr_array((0, operator.shape[1]))
    turn = Turn(rows, nothing, none, routes.turns[0].readings, NO_MESSAGES, NO_MESSAGES)
    lost = np.flatnonzero(~works)
    routes = routes._replace(operator=operator, mode=mode, turns=[turn], lost=lost)
    if signals is None:
        return routes._replace(rates=_expected_rates(operator))
    return routes._replace(rates=np.isfinite(track(routes, signals)).mean(axis=0))


def track(routes: Routes, signals: Table) -> Array:
    """Return the measurements that reach the base station."""
    operator, X = routes.operator, dense(signals.values)
    X = np.where(_heard(operator, routes), X, np.nan)
    Y = measure(operator, X, signals.index)
    Y[:, routes.lost] = np.nan
    return Y


def _heard(operator: SensingOperator, routes: Routes) -> Array:
    """Mark the nodes whose readings reach their aggregator."""
    owner = np.empty(operator.shape[1], int)
    for cluster in clusters_of(operator):
        owner[cluster.members] = cluster.aggregator
    return routes.links.reach(np.arange(len(owner)), owner)


def _expected_rates(operator: SensingOperator) -> Array | None:
    tracking = tracking_of(operator)
    if tracking.shares is None:
        return tracking.counts / tracking.n_rows if tracking.n_rows else None
    rates = tracking.counts + 1.0
    for cluster, share in zip(clusters_of(operator), tracking.shares, strict=True):
        rates[cluster.rows] *= share / rates[cluster.rows].sum()
    return rates
