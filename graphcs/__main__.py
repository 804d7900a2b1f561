"""The demo: ``python -m graphcs``."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline

from graphcs import (
    LearnedLocalAggregationSampler,
    OMPRecovery,
    RandomizedLocalAggregationSampler,
    SmoothRecovery,
    WienerRecovery,
    __version__,
    plotting,
)
from graphcs._runtime.optional import require
from graphcs.datasets import (
    load_bunny,
    load_minnesota,
    load_weather,
    make_sparse_signals,
)
from graphcs.graph import Graph
from graphcs.metrics import rmse, snr_scorer
from graphcs.model_selection import feasible_grid, fewest_measurements

_HEADER = f"{'m':>7} {'p':>4} {'compression':>13} {'relative error':>16}"


def _pipeline(graph: Graph, recovery: Any, seed: int) -> Pipeline:
    sampler = RandomizedLocalAggregationSampler(graph, random_state=seed)
    return Pipeline([("sampler", sampler), ("recovery", recovery)])


def _print_row(n: int, m: int, p: int, snr: float, note: str = "") -> None:
    print(f"{m:>7} {p:>4} {n / m:>12.1f}x {10 ** (-snr / 20):>16.1e}{note}", flush=True)


def _search_minnesota(seed: int) -> GridSearchCV:
    graph = load_minnesota()
    print(
        f"Minnesota roads, {graph.n_nodes} nodes: 25-sparse signals, recovered by OMP"
    )
    print(_HEADER, flush=True)
    X = make_sparse_signals(graph, 12, 25, random_state=seed)
    search = GridSearchCV(
        _pipeline(graph, OMPRecovery(), seed),
        feasible_grid(graph, [100, 200, 300, 400], [3, 5, 8]),
        scoring=snr_scorer,
        refit=fewest_measurements(200, fallback=True),
        cv=2,
    ).fit(X)
    results = search.cv_results_
    sizes = [
        (c["sampler__n_measurements"], c["sampler__n_hops"]) for c in results["params"]
    ]
    for index in sorted(range(len(sizes)), key=sizes.__getitem__):
        note = "   <- chosen" * int(index == search.best_index_)
        _print_row(
            graph.n_nodes, *sizes[index], results["mean_test_score"][index], note
        )
    print("The search looks for the fewest measurements that recover exactly.\n")
    return search


def _recover_bunny(seed: int) -> tuple[Pipeline, Any]:
    graph = load_bunny()
    print(f"Bunny scan, {graph.n_nodes} nodes: real x, y, z, recovered by smoothness")
    print(_HEADER, flush=True)
    X, pipe = np.asarray(graph.coordinates).T, _pipeline(graph, SmoothRecovery(), seed)
    for m in (50, 125, 250, 500):
        pipe.set_params(sampler__n_measurements=m).fit(X)
        _print_row(graph.n_nodes, m, pipe["sampler"].n_hops_, snr_scorer(pipe, X))
    return pipe, X


def _recover_weather(seed: int) -> None:
    try:
        readings, stations = load_weather()
    except ImportError:
        print('\nFor real weather data too, install the extra: pip install ".[data]"')
        return
    graph, m = Graph.from_coordinates(stations), 14
    past, future = readings[:243], readings[243:]
    thinned = future.mask(np.random.RandomState(seed).uniform(size=future.shape) < 0.2)
    print(f"\nUS weather of 2025 (NOAA), {graph.n_nodes} stations: {m} sums a day")
    print(f"{'RMSE in deg C, September to December':<42} as published  20% missing")
    random, learned = (
        kind(graph, m, missing="estimate", random_state=seed)
        for kind in (RandomizedLocalAggregationSampler, LearnedLocalAggregationSampler)
    )
    for name, *steps in (
        ("the paper's: random weights, OMP", random, OMPRecovery(m // 3)),
        ("random weights, smoothing", random, SmoothRecovery()),
        ("learned from January to August, Wiener", learned, WienerRecovery()),
    ):
        pipe = make_pipeline(*steps).fit(past, past)
        whole, gappy = (rmse(future, pipe.predict(X)) for X in (future, thinned))
        print(f"  {name:<40}{whole:>13.2f}{gappy:>13.2f}", flush=True)
    print("Real signals are seldom sparse: learn from their past where there is one.")


def _draw(path: Path, search: GridSearchCV, bunny: Pipeline, X: Any) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 7.5), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=[5, 4])
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    left, right = top.subplots(1, 2)
    top.suptitle("Sparse signals on the Minnesota roads", weight="bold")
    plotting.plot_sampling(search, ax=left)
    plotting.plot_search(search, ax=right)
    right.images[0].colorbar.set_label("signal-to-error ratio (dB)")
    m = bunny["sampler"].n_measurements
    bottom.suptitle(f"The bunny's height from {m} sums", weight="bold")
    axes = bottom.subplots(1, 3)
    plotting.plot_reconstruction(
        bunny, X[1], bunny.predict(X)[1], label="height", ax=axes
    )
    figure.savefig(path, dpi=100)


def _check_picture(parser: argparse.ArgumentParser, path: Path) -> None:
    """Refuse before the demo runs, not after."""
    try:
        canvas = require("matplotlib.backend_bases", "--plot").FigureCanvasBase
    except ImportError as error:
        parser.error(str(error))
    if path.suffix[1:].lower() not in canvas.get_supported_filetypes():
        parser.error(f"{path} names no picture format. End it in .png, .pdf or .svg.")
    if not path.parent.is_dir():
        parser.error(f"There is no folder {path.parent} to save in. Create it first.")


def _main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m graphcs",
        description="Sample and recover signals on two graphs and, with the data "
        "extra, real weather, and print the errors. "
        "m is the number of sums sent, p the hops that a sum reaches, compression is "
        "nodes / m, and the relative error is |estimate - signal| / |signal|.",
        epilog="The first run compiles kernels, which later runs reuse.",
    )
    parser.add_argument(
        "--plot",
        metavar="FILE",
        type=Path,
        help="also save a picture (needs matplotlib)",
    )
    parser.add_argument(
        "--seed", type=int, default=0, help="of the signals and weights (default: 0)"
    )
    parser.add_argument("--version", action="version", version=f"graphcs {__version__}")
    options = parser.parse_args(argv)
    if not 0 <= options.seed < 2**32:
        parser.error(f"--seed must be from 0 to {2**32 - 1}; got {options.seed}.")
    if options.plot:
        _check_picture(parser, options.plot)
    search = _search_minnesota(options.seed)
    bunny, X = _recover_bunny(options.seed)
    _recover_weather(options.seed)
    if options.plot:
        _draw(options.plot, search, bunny, X)
        print(f"\nSaved {options.plot}")


if __name__ == "__main__":
    _main()
