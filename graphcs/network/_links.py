"""Which node can send to which, once some have failed."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from graphcs._runtime.aliases import Array
from graphcs.network._trees import NO_MESSAGES, Messages, grow_forest


class Links:
    """The edges between live nodes; without `edges`, each reaches all in one step.

    Row i of `edges` lists the nodes that can send to node i.
    """

    def __init__(self, edges: sparse.csr_array | None, alive: Array) -> None:
        if edges is not None and not alive.all():
            edges = edges.copy()
            edges.data = edges.data * alive[edges.indices]
            edges.data *= np.repeat(alive, np.diff(edges.indptr))
            edges.eliminate_zeros()
        self.edges, self.alive = edges, alive

    @cached_property
    def islands(self) -> Array:
        """Number the groups of nodes that all reach each other."""
        if self.edges is None:
            return np.where(self.alive, -1, np.arange(len(self.alive)))
        return csgraph.connected_components(abs(self.edges), connection="strong")[1]

    def reach(self, tails: Array, heads: Array) -> Array:
        """Tell for each pair whether a message can get from its tail to its head."""
        islands = self.islands
        found = (islands[tails] == islands[heads]) & self.alive[tails]
        if self.edges is None:
            return found
        # Only one-way edges lead from one island to another.
        entries = self.edges.tocoo()
        ends = islands[entries.row], islands[entries.col]
        shape = (islands.max() + 1,) * 2
        bridges = sparse.csr_array((1.0 * (ends[0] != ends[1]), ends), shape)
        bridges.eliminate_zeros()
        pairs = np.flatnonzero(~found & (np.diff(bridges.indptr) > 0)[islands[heads]])
        pairs = pairs[np.argsort(islands[heads[pairs]], kind="stable")]
        goals, starts = np.unique(islands[heads[pairs]], return_index=True)
        for goal, group in zip(goals, np.split(pairs, starts)[1:], strict=True):
            upstream = csgraph.breadth_first_order(bridges, goal, True, False)
            found[group] = np.isin(islands[tails[group]], upstream)
        return found

    def paths(self, heads: Array, table: Array) -> Messages:
        """List, in order, the steps from each ``table[i, j] >= 0`` to ``heads[i]``.

        A step's content is the flat index of its entry.
        """
        entries = np.flatnonzero((table >= 0) & (table != heads[:, None]))
        rows, tails = entries // table.shape[1], table.ravel()[entries]
        if self.edges is None:
            return Messages(entries, tails, heads[rows])
        if not entries.size:
            return NO_MESSAGES
        bounds = np.searchsorted(rows, np.arange(len(heads) + 1))
        shape = len(heads), len(self.alive)
        mask = sparse.csr_array((np.ones(len(tails), bool), tails, bounds), shape)
        forest = grow_forest(self.edges, heads, mask)
        places, steps = forest.place, []
        while entries.size:
            parents = forest.parent[places]
            steps.append([entries, forest.node[places], forest.node[parents]])
            going = forest.parent[parents] >= 0
            entries, places = entries[going], parents[going]
        return Messages(*np.concatenate(steps, axis=1))

    def toward(self, sink: int) -> tuple[Array, Array]:
        """Return the nodes that reach `sink`, nearest first, and each node's next hop.

        That is negative at the sink and at nodes that do not reach it.
        """
        if self.edges is not None:
            return csgraph.breadth_first_order(abs(self.edges), sink)
        others = self.alive & (np.arange(len(self.alive)) != sink)
        return np.r_[sink, np.flatnonzero(others)], np.where(others, sink, -1)
