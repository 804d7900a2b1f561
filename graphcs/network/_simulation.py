"""A network that carries out its instructions, message by message.

A node sees only its own reading and what it is sent. Each message holds one number
for each signal, and a flag: whether any live reading went into it.
"""

from collections import defaultdict, deque

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs.network._program import Duty, Program, write_duties, write_programs
from graphcs.network._routes import Routes
from graphcs.sensing._operator import stand_ins_of
from graphcs.sensing._stand_ins import StandIns

# A delivery is (node, is a reading, whose reading or which row, value, flag).
Inbox = deque[tuple[int, bool, int, Array, Array]]


def simulate(routes: Routes, X: Array, due: Array) -> tuple[Array, int]:
    """Return what arrives, and the transmissions that all signals took together.

    `due` gives the slot of each signal.
    """
    (m, n), rules = routes.operator.shape, stand_ins_of(routes.operator)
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
