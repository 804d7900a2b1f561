"""Signals made at random: sparse in a basis, or drifting across a network."""

from typing import Any

import numpy as np

from graphcs._input.params import check_amount, check_choice, check_count, check_seed
from graphcs._runtime.aliases import Array, GraphLike, MatrixLike, Seed
from graphcs._runtime.arrays import dense
from graphcs.graph._basis import real_atoms, resolve_basis
from graphcs.graph._graph import as_graph


def make_sparse_signals(
    graph: GraphLike,
    n_signals: int = 100,
    n_nonzero_coefs: int = 10,
    *,
    support: Any = "bandlimited",
    basis: MatrixLike = "normalized",
    noise: float = 0.0,
    random_state: Seed = None,
    return_coefficients: bool = False,
) -> Any:
    """Draw signals with a few standard normal coefficients in a basis.

    Parameters
    ----------
    graph : graph-like
    n_signals : int, default=100
    n_nonzero_coefs : int, default=10
        The sparsity (k).
    support : {"bandlimited", "random"}, indices or mask, default="bandlimited"
        The k lowest basis vectors, k drawn anew for each signal, or the given ones,
        whose number then is k.
    basis : str or array, default="normalized"
        As in `graphcs.OMPRecovery`. Of a complex basis, the cosine and sine parts.
    noise : float, default=0
        The standard deviation of white noise added to each reading. It does not
        change the signals that a seed draws.
    random_state : int or RandomState, optional
    return_coefficients : bool, default=False

    Returns
    -------
    X : ndarray of shape (n_signals, n_nodes)
    coefficients : ndarray of shape (n_signals, n_vectors)
        Only if asked for. Its columns reach as far into the basis as the support can.

    Examples
    --------
    >>> from graphcs.datasets import load_minnesota, make_sparse_signals
    >>> make_sparse_signals(load_minnesota(), 5, 25, random_state=0).shape
    (5, 2642)
    """
    graph = as_graph(graph)
    check_count("n_signals", n_signals)
    check_amount("noise", noise)
    rng = check_seed(random_state)
    is_random = False
    if isinstance(support, str):
        k = check_count("n_nonzero_coefs", n_nonzero_coefs, graph.n_nodes)
        is_random = (
            check_choice("support", support, ("bandlimited", "random")) == "random"
        )
        support = None if is_random else np.arange(k)
    vectors, indices = resolve_basis(
        basis, None, support, graph=graph, n_nodes=graph.n_nodes, labels=graph.labels
    )
    used = slice(None) if indices is None else indices
    atoms, mix = real_atoms(vectors[:, used])
    if is_random:
        check_count("n_nonzero_coefs", k, atoms.shape[1])
        weights = np.zeros((n_signals, atoms.shape[1]))
        for row in weights:
            row[rng.choice(len(row), k, replace=False)] = rng.standard_normal(k)
    else:
        weights = rng.standard_normal((n_signals, atoms.shape[1]))
    X = dense(weights @ atoms.T)
    if noise:
        X += noise * rng.standard_normal(X.shape)
    if not return_coefficients:
        return X
    coefficients = np.zeros((n_signals, vectors.shape[1]), vectors.dtype)
    coefficients[:, used] = weights if mix is None else weights @ mix.T
    return X, coefficients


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
