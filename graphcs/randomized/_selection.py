"""What the samplers that read single nodes share."""

from typing import Any

import numpy as np

from graphcs._bases import LazySampler
from graphcs._input.nodes import Nodes
from graphcs._input.tables import read_rows
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.arrays import dense, fill_with_means, reader
from graphcs.graph._basis import is_pca, real_atoms, resolve_basis
from graphcs.graph._dominating import default_count
from graphcs.graph._graph import Graph
from graphcs.sensing import SensingOperator


def select(graph: Graph, nodes: Array, weights: Array | None = None) -> SensingOperator:
    """Return the operator whose row i reads ``nodes[i]`` alone."""
    matrix = reader(nodes, graph.n_nodes, weights)
    return SensingOperator(matrix, nodes, graph, n_hops=0)


def read_nodes(
    nodes: Nodes, m: int | None, candidates: Any, required: Any
) -> tuple[Array, Array]:
    """Return the masks of the nodes that may be read, and that must be."""
    must = nodes.select([] if required is None else required, "required")
    may = np.ones(nodes.n_nodes, bool)
    if candidates is not None:
        may = nodes.select(candidates, "candidates") | must
    if not may.any():
        raise ValueError("candidates holds no node. Name some, or pass None for all.")
    if m is not None and m < must.sum():
        raise ValueError(
            f"required holds {must.sum()} nodes, more than n_measurements={m}, which "
            "counts them too. Raise n_measurements, or require fewer."
        )
    if m is not None and m > may.sum():
        raise ValueError(
            f"n_measurements={m} is more than the {may.sum()} nodes in candidates"
            f"{' and required' * bool(must.any())}. Lower it, or add candidates."
        )
    return may, must


class SupportSampler(LazySampler):
    """A sampler that chooses nodes for signals of known support."""

    support: Any
    basis: MatrixLike
    n_components: int | None

    def _support_atoms(
        self, graph: Graph, m: int | None, signals: Any
    ) -> tuple[Array, int]:
        """Return the basis on the support, and m. Each size defaults to the other."""
        n_components = self.n_components
        is_named = isinstance(self.basis, str) and not is_pca(self.basis)
        if is_named and n_components is None and self.support is None:
            n_components = default_count(graph, m)
        learned_from = None
        if is_pca(self.basis) and signals is not None:
            rows = read_rows(signals, None, type(self).__name__).values
            learned_from = fill_with_means(dense(rows))
        vectors, indices = resolve_basis(
            self.basis,
            n_components,
            self.support,
            graph=graph,
            n_nodes=graph.n_nodes,
            labels=graph.labels,
            column=self._user_nodes(graph).column,
            signals=learned_from,
        )
        atoms = dense(
            real_atoms(vectors if indices is None else vectors[:, indices])[0]
        )
        if not atoms.any():
            raise ValueError("The basis is zero on the support. Pass other vectors.")
        return atoms, m or min(atoms.shape)
