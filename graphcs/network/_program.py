"""A plan as instructions for each node, and a network that carries them out."""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs.network._trees import aggregators
from graphcs.sensing import SensingOperator


class Messages(NamedTuple):
    """Transmissions of one kind, as parallel arrays."""

    content: Array  # the node whose reading it is, or the row that it is part of
    sender: Array
    receiver: Array


@dataclass
class Sum:
    """One node's share of one measurement."""

    weights: dict[int, float] = field(default_factory=dict)  # by the reading's node
    wait_for: list[int] = field(default_factory=list)  # senders of partial sums
    to: int | None = None  # None for the base station


@dataclass
class Program:
    """All that one node must know."""

    forward: dict[int, list[int]] = field(default_factory=dict)  # reading: next hops
    sums: dict[int, Sum] = field(default_factory=lambda: defaultdict(Sum))  # by row

    def to_json(self, name: Callable[[int], Any]) -> dict[str, Any]:
        return {
            "forward": [
                {"reading": name(reading), "to": list(map(name, hops))}
                for reading, hops in self.forward.items()
            ],
            "sums": [
                {
                    "measurement": row,
                    "weights": [
                        [name(v), weight] for v, weight in part.weights.items()
                    ],
                    "wait_for": list(map(name, part.wait_for)),
                    "to": [] if part.to is None else [name(part.to)],
                    "uplink": part.to is None,
                }
                for row, part in sorted(self.sums.items())
            ],
        }


def _rows(*columns: Array) -> Any:
    return zip(*(column.tolist() for column in columns), strict=True)


def write_programs(
    operator: SensingOperator, readings: Messages, sums: Messages, holders: Array
) -> list[Program]:
    """Hand each message, and each weight of Φ, to the node that deals with it."""
    programs = [Program() for _ in range(operator.shape[1])]
    for row, node in enumerate(aggregators(operator).tolist()):
        programs[node].sums[row] = Sum()
    for reading, sender, receiver in _rows(*readings):
        programs[sender].forward.setdefault(reading, []).append(receiver)
    for row, sender, receiver in _rows(*sums):
        programs[sender].sums[row].to = receiver
        programs[receiver].sums[row].wait_for.append(sender)
    entries = operator.matrix.tocoo()
    for node, row, reading, weight in _rows(
        holders, entries.row, entries.col, entries.data
    ):
        programs[node].sums[row].weights[reading] = weight
    return programs


def run_programs(programs: list[Program], X: Array, m: int) -> tuple[Array, int]:
    """Deliver messages until none is left; return the uplink and how many were sent.

    A node sees only its own reading and what it is sent. Each message holds one
    number for each signal.
    """
    Y, n_sent = np.full((len(X), m), np.nan), 0
    uses: dict[tuple[int, int], list[int]] = defaultdict(list)
    totals, awaited = {}, {}
    # A delivery is (node, is a reading, whose reading or which row, value).
    inbox = deque((node, True, node, X[:, node]) for node in range(len(programs)))
    for node, program in enumerate(programs):
        for row, part in program.sums.items():
            totals[node, row] = np.zeros(len(X))
            awaited[node, row] = len(part.weights) + len(part.wait_for)
            if not awaited[node, row]:
                Y[:, row] = 0  # a row of Φ with no weights
            for reading in part.weights:
                uses[node, reading].append(row)

    while inbox:
        node, is_reading, content, value = inbox.popleft()
        program, terms = programs[node], [(content, value)]
        if is_reading:
            for receiver in program.forward.get(content, ()):
                inbox.append((receiver, True, content, value))
                n_sent += 1
            rows = uses.get((node, content), ())
            terms = [(row, program.sums[row].weights[content] * value) for row in rows]
        for row, term in terms:
            totals[node, row] += term
            awaited[node, row] -= 1
            if awaited[node, row] == 0:
                total, to = totals.pop((node, row)), program.sums[row].to
                if to is None:
                    Y[:, row] = total
                else:
                    inbox.append((to, False, row, total))
                    n_sent += 1
    return Y, n_sent
