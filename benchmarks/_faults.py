"""A seeded simulation of gateways and a server, over a link that has faults."""

from collections import defaultdict
from collections.abc import Callable
from io import BytesIO
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from graphcs.network import Gateway, Server

BLOCK = 4


class Faults(NamedTuple):
    """Delays are in blocks, and the rest are chances or events halfway through."""

    own_delay: int = 0  # each gateway's is constant, and up to this
    random_delay: int = 0
    repeat: float = 0
    loss: float = 0
    damage: float = 0  # of a packet being flipped, cut, or swapped for another's
    skip: float = 0  # of a logger skipping an instant, and of a sensor dying
    restart: str = ""  # of the first gateway: "with file", "without file" or "crash"
    new_server: bool = False


EVENTS = {
    "own delays, skipped instants, dead sensors": Faults(own_delay=3, skip=0.1),
    "random delays, repeats": Faults(random_delay=2, repeat=0.2),
    "a tenth lost": Faults(loss=0.1),
    "a tenth damaged, cut or foreign": Faults(damage=0.1),
    "off, back with its file": Faults(restart="with file"),
    "off, back without it": Faults(restart="without file"),
    "crash before saving": Faults(restart="crash"),
    "new server": Faults(new_server=True),
    "all at once": Faults(1, 2, 0.2, 0.05, 0.05, 0.1, "crash", True),
}


class Outcome(NamedTuple):
    n_false: int  # bounds that are broken, or finite without a reading
    n_twice: int  # rows that were reported again
    bounded: float  # the share of the readings sent that got a finite bound
    blocks_lost: list[int]  # of each gateway
    n_bytes: int


def damaged(packet: bytes, foreign: bytes, rng: np.random.RandomState) -> bytes:
    flipped = int.from_bytes(packet) ^ 1 << rng.randint(8 * len(packet))
    cut = packet[: rng.randint(len(packet))]
    return [flipped.to_bytes(len(packet)), cut, foreign][rng.randint(3)]


def simulate(
    operator: Any,
    table: pd.DataFrame,
    faults: Faults,
    seed: int = 0,
    start: Callable[..., Any] = Gateway,
) -> Outcome:
    """Send a table in blocks, with refreshes honored; `start` makes each gateway."""
    rng, server = np.random.RandomState(seed), Server(operator)
    names, n_blocks = server.aggregators, len(table) // BLOCK
    gateways = {name: start(operator, name) for name in names}
    delays = {name: i % (faults.own_delay + 1) for i, name in enumerate(names)}
    X, half = table.to_numpy(copy=True), n_blocks // 2
    for node in np.flatnonzero(rng.rand(X.shape[1]) < faults.skip):
        X[rng.randint(len(X)) :, node] = np.nan
    columns = {n: table.columns.get_indexer(g.members) for n, g in gateways.items()}
    is_sent, n_reports = np.zeros(X.shape, bool), np.zeros(X.shape, int)
    estimate, bound = np.zeros(X.shape), np.full(X.shape, np.inf)
    on_the_way, last, n_bytes, file = (
        defaultdict(list),
        dict.fromkeys(names, b""),
        0,
        None,
    )

    for now in range(n_blocks + faults.own_delay + 2 * faults.random_delay):
        asked = server.out_of_step
        for number, name in enumerate(names * (now < n_blocks)):
            if faults.restart and number == 0:
                if now == half - (faults.restart == "crash"):
                    gateways[name].save(file := BytesIO())
                if now == half:
                    is_lost = faults.restart == "without file"
                    resume = None if is_lost else BytesIO(file.getvalue())
                    gateways[name] = start(operator, name, resume=resume)
                if faults.restart != "crash" and half <= now < half + 24 // BLOCK:
                    continue
            rows = BLOCK * now + np.flatnonzero(rng.rand(BLOCK) >= faults.skip)
            if not len(rows):
                continue
            cells = np.ix_(rows, columns[name])
            block = pd.DataFrame(X[cells], table.index[rows], gateways[name].members)
            packet = last[name] = gateways[name].send(block, refresh=name in asked)
            is_sent[cells], n_bytes = True, n_bytes + len(packet)
            if rng.rand() < faults.damage:
                packet = damaged(packet, last[names[number - 1]], rng)
            due = now + delays[name]
            for _ in range(
                (rng.rand() >= faults.loss) * (1 + (rng.rand() < faults.repeat))
            ):
                due += rng.randint(faults.random_delay + 1)
                on_the_way[due].append((name, packet))

        if faults.new_server and now == half // 2:
            server = Server(operator)
        arrivals = on_the_way.pop(now, [])
        for name, packet in (arrivals[i] for i in rng.permutation(len(arrivals))):
            if report := server.receive(name, packet):
                cells = np.ix_(table.index.get_indexer(report.index), columns[name])
                estimate[cells], bound[cells] = report.estimate, report.bound
                n_reports[cells] += 1

    exists, is_bounded = is_sent & ~np.isnan(X), np.isfinite(bound)
    missed = [(exists & ~is_bounded)[:, columns[name]].any(axis=1) for name in names]
    return Outcome(
        int((is_bounded & ~(exists & (abs(estimate - X) <= bound))).sum()),
        int((n_reports > 1).any(axis=1).sum()),
        float(is_bounded[exists].mean()),
        [len(np.unique(np.flatnonzero(rows) // BLOCK)) for rows in missed],
        n_bytes,
    )
