"""What ``python -m graphcs`` shows when it is given no files."""

from pathlib import Path
from typing import Any

import numpy as np
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.pipeline import Pipeline, make_pipeline

from graphcs import (
    AdaptiveLocalAggregationSampler,
    LearnedLocalAggregationSampler,
    LeastSquaresRecovery,
    OMPRecovery,
    RandomizedLocalAggregationSampler,
    SmoothRecovery,
    TrackingRecovery,
    WienerRecovery,
    plotting,
)
from graphcs._runtime.warn import scoring
from graphcs.datasets import (
    load_bunny,
    load_minnesota,
    load_weather,
    make_sparse_signals,
)
from graphcs.graph import Graph
from graphcs.metrics import rmse, snr_scorer
from graphcs.model_selection import feasible_grid, fewest_measurements
from graphcs.model_selection._refit import group_draws

_OPENING = """\
A few nodes of a network each send one weighted sum of the readings near them, and the
receiver rebuilds every reading from those sums.
  m is the number of sums that are sent. Compression is nodes / m.
  p is the number of hops that a sum reaches. More hops mean more local traffic.
  The relative error is |estimate - signal| / |signal|.
"""
_HEADER = f"{'m':>7} {'p':>4} {'compression':>13}"
_EXACT = 200  # in dB; an error this small is rounding


def run_demo(seed: int, picture: Path | None) -> None:
    """Recover sparse signals, a 3-D scan and real weather, and print the errors."""
    print(_OPENING)
    search = _search_minnesota(seed)
    bunny, X = _recover_bunny(seed)
    _recover_weather(seed)
    print("\nTo try your own network: python -m graphcs readings.csv stations.csv")
    if picture:
        _draw(picture, search, bunny, X)
        print(f"\nSaved {picture}")


def _pipeline(graph: Graph, recovery: Any, seed: int, **options: Any) -> Pipeline:
    sampler = RandomizedLocalAggregationSampler(graph, random_state=seed, **options)
    return Pipeline([("sampler", sampler), ("recovery", recovery)])


def _row(n: int, m: int, p: int) -> str:
    return f"{m:>7} {p:>4} {n / m:>12.1f}x"


def _search_minnesota(seed: int) -> GridSearchCV:
    graph = load_minnesota()
    print(f"Minnesota roads, {graph.n_nodes} nodes: OMP finds 25 of 200 basis vectors")
    print(f"{_HEADER} {'exact draws':>13} {'median relative error':>23}", flush=True)
    search = GridSearchCV(
        _pipeline(graph, OMPRecovery(n_components=200), seed),
        feasible_grid(graph, [70, 80, 90, 110], [7, 9, 12], n_draws=10),
        scoring=snr_scorer,
        refit=fewest_measurements(_EXACT, success=0.9, fallback=True),
        cv=ShuffleSplit(1, test_size=5, random_state=seed),
    ).fit(make_sparse_signals(graph, 6, 25, random_state=seed))
    results = search.cv_results_
    for draws in group_draws(results["params"]):
        setting, scores = results["params"][draws[0]], results["mean_test_score"][draws]
        m, p = setting["sampler__n_measurements"], setting["sampler__n_hops"]
        exact = f"{np.sum(scores >= _EXACT)} of {len(draws)}"
        error = np.median(10 ** (-scores / 20))
        note = "   <- chosen" * (search.best_index_ in draws)
        print(f"{_row(graph.n_nodes, m, p)} {exact:>13} {error:>23.1e}{note}")
    print("The weights are random: the search wants 9 in 10 draws to be exact.\n")
    return search


def _recover_bunny(seed: int) -> tuple[Pipeline, Any]:
    graph = load_bunny()
    print(f"Bunny scan, {graph.n_nodes} nodes: real x, y, z, recovered by smoothness")
    print(f"{_HEADER} {'relative error':>16}", flush=True)
    X = np.asarray(graph.coordinates).T
    pipe = _pipeline(graph, SmoothRecovery(), seed, weights="positive")
    for m in (50, 125, 250, 500):
        pipe.set_params(sampler__n_measurements=m).fit(X)
        row = _row(graph.n_nodes, m, pipe["sampler"].n_hops_)
        print(f"{row} {10 ** (-snr_scorer(pipe, X) / 20):>16.1e}", flush=True)
    return pipe, X


def _recover_weather(seed: int) -> None:
    try:
        readings, stations = load_weather()
    except ImportError:
        print('\nFor real weather data too, install the extra: pip install ".[data]"')
        return
    graph, m = Graph.from_coordinates(stations), 14
    past, future = readings[:243], readings[243:]
    print(
        f"\nUS weather of 2025 (NOAA), {graph.n_nodes} stations: deg C from Sep to Dec"
    )
    print(f"{'sums a day':>52}{'RMSE':>7}{'largest error':>15}", flush=True)
    fixed: dict[str, Any] = {"missing": "estimate", "random_state": seed}
    gaussian = RandomizedLocalAggregationSampler(graph, m, **fixed)
    positive = RandomizedLocalAggregationSampler(graph, m, weights="positive", **fixed)
    learned = LearnedLocalAggregationSampler(graph, m, **fixed)
    adaptive = AdaptiveLocalAggregationSampler(graph, m)
    bounded = AdaptiveLocalAggregationSampler(graph, max_error=2)
    bandwidth = LeastSquaresRecovery(n_components="auto", basis="combinatorial")
    pairs = {
        "the paper's: random sums, OMP": (gaussian, OMPRecovery(m // 3)),
        "positive sums, automatic bandwidth": (positive, bandwidth),
        "positive sums, smoothing": (positive, SmoothRecovery()),
        "sums learned from Jan to Aug, Wiener": (learned, WienerRecovery()),
        "adaptive sums": (adaptive, TrackingRecovery()),
        "adaptive sums with max_error=2": (bounded, TrackingRecovery()),
    }
    for name, pair in pairs.items():
        pipe = make_pipeline(*pair).fit(past)
        n_sent = np.isfinite(np.asarray(pipe[0].transform(future))).sum() / len(future)
        with scoring():  # the true errors are printed, so warnings need not guess
            estimate = pipe.predict(future, as_frame=True)
        errors = rmse(future, estimate), (estimate - future).abs().max(axis=None)
        print(f"  {name:<40}{n_sent:>10.1f}{errors[0]:>7.2f}{errors[1]:>15.2f}")
    print(
        "Real signals are seldom sparse, so learn from their past where there is one.\n"
        "Adaptive sums are sent only where the receiver would otherwise be wrong."
    )


def _draw(path: Path, search: GridSearchCV, bunny: Pipeline, X: Any) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 7.5), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[5, 4])[:, 0]
    left, right = top.subplots(1, 2)
    top.suptitle("Sparse signals on the Minnesota roads", weight="bold")
    plotting.plot_sampling(search, ax=left)
    plotting.plot_search(search, min_score=_EXACT, ax=right)
    right.images[0].colorbar.set_label("share of draws that recover exactly")
    m = bunny["sampler"].n_measurements
    bottom.suptitle(f"The bunny's height from {m} sums", weight="bold")
    axes = bottom.subplots(1, 3)
    plotting.plot_reconstruction(
        bunny, X[1], bunny.predict(X)[1], label="height", ax=axes
    )
    figure.savefig(path, dpi=100)
