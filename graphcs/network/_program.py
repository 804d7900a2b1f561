"""A plan as instructions for each node, and a network that carries them out.

A node sees only its own reading and what it is sent. Each message holds one number
for each signal, and a flag: whether any live reading went into it.
"""

from collections import defaultdict, deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs.network._routes import Routes, Turn, reachable_sources
from graphcs.network._trees import aggregators
from graphcs.sensing._archive import label_to_json
from graphcs.sensing._operator import sums_of
from graphcs.sensing._stand_ins import StandIns


@dataclass
class Sum:
    """One node's share of one measurement."""

    weights: dict[int, float] = field(default_factory=dict)  # by the reading's node
    wait_for: list[int] = field(default_factory=list)  # senders of partial sums
    to: int | None = None  # None once the measurement is whole


@dataclass
class Program:
    """All that one node must know in one turn."""

    forward: dict[int, list[int]] = field(default_factory=dict)  # reading: next hops
    sums: dict[int, Sum] = field(default_factory=lambda: defaultdict(Sum))  # by row


@dataclass
class Duty:
    """A stand-in that a node computes: its own, or as a deputy another's."""

    node: int
    host: int
    paths: dict[int, list[int]]  # by a source's rank, its way to the host


def _rows(*columns: Array) -> Any:
    return zip(*(column.tolist() for column in columns), strict=True)


def write_programs(routes: Routes, turn: Turn) -> list[Program]:
    """Hand each message, and each weight of Φ, to the node that deals with it."""
    programs = [Program() for _ in range(routes.operator.shape[1])]
    for row, node in _rows(turn.rows, aggregators(routes.operator)[turn.rows]):
        programs[node].sums[row] = Sum()
    for reading, sender, receiver in _rows(*turn.readings):
        programs[sender].forward.setdefault(reading, []).append(receiver)
    for row, sender, receiver in _rows(*turn.sums):
        programs[sender].sums[row].to = receiver
        programs[receiver].sums[row].wait_for.append(sender)
    entries = turn.matrix.tocoo()
    for node, row, reading, weight in _rows(
        turn.holders, turn.rows[entries.row], entries.col, entries.data
    ):
        programs[node].sums[row].weights[reading] = weight
    return programs


def write_duties(routes: Routes) -> dict[int, Duty]:
    """List the stand-in behind each value that is in some sum, by that value."""
    if sums_of(routes.operator).stand_ins is None:
        return {}
    values = np.unique(np.concatenate([turn.matrix.indices for turn in routes.turns]))
    own = np.arange(routes.operator.shape[1])
    nodes, hosts = (np.r_[own, others][values] for others in routes.deputies)
    table = reachable_sources(routes.operator, routes.links, nodes, hosts)
    duties = [
        Duty(node, host, {rank: [v] for rank, v in enumerate(sources) if v >= 0})
        for node, host, sources in _rows(nodes, hosts, table)
    ]
    for entry, _, receiver in _rows(*routes.links.paths(hosts, table)):
        duty, rank = divmod(entry, table.shape[1])
        duties[duty].paths[rank].append(receiver)
    return dict(zip(values.tolist(), duties, strict=True))


def to_json(routes: Routes, n_transmissions: float, least: int = 1) -> dict[str, Any]:
    """Write the lowest version from `least` on that holds the plan, for old readers."""
    operator, rules = routes.operator, sums_of(routes.operator).stand_ins
    (m, n), failed = operator.shape, np.flatnonzero(~routes.links.alive)
    names = list(label_to_json(operator.labels) or range(n))
    names += [{"for": names[v], "at": names[at]} for v, at in _rows(*routes.deputies)]
    nodes: list[dict[str, Any]] = [
        {"node": name, "forward": [], "sums": []} for name in names[:n]
    ]
    document = {
        "format": "graphcs.RoutePlan",
        "version": 1,
        "mode": routes.mode,
        "n_measurements": int(m),
        "n_transmissions": n_transmissions,
        "nodes": nodes,
    }
    needs = rules, routes.sink, operator.slots
    is_plain = least == 1 and not failed.size and all(part is None for part in needs)
    for slot, turn in enumerate(routes.turns):
        when = {} if is_plain else {"slot": slot}
        for entry, program in zip(nodes, write_programs(routes, turn), strict=True):
            entry["forward"] += [
                {"reading": names[reading], "to": [names[v] for v in hops], **when}
                for reading, hops in program.forward.items()
            ]
            entry["sums"] += [
                {"measurement": row, **_sum_json(part, names), **when}
                for row, part in sorted(program.sums.items())
            ]
    if is_plain:
        return document

    for entry, hop in zip(nodes, routes.next_hop.tolist(), strict=True):
        entry |= {"to_sink": [names[hop]] if hop >= 0 else [], "stand_ins": []}
    if rules is not None:
        for value, duty in write_duties(routes).items():
            rule = {"reading": names[value], **_duty_json(duty, rules, names)}
            nodes[duty.host]["stand_ins"].append(rule)
    clock = getattr(sums_of(operator), "clock", None)
    if clock is not None and clock.is_timed:
        document |= {"time_origin": clock.origin, "time_step": clock.step}
    return document | {
        "version": max(least, 2),
        "period": len(routes.turns),
        "sink": [] if routes.sink is None else [names[routes.sink]],
        "failed": [names[v] for v in failed],
        "lost": routes.lost.tolist(),
    }


