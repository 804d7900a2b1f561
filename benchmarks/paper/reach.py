"""What more hops buy at a fixed m. This experiment is not in the paper."""

from typing import Any

from matplotlib.figure import Figure
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.pipeline import Pipeline

from benchmarks._settings import recover, relative_errors, sensor
from benchmarks._tables import print_table
from benchmarks.paper.harness import Lab, draw, panels, shared_legend
from graphcs import LeastSquaresRecovery, OMPRecovery, RandomizedLocalAggregationSampler
from graphcs.datasets import make_sparse_signals
from graphcs.model_selection import feasible_grid, transmissions_scorer

# The sparsity, the support and the basis of the signals, and their recovery.
CASES = {
    "random support, OMP": (25, "random", "normalized", OMPRecovery()),
    "bandlimited, OMP": (25, "bandlimited", "normalized", OMPRecovery()),
    "bandlimited, automatic bandwidth": (
        25,
        "bandlimited",
        "normalized",
        LeastSquaresRecovery(n_components="auto"),
    ),
    "events, OMP": (5, "random", "identity", OMPRecovery(basis="identity")),
}


def _share_exact(pipe: Pipeline, X: Any) -> float:
    return (relative_errors(X, recover(*pipe, X)) < 1e-6).mean()


def hops(lab: Lab) -> Figure:
    """Search p at m = 100 on 500 sensors. A run is a draw of Φ, with 50 signals."""
    graph = sensor(lab.seeds[0], 500)
    sampler = RandomizedLocalAggregationSampler(graph, 100, random_state=lab.seeds[0])
    grid = feasible_grid(graph, 100, lab.thin((1, 2, 3, 6)), n_draws=len(lab.seeds))
    radii = [part["sampler__n_hops"][0] for part in grid]
    curves = {}
    for name, (k, support, basis, recovery) in CASES.items():
        X = make_sparse_signals(
            graph, 51, k, support=support, basis=basis, random_state=lab.seeds[0]
        )
        search = GridSearchCV(
            Pipeline([("sampler", sampler), ("recovery", recovery)]),
            grid,
            scoring=_share_exact,
            cv=ShuffleSplit(1, test_size=50, random_state=0),
            refit=False,
            n_jobs=1 if lab.tiny else lab.n_jobs,
        ).fit(X)
        scores = search.cv_results_["mean_test_score"]
        curves[name] = scores.reshape(len(radii), -1).mean(axis=1)
    sent = [
        f"{-transmissions_scorer(sampler.set_params(n_hops=p).fit()):,.0f}"
        for p in radii
    ]
    rows = [
        {"signals": name} | {f"p = {p}": v for p, v in zip(radii, values, strict=True)}
        for name, values in (curves | {"transmissions": sent}).items()
    ]
    print_table("Share of signals recovered exactly, n = 500, m = 100", rows)
    figure, ax = panels(1, 1)
    figure.set_size_inches(6, 4)
    draw(ax, radii, curves, xlabel="hops p", ylabel="P(relative error < 1e-6)")
    return shared_legend(figure)
