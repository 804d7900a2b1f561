"""Working out all that a network sends, as arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from graphcs._input.labels import name_nodes
from graphcs._runtime.aliases import Array
from graphcs.network._mixing import mix, send_directly
from graphcs.network._trees import (
    NO_MESSAGES,
    Links,
    Messages,
    aggregators,
    grow_forest,
    incoming_edges,
    members_by_aggregator,
)
from graphcs.sensing import SensingOperator
from graphcs.sensing._operator import sums_of


class Deputies(NamedTuple):
    """Live nodes that compute the stand-ins of failed or cut-off ones.

    The value that deputy d supplies goes by the number n + d, after the n readings.
    """

    absent: Array
    host: Array


class Turn(NamedTuple):
    """What is sent at one instant, if every live node has a reading."""

    rows: Array  # of Φ, without the lost ones
    matrix: sparse.csr_array  # those rows, with a further column for each deputy
    holders: Array  # the node that applies each weight
    readings: Messages
    sums: Messages
    sources: Messages  # readings on their way to deputies


@dataclass(frozen=True)
class Routes:
    """A plan's content."""

    operator: SensingOperator
    mode: str
    links: Links
    deputies: Deputies
    turns: list[Turn]
    lost: Array
    sink: int | None
    nearest_first: Array  # the nodes that reach the sink
    next_hop: Array  # of each node toward the sink, or negative

    @property
    def sent(self) -> Array:
        """The rows of Φ that are not lost."""
        return np.concatenate([turn.rows for turn in self.turns])

    def sent_rates(self) -> Array:
        """Return how often each of those rows is sent in a period."""
        return np.ones(len(self.sent), int)

    def traffic(self) -> tuple[Array, Array, Array]:
        """Return senders, receivers, and how often each pair occurs in all turns.

        Measurements on their way to the sink are counted, not listed: on a large graph
        there are too many.
        """
        kinds = [k for t in self.turns for k in (t.readings, t.sums, t.sources)]
        _, senders, receivers = np.concatenate(kinds, axis=1)
        if self.sink is None:
            return senders, receivers, np.ones(len(senders), int)
        roots, hops = aggregators(self.operator)[self.sent], self.next_hop.tolist()
        rates = self.sent_rates()
        carried = np.bincount(roots, rates, len(hops)).astype(rates.dtype).tolist()
        for node in self.nearest_first[:0:-1].tolist():
            carried[hops[node]] += carried[node]
        relays = np.flatnonzero((self.next_hop >= 0) & (np.array(carried) > 0))
        return (
            np.r_[senders, relays],
            np.r_[receivers, self.next_hop[relays]],
            np.r_[np.ones(len(senders), int), np.array(carried)[relays]],
        )

    def deliveries(self, turn: Turn) -> Messages:
        """List the steps of a turn's finished measurements to the sink."""
        rows, nodes = turn.rows, aggregators(self.operator)[turn.rows]
        steps = [NO_MESSAGES]
        while rows.size:
            hops = self.next_hop[nodes]
            steps.append(Messages(rows, nodes, hops).where(hops >= 0))
            rows, _, nodes = steps[-1]
        return Messages(*np.concatenate(steps, axis=1))


def given_routes(
    operator: SensingOperator,
    mode: str,
    readings: Messages,
    sums: Messages,
    holders: Array,
) -> Routes:
    """Wrap the messages of one turn, in a whole network with no sink."""
    (m, n), none = operator.shape, np.empty(0, np.int64)
    edges = None if mode == "direct" else incoming_edges(operator)
    links, deputies = Links(edges, np.ones(n, bool)), Deputies(none, none)
    turn = Turn(np.arange(m), operator.matrix, holders, readings, sums, NO_MESSAGES)
    next_hop = np.full(n, -1)
    return Routes(operator, mode, links, deputies, [turn], none, None, none, next_hop)


def find_routes(
    operator: SensingOperator, mode: str, sink: int | None, alive: Array
) -> Routes:
    """Route each turn's sums over the live nodes."""
    roots, matrix, n = aggregators(operator), operator.matrix, len(alive)
    edges = None if mode == "direct" else incoming_edges(operator)
    links, works = Links(edges, alive), alive[roots]
    nearest_first, next_hop = np.empty(0, int), np.full(n, -1)
    if sink is not None:
        _check_sink(operator, Links(edges, np.ones(n, bool)), roots[works], sink)
        nearest_first, next_hop = links.toward(sink)
        works &= np.isin(roots, nearest_first)
    deputies = Deputies(*np.empty((2, 0), np.int64))
    if not alive.all():
        if edges is not None:  # a path that never was is an error, not a loss
            grow_forest(edges, *members_by_aggregator(matrix, roots), operator.labels)
        matrix, deputies, works = _repair(operator, links, works)
    turns = [
        _route(operator, mode, links, deputies, rows[works[rows]], matrix)
        for rows in sums_of(operator).turns
    ]
    lost = np.flatnonzero(~works)
    return Routes(
        operator, mode, links, deputies, turns, lost, sink, nearest_first, next_hop
    )


