"""A short list, for each node, of the nodes that reach it in two hops."""

import numpy as np
from scipy import sparse

from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import dense, entry_rows, with_weights
from graphcs._runtime.parallel import slices
from graphcs.graph._graph import Graph, incoming


def nearby_nodes(graph: Graph, count: int) -> tuple[Array, Array]:
    """List nodes that reach each node in two hops, and their hops; closest first.

    Rows are padded with -1 and 0. Only a node's strongest edges are followed, so
    that a hub costs no more than other nodes.
    """
    n = graph.n_nodes
    first = _strongest(abs(incoming(graph)), count + 1)  # one may lead back
    second = _strongest(first, 16)
    nodes, hops = np.full((n, count), -1, np.int32), np.zeros((n, count), np.uint8)
    for block in slices(n, 4096):
        near = first[block]
        far = near @ second
        far.data /= 1 + far.data
        far.data[far.indices == block.start + entry_rows(far)] = 0
        near.data += 2  # above any path of two hops
        both = near.maximum(far)
        both.eliminate_zeros()
        kept, rows, ranks = _rank(both, count, block.start)
        nodes[block][rows, ranks] = both.indices[kept]
        hops[block][rows, ranks] = np.where(both.data[kept] > 1, 1, 2)
    width = max(1, hops.any(axis=0).sum())
    return np.ascontiguousarray(nodes[:, :width]), np.ascontiguousarray(hops[:, :width])


def _rank(matrix: sparse.csr_array, count: int, first: int = 0) -> tuple[Array, ...]:
    """Give the `count` largest entries of each row, with their rows and ranks.

    Entries lie between 0 and 3. Ties go to nodes with near numbers, since a dense
    unweighted graph would otherwise hang on its first few nodes.
    """
    rows = entry_rows(matrix)
    nudge = 1e-6 / (1 + abs(matrix.indices - rows - first))
    order = np.argsort(4 * rows - matrix.data - nudge, kind="stable")
    ranks = np.arange(len(rows)) - matrix.indptr[rows]
    kept = ranks < count
    return order[kept], rows[kept], ranks[kept]


def _strongest(edges: sparse.csr_array, count: int) -> sparse.csr_array:
    """Keep the `count` heaviest entries of each row, scaled to at most 1."""
    top = dense(edges.max(axis=1)).ravel()[entry_rows(edges)]
    weights = np.maximum(edges.data / top, 1e-9)
    edges = with_weights(edges, weights)
    if np.diff(edges.indptr).max() <= count:
        return edges
    kept, rows, _ = _rank(edges, count)
    return sparse.csr_array((weights[kept], (rows, edges.indices[kept])), edges.shape)
