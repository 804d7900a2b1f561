"""What a sampler designs Φ from."""

from typing import Any, NamedTuple

import numpy as np

from graphcs._input.labels import (
    arrange,
    check_labels,
    is_text,
    warn_if_misnumbered,
)
from graphcs._input.nodes import Nodes
from graphcs._input.tables import Table
from graphcs._runtime.aliases import Array, Labels, MatrixLike
from graphcs._runtime.arrays import dense, fill_with_means
from graphcs.graph._basis import is_pca, real_atoms, resolve_basis
from graphcs.graph._dominating import CoverSearch
from graphcs.graph._graph import Graph


class Problem(NamedTuple):
    """The checked input of a fit, all in the graph's own node order.

    Working in that order makes a node's weights independent of the user's column order.
    """

    graph: Any  # a Graph; None only for a sampler that needs none
    signals: Any  # None if fit got no X
    n_measurements: int | None
    nodes: Nodes
    index: Any = None  # of the signals' rows

    @property
    def n_nodes(self) -> int:
        return self.nodes.n_nodes

    @property
    def labels(self) -> Labels | None:
        return self.nodes.labels

    @property
    def column(self) -> Array:
        """The user's column for each node."""
        column = self.nodes.column
        return np.arange(self.n_nodes) if column is None else column

    def select(self, selection: Any, name: str) -> Any:
        """Turn the user's indices, mask or labels into a mask; None stays None."""
        return self.nodes.select(selection, name)

    def per_node(
        self, values: Any, name: str, fill: Any = None, numeric: bool = True
    ) -> Array:
        """Turn the user's dict, Series or array into a value for each node."""
        return self.nodes.per_node(values, name, fill, numeric)

    def atoms(self, basis: MatrixLike, n_components: int | None, support: Any) -> Array:
        """Return the real basis vectors of the support, as columns."""
        learns = is_pca(basis) and self.signals is not None
        vectors, indices = resolve_basis(
            basis,
            n_components,
            support,
            graph=self.graph,
            n_nodes=self.n_nodes,
            labels=self.labels,
            column=self.nodes.column,
            signals=fill_with_means(dense(self.signals)) if learns else None,
        )
        return dense(real_atoms(vectors if indices is None else vectors[:, indices])[0])

    def budget(self) -> int:
        """Return m; by default, as many as the paper's sampler takes with one hop."""
        return self.n_measurements or len(CoverSearch(self.graph).at(1).nodes)


def address_nodes(graph: Graph | None, table: Table | None, positional: bool) -> Nodes:
    """Settle the labels of the nodes, and each one's place among the user's columns.

    A graph's labels come first; without any, the columns of the signals name the
    nodes. If `positional`, integers in a selection stay positions in that case.
    """
    if table is None:
        assert graph is not None
        return Nodes(graph.n_nodes, graph.labels)
    n, columns = table.values.shape[1], table.columns
    if graph is not None and graph.labels is not None:
        if columns is None:
            warn_if_misnumbered(graph.labels, "The graph's nodes are")
        return Nodes(n, graph.labels, arrange(columns, graph.labels, "columns of X"))
    if columns is None or (len(set(columns)) < n and not is_text(columns)):
        return Nodes(n)
    return Nodes(n, check_labels(columns), indices_first=positional)
