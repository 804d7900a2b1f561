"""Signals that are sparse in a basis."""

from typing import Any

import numpy as np

from graphcs._input.params import check_amount, check_choice, check_count, check_seed
from graphcs._runtime.aliases import GraphLike, MatrixLike, Seed
from graphcs._runtime.arrays import dense
from graphcs.graph._dictionary import real_atoms, resolve_basis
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
