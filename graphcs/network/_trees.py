"""Trees of shortest paths from the members of each sum to its aggregator."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from graphcs._input.labels import name_nodes
from graphcs._runtime.aliases import Array, Labels
from graphcs._runtime.jit import kernel
from graphcs._runtime.parallel import STOP, run_watched
from graphcs.graph._graph import incoming
from graphcs.graph._hops import Edges
from graphcs.sensing import SensingOperator


class Messages(NamedTuple):
    """Transmissions of one kind, as parallel arrays."""

    content: Array  # the node whose reading it is, or the row that it is part of
    sender: Array
    receiver: Array

    def where(self, kept: Array) -> "Messages":
        return Messages(*(column[kept] for column in self))


NO_MESSAGES = Messages(*np.empty((3, 0), np.int64))


class Forest(NamedTuple):
    """All trees in one list of *places*, with children after their parents."""

    start: Array  # the first place of each tree, and the end
    node: Array  # the node at each place
    parent: Array  # the place that it sends to; -1 at a root
    size: Array  # the members at or below it
    place: Array  # the place of each entry of the mask


@kernel
def _doubled(table: Array) -> Array:
    larger = np.empty((2 * len(table), table.shape[1]), table.dtype)
    for i in range(len(table)):
        for j in range(table.shape[1]):
            larger[i, j] = table[i, j]
    return larger


@kernel
def _grow(
    edges: Edges, roots: Array, mask: Edges, start: Array, place: Array, pulse: Array
) -> tuple[Array, int]:
    """Search from each root as deep as its members lie, and keep the paths to them.

    A node's next hop is its lowest neighbor one hop nearer. So each path is the first
    in dictionary order, and the paths of one reading to all its aggregators form a
    tree. Returns the places as rows (node, parent, size), and an entry of the mask
    that is out of reach, or -1.
    """
    (indptr, indices), (bounds, members) = edges, mask
    n = len(indptr) - 1
    depth, size = np.full(n, -1, np.int32), np.zeros(n, np.int32)
    toward, queue = np.empty(n, np.int32), np.empty(n, np.int32)
    where = np.empty(n, np.int64)
    table, count = np.empty((len(members) + len(roots), 3), np.int64), 0
    for tree, root in enumerate(roots):
        entries = range(bounds[tree], bounds[tree + 1])
        for entry in entries:
            size[members[entry]] = 1
        queue[0], depth[root] = root, 0
        missing, head, tail = len(entries) - size[root], 0, 1
        while head < tail and (missing or depth[queue[head]] < depth[queue[tail - 1]]):
            node = queue[head]
            head += 1
            for neighbor in indices[indptr[node] : indptr[node + 1]]:
                if depth[neighbor] < 0:
                    depth[neighbor], toward[neighbor] = depth[node] + 1, node
                    missing -= size[neighbor]
                    queue[tail] = neighbor
                    tail += 1
                elif depth[neighbor] > depth[node]:
                    toward[neighbor] = min(toward[neighbor], node)
        for entry in entries:
            if depth[members[entry]] < 0 or pulse[STOP]:
                return table, entry
        for position in range(tail - 1, 0, -1):
            size[toward[queue[position]]] += size[queue[position]]
        while count + tail > len(table):
            table = _doubled(table)
        for node in queue[:tail]:
            if size[node] or node == root:
                table[count, 0], table[count, 2] = node, size[node]
                table[count, 1] = -1 if node == root else where[toward[node]]
                where[node] = count
                count += 1
            depth[node], size[node] = -1, 0
        for entry in entries:
            place[entry] = where[members[entry]]
        start[tree + 1] = count
    return table[:count], -1


def aggregators(operator: SensingOperator) -> Array:
    """Return the node that computes each row, which routes cannot do without."""
    if operator.nodes is None:
        raise ValueError(
            "The operator does not say which node computes each row. Build it as "
            "SensingOperator(matrix, nodes, graph)."
        )
    return operator.nodes


def incoming_edges(operator: SensingOperator) -> sparse.csr_array:
    """Return the matrix whose row i lists the nodes that can send to node i."""
    if operator.graph is None:
        raise ValueError(
            "The operator has no graph to route along. Build it as "
            "SensingOperator(matrix, nodes, graph)."
        )
    return incoming(operator.graph)


def grow_forest(
    edges: sparse.csr_array,
    roots: Array,
    mask: sparse.csr_array,
    labels: Labels | None = None,
) -> Forest:
    """Join the nodes in row i of `mask` to ``roots[i]`` along incoming `edges`."""
    start, place = np.zeros(len(roots) + 1, np.int64), np.empty(mask.nnz, np.int64)
    rows = mask.indptr.astype(np.int64), mask.indices.astype(np.int64)
    # One type for every caller, so that the kernel is compiled once.
    links = edges.indptr.astype(np.int64), edges.indices.astype(np.int32)
    roots = roots.astype(np.int64)
    table, lost = run_watched(
        lambda pulse: _grow(links, roots, rows, start, place, pulse)
    )
    if lost >= 0:
        root = roots[np.searchsorted(mask.indptr, lost, "right") - 1]
        member, head = (name_nodes([v], labels) for v in (mask.indices[lost], root))
        raise ValueError(
            f"No path leads from node {member} to its aggregator {head}. Add edges, or "
            "use plan_routes(..., mode='direct') if nodes reach their aggregator in "
            "one transmission."
        )
    node, parent, size = np.ascontiguousarray(table.T)
    return Forest(start, node, parent, size, place)


def members_by_aggregator(
    matrix: sparse.csr_array, roots: Array
) -> tuple[Array, sparse.csr_array]:
    """Return the distinct aggregators, and the mask of all that each one sums."""
    roots, row_root = np.unique(roots, return_inverse=True)
    entries = matrix.tocoo()
    pairs = row_root[entries.row], entries.col
    shape = len(roots), matrix.shape[1]
    return roots, sparse.csr_array((np.ones(entries.nnz, bool), pairs), shape)


def total_hops(operator: SensingOperator) -> int:
    """Add up the distances from each aggregator to each of its members."""
    trees = members_by_aggregator(operator.matrix, aggregators(operator))
    forest = grow_forest(incoming_edges(operator), *trees, operator.labels)
    return int(forest.size[forest.parent >= 0].sum())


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
