"""Gateways and a server under seeded mixes of faults."""

from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from io import BytesIO
from multiprocessing import get_context
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from benchmarks._faults import EVENTS, simulate
from graphcs import SensingOperator
from graphcs.network import Gateway, Server
from graphcs.priors import SeasonalPrior
from tests.helpers import adaptive, geometric_graph, rough_signals

GRAPH = geometric_graph(20)
TIMES = pd.date_range("2025-03-15", periods=600, freq="h", tz="Europe/Berlin")
TABLE = pd.DataFrame(rough_signals(GRAPH, 600, np.random.RandomState(2)), TIMES)
WORKER = SimpleNamespace()
LEAST_BOUNDED = {
    "own delays, skipped instants, dead sensors": 1,
    "random delays, repeats": 0.99,
    "a tenth lost": 0.75,
    "a tenth damaged, cut or foreign": 0.75,
    "all at once": 0.5,
}


@pytest.fixture(scope="module")
def operator():
    pipe = adaptive(GRAPH, max_error=0.3, prior=SeasonalPrior("1D"))
    return pipe[0].fit(TABLE[:200].clip(0, 100)).operator_


@pytest.mark.parametrize("event", EVENTS)
def test_no_bound_is_false_and_most_are_finite(operator, event):
    faults = EVENTS[event]
    outcome = simulate(operator, TABLE[200:], faults)
    assert outcome.n_false == 0
    assert outcome.n_twice == 0 or faults.new_server
    if event in LEAST_BOUNDED:
        assert outcome.bounded >= LEAST_BOUNDED[event]
    else:
        assert set(outcome.blocks_lost) == {1 if faults.new_server else 0}


@pytest.mark.parametrize("seed", range(3))
def test_no_bound_is_false_under_a_budget_and_a_cap(seed):
    pipe = adaptive(GRAPH, n_measurements=4).fit(TABLE[:1])

    def start(*args, **settings):
        return Gateway(*args, max_bytes=18, refresh_every=6, **settings)

    outcome = simulate(pipe, TABLE[200:], EVENTS["all at once"], seed, start)
    assert outcome.n_false == 0
    assert outcome.bounded > 0.3


def in_worker(action, *args):
    """Keep one gateway in a process that knows only the operator's file."""
    if action == "start":
        path, name, resume = args
        WORKER.gateway = Gateway(SensingOperator.load(path), name, resume=resume)
        return WORKER.gateway.members
    if action == "save":
        WORKER.gateway.save(file := BytesIO())
        return file.getvalue()
    return WORKER.gateway.send(*args)


def test_gateways_in_processes_of_their_own_do_the_same(operator, tmp_path):
    operator.save(path := tmp_path / "operator.npz")

    class Remote:
        def __init__(self, _, name, resume=None):
            self.call = lambda *args: workers[name].submit(in_worker, *args).result()
            self.members = self.call("start", path, name, resume)

        def send(self, rows, refresh):
            return self.call("send", rows, refresh)

        def save(self, file):
            file.write(self.call("save"))

    with ExitStack() as stack:
        workers = {
            name: stack.enter_context(ProcessPoolExecutor(1, get_context("spawn")))
            for name in Server(operator).aggregators
        }
        apart = simulate(operator, TABLE[400:], EVENTS["all at once"], start=Remote)
    assert len(workers) > 1
    assert apart.n_false == 0
    assert apart == simulate(operator, TABLE[400:], EVENTS["all at once"])
