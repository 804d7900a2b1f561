"""What stand-ins cost, in fitting and in measuring."""

import functools

import numpy as np

from benchmarks.speed.harness import Settings, race, report
from benchmarks.speed.scale import Rows, neighbors, points
from graphcs import Graph
from graphcs import RandomizedLocalAggregationSampler as Sampler


def stand_ins(settings: Settings) -> Rows:
    """Stand-ins, m = n / 10: fit with 5% gaps, and transform without and with them."""
    rng = np.random.RandomState(0)
    for count, n in ((50_000, 325), (1000, 5000), (200, 100_000)):
        count, n = settings.size(count), settings.size(n)
        graph = Graph(neighbors(n))
        waves = np.cos(points(n) @ rng.normal(0, 6, (2, 30)))
        X = rng.normal(size=(count, 30)) @ waves.T + rng.normal(0, 0.1, (count, n))
        gappy = np.where(rng.uniform(size=X.shape) < 0.05, np.nan, X)
        plain = Sampler(graph, 0.1, random_state=0).fit()
        sampler = Sampler(graph, 0.1, missing="estimate", random_state=0)
        contenders = {
            f"transform, {count:,} × {n:,}": functools.partial(plain.transform, X),
            "fit with stand-ins": lambda s=sampler, X=gappy: s.fit(X).components_.data,
            "transform with stand-ins, no gaps": functools.partial(
                sampler.transform, X
            ),
            "the same, 5% gaps": functools.partial(sampler.transform, gappy),
        }
        runs = race(contenders, min(3, settings.repeats))
        yield from report(runs, "% NaN", lambda Y: 100 * float(np.isnan(Y).mean()))
