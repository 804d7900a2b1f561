"""Power against error in a wireless sensor network."""

import numpy as np
from matplotlib.figure import Figure
from sklearn.neighbors import radius_neighbors_graph

from benchmarks._settings import half_point, recover, relative_errors
from benchmarks._tables import print_table
from benchmarks.paper.harness import Lab, draw, fit_method, panels, shared_legend
from graphcs import BasisPursuitRecovery, ClusterAggregationSampler, Graph
from graphcs.datasets import make_sparse_signals
from graphcs.network import plan_routes

CLUSTERS = (5, 10, 25, 50)
NAMES = ("insert", "repeat", *(f"{count} clusters" for count in CLUSTERS))
BASE_STATION = (5.5, 0.5)  # 5 from the center of the unit square


def _trial(seed: int, budgets: list[int]) -> np.ndarray:
    """Give each method's local and total power, MSE and success, at each m."""
    rng = np.random.RandomState(seed)
    points = rng.uniform(size=(250, 2))
    graph = Graph(radius_neighbors_graph(points, 0.2), coordinates=points)
    x = make_sparse_signals(
        graph, 1, 50, support="random", basis="dct", random_state=rng
    )
    outcomes = []
    for m in budgets:
        samplers = [(fit_method(name, graph, m, rng), "best") for name in NAMES[:2]]
        samplers += [
            (
                ClusterAggregationSampler(
                    graph, m, n_clusters=count, random_state=rng
                ).fit(),
                "direct",
            )
            for count in CLUSTERS
        ]
        for sampler, mode in samplers:
            power = plan_routes(sampler, mode).energy(points, BASE_STATION)
            estimate = recover(sampler, BasisPursuitRecovery(basis="dct"), x)
            exact = relative_errors(x, estimate)[0] < 1e-6
            outcomes.append(
                [power.local, power.total, np.mean((estimate - x) ** 2), exact]
            )
    return np.reshape(outcomes, (len(budgets), len(NAMES), 4)).T


def sensor_network(lab: Lab) -> Figure:
    """250 sensors, 50 DCT coefficients at random places, recovered by ℓ1."""
    budgets = lab.thin(range(80, 151, 10))
    local, total, error, exact = (
        dict(zip(NAMES, means, strict=True))
        for means in lab.repeat("Sensor network", _trial, budgets).mean(axis=0)
    )
    figure, (left, right) = panels(1, 2)
    levels = {
        name: np.maximum(10 * np.log10(values), -60) for name, values in error.items()
    }
    draw(left, total, levels, xlabel="total power", ylabel="MSE (dB), cut off at −60")
    draw(right, total, exact, xlabel="total power", ylabel="P(relative error < 1e-6)")
    rows = []
    for name in NAMES:
        m = half_point(budgets, exact[name])
        spent = (np.interp(m, budgets, power[name]) for power in (local, total))
        rows.append(
            {
                "method": name,
                "m": m,
                "local power": float(next(spent)),
                "total power": f"{next(spent):.0f}",
            }
        )
    print_table("Sensor network, where half the signals are recovered exactly", rows)
    return shared_legend(figure)
