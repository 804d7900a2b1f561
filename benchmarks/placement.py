"""Choosing sensor sites on real data.

`LearnedNodeSampler` and `WienerRecovery` run with their defaults. Both they and
PySensors learn from the first two thirds of the rows and are scored on the rest.
"""

import argparse
import warnings
from collections.abc import Iterator
from operator import attrgetter
from typing import Any

import numpy as np
from scipy.stats import gmean
from sklearn.pipeline import make_pipeline

from benchmarks._field import Field, load_folders, tiny, weather
from benchmarks._pysensors import Peer
from benchmarks._tables import print_table
from graphcs import LearnedNodeSampler, SensingOperator, WienerRecovery

Row = dict[str, Any]
BUDGETS = (0.25, 0.5, 1)  # times the cost of m average nodes
# PySensors solves each pattern of gaps apart, for each of thousands of priced sets.
MAX_PATTERNS = 1000
by_error = attrgetter("rmse")


def fit(field: Field, graph: Any, m: int | None, **limits: Any) -> tuple[Any, float]:
    """Return the fitted sampler and its pipeline's test RMSE."""
    pipe = make_pipeline(LearnedNodeSampler(graph, m, **limits), WienerRecovery())
    return pipe[0], field.rmse(pipe.fit(field.train, field.train).predict(field.test))


def wiener_error(field: Field, sampler: Any, nodes: np.ndarray) -> float:
    """Return the test RMSE of any nodes, on the graph that a fitted sampler holds."""
    train, test = field.train.to_numpy(), field.test.to_numpy()
    matrix = np.eye(train.shape[1])[nodes]
    operator = SensingOperator(matrix, graph=sampler.operator_.graph)
    recovery = WienerRecovery(operator=operator).fit(train[:, nodes], field.train)
    return field.rmse(recovery.predict(test[:, nodes]))


def compare(field: Field, sampler: Any, error: float) -> Row:
    outcomes = {o.setting: o for o in Peer(field).outcomes(field.m)}
    trials = sorted(Peer(field.development()).outcomes(field.m), key=by_error)
    usual = min((o for o in outcomes.values() if o.usual), key=by_error)
    tuned = next(outcomes[o.setting] for o in trials if o.setting in outcomes)
    return {
        "usual": error / usual.rmse,
        "tuned": error / tuned.rmse,
        "hindsight": error / min(outcomes.values(), key=by_error).rmse,
        "usual nodes, Wiener": error / wiener_error(field, sampler, usual.nodes),
        "tuned nodes, Wiener": error / wiener_error(field, sampler, tuned.nodes),
        "ours, no graph": error / fit(field, None, field.m)[1],
    }


def honesty(field: Field, sampler: Any) -> Row:
    nodes, curve = sampler.sampling_nodes_, sampler.error_curve_
    ratios = [
        expected / wiener_error(field, sampler, nodes[:count])
        for count, expected in enumerate(curve, 1)
    ]
    return {"1 node": ratios[0], "m nodes": ratios[-1]} | {
        "least": min(ratios),
        "most": max(ratios),
    }


def with_costs(field: Field) -> Row:
    """Costs are spread evenly in the logarithm from 1 to 10."""
    costs = 10 ** np.random.RandomState(0).uniform(size=field.train.shape[1])
    budgets = np.multiply(BUDGETS, field.m * costs.mean())
    outcomes = list(Peer(field).priced_outcomes(costs, budgets[-1]))
    row = {}
    for share, budget in zip(BUDGETS, budgets, strict=True):
        error = fit(field, field.graph, None, costs=costs, budget=budget)[1]
        within = [o for o in outcomes if costs[o.nodes].sum() <= budget]
        usual = min(o.rmse for o in within if o.usual)
        row[f"{share} m, usual"] = error / usual
        row[f"{share} m, hindsight"] = error / min(within, key=by_error).rmse
    return row


def _with_mean(rows: list[Row], first: int) -> Iterator[Row]:
    """Add the geometric mean of each column from the `first` on."""
    names = list(rows[0])
    yield from rows
    means = {name: float(gmean([row[name] for row in rows])) for name in names[first:]}
    yield dict.fromkeys(names, "") | {"data": "geometric mean"} | means


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="a folder of folders that hold a readings.csv")
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    fields = [tiny()] if options.tiny else [weather("us"), weather("australia")]
    errors, curves, priced = [], [], []
    warnings.filterwarnings("ignore", ".*no training reading")
    for field in fields + load_folders(options.data):
        sampler, error = fit(field, field.graph, field.m)
        name = {"data": field.name}
        head = name | {"m": field.m, "RMSE": error}
        errors.append(head | compare(field, sampler, error))
        curves.append(name | honesty(field, sampler))
        if (patterns := len(field.test.isna().drop_duplicates())) <= MAX_PATTERNS:
            priced.append(name | with_costs(field))
        else:
            print(f"No costs for {field.name}: it has {patterns:,} patterns of gaps.")
    print_table("Test RMSE, and its ratio to PySensors'", list(_with_mean(errors, 3)))
    print_table("error_curve_ ÷ test RMSE", curves)
    print_table("Test RMSE ÷ CCQR's at equal budget", list(_with_mean(priced, 1)))
