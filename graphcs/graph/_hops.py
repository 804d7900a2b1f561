"""Hop neighborhoods, found by searching outward from nodes.

Kernels see a graph as `edges`, the CSR pair ``(indptr, indices)``. The *ball* of a
node is the node itself and all that lies within p steps along `edges`.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import dense, entry_rows, with_values, with_weights
from graphcs._runtime.jit import lean_kernel
from graphcs._runtime.parallel import map_threads, progress, slices
from graphcs.graph._graph import Graph, assemble, incoming

Edges = tuple[Array, Array]
Scratch = tuple[Array, Array]

MAX_WEIGHTS = 500_000_000


def in_edges(graph: Graph) -> Edges:
    """Edges whose balls are in-neighborhoods: the nodes that a node can sum."""
    return incoming(graph).indptr, incoming(graph).indices


def out_edges(graph: Graph) -> Edges:
    """Edges whose balls are out-neighborhoods: the nodes that can sum a node."""
    return graph.adjacency.indptr, graph.adjacency.indices


def new_scratch(edges: Edges) -> Scratch:
    """Allocate the marks and the queue that successive searches share."""
    n = len(edges[0]) - 1
    return np.zeros(n, np.uint8), np.empty(n + 1, np.uint32)


@lean_kernel
def _expand(edges: Edges, scratch: Scratch, start: int, stop: int) -> int:
    """Queue the unseen neighbors of ``queue[start:stop]``; return the new length."""
    indptr, indices = edges
    seen, queue = scratch
    size = np.uint64(stop)
    for position in range(start, stop):
        node = queue[position]
        for edge in range(np.uint64(indptr[node]), np.uint64(indptr[node + 1])):
            # No branch: whether a neighbor is new is too random to predict.
            neighbor = np.uint32(indices[edge])
            queue[size] = neighbor
            size += np.uint64(seen[neighbor] == 0)
            seen[neighbor] = 1
    return np.int64(size)  # type: ignore[return-value]


@lean_kernel
def ball(edges: Edges, source: int, p: int, scratch: Scratch) -> int:
    """Queue the ball of `source`, nearest first, in time linear in its edges.

    Returns its size. The next search overwrites the queue. Marks are left clear.
    """
    seen, queue = scratch
    queue[0], seen[source] = source, 1
    start, stop = np.int64(0), np.int64(1)
    for _ in range(p):
        start, stop = stop, _expand(edges, scratch, start, stop)
        if start == stop or stop == len(seen):
            break
    for position in range(stop):
        seen[queue[position]] = 0
    return stop  # type: ignore[return-value]


@lean_kernel
def _count_rings(
    edges: Edges, sources: Array, first: int, sizes: Array, scratch: Scratch
) -> None:
    """Set ``sizes[h, i]`` to the size of the ball of radius ``first + h``."""
    seen, queue = scratch
    for i in range(len(sources)):
        queue[0], seen[sources[i]] = sources[i], 1
        start, stop = np.int64(0), np.int64(1)
        for p in range(1, first + len(sizes)):
            if stop < len(seen):
                start, stop = stop, _expand(edges, scratch, start, stop)
            if p >= first:
                sizes[p - first, i] = stop
        for position in range(stop):
            seen[queue[position]] = 0


@lean_kernel
def _fill_balls(
    edges: Edges, sources: Array, p: int, indices: Array, scratch: Scratch
) -> None:
    """Write the sources' balls to `indices`, one after another; large ones sorted."""
    seen, members = scratch
    end = np.uint64(0)
    for source in sources:
        size = ball(edges, source, p, scratch)
        if 64 * size >= len(seen):  # one pass over the nodes is cheaper than a sort
            for j in range(size):
                seen[members[j]] = 1
            size = 0
            for node in range(len(seen)):
                members[size] = node
                size += seen[node]
                seen[node] = 0
        for j in range(size):
            indices[end] = members[j]
            end += np.uint64(1)