def _sum_json(part: Sum, names: list[Any]) -> dict[str, Any]:
    return {
        "weights": [[names[v], weight] for v, weight in part.weights.items()],
        "wait_for": [names[v] for v in part.wait_for],
        "to": [] if part.to is None else [names[part.to]],
        "uplink": part.to is None,
    }


def _duty_json(duty: Duty, rules: StandIns, names: list[Any]) -> dict[str, Any]:
    node, kept = duty.node, np.r_[0, 1 + np.array(list(duty.paths), int)]
    rule: dict[str, Any] = {
        "sources": [
            {"path": [names[v] for v in path], "hops": int(rules.hops[node, rank])}
            for rank, path in duty.paths.items()
        ],
        "default": None if rules.means is None else float(rules.means[node, 0]),
    }
    if rules.means is None or rules.covariances is None or not rules.is_learned(node):
        return rule
    return rule | {
        "n_used": rules.n_used,
        "means": rules.means[node, kept].tolist(),
        "covariance": rules.covariances[node][np.ix_(kept, kept)].tolist(),
    }


# A delivery is (node, is a reading, whose reading or which row, value, flag).
Inbox = deque[tuple[int, bool, int, Array, Array]]


def simulate(routes: Routes, X: Array, due: Array) -> tuple[Array, int]:
    """Return what arrives, and the transmissions that all signals took together.

    `due` gives the slot of each signal.
    """
    (m, n), rules = routes.operator.shape, sums_of(routes.operator).stand_ins
    Y, n_sent = np.full((len(X), m), np.nan), 0
    X, duties = np.where(routes.links.alive, X, np.nan), write_duties(routes)
    for slot in np.unique(due):
        turn, signals = routes.turns[slot], X[due == slot]
        inbox: Inbox = deque()
        for column in np.unique(turn.matrix.indices).tolist():
            value = signals[:, column] if column < n else np.full(len(signals), np.nan)
            host, live = column, ~np.isnan(value)
            if rules is not None and not live.all():
                host, value = duties[column].host, value.copy()
                value[~live], fetched = _stand_in(rules, duties[column], signals[~live])
                n_sent += fetched
            inbox.append((host, True, column, value, live))
        sums, count = _run(write_programs(routes, turn), inbox, (len(signals), m))
        Y[due == slot] = sums
        hops = np.bincount(routes.deliveries(turn).content, minlength=m)
        n_sent += len(signals) * count + int((~np.isnan(sums) @ hops).sum())
    return Y, n_sent


def _stand_in(rules: StandIns, duty: Duty, signals: Array) -> tuple[Array, int]:
    """Fetch the sources that each gap uses; return the stand-ins and the hops made."""
    readings = np.full((len(signals), rules.sources.shape[1]), np.nan)
    hops = np.zeros(readings.shape[1], int)
    for rank, path in duty.paths.items():
        readings[:, rank], hops[rank] = signals[:, path[0]], len(path) - 1
    nodes = np.full(len(signals), duty.node)
    used = rules.choose(nodes, ~np.isnan(readings))
    return rules.estimate(nodes, readings, used), int((used @ hops).sum())


def _run(
    programs: list[Program], inbox: Inbox, shape: tuple[int, int]
) -> tuple[Array, int]:
    """Deliver messages until none is left; return the sums and how many were sent."""
    Y, n_sent = np.full(shape, np.nan), 0
    uses: dict[tuple[int, int], list[int]] = defaultdict(list)
    totals, flags, awaited = {}, {}, {}
    for node, program in enumerate(programs):
        for row, part in program.sums.items():
            totals[node, row] = np.zeros(len(Y))
            flags[node, row] = np.zeros(len(Y), bool)
            awaited[node, row] = len(part.weights) + len(part.wait_for)
            if not awaited[node, row]:
                Y[:, row] = 0  # a row of Φ with no weights
            for reading in part.weights:
                uses[node, reading].append(row)

    while inbox:
        node, is_reading, content, value, live = inbox.popleft()
        program, terms = programs[node], [(content, value)]
        if is_reading:
            for receiver in program.forward.get(content, ()):
                inbox.append((receiver, True, content, value, live))
                n_sent += 1
            rows = uses.get((node, content), ())
            terms = [(row, program.sums[row].weights[content] * value) for row in rows]
        for row, term in terms:
            totals[node, row] += term
            flags[node, row] |= live
            awaited[node, row] -= 1
            if awaited[node, row] == 0:
                total, flag = totals.pop((node, row)), flags.pop((node, row))
                if (to := program.sums[row].to) is None:
                    Y[:, row] = np.where(flag, total, np.nan)
                else:
                    inbox.append((to, False, row, total, flag))
                    n_sent += 1
    return Y, n_sent
