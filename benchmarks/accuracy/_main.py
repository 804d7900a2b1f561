"""Accuracy on real data and at the sparse limit.

Nothing is interpolated. Estimators learn from the first two thirds of the rows, with
their defaults and missing="estimate", and figures are means over seeds.
"""

import argparse
from collections.abc import Callable

import networkx as nx
import pandas as pd
from joblib import Parallel, delayed
from sklearn.datasets import load_digits

from benchmarks._field import Field, load_folders, tiny, weather
from benchmarks._tables import print_table
from benchmarks.accuracy import real, sparse
from graphcs import Graph

TABLES = (
    "errors",
    "seasons",
    "outages",
    "hardships",
    "dead_nodes",
    "traffic",
    "sparse",
    "supports",
    "costs",
)


def digits() -> Field:
    grid = Graph(nx.to_scipy_sparse_array(nx.grid_2d_graph(8, 8)))
    return Field.split("digits", grid, pd.DataFrame(load_digits().data))


def tabulate(
    measure: Callable[..., real.Column], fields: list[Field], seeds: range, n_jobs: int
) -> pd.DataFrame:
    """Give a column for each field, as the mean over the seeds."""
    table = {}
    for field in fields:
        tasks = (delayed(real.quietly)(measure, field, seed) for seed in seeds)
        table[field.name] = pd.DataFrame(Parallel(n_jobs)(tasks)).mean()
    return pd.DataFrame(table)


def show(title: str, table: pd.DataFrame) -> None:
    print_table(title, table.reset_index(names="").to_dict("records"))


def show_errors(fields: list[Field], seeds: range, n_jobs: int) -> None:
    peers = tabulate(lambda field, _: real.peers(field), fields, range(1), 1)
    table = pd.concat([tabulate(real.errors, fields, seeds, n_jobs), peers])
    for peer in ("dense PCA", "PySensors"):
        ratios = table.loc[real.LEARNED] / table.loc[peer]
        table.loc[f"learned ÷ {peer}"] = ratios
    sizes = {field.name: [str(field.m)] for field in fields}
    show("Test RMSE", pd.concat([pd.DataFrame(sizes, ["m"]), table]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}")
    parser.add_argument(
        "--data",
        metavar="DIR",
        help="folders, each with readings.csv and stations.csv or edges.csv",
    )
    parser.add_argument(
        "--seeds", type=int, default=10, help="of weights; four times as many graphs"
    )
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"no table named {sorted(unknown)}; choose from {TABLES}")
    if options.seeds < 1:
        parser.error(f"--seeds must be at least 1; got {options.seeds}")
    chosen = options.tables or TABLES
    seeds = range(1 if options.tiny else options.seeds)
    weathers = [tiny()] if options.tiny else [weather("us"), weather("australia")]
    networks = load_folders(options.data) + weathers
    n_jobs = 1 if options.tiny else options.n_jobs

    if "errors" in chosen:
        show_errors(networks + ([] if options.tiny else [digits()]), seeds, n_jobs)
    for measure, fields, title in (
        (real.seasons, networks, "RMSE with SeasonalPrior ÷ RMSE without"),
        (real.outages, weathers, "RMSE with 20% of readings out ÷ RMSE without"),
        (real.hardships, weathers, "RMSE with a hardship ÷ RMSE without"),
        (real.dead_nodes, networks, "A saved receiver with dead nodes"),
    ):
        if measure.__name__ in chosen:
            show(title, tabulate(measure, fields, seeds, n_jobs))
    if "traffic" in chosen:
        table = tabulate(real.traffic, networks, range(1), 1)
        show("Transmissions an instant, to the most central node", table)
    if "sparse" in chosen:
        graphs = range(1 if options.tiny else 4 * options.seeds), n_jobs
        limits, noisy = sparse.sparse_limit(*graphs), sparse.under_noise(*graphs)
        print_table("Measurements for 50% exact recovery", list(limits))
        print_table("Median relative error, sensor, k = 20, m = 55", list(noisy))
    if "supports" in chosen:
        kinds = sparse.by_kind(seeds, n_jobs, options.tiny)
        print_table(f"Median SNR in dB, at m = {sparse.BUDGETS}", list(kinds))
        ratios = sparse.hindsight(networks, seeds, 100 if options.tiny else 500)
        print_table("RMSE of automatic bandwidth ÷ the best fixed one", list(ratios))
    if "costs" in chosen:
        print_table("Recovery without the support", list(sparse.costs(options.tiny)))
