"""What memory earns on networks that report often.

The uplink carries m = n/10 numbers an instant, and at least 4. The sampler and the
period are chosen on the last third of the training rows, and then fitted to them all.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone
from sklearn.pipeline import Pipeline, make_pipeline
from threadpoolctl import threadpool_limits

from benchmarks._field import Field, dense_pca, load_folders, weather
from benchmarks._send_on_delta import delta_for, send_on_delta
from benchmarks._tables import print_table
from benchmarks.adaptive import fitted, run
from graphcs import (
    Graph,
    KalmanRecovery,
    LearnedLocalAggregationSampler,
    LearnedNodeSampler,
    ScheduledSampler,
    UniformSampler,
    WienerRecovery,
)
from graphcs.datasets import make_moving_field
from graphcs.exceptions import DataWarning

PERIODS = (4, 8, 16)
SAMPLERS: dict[str, Callable[[Field], Any]] = {
    "polling": lambda field: UniformSampler(field.graph, field.m, random_state=0),
    "nodes": lambda field: LearnedNodeSampler(field.graph, field.m),
    "sums": lambda field: LearnedLocalAggregationSampler(
        field.graph, field.m, missing="estimate", random_state=0
    ),
    "wider sums": lambda field: wider(SAMPLERS["sums"](field), field),
}
Row = dict[str, Any]


def wider(sampler: Any, field: Field) -> Any:
    """Let the sums reach two hops further than they must."""
    return sampler.set_params(n_hops=clone(sampler).fit(field.train).n_hops_ + 2)


def fit(field: Field, kind: str, period: int) -> Pipeline:
    sampler = ScheduledSampler(SAMPLERS[kind](field), period)
    return make_pipeline(sampler, KalmanRecovery()).fit(field.train)


def errors(field: Field, pipe: Pipeline) -> np.ndarray:
    """Return the RMSE of the filter and of the smoother."""
    pipes = (pipe.set_params(kalmanrecovery__smooth=flag) for flag in (True, False))
    return np.array([field.rmse(p.predict(field.test)) for p in pipes])[::-1]


def wiener(field: Field) -> float:
    """Return the RMSE of one fixed Φ of learned sums, without memory."""
    pipe = make_pipeline(SAMPLERS["sums"](field), WienerRecovery())
    return field.rmse(pipe.fit(field.train).predict(field.test))


def rivals(field: Field) -> dict[str, float]:
    """Return the RMSE of two methods whose senders choose, at m numbers on average."""
    adaptive = run(fitted(field, n_measurements=field.m), field)[0]
    held = send_on_delta(field.test.to_numpy(), delta_for(field))[0]
    return {
        "send-on-delta": field.rmse(held),
        "adaptive sums": field.rmse(adaptive),
    }


def both(pair: Any) -> str:
    return "{:.3f} / {:.3f}".format(*pair)


def accuracy(fields: list[Field], periods: tuple[int, ...]) -> tuple[list[Row], ...]:
    """Return the table of errors, and that of the chosen pipelines' coverage."""
    ratios, choices, covered = [], [], []
    for field in fields:
        trial, pca = field.development(), dense_pca(field)
        # Polling is also offered the period in which it reads every node once.
        whole = {"polling": [-(-field.train.shape[1] // field.m)]}
        losses = {
            (kind, period): errors(trial, fit(trial, kind, period))[0]
            for kind in SAMPLERS
            for period in sorted({*periods, *whole.get(kind, [])})
        }
        ranked = sorted(losses, key=losses.get)
        pipes = {k: fit(field, *next(c for c in ranked if c[0] == k)) for k in SAMPLERS}
        row = {"one fixed Φ": fit(field, "sums", 1), **pipes}
        row = {name: errors(field, pipe) / pca for name, pipe in row.items()}
        ratios.append(
            {"no memory": wiener(field) / pca, **row, "chosen": row[ranked[0][0]]}
            | {name: error / pca for name, error in rivals(field).items()}
        )
        choices.append("{}, period {}".format(*ranked[0]))
        covered.append(coverage(field, pipes[ranked[0][0]]))
    ratios.append({key: stats.gmean([row[key] for row in ratios]) for key in ratios[0]})
    names = [*(field.name for field in fields), "geometric mean"]
    table = [
        {"data": name}
        | {key: both(r) if np.ndim(r) else f"{r:.3f}" for key, r in row.items()}
        | {"choice": choice}
        for name, row, choice in zip(names, ratios, [*choices, ""], strict=True)
    ]
    return table, covered


def coverage(field: Field, pipe: Pipeline) -> Row:
    """Count the readings within ±1.645 std; wild rows are far from the mean."""
    wildness = ((field.test - field.train.mean()) ** 2).mean(axis=1)
    groups = {
        "all rows": wildness.notna(),
        "calmest fifth": wildness <= wildness.quantile(0.2),
        "wildest fifth": wildness >= wildness.quantile(0.8),
    }
    inside = []
    for smooth in (False, True):
        pipe.set_params(kalmanrecovery__smooth=smooth)
        X, std = pipe.predict(field.test, return_std=True)
        inside.append(np.abs(X - field.test.to_numpy()) <= 1.645 * std)
    return {"data": field.name} | {
        name: both(hit[rows][field.scored[rows]].mean() for hit in inside)
        for name, rows in groups.items()
    }


def shortened(field: Field, count: int = 240) -> Field:
    """Keep only the last training rows."""
    return field._replace(train=field.train.iloc[-count:])


def shuffled(field: Field) -> Field:
    train, test = (
        part.sample(frac=1, random_state=0).reset_index(drop=True)
        for part in (field.train, field.test)
    )
    return Field(f"{field.name}, shuffled", field.graph, train, test)


def against_wiener(fields: list[Field]) -> Iterator[Row]:
    for field in fields:
        pipes, plain = [fit(field, "sums", period) for period in (1, 8)], wiener(field)
        yield {
            "data": field.name,
            "one fixed Φ": f"{errors(field, pipes[0])[0] / plain:.3f}",
            "period 8": f"{errors(field, pipes[1])[0] / plain:.3f}",
            "memory kept": "yes" if pipes[1][-1].transition_.size else "no",
        }


def generated(n: int, count: int) -> Field:
    graph = Graph.from_coordinates(np.random.RandomState(0).uniform(size=(n, 2)))
    readings = pd.DataFrame(make_moving_field(graph, count, random_state=0))
    return Field.split("moving field", graph, readings)


def is_frequent(field: Field) -> bool:
    """Tell whether a network reports more often than once a day."""
    step = field.train.index.to_series().diff().median()
    return not isinstance(step, pd.Timedelta) or step < pd.Timedelta(days=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="folders of readings; else a generated field")
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    found = load_folders(options.data)
    fields = [field for field in found if is_frequent(field)]
    fields = fields or [generated(16, 90) if options.tiny else generated(60, 1800)]
    daily = [field for field in found if not is_frequent(field)]
    daily += [] if options.tiny else [weather("us"), weather("australia")]

    warnings.simplefilter("ignore", DataWarning)  # of stations that never reported
    periods = PERIODS[:1] if options.tiny else PERIODS
    with threadpool_limits(1):
        table, covered = accuracy(fields, periods)
        print_table("RMSE ÷ dense PCA's, as filter / smoother", table)
        print_table("Share of readings in the 90% interval, filter / smoother", covered)
        if not options.tiny:
            table, covered = accuracy(list(map(shortened, fields)), periods)
            print_table("With only the last 240 training rows", table)
            print_table("Their coverage", covered)
        print_table(
            "Where the past says little: learned sums, RMSE ÷ WienerRecovery's",
            list(against_wiener(daily + list(map(shuffled, fields)))),
        )
