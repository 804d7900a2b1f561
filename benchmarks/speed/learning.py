"""Learning weights and a prior from signals."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline, make_pipeline

from benchmarks._pysensors import fit_sspor, least_error
from benchmarks.speed.harness import Settings, race, report, require
from benchmarks.speed.scale import neighbors, points
from graphcs import (
    Graph,
    LearnedLocalAggregationSampler,
    RandomizedLocalAggregationSampler,
    WienerRecovery,
)

Rows = Iterator[dict[str, Any]]

SHAPES = ((50_000, 325, 32), (2_000, 1_400, 140), (1_000, 5_000, 100))
_N_WAVES = 400


@functools.cache
def _waves(n: int) -> np.ndarray:
    """Plane waves over the unit square, whose random sums are a Matérn field."""
    rng = np.random.RandomState(0)
    frequencies = 5 * rng.standard_normal((_N_WAVES, 2))
    frequencies /= np.sqrt(rng.chisquare(3, (_N_WAVES, 1)) / 3)
    phases = frequencies @ points(n).T + rng.uniform(0, 2 * np.pi, (_N_WAVES, 1))
    return np.cos(phases) * np.sqrt(2 / _N_WAVES)


def fields(count: int, n: int, seed: int = 0) -> np.ndarray:
    """Draw smooth fields of variance 1, with noise of standard deviation 0.05."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((count, n))
    X *= 0.05
    X += rng.standard_normal((count, _N_WAVES)) @ _waves(n)
    return X


def fit(X: Any, m: int, **more: Any) -> Pipeline:
    graph = Graph(neighbors(X.shape[1]))
    sampler = LearnedLocalAggregationSampler(graph, m, random_state=0, **more)
    return make_pipeline(sampler, WienerRecovery()).fit(X, X)


def rmse(model: Any, n: int) -> float:
    """Score graphcs or PySensors on new fields."""
    test = fields(min(500, 2**22 // n), n, seed=1)
    if not isinstance(model, Pipeline):
        return least_error(model, test)
    return float(np.sqrt(np.mean((model.predict(test) - test) ** 2)))


def _shapes(settings: Settings) -> tuple[tuple[int, int, int], ...]:
    return ((200, 40, 5),) if settings.tiny else SHAPES


def learning(settings: Settings) -> Rows:
    """Fit learned weights and WienerRecovery, beside PySensors' SSPOR with an SVD."""
    for count, n, m in _shapes(settings):
        X, shape = fields(count, n), f"{count:,} × {n:,}, m = {m}"
        contenders = {
            f"PySensors, {shape}": functools.partial(fit_sspor, X, m),
            "PySensors, by default": functools.partial(fit_sspor, X, m, quick=False),
            "graphcs": functools.partial(fit, X, m),
        }
        runs = race(contenders, settings.repeats)
        rows = report(runs, "test RMSE", functools.partial(rmse, n=n))
        *theirs, ours = (row["test RMSE"] for row in rows)
        require(ours <= min(theirs), "graphcs has the larger error")
        yield from rows


def learning_gaps(settings: Settings) -> Rows:
    """The same fit with 5% of the readings missing, beside that without gaps."""
    for count, n, m in _shapes(settings):
        X = fields(count, n)
        gappy = np.where(np.random.default_rng(0).random(X.shape) < 0.05, np.nan, X)
        contenders = {
            f"{count:,} × {n:,}, {X.nbytes / 2**20:.0f} MB": functools.partial(
                fit, X, m
            ),
            "5% gaps, stand-ins": functools.partial(fit, gappy, m, missing="estimate"),
        }
        runs = race(contenders, settings.repeats)
        yield from report(runs, "test RMSE", functools.partial(rmse, n=n))


def _archive(count: int, n: int, rows: int) -> Any:
    """Return fields that exist only while Dask works on their block."""
    import dask
    import dask.array as da

    blocks = (dask.delayed(fields)(rows, n, 2 + i) for i in range(count // rows))
    return da.vstack([da.from_delayed(block, (rows, n), float) for block in blocks])


def learning_dask(settings: Settings) -> Rows:
    """The same fit on a Dask array of 325 nodes, generated as it is read, m = 32."""
    count, n, m, rows = (
        (200, 40, 5, 100) if settings.tiny else (160_000, 325, 32, 20_000)
    )
    archives = (_archive(size, n, rows) for size in (count, 10 * count))
    contenders = {
        f"{len(X):,} signals, {X.nbytes / 1e9:.2f} GB": functools.partial(fit, X, m)
        for X in archives
    }
    fit(fields(100, n), m)
    runs = race(contenders, 1, warm=False)
    yield from report(runs, "test RMSE", functools.partial(rmse, n=n))


def learning_wide(settings: Settings) -> Rows:
    """Learn 1,000 sums on 100,000 nodes from 300 signals, beside random weights."""
    count, n, m = (30, 200, 10) if settings.tiny else (300, 100_000, 1000)
    X = fields(count, n)
    random = RandomizedLocalAggregationSampler(neighbors(n), m, random_state=0)
    contenders = {
        "random weights": lambda: make_pipeline(random, WienerRecovery()).fit(X, X),
        "learned weights": lambda: fit(X, m),
    }
    runs = race(contenders, 1, warm=False)
    yield from report(runs, "test RMSE", functools.partial(rmse, n=n))
