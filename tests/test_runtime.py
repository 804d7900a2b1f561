"""Imports, the compilation cache and Ctrl-C."""

import _thread
import subprocess
import sys
import threading

import numba
import pytest

from graphcs._runtime import jit, parallel


def run(script):
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return done.stdout + done.stderr


def test_import_is_silent_and_loads_nothing_heavy():
    heavy = "numba", "pygsp", "matplotlib", "networkx", "dask", "tqdm"
    assert (
        run(f"import sys, graphcs; print(set({heavy}) & set(sys.modules))") == "set()\n"
    )


def test_second_process_compiles_nothing():
    script = """
from numba.core import event
from sklearn.pipeline import make_pipeline
import graphcs, numpy as np
X = np.eye(9)
sampler = graphcs.RandomizedLocalAggregationSampler(None, 5)
pipe = make_pipeline(sampler, graphcs.OMPRecovery(2))
with event.install_recorder("numba:compile") as record:
    pipe.fit(X).predict(X)
print(len(record.buffer))
"""
    run(script)
    assert run(script) == "0\n"


def test_kernels_run_where_no_cache_can_be_written():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # no file, so Numba finds no folder
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(scope["double"])
    assert jit.kernel(scope["double"])(21) == 42


def test_interrupt_reaches_a_running_kernel():
    stopped = threading.Event()

    def work(pulse):
        _thread.interrupt_main()
        while not pulse[parallel.STOP]:
            pass
        stopped.set()

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets Ctrl-C")
    with pytest.raises(KeyboardInterrupt):
        parallel.run_watched(work)
    assert stopped.wait(60)
