"""Seeded runs, the methods under test, and the look of the plots."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from tqdm import tqdm

from graphcs import (
    Graph,
    LocalizationSampler,
    MinPinvSampler,
    RandomizedLocalAggregationSampler,
    UniformSampler,
    WeightedSampler,
)
from graphcs.plotting._drawing import COLORS, MARKERS

METHODS = ("insert", "repeat", "uniform", "localization", "weighted", "MinPinv")


class Lab(NamedTuple):
    seeds: range
    n_jobs: int
    tiny: bool

    def repeat(self, title: str, trial: Callable[..., Any], *args: Any) -> np.ndarray:
        """Stack ``trial(seed, *args)`` over the seeds; `n_jobs` changes no result."""
        pool = Parallel(1 if self.tiny else self.n_jobs, return_as="generator")
        results = pool(delayed(trial)(seed, *args) for seed in self.seeds)
        return np.array(list(tqdm(results, title, len(self.seeds), leave=False)))

    def thin(self, values: Sequence[Any]) -> list[Any]:
        """Keep only the ends of a sweep in a tiny run."""
        return [values[0], values[-1]] if self.tiny else list(values)


@functools.lru_cache(32)
def _localization(graph: Graph, m: int) -> LocalizationSampler:
    return LocalizationSampler(graph, m).fit()


def fit_method(name: str, graph: Graph, m: int, rng: Any, **known: Any) -> Any:
    """Fit a sampler of `METHODS`; `known` is the support, for those that need it."""
    if name == "localization":
        return _localization(graph, m)
    if name == "uniform":
        return UniformSampler(graph, m, random_state=rng).fit()
    if name == "weighted":
        return WeightedSampler(graph, m, random_state=rng, **known).fit()
    if name == "MinPinv":
        return MinPinvSampler(graph, m, **known).fit()
    return RandomizedLocalAggregationSampler(
        graph, m, strategy=name, random_state=rng
    ).fit()


def panels(n_rows: int, n_columns: int) -> tuple[Figure, Any]:
    figure = Figure(
        figsize=(3.7 * n_columns + 0.6, 3.1 * n_rows + 0.6), layout="constrained"
    )
    return figure, figure.subplots(n_rows, n_columns)


def draw(ax: Any, x: Sequence[float], curves: dict[str, Any], **settings: Any) -> None:
    for index, (name, y) in enumerate(curves.items()):
        style = {"color": (*COLORS[:6], "black")[index], "marker": MARKERS[index]}
        ax.plot(
            x[name] if isinstance(x, dict) else x, y, label=name, markersize=4, **style
        )
    ax.set(**{"xlabel": "measurements m"} | settings)
    ax.grid(alpha=0.3)


def shared_legend(figure: Figure) -> Figure:
    handles, names = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles,
        names,
        loc="outside lower center",
        ncols=min(len(names), 2 * int(figure.get_figwidth() / 3.7)),
    )
    return figure
