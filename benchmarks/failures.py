"""How often sparse recovery knows it has failed: ``python -m benchmarks.failures``."""

import argparse
import itertools
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np

from benchmarks._settings import community, sensor
from benchmarks._tables import print_table
from graphcs import (
    BasisPursuitRecovery,
    Graph,
    OMPRecovery,
    RandomizedLocalAggregationSampler,
    SparseBayesRecovery,
    UniformSampler,
)
from graphcs.datasets import make_sparse_signals

# A recovery is wrong if its relative error is above this.
WRONG = 0.01
GRAPHS = {
    "sensor": sensor,
    "community": community,
    "grid": lambda seed: Graph(nx.grid_2d_graph(9, 11)),
    "small world": lambda seed: Graph(
        nx.connected_watts_strogatz_graph(100, 6, 0.1, seed=seed)
    ),
    "scale-free": lambda seed: Graph(nx.barabasi_albert_graph(100, 3, seed=seed)),
}
SAMPLERS = {"local sums": RandomizedLocalAggregationSampler, "nodes": UniformSampler}
RECOVERIES = {
    "OMP": OMPRecovery,
    "basis pursuit": BasisPursuitRecovery,
    "sparse Bayes": SparseBayesRecovery,
}


def problems(seed: int, count: int, tiny: bool) -> Iterator[tuple[str, Any, Any]]:
    """Yield a sampler's name, signals of every sparsity, and their measurements."""
    for make in list(GRAPHS.values())[: 1 if tiny else None]:
        graph, rng = make(seed), np.random.RandomState(seed)
        X = np.vstack(
            [
                make_sparse_signals(graph, count, k, support=support, random_state=rng)
                for k in (2, 5, 10, 20, graph.n_nodes)
                for support in ("bandlimited", "random")
            ]
        )
        sizes = [25] if tiny else [15, 25, 40, 60]
        for (name, kind), m in itertools.product(SAMPLERS.items(), sizes):
            yield name, X, kind(graph, m, random_state=seed).fit_transform(X)


def judge(recovery: Any, X: np.ndarray, Y: Any) -> Counter:
    """Count the rows by whether they are wrong, and whether a warning names them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        errors = np.linalg.norm(recovery.fit(Y).predict(Y) - X, axis=1)
    flagged = np.isin(np.arange(len(X)), caught[0].message.rows if caught else [])
    return Counter(
        zip(errors > WRONG * np.linalg.norm(X, axis=1), flagged, strict=True)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*repeated eigenvalue")  # of the grid
    counts: dict[tuple[str, str], Counter] = defaultdict(Counter)
    for sampler, X, Y in problems(
        options.seed, 1 if options.tiny else 20, options.tiny
    ):
        for name, kind in RECOVERIES.items():
            rows = slice(None, None, 10 if kind is SparseBayesRecovery else 1)  # slow
            counts[sampler, name] += judge(kind(), X[rows], Y[rows])
    print_table(
        "Recoveries named by a RecoveryWarning",
        [
            {
                "sampler": sampler,
                "recovery": name,
                "wrong": count[True, True] + count[True, False],
                "wrong and flagged": count[True, True],
                "right": count[False, True] + count[False, False],
                "right but flagged": count[False, True],
            }
            for (sampler, name), count in counts.items()
        ],
    )


if __name__ == "__main__":
    main()