def _check_sink(
    operator: SensingOperator, intact: Links, roots: Array, sink: int
) -> None:
    apart = np.setdiff1d(roots, intact.toward(sink)[0])
    if apart.size:
        nodes, goal = (name_nodes(v, operator.labels) for v in (apart, [sink]))
        raise ValueError(
            f"No path leads from nodes {nodes} to the sink {goal}. Add edges, choose "
            "another sink, or list them as failed."
        )


def reachable_sources(
    operator: SensingOperator, links: Links, nodes: Array, hosts: Array
) -> Array:
    """Give the sources of each node's stand-in; -1 for those that miss its host."""
    sources = sums_of(operator).stand_ins.sources[nodes]  # type: ignore[union-attr]
    found = links.reach(sources.ravel(), np.repeat(hosts, sources.shape[1]))
    return np.where(found.reshape(sources.shape), sources, -1)


def _repair(
    operator: SensingOperator, links: Links, works: Array
) -> tuple[sparse.csr_array, Deputies, Array]:
    """Hand the weights of absent members to deputies; tell which rows still work."""
    (m, n), entries = operator.shape, operator.matrix.tocoo()
    rows, columns = entries.row, entries.col.astype(np.int64)
    roots, rules = aggregators(operator)[rows], sums_of(operator).stand_ins
    present = links.reach(columns, roots)
    if rules is None:
        works = works & (np.bincount(rows[~present], minlength=m) == 0)
        return operator.matrix, Deputies(*np.empty((2, 0), np.int64)), works

    works = works & ~np.isin(np.arange(m), np.setdiff1d(rows, rows[present]))
    away = np.flatnonzero(~present & works[rows])
    # The best source on the aggregator's island hears all that the aggregator could.
    choices = np.c_[rules.sources[columns[away]], roots[away]]
    fits = (choices >= 0) & (links.islands[choices] == links.islands[roots[away], None])
    hosts = choices[np.arange(len(away)), fits.argmax(axis=1)]
    pairs, deputy = np.unique(columns[away] * n + hosts, return_inverse=True)
    deputies = Deputies(*np.divmod(pairs, n))
    if rules.means is None:
        helpless = reachable_sources(operator, links, *deputies).max(axis=1) < 0
        works[rows[away[helpless[deputy]]]] = False
    columns[away] = n + deputy
    matrix = sparse.csr_array((entries.data, (rows, columns)), (m, n + len(pairs)))
    return matrix, deputies, works


def _route(
    operator: SensingOperator,
    mode: str,
    links: Links,
    deputies: Deputies,
    rows: Array,
    matrix: sparse.csr_array,
) -> Turn:
    n, roots = len(links.alive), aggregators(operator)[rows]
    matrix = matrix if len(rows) == matrix.shape[0] else matrix[rows]
    if links.edges is None or not rows.size:
        hosts = np.r_[np.arange(n), deputies.host]
        readings, sums, holders = send_directly(matrix, roots, hosts)
    else:
        edges = _with_leaves(links.edges, deputies.host)
        readings, sums, holders = mix(matrix, roots, edges, n, mode, operator.labels)
        readings = readings.where(readings.sender < n)
    sums = sums._replace(content=rows[sums.content])

    sources, rules = NO_MESSAGES, sums_of(operator).stand_ins
    if rules is not None and deputies.host.size:
        busy = np.unique(matrix.indices[matrix.indices >= n]) - n
        absent, hosts = deputies.absent[busy], deputies.host[busy]
        table = reachable_sources(operator, links, absent, hosts)
        table = np.where(rules.choose(absent, table >= 0), table, -1)
        sources = links.paths(hosts, table)
        sources = sources._replace(content=table.ravel()[sources.content])
    return Turn(rows, matrix, holders, readings, sums, sources)


def _with_leaves(edges: sparse.csr_array, hosts: Array) -> sparse.csr_array:
    """Add a node for each deputy's value, whose one edge leads to its host."""
    if not hosts.size:
        return edges
    n, entries = edges.shape[0], edges.tocoo()
    ends = np.r_[entries.row, hosts], np.r_[entries.col, n + np.arange(len(hosts))]
    shape = (n + len(hosts),) * 2
    return sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape)
