"""A grid search over m and p."""

from typing import Any

from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from benchmarks.speed.harness import Settings, race, report
from graphcs import OMPRecovery, RandomizedLocalAggregationSampler
from graphcs.datasets import load_minnesota, make_sparse_signals


def search(settings: Settings) -> list[dict[str, Any]]:
    """Search on Minnesota: 100 signals, k = 25, 4 values of m, 3 of p, five folds."""
    graph = load_minnesota()
    X = make_sparse_signals(graph, settings.size(100), 25, random_state=0)
    sampler = RandomizedLocalAggregationSampler(graph, random_state=0)
    pipe = Pipeline([("sampler", sampler), ("recovery", OMPRecovery())])
    grid = {
        "sampler__n_measurements": [150, 200, 300, 400],
        "sampler__n_hops": [6, 8, 10],
    }
    runs = race({"graphcs": lambda: GridSearchCV(pipe, grid).fit(X)}, settings.repeats)
    return report(runs, "mean R²", lambda s: s.cv_results_["mean_test_score"].mean())
