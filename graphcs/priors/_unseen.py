"""Nodes without usable readings: how they follow the others."""

import numpy as np
from scipy import sparse

from graphcs._runtime.aliases import Array
from graphcs.graph._graph import Graph, symmetrized


class Extension:
    """Takes values at the live nodes to all: the others follow their neighbors."""

    def __init__(self, graph: Graph | None, live: Array, n: int) -> None:
        self.live, self.others = live, np.setdiff1d(np.arange(n), live)
        links = _links(graph if len(self.others) else None, n)
        self._links = links[self.others][:, live]

    def __call__(self, values: Array) -> Array:
        """Extend each row."""
        rest = _follow(self._links, values) if len(self.others) else 0.0
        return self.place(values, rest)

    def place(self, values: Array, rest: Array | float) -> Array:
        """Put the last axis in node order, with `rest` at the other nodes."""
        n = len(self.live) + len(self.others)
        if np.array_equal(self.live, np.arange(n)):
            return values
        placed = np.empty((*values.shape[:-1], n), values.dtype)
        placed[..., self.live], placed[..., self.others] = values, rest
        return placed


def _follow(weights: sparse.csr_array, values: Array) -> Array:
    """Average each row of `values` by each row of `weights`; evenly, if empty."""
    total = weights.sum(axis=1)
    local = (weights @ values.T).T / np.where(total > 0, total, 1)
    return np.where(total > 0, local, values.mean(axis=-1, keepdims=True))


def _links(graph: Graph | None, n: int) -> sparse.csr_array:
    return sparse.csr_array((n, n)) if graph is None else symmetrized(graph)


def misfit_of_following(graph: Graph | None, signals: Array) -> float:
    """Return the mean square by which nodes differ from their neighbors' average."""
    followed = _follow(_links(graph, signals.shape[1]), signals)
    return float(np.mean((signals - followed) ** 2) or signals.var())
