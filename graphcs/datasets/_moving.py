"""A random field that drifts across a network."""

import numpy as np

from graphcs._input.params import check_amount, check_count, check_seed
from graphcs._runtime.aliases import Array, GraphLike, Seed
from graphcs.graph._graph import as_graph

_N_WAVES = 300


def make_moving_field(
    graph: GraphLike,
    n_signals: int = 1000,
    *,
    size: float = 0.15,
    speed: float = 0.02,
    lifetime: float = 50.0,
    noise: float = 0.05,
    random_state: Seed = None,
) -> Array:
    """Draw consecutive readings of blobs that drift and change, as clouds do.

    The field is a sum of random plane waves, with mean 0 and variance 1. Lengths are
    shares of the network's width: the longest side of the box around its coordinates.

    Parameters
    ----------
    graph : graph-like
        It must have coordinates.
    n_signals : int, default=1000
        The number of instants.
    size : float, default=0.15
        The distance at which the correlation between readings falls to about 0.6.
    speed : float, default=0.02
        How far the field moves along the first coordinate in one step.
    lifetime : float, default=50
        The steps after which a blob's correlation with its old self is 1/e.
    noise : float, default=0.05
        The standard deviation of white noise added to each reading.
    random_state : int or RandomState, optional

    Returns
    -------
    X : ndarray of shape (n_signals, n_nodes)

    Examples
    --------
    >>> from graphcs.datasets import load_minnesota, make_moving_field
    >>> make_moving_field(load_minnesota(), 5, random_state=0).shape
    (5, 2642)
    """
    points = as_graph(graph).coordinates
    if points is None:
        raise ValueError(
            "A moving field needs the nodes' positions, and the graph has none. Build "
            "it with Graph.from_coordinates, or pass Graph(..., coordinates=...)."
        )
    check_count("n_signals", n_signals)
    check_amount("size", size, zero=False)
    check_amount("speed", speed)
    check_amount("noise", noise)
    memory = np.exp(-1 / check_amount("lifetime", lifetime, zero=False))
    rng = check_seed(random_state)

    points = (points - points.mean(axis=0)) / (np.ptp(points, axis=0).max() or 1)
    frequencies = rng.standard_normal((_N_WAVES, points.shape[1])) / size
    waves = np.exp(1j * frequencies @ points.T) / np.sqrt(_N_WAVES)
    step = memory * np.exp(-1j * speed * frequencies[:, 0])
    amplitudes = rng.standard_normal((n_signals, 2 * _N_WAVES)).view(complex)
    amplitudes[1:] *= np.sqrt(1 - memory**2)
    for t in range(1, n_signals):
        amplitudes[t] += step * amplitudes[t - 1]
    X = amplitudes.real @ waves.real - amplitudes.imag @ waves.imag
    return X + noise * rng.standard_normal(X.shape)
