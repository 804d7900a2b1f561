"""Recovery with known and with unknown support.

Each run draws its own graph (Minnesota apart), signal, weights and noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import distance

from benchmarks._settings import (
    community,
    half_point,
    minnesota,
    recover,
    relative_errors,
    sensor,
)
from benchmarks._tables import print_table
from benchmarks.paper.harness import (
    METHODS,
    Lab,
    draw,
    fit_method,
    panels,
    shared_legend,
)
from graphcs import (
    BasisPursuitRecovery,
    Graph,
    LeastSquaresRecovery,
    OMPRecovery,
    SparseBayesRecovery,
    diagnostics,
)
from graphcs.graph import compute_basis
from graphcs.metrics import mse_db

RULES = "MSE < −40 dB", "relative error < 1e-6"
PAIRS = {f"{name}, ℓ1": (name, BasisPursuitRecovery) for name in METHODS[:4]} | {
    "insert, OMP": ("insert", OMPRecovery),
    "insert, sparse Bayes": ("insert", SparseBayesRecovery),
}


class Setting(NamedTuple):
    name: str
    make_graph: Callable[[int], Graph]
    k: int
    model: str

    def __str__(self) -> str:
        return f"{self.name}, k = {self.k}, {self.model}"

    def draw_signal(self, seed: int) -> tuple[Graph, np.ndarray, np.ndarray, Any]:
        """Return a graph, the basis on a support, one signal, and the generator."""
        graph, rng = self.make_graph(seed), np.random.RandomState(seed)
        support = np.arange(self.k)
        if self.model == "random":
            support = rng.choice(graph.n_nodes, self.k, replace=False)
        atoms = compute_basis(graph)[:, support]
        return graph, atoms, rng.standard_normal((1, self.k)) @ atoms.T, rng


def _roads(seed: int) -> Graph:
    return minnesota()


ROADS = Setting("Minnesota", _roads, 25, "bandlimited")


def _known_errors(
    seed: int, setting: Setting, points: list[tuple[int, float]]
) -> np.ndarray:
    graph, atoms, x, rng = setting.draw_signal(seed)
    errors = np.empty((len(METHODS), len(points)))
    for i, j in np.ndindex(errors.shape):
        m, sigma = points[j]
        sampler = fit_method(METHODS[i], graph, m, rng, basis=atoms)
        noise = sigma * rng.standard_normal(x.shape)
        errors[i, j] = mse_db(
            x, recover(sampler, LeastSquaresRecovery(basis=atoms), x, noise)
        )
    return errors


def _exact_at_k(seed: int, setting: Setting) -> bool:
    graph, atoms, x, rng = setting.draw_signal(seed)
    sampler = fit_method("insert", graph, setting.k, rng)
    return (
        relative_errors(x, recover(sampler, LeastSquaresRecovery(basis=atoms), x))[0]
        < 1e-6
    )


def known_support(lab: Lab) -> Figure:
    """Least squares on the true support, with noise on the readings."""
    sweeps = [
        (
            Setting("Sensor", sensor, 20, "bandlimited"),
            [(m, 1e-5) for m in (20, 25, 30, 40, 50, 60, 80, 100)],
        ),
        (
            Setting("Community", community, 10, "random"),
            [(m, 1e-5) for m in (10, 15, 20, 30, 40, 60, 80, 100)],
        ),
        (ROADS, [(m, 1e-3) for m in (25, 35, 45, 65, 100, 150, 200)]),
        (ROADS, [(65, sigma) for sigma in (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)]),
    ]
    figure, axes = panels(2, 2)
    rows = []
    for ax, (setting, sweep) in zip(axes.flat, sweeps, strict=True):
        points = lab.thin(sweep)
        means = lab.repeat(str(setting), _known_errors, setting, points).mean(axis=0)
        budgets, sigmas = zip(*points, strict=True)
        curves, look = (
            dict(zip(METHODS, means, strict=True)),
            {"ylabel": "mean MSE (dB)"},
        )
        if len(set(budgets)) > 1:
            draw(ax, budgets, curves, title=f"{setting}\nσ = {sigmas[0]:g}", **look)
        else:
            draw(
                ax,
                sigmas,
                curves,
                title=f"{setting}\nm = {budgets[0]}",
                xlabel="noise σ",
                xscale="log",
                **look,
            )
        rows += [
            {"setting": str(setting), "m": m, "σ": sigma}
            | {name: f"{v:.1f}" for name, v in zip(METHODS, column, strict=True)}
            for (m, sigma), column in zip(points, means.T, strict=True)
        ]
    print_table("Known support: mean MSE in dB", rows)
    shares = {
        str(s): float(lab.repeat(str(s), _exact_at_k, s).mean()) for s, _ in sweeps[:3]
    }
    print_table("Known support, no noise, m = k: share recovered exactly", [shares])
    return shared_legend(figure)


def _successes(
    seed: int, setting: Setting, pairs: list[str], budgets: list[int]
) -> np.ndarray:
    """Tell, for each rule, pair and m, whether the signal came back."""
    graph, _, x, _ = setting.draw_signal(seed)
    found = np.empty((len(RULES), len(pairs), len(budgets)), bool)
    for i, j in np.ndindex(found.shape[1:]):
        method, recovery = PAIRS[pairs[i]]
        rng = np.random.RandomState([seed, j])  # so that solvers meet the same Φ
        estimate = recover(fit_method(method, graph, budgets[j], rng), recovery(), x)
        found[:, i, j] = (
            mse_db(x, estimate) < -40,
            relative_errors(x, estimate)[0] < 1e-6,
        )
    return found


def _thresholds(budgets: list[int], rates: np.ndarray) -> str:
    points = [half_point(budgets, row) for row in rates]
    return " / ".join(f"> {budgets[-1]}" if np.isnan(m) else f"{m:.0f}" for m in points)


def unknown_support(lab: Lab) -> Figure:
    """How often recovery is exact, by the paper's rule and a strict one."""
    sweeps = [
        (ROADS, (40, 60, 80, 100, 125, 150, 200, 250, 300)),
        (Setting("Sensor", sensor, 20, "random"), range(25, 91, 5)),
        (Setting("Community", community, 10, "bandlimited"), range(15, 81, 5)),
        (Setting("Community", community, 10, "random"), range(15, 81, 5)),
    ]
    figure, axes = panels(2, 4)
    rows = []
    for column, (setting, sweep) in zip(axes.T, sweeps, strict=True):
        budgets = lab.thin(sweep)
        rates = lab.repeat(
            str(setting), _successes, setting, list(PAIRS), budgets
        ).mean(axis=0)
        for ax, rule, curves in zip(column, RULES, rates, strict=True):
            draw(
                ax,
                budgets,
                dict(zip(PAIRS, curves, strict=True)),
                title=str(setting),
                ylabel=f"P({rule})",
            )
        rows.append(
            {"setting": str(setting)}
            | {name: _thresholds(budgets, rates[:, i]) for i, name in enumerate(PAIRS)}
        )
    print_table(f"Unknown support: m for 50% recovery, by {' / '.join(RULES)}", rows)
    return shared_legend(figure)


