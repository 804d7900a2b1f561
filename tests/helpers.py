"""Random inputs, and plain dense statements of what the package computes."""

import inspect

import numpy as np
from scipy import signal
from scipy.spatial import distance
from sklearn.pipeline import Pipeline

import graphcs
from graphcs import Graph, RandomizedLocalAggregationSampler

KINDS = ("undirected", "directed", "disconnected")
# The estimators of fixed sums, any of which pair up.
SAMPLERS = [getattr(graphcs, name) for name in graphcs.sampling.__all__]
SAMPLERS.remove(graphcs.ScheduledSampler)  # it wraps these, and has tests of its own
SAMPLERS.remove(graphcs.AdaptiveLocalAggregationSampler)
RECOVERIES = [getattr(graphcs, name) for name in graphcs.recovery.__all__]
RECOVERIES.remove(graphcs.TrackingRecovery)
RECOVERIES.remove(graphcs.RegressorRecovery)  # it needs a regressor


def random_adjacency(kind, seed, n=30):
    rng = np.random.RandomState(seed)
    A = rng.uniform(size=(n, n)) < rng.uniform(1.5, 4) / n
    if kind == "disconnected":
        part = rng.randint(3, size=n)
        A &= part[:, None] == part
    if kind != "directed":
        A |= A.T
    np.fill_diagonal(A, False)
    return A.astype(float)


def geometric_graph(n, seed=0):
    points = np.random.RandomState(seed).uniform(size=(n, 2))
    gaps = distance.cdist(points, points)
    return Graph((gaps < 2 / np.sqrt(n)) * np.exp(-gaps), coordinates=points)


def grid_adjacency(side):
    path = np.eye(side, k=1) + np.eye(side, k=-1)
    return np.kron(path, np.eye(side)) + np.kron(np.eye(side), path)


def smooth_signals(graph, count, seed=0):
    """Draw from a Gaussian process over the coordinates, around a mean of 10."""
    covariance = np.exp(-distance.cdist(graph.coordinates, graph.coordinates) / 0.7)
    white = np.random.RandomState(seed).standard_normal((count, graph.n_nodes))
    return 10 + white @ np.linalg.cholesky(covariance).T


def moving_signals(graph, count, seed=0):
    """Let `smooth_signals` drive a process that forgets in about 20 rows."""
    changes = smooth_signals(graph, count, seed) - 10
    return 10 + signal.lfilter([0.3], [1, -0.95], changes, axis=0)


def adaptive(graph, *args, bounds=None, **settings):
    sampler = graphcs.AdaptiveLocalAggregationSampler(graph, *args, **settings)
    recovery = graphcs.TrackingRecovery(bounds=bounds)
    return Pipeline([("sampler", sampler), ("recovery", recovery)])


def rough_signals(graph, count, rng):
    """Add spikes, fill values, level shifts, zeros, gaps and silences."""
    X, n = moving_signals(graph, count, rng.randint(1000)), graph.n_nodes
    X[rng.randint(count, size=6), rng.randint(n, size=6)] = -999, 65535, 1e9, 0, 3, 40
    X[rng.randint(count) :, rng.rand(n) < 0.3] += 50
    X[:, rng.randint(n)] = 0
    X[rng.rand(count, n) < rng.choice([0, 0.1, 0.6])] = np.nan
    X[rng.randint(count) :, rng.randint(n)] = X[rng.randint(count)] = np.nan
    return X


def reach(A, p):
    """Row i marks the p-hop in-neighborhood of node i."""
    step = (np.asarray(A).T != 0) + np.eye(len(A))
    return np.linalg.matrix_power(step, p) > 0


def laplacian(A, normalized=False):
    degree = A.sum(axis=1)
    L = np.diag(degree) - A
    return L / np.sqrt(np.outer(degree, degree)) if normalized else L


def relative_errors(X, estimate):
    return np.linalg.norm(estimate - X, axis=1) / np.linalg.norm(X, axis=1)


def seeded(estimator_class, *args, **kwargs):
    estimator = estimator_class(*args, **kwargs)
    if "random_state" in estimator.get_params():
        estimator.set_params(random_state=0)
    return estimator


def pipeline(graph, m, recovery, **settings):
    sampler = RandomizedLocalAggregationSampler(graph, m, random_state=0, **settings)
    return Pipeline([("sampler", sampler), ("recovery", recovery)])


def answers(recovery, Y):
    """The estimates, stacked on their error bars if the recovery gives any."""
    if "return_std" in inspect.signature(recovery.predict).parameters:
        return np.array(recovery.predict(Y, return_std=True))
    return recovery.predict(Y)[None]
