"""Adaptive sums beside send-on-delta: error, sums sent, gaps, speed and scale.

--data is a folder of networks, each a folder with a readings.csv. Without it, the
weather stands in.
"""

import argparse
import timeit
import tracemalloc
import warnings

import numba
import numpy as np
from scipy import signal
from sklearn.pipeline import Pipeline, make_pipeline

from benchmarks._field import Field, dense_pca, load_folders, tiny, weather
from benchmarks._send_on_delta import delta_for, send_on_delta
from benchmarks._tables import print_table
from graphcs import (
    AdaptiveLocalAggregationSampler,
    Graph,
    LearnedLocalAggregationSampler,
    TrackingRecovery,
    WienerRecovery,
)
from graphcs.exceptions import DataWarning
from graphcs.network import plan_collection, plan_routes
from graphcs.network._routing import central_node
from graphcs.priors import SeasonalPrior


def adaptive(graph: Graph, **settings: object) -> Pipeline:
    sampler = AdaptiveLocalAggregationSampler(graph, **settings)
    return make_pipeline(sampler, TrackingRecovery())


def fitted(field: Field, history: bool = True, **settings: object) -> Pipeline:
    """Without a history, the pipeline sees one row that holds no reading."""
    rows = field.train if history else field.train[:1] * np.nan
    return adaptive(field.graph, **settings).fit(rows)


def run(pipe: Pipeline, field: Field) -> tuple[np.ndarray, float]:
    """Return the estimates and the sums an instant. Stop if a bound is not kept."""
    Y = pipe[0].transform(field.test)
    estimate, bound = pipe[-1].predict(Y, return_bound=True)
    check_bound(
        field.test.to_numpy(), estimate, np.minimum(bound, pipe[0].max_error or bound)
    )
    return estimate, float(np.isfinite(Y).sum() / len(Y))


def check_bound(X: np.ndarray, estimate: np.ndarray, bound: np.ndarray) -> None:
    if not np.isfinite([estimate, bound]).all() or (abs(estimate - X) > bound).any():
        raise SystemExit("An estimate is outside its bound, or has none.")


@numba.njit
def count_reports(X: np.ndarray, delta: float, extrapolate: bool) -> int:
    """Run send-on-delta, compiled; it may follow the line through its last reports."""
    count, n = 0, X.shape[1]
    held, slope, time = np.full(n, np.inf), np.zeros(n), np.zeros(n)
    for t in range(len(X)):
        for i in range(n):
            if abs(X[t, i] - held[i] - slope[i] * (t - time[i])) > delta:
                if extrapolate and held[i] < np.inf:
                    slope[i] = (X[t, i] - held[i]) / (t - time[i])
                held[i], time[i], count = X[t, i], t, count + 1
    return count


def beside_send_on_delta(fields: list[Field]) -> None:
    ratios, plain = [], []
    for field in fields:
        delta, X = delta_for(field), field.test.to_numpy()
        held, reports = send_on_delta(X, delta)
        # Where δ = 0 keeps to the budget, as on rain, its RMSE at that budget is 0.
        is_exact = count_reports(X, 0.0, False) <= field.m * len(X)
        rate, its_rmse = reports.sum() / len(X), 0.0 if is_exact else field.rmse(held)
        row, runs = {"network": field.name}, []
        for history, name in (True, "history"), (False, "none"):
            runs.append(run(fitted(field, history, n_measurements=field.m), field))
            row[f"RMSE, {name}"] = field.rmse(runs[-1][0]) / (its_rmse or np.nan)
            pipe = fitted(field, history, max_error=delta)
            row[f"sums, {name}"] = run(pipe, field)[1] / rate
        alone = fitted(field, max_error=delta, n_hops=0)
        row["sums, each node alone"] = run(alone, field)[1] / rate
        row["its reports, extrapolating"] = (
            count_reports(X, delta, True) / reports.sum()
        )
        ratios.append(
            row | {"most of the budget spent": max(r[1] for r in runs) / field.m}
        )
        plain.append(
            {
                "network": field.name,
                "m": field.m,
                "δ": delta,
                "its reports": rate,
                "its RMSE": its_rmse,
                "our RMSE": field.rmse(runs[0][0]),
                "our largest error": np.nanmax(abs(runs[0][0] - X)),
                "dense PCA's RMSE": dense_pca(field),
            }
        )
    print_table("÷ send-on-delta: RMSE at m, and sums at max_error = δ", ratios)
    print_table("Send-on-delta, and our errors at the budget with a history", plain)


def traffic(fields: list[Field]) -> None:
    rows = []
    for field in fields:
        delta, sink = delta_for(field), central_node(field.graph)
        pipe = fitted(field, max_error=delta)
        reports = send_on_delta(field.test.to_numpy(), delta)[1].mean(axis=0)
        row = {
            "network": field.name,
            "uplink": run(pipe, field)[1],
            "its uplink": reports.sum(),
            "between nodes": plan_routes(pipe).n_transmissions,
            "to a sink": np.nan,
            "its, to a sink": np.nan,
        }
        if sink is not None:
            sink = field.graph.labels[sink]
            plan = plan_routes(pipe, sink=sink, signals=field.test)
            steps = plan_collection(pipe, sink).to_frame()["content"]
            row["to a sink"] = plan.n_transmissions
            row["its, to a sink"] = reports[steps.to_numpy(int)].sum()
        rows.append(row)
    print_table("Numbers sent in an instant at max_error = δ; its: send-on-delta", rows)