def _grid(seed: int) -> Graph:
    return Graph(nx.to_scipy_sparse_array(nx.grid_2d_graph(10, 10)))


def _small_world(seed: int) -> Graph:
    """Rewire a ring, so that the dominating set comes near the grid's 50 nodes."""
    return Graph(nx.connected_watts_strogatz_graph(100, 2, 0.2, seed=seed))


def _weighted(seed: int) -> Graph:
    gaps = distance.squareform(distance.pdist(np.random.RandomState(seed).rand(100, 2)))
    return Graph((gaps < 0.2) * np.exp(-gaps))


def _binary(seed: int) -> Graph:
    return Graph(_weighted(seed).adjacency != 0)


def _describe(seed: int, setting: Setting) -> tuple[float, int]:
    sampler = fit_method("insert", setting.make_graph(seed), 60, seed)
    return diagnostics.coherence(sampler), len(sampler.dominating_set_)


def coherence(lab: Lab) -> Figure:
    """Low against high coherence, and a binary against a weighted basis."""
    comparisons = {
        "Coherence": {"grid": _grid, "small world": _small_world},
        "Basis of a geometric graph": {"binary": _binary, "weighted": _weighted},
    }
    budgets, rows = lab.thin(range(15, 81, 5)), []
    figure, axes = panels(1, 2)
    for ax, (title, graphs) in zip(axes, comparisons.items(), strict=True):
        curves = {}
        for name, make in graphs.items():
            setting = Setting(name, make, 10, "bandlimited")
            rates = lab.repeat(name, _successes, setting, ["insert, ℓ1"], budgets).mean(
                axis=0
            )[:, 0]
            mu, size = lab.repeat(name, _describe, setting).mean(axis=0).tolist()
            curves[f"{name}, μ = {mu:.2f}"] = rates[0]
            rows.append(
                {
                    "graph": name,
                    "μ at m = 60": mu,
                    "dominating set": size,
                    "m for 50%": _thresholds(budgets, rates),
                }
            )
        draw(ax, budgets, curves, title=title, ylabel=f"P({RULES[0]})")
        ax.legend(loc="lower right")
    print_table(f"n = 100, k = 10, bandlimited; by {' / '.join(RULES)}", rows)
    return figure
