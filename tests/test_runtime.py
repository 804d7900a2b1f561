"""Imports, the compilation cache and Ctrl-C."""

import _thread
import errno
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import joblib
import numba
import pytest
from numba.core import event
from threadpoolctl import threadpool_info, threadpool_limits

from graphcs._runtime import jit, parallel
from graphcs._runtime.parallel import blas_threads_for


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


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Return a function that imports a kernel afresh, and tells if it was compiled."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    head = "from graphcs._runtime.jit import lean_kernel\n@lean_kernel\n"
    (tmp_path / "inner.py").write_text(head + "def inner(x): return 2 * x")
    (tmp_path / "outer.py").write_text(head + "def outer(x): return inner(x) + 1")

    def call(x=20):
        scope = {"__name__": "builtins"}
        for source in (tmp_path / "inner.py", tmp_path / "outer.py"):
            exec(compile(source.read_text(), source, "exec"), scope)
        with event.install_recorder("numba:compile") as record:
            return scope["outer"](x), bool(record.buffer)

    return call


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-40],
        lambda data: data[::-1],
    ],
    ids=["empty", "truncated", "garbage"],
)
def test_damaged_cache_is_compiled_again_and_mended(load, tmp_path, suffix, damage):
    assert load() == (41, True)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert load() == (41, True)
    assert [load()[0], load()] == [41, (41, False)]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_cache_files_that_cannot_be_replaced(load, tmp_path, suffix):
    load()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.unlink()
    file.mkdir()  # unlike a permission, this stops root too
    assert load() == load() == (41, True)


def test_change_to_a_callee_in_another_file_is_compiled(load, tmp_path):
    load()
    inner = tmp_path / "inner.py"
    inner.write_text(inner.read_text().replace("2 *", "3 *"))
    assert load() == (61, True)


@pytest.mark.parametrize("edited", ["inner.py", "outer.py"])
def test_failed_write_never_brings_back_older_code(edited, load, tmp_path, monkeypatch):
    """Numba writes its index first, which then points at the last release's file."""
    load()
    source, replace = tmp_path / edited, os.replace
    source.write_text(source.read_text().replace("return ", "return 100 + "))

    def disk_is_full(old, new):
        if str(new).endswith(".nbc"):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(old, new)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", disk_is_full)
        assert load() == (141, True)
    assert [load()[0], load()] == [141, (141, False)]


def test_interrupt_reaches_a_running_kernel(request):
    stopped = threading.Event()

    def work(pulse):
        _thread.interrupt_main()
        while not pulse[parallel.STOP]:
            pass
        stopped.set()

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets Ctrl-C")
    # A shell starts its background jobs with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    with pytest.raises(KeyboardInterrupt):
        parallel.run_watched(work)
    assert stopped.wait(60)


def test_threads_work_where_the_user_prefers_processes():
    with joblib.parallel_config(prefer="processes"):
        assert parallel.map_threads(abs, [-1, -2], 2) == [1, 2]


def blas_threads():
    found = [info for info in threadpool_info() if info["user_api"] == "blas"]
    return {Path(info["filepath"]).parent.name: info["num_threads"] for info in found}


def test_limits_on_blas_that_overlap_are_lifted_by_the_last_user():
    with threadpool_limits(2, user_api="blas"):
        usual = blas_threads()
        small, large = blas_threads_for(10), blas_threads_for(5000)
        small.__enter__()
        large.__enter__()
        assert set(blas_threads().values()) <= {1}
        small.__exit__(None, None, None)
        during = blas_threads()
        large.__exit__(None, None, None)
        assert during == usual | ({"scipy.libs": 1} if "scipy.libs" in usual else {})
        assert blas_threads() == usual