def _batches(edges: Edges, n_sources: int) -> list[slice]:
    """Split searches finely enough for threads and Ctrl-C, if they can be long."""
    worst = n_sources * (len(edges[0]) + len(edges[1]))
    return slices(n_sources, -(-n_sources // min(128, 1 + worst // 100_000_000)))


def ball_sizes(
    edges: Edges,
    sources: Array,
    hops: range,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Array:
    """Count each source's ball at each radius, shape (len(hops), len(sources))."""
    if hops == range(1, 2):
        return (np.diff(edges[0])[sources] + 1)[None].astype(np.int32)
    title = f"{hops[-1]}-hop neighborhoods"
    with progress(title, len(sources), verbose) as advance:

        def count(batch: slice) -> Array:
            sizes = np.empty((len(hops), len(sources[batch])), np.int32)
            _count_rings(edges, sources[batch], hops[0], sizes, new_scratch(edges))
            advance(sizes.shape[1])
            return sizes

        return np.hstack(map_threads(count, _batches(edges, len(sources)), n_jobs))


def neighborhoods(
    graph: Graph, nodes: Array, p: int, n_jobs: int | None = None
) -> sparse.csr_array:
    """Return the mask whose row i is the p-hop in-neighborhood of ``nodes[i]``."""
    edges = in_edges(graph)
    distinct, row_of = np.unique(nodes, return_inverse=True)
    sizes = ball_sizes(edges, distinct, range(p, p + 1), n_jobs)[0][row_of]
    check_weight_count(sizes.sum(dtype=np.int64))
    indptr = np.r_[0, np.cumsum(sizes)].astype(np.int32)
    indices = np.empty(indptr[-1], np.int32)

    def fill(rows: slice) -> None:
        part = indices[indptr[rows.start] :]
        _fill_balls(edges, nodes[rows], p, part, new_scratch(edges))

    map_threads(fill, _batches(edges, len(nodes)), n_jobs)
    shape = len(nodes), graph.n_nodes
    mask = sparse.csr_array((np.ones(len(indices), bool), indices, indptr), shape)
    mask.sort_indices()
    return mask


def check_weight_count(count: float) -> None:
    """Refuse a sampling matrix that would exhaust memory."""
    if count > MAX_WEIGHTS:
        raise ValueError(
            f"These sums would hold {count:,.0f} weights, above the limit of "
            f"{MAX_WEIGHTS:,}. Use fewer of them, or smaller ones: fewer hops or more "
            "clusters."
        )


def nearest_target(edges: Edges, targets: Array) -> tuple[Array, Array]:
    """Give each node's hops from the nearest of `targets`, and its place among them.

    Ties go to the earliest target; -1 marks nodes out of reach. One search in all.
    """
    n, count = len(edges[0]) - 1, len(targets)
    if count == n:
        return np.zeros(n, int), np.argsort(targets)
    # An edge is `count` long, and one from an extra node to target i is `count` + i.
    lengths = np.r_[np.full(len(edges[1]), count), count + np.arange(count)]
    links = np.r_[edges[1], targets], np.r_[edges[0], len(lengths)]
    links = with_values(sparse.csr_array((lengths, *links), (n + 1, n + 1)), lengths)
    distances = csgraph.dijkstra(links, indices=n)[:n]
    hops, nearest = np.divmod(np.nan_to_num(distances, posinf=0).astype(int), count)
    return hops - 1, np.where(hops > 0, nearest, -1)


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


def bridged(graph: Graph, live: Array) -> Graph:
    """Return the graph of the `live` nodes, joined across the others.

    Each other node merges into the nearest live one that it can send to, so nothing
    falls apart, and every edge stands for a real path.
    """
    owner = nearest_target(in_edges(graph), live)[1]
    owned = np.flatnonzero(owner >= 0)
    entries = np.ones(len(owned)), (owned, owner[owned])
    owners = sparse.csr_array(entries, (graph.n_nodes, len(live)))
    senders = graph.adjacency[live] if graph.directed else owners.T @ graph.adjacency
    labels = graph.labels and tuple(graph.labels[node] for node in live)
    return assemble(senders @ owners, labels)