def seasons(fields: list[Field]) -> None:
    rows = []
    for field in fields:
        priors = None, SeasonalPrior("1D")
        try:
            with warnings.catch_warnings(action="error", category=DataWarning):
                pipes = [fitted(field, n_measurements=field.m, prior=p) for p in priors]
        except (ValueError, DataWarning):  # daily rows, or under a day of them
            continue
        plain, seasonal = (field.rmse(run(pipe, field)[0]) for pipe in pipes)
        rows.append({"network": field.name, "RMSE ÷ that without": seasonal / plain})
    if rows:
        print_table("With SeasonalPrior('1D')", rows)


def bursts(fields: list[Field]) -> None:
    """Hide a fifth of all readings, in training too, in runs of ten rows."""
    rows = []
    for field in fields:
        rng, parts = np.random.RandomState(0), []
        for part in field.train, field.test:
            runs = rng.rand(len(part) // 10 + 1, part.shape[1]) < 0.2
            parts.append(part.mask(runs.repeat(10, axis=0)[: len(part)]))
        gappy, truth = Field(field.name, field.graph, *parts), field.test.to_numpy()
        held = gappy.test.ffill().to_numpy()
        hidden = gappy.test.isna().to_numpy() & ~np.isnan(truth + held)
        row = {"network": field.name}
        for history, name in (True, "history"), (False, "none"):
            estimate = run(fitted(gappy, history, n_measurements=field.m), gappy)[0]
            errors = [np.linalg.norm((e - truth)[hidden]) for e in (estimate, held)]
            row[name] = errors[0] / errors[1]
        rows.append(row)
    print_table("RMSE at hidden readings ÷ that of holding the last value", rows)


def speed(fields: list[Field], repeats: int) -> None:
    rows = []
    for field in fields:
        pipe, X = fitted(field, n_measurements=field.m), field.test.to_numpy()
        X, delta = np.ascontiguousarray(X), delta_for(field)
        run(pipe, field)
        learned = LearnedLocalAggregationSampler(
            field.graph, field.m, missing="estimate", random_state=0
        )
        peer = make_pipeline(learned, WienerRecovery())
        contenders = {
            "transform": lambda pipe=pipe, X=X: pipe[0].transform(X),
            "send-on-delta": lambda X=X, delta=delta: count_reports(X, delta, False),
            "fit": lambda pipe=pipe, field=field: pipe.fit(field.train),
            "learned": lambda peer=peer, field=field: peer.fit(field.train),
        }
        best = dict.fromkeys(contenders, np.inf)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            for name, work in list(contenders.items()) * repeats:
                best[name] = min(best[name], *timeit.repeat(work, repeat=2, number=1))
        rows.append(
            {
                "network": field.name,
                "million readings/s": X.size / best["transform"] / 1e6,
                "time ÷ compiled send-on-delta": best["transform"]
                / best["send-on-delta"],
                "fit, s": best["fit"],
                "÷ learned sums with Wiener": best["fit"] / best["learned"],
            }
        )
    print_table("Speed on one core at m = n/10, as the best of ten runs", rows)


def scale(shapes: list[tuple[int, int]]) -> None:
    rows = []
    fitted(tiny(), n_measurements=4).predict(tiny().test)  # to compile the kernels
    for n, count in shapes:
        rng = np.random.RandomState(0)
        graph = Graph.from_coordinates(rng.rand(n, 2))
        changes = (graph.adjacency != 0) @ rng.normal(size=(n, count))
        X = np.ascontiguousarray(signal.lfilter([1], [1, -0.95], changes).T)
        pipe, row = adaptive(graph, n_measurements=0.1), {"nodes": n, "rows": count}
        steps = {"fit": lambda p=pipe, X=X: p.fit(X)}
        steps["predict"] = lambda p=pipe, X=X: p.predict(X)
        for name, step in steps.items():
            tracemalloc.start()
            step()
            row[f"{name}, MB"] = round(tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
            row[f"{name}, s"] = min(
                timeit.repeat(step, repeat=1 + (n < 10**5), number=1)
            )
        check_bound(X, *pipe.predict(X, return_bound=True))
        rows.append(row)
    print_table("A pipeline's time, and its peak of allocated memory", rows)


def main() -> None:
    parts = ["accuracy", "traffic", "seasons", "bursts", "speed", "scale"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", metavar="FOLDER")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--tiny", action="store_true")
    arguments = parser.parse_args()
    weathers = [tiny()] if arguments.tiny else [weather(), weather("australia")]
    fields = load_folders(arguments.data) or weathers
    shapes = [(n, 200) for n in (1000, 10_000, 100_000)]
    shapes += [(1000, 2000), (1000, 20_000)]
    work = {
        "accuracy": lambda: beside_send_on_delta(fields),
        "traffic": lambda: traffic(fields),
        "seasons": lambda: seasons(fields),
        "bursts": lambda: bursts(weathers),
        "speed": lambda: speed(fields, 1 if arguments.tiny else 5),
        "scale": lambda: scale([(100, 30)] if arguments.tiny else shapes),
    }
    for part in arguments.only:
        work[part]()
