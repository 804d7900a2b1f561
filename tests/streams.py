"""A small moving field, and random models of time."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd

from graphcs import KalmanRecovery, RandomizedLocalAggregationSampler, ScheduledSampler
from graphcs.datasets import make_moving_field
from graphcs.priors._covariance import Covariance
from graphcs.temporal._filter import Dynamics
from tests.helpers import geometric_graph


@cache
def moving_network():
    """20 nodes that send 4 sums in 4 slots: 400 minutes to fit, and 200 more."""
    graph = geometric_graph(20)
    X = make_moving_field(graph, 600, size=0.25, speed=0.03, random_state=0)
    X = pd.DataFrame(X, pd.date_range("2024-01-01", periods=600, freq="min"))
    past, future = X[:400], X[400:]
    inner = RandomizedLocalAggregationSampler(graph, 4, random_state=0)
    sampler = ScheduledSampler(inner, 4)
    known, Y = sampler.fit_transform(past), sampler.transform(future)
    recovery = KalmanRecovery().fit(known, past)
    return SimpleNamespace(**locals())


def random_dynamics(n, rank, rng):
    A = rng.standard_normal((rank, rank))
    A *= 0.9 / np.linalg.norm(A, 2) if rank else 1
    rest = Covariance(0.5 * rng.standard_normal((n, 2)), rng.uniform(0, 0.3, n))
    return Dynamics(rng.standard_normal(n), rng.standard_normal((n, rank)), A, rest)
