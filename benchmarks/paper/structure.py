"""Properties of the sampling matrix itself: conditioning, size and time to build."""

import time
import warnings

import networkx as nx
import numpy as np
from matplotlib.figure import Figure

from benchmarks._settings import community, minnesota, sensor
from benchmarks._tables import print_table
from benchmarks.paper.harness import (
    METHODS,
    Lab,
    _localization,
    draw,
    fit_method,
    panels,
    shared_legend,
)
from graphcs import Graph, SuccessiveAggregationSampler, diagnostics
from graphcs.graph import _basis


def _condition_numbers(seed: int, density: float, budgets: list[int]) -> np.ndarray:
    graph, rng = (
        Graph(nx.gnp_random_graph(100, density, seed)),
        np.random.RandomState(seed),
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*ill conditioned")  # which is the point
        samplers = [
            [fit_method("insert", graph, m, rng) for m in budgets],
            [
                SuccessiveAggregationSampler(graph, m, normalize=False).fit()
                for m in budgets
            ],
            [SuccessiveAggregationSampler(graph, m).fit() for m in budgets],
        ]
    return np.array(
        [
            [diagnostics.condition_number(s, n_components=10) for s in row]
            for row in samplers
        ]
    )


def conditioning(lab: Lab) -> Figure:
    """Table I."""
    budgets, rows = lab.thin((10, 20, 30, 40, 50, 100)), []
    names = "proposed", "successive", "successive, unit rows"
    figure, axes = panels(1, 3)
    for ax, density in zip(axes, (0.2, 0.5, 0.8), strict=True):
        runs = lab.repeat(f"p_e = {density}", _condition_numbers, density, budgets)
        curves = dict(zip(names, np.median(runs, axis=0), strict=True))
        title = f"Erdős–Rényi, $p_e$ = {density}"
        draw(
            ax,
            budgets,
            curves,
            title=title,
            ylabel="median condition number",
            yscale="log",
        )
        rows += [
            {"p_e": density, "method": name}
            | {f"m = {m}": v for m, v in zip(budgets, values, strict=True)}
            for name, values in curves.items()
        ]
    print_table("Median condition number of ΦU, n = 100, k = 10", rows)
    return shared_legend(figure)


def _sensor_sizes(seed: int, hops: list[int]) -> list[np.ndarray]:
    return _sizes(sensor(seed, 1000), hops)


def _sizes(graph: Graph, hops: list[int]) -> list[np.ndarray]:
    return [
        diagnostics.dominating_set_sizes(graph, hops, dominating_set=rule)
        for rule in ("degree", "coverage")
    ]


def dominating_sets(lab: Lab) -> Figure:
    """The size of the dominating set against the hops."""
    hops, rows = lab.thin(range(1, 9)), []
    sizes = {
        "Minnesota, n = 2642": _sizes(minnesota(), hops),
        "Sensor, n = 1000": lab.repeat("Sensor", _sensor_sizes, hops).mean(axis=0),
    }
    figure, axes = panels(1, 2)
    for ax, (title, counts) in zip(axes, sizes.items(), strict=True):
        curves = dict(zip(("degree (the paper's)", "coverage"), counts, strict=True))
        draw(
            ax, hops, curves, title=title, xlabel="hops p", ylabel="dominating set size"
        )
        rows += [
            {"graph": title, "rule": rule}
            | {f"p = {p}": round(v) for p, v in zip(hops, values, strict=True)}
            for rule, values in curves.items()
        ]
    print_table("Dominating set size", rows)
    return shared_legend(figure)


def sampling_time(lab: Lab) -> Figure:
    """Table II. Methods run one at a time, from a cold cache of eigenvectors."""
    n, budgets = (200, [20, 50]) if lab.tiny else (2000, [20, 100, 500])
    rng = np.random.RandomState(lab.seeds[0])
    graph, x = community(lab.seeds[0], n), rng.standard_normal((1, n))
    support = rng.choice(n, 20, replace=False)

    def seconds(name: str, m: int) -> float:
        _basis._cache.clear()
        _localization.cache_clear()
        start = time.perf_counter()
        fit_method(name, Graph(graph.adjacency), m, rng, support=support).transform(x)
        return time.perf_counter() - start

    curves = {
        name: [float(np.median([seconds(name, m) for _ in range(3)])) for m in budgets]
        for name in METHODS
    }
    rows = [
        {"m": m} | {name: curves[name][i] for name in METHODS}
        for i, m in enumerate(budgets)
    ]
    print_table(f"Seconds to sample, community graph, n = {n}, k = 20", rows)
    figure, ax = panels(1, 1)
    figure.set_size_inches(6, 4)
    draw(
        ax,
        list(map(str, budgets)),
        curves,
        title=f"Community, n = {n}",
        ylabel="seconds",
        yscale="log",
    )
    return shared_legend(figure)
