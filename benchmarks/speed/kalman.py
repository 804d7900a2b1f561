"""The Kalman recovery beside statsmodels' filter, on wide networks, and streaming."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.pipeline import make_pipeline
from statsmodels.tsa.statespace import kalman_filter as peer

from benchmarks.speed.harness import Settings, race, report, require
from graphcs import (
    Graph,
    KalmanRecovery,
    LearnedLocalAggregationSampler,
    LearnedNodeSampler,
    RandomizedLocalAggregationSampler,
    ScheduledSampler,
    WienerRecovery,
)
from graphcs.datasets import make_moving_field
from graphcs.metrics import rmse

PERIOD = 8


def _task(n: int, m: int, n_train: int, n_test: int, **field: float) -> tuple[Any, ...]:
    """Return training and test signals, and the measurements of each."""
    graph = Graph.from_coordinates(np.random.RandomState(0).uniform(size=(n, 2)))
    X = make_moving_field(graph, n_train + n_test, random_state=0, **field)
    sampler = RandomizedLocalAggregationSampler(graph, m, random_state=0)
    Y = ScheduledSampler(sampler, PERIOD).fit_transform(X)
    return X[:n_train], X[n_train:], Y[:n_train], Y[n_train:]


def _lose(Y: Any, share: float) -> np.ndarray:
    return np.where(np.random.RandomState(0).uniform(size=Y.shape) < share, np.nan, Y)


def _statsmodels(recovery: KalmanRecovery, Y: np.ndarray) -> np.ndarray:
    """Filter with statsmodels at its fastest: only the rows due, and no matrix kept."""
    A, L, Phi = recovery.transition_, recovery.loading_, recovery.operator_.matrix
    rows, k = np.arange(len(Y)), len(A)
    due = (Y - Phi @ recovery.mean_).reshape(len(Y), PERIOD, -1)[rows, rows % PERIOD]
    model = peer.KalmanFilter(due.shape[1], k, nobs=len(Y))
    model.bind(due)
    model.design = (Phi @ L).reshape(PERIOD, -1, k)[rows % PERIOD].transpose(1, 2, 0)
    model.transition, model.selection = A, np.eye(k)
    model.state_cov = np.eye(k) - A @ A.T
    model.initialize_known(np.zeros(k), np.eye(k))
    model.set_conserve_memory(peer.MEMORY_CONSERVE & ~peer.MEMORY_NO_FILTERED_MEAN)
    return model.filter().filtered_state.T @ L.T + recovery.mean_


def kalman(settings: Settings) -> Iterator[dict[str, Any]]:
    """Kalman filter, 2,000 steps of 200 nodes, 20 sums in each of 8 slots."""
    n, count = (30, 200) if settings.tiny else (200, 2000)
    past, _, known, received = _task(n, n // 10, count, count)
    recovery = KalmanRecovery().fit(known, past)
    for share in (0, 0.1):
        Y = _lose(received, share)
        contenders = {
            "graphcs": partial(recovery.predict, Y),
            "statsmodels": partial(_statsmodels, recovery, Y),
        }
        runs = race(contenders, settings.repeats)
        ours = runs["graphcs"].result
        require(np.allclose(ours, runs["statsmodels"].result, atol=1e-5), "estimates")
        for row in report(
            runs, "differs by", lambda X, a=ours: float(abs(X - a).max())
        ):
            yield {"packets lost": f"{share:.0%}"} | row


def kalman_fit(settings: Settings) -> Iterator[dict[str, Any]]:
    """A learned schedule with KalmanRecovery: fit on 200 nodes × 1,300 rows."""
    n, count = (20, 60) if settings.tiny else (200, 1300)
    graph = Graph.from_coordinates(np.random.RandomState(0).uniform(size=(n, 2)))
    X = make_moving_field(graph, count * 3 // 2, random_state=0)
    past, future = np.split(X, [count])
    samplers = {
        "sums": LearnedLocalAggregationSampler(graph, n // 10, random_state=0),
        "nodes": LearnedNodeSampler(graph, n // 10),
    }
    contenders = {}
    for name, sampler in samplers.items():
        sampler.fit(past[:30])  # compiles the kernels
        pipe = make_pipeline(ScheduledSampler(sampler, PERIOD), KalmanRecovery())
        contenders[name] = partial(pipe.fit, past, past)
    runs = race(contenders, settings.repeats, warm=False)
    yield from report(runs, "RMSE", lambda pipe: rmse(future, pipe.predict(future)))


def kalman_wide(settings: Settings) -> Iterator[dict[str, Any]]:
    """10,000 nodes, 30 sums in each of 8 slots, 1,000 signals to fit and 1,000 more."""
    n, m, count = (320, 4, 30) if settings.tiny else (10_000, 30, 1000)
    past, future, known, Y = _task(n, m, count, count, size=0.1)
    for recovery in (KalmanRecovery(), WienerRecovery()):
        steps = {
            "fit": partial(recovery.fit, known, past),
            "predict": partial(recovery.predict, Y),
        }
        fit, run = race(steps, 1, warm=False).values()
        yield {
            "recovery": type(recovery).__name__,
            "fit, seconds": float(fit.seconds[0]),
            "fit, peak MB": f"{fit.megabytes:.0f}",
            "predict, seconds": float(run.seconds[0]),
            "RMSE": rmse(future, run.result),
        }


def kalman_stream(settings: Settings) -> Iterator[dict[str, Any]]:
    """A million updates of one stream, 30 nodes, 3 sums in 8 slots, 10% lost."""
    past, future, known, Y = _task(30, 3, 1000, 200 if settings.tiny else 10_000)
    stream, rng = KalmanRecovery().fit(known, past).stream(), np.random.RandomState(0)
    X, Y, steps = np.zeros(future.shape), np.asarray(Y), 0

    def play(total: int) -> None:
        # The record goes round in a loop, with a long silence at the seam.
        for start in range(steps, total, len(Y)):
            received = np.where(rng.uniform(size=Y.shape) < 0.1, np.nan, Y)
            for t, y in enumerate(received):
                X[t] = stream.update(y, time=2 * start + t)[0]

    for total in len(Y) * np.array([1, 2] if settings.tiny else [1, 10, 100]):
        run = race({"": partial(play, total)}, 1, warm=False)[""]
        with tempfile.TemporaryDirectory() as folder:
            stream.save(path := Path(folder, "state.npz"))
            with np.load(path) as state:
                left = 1 - np.linalg.eigvalsh(state["explained"])
        require(left.min() > 0 and left.max() < 1 + 1e-9, "the covariance is not valid")
        yield {
            "updates": f"{total:,}",
            "µs each": float(1e6 * run.seconds[0] / (total - steps)),
            "MB more": f"{run.megabytes:.0f}",
            "RMSE": rmse(future, X),
            "covariance's eigenvalues": f"{left.min():.0e} to {left.max():.2f}",
        }
        steps = total
