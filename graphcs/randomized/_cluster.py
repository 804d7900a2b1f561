"""The cluster-based sampler of Nguyen and Teague."""

import heapq
from typing import Any

import numpy as np
from scipy.spatial import KDTree, distance
from sklearn.base import clone

from graphcs._bases import LazySampler
from graphcs._input.coordinates import check_coordinates, coordinate_labels
from graphcs._input.params import check_count, check_seed
from graphcs._runtime.aliases import Array, GraphLike, MatrixLike, Seed
from graphcs._runtime.arrays import dense, fill_with_means
from graphcs.graph._build import metric_points, neighbor_graph
from graphcs.graph._dominating import default_count
from graphcs.graph._graph import Graph
from graphcs.graph._hops import check_weight_count
from graphcs.randomized._sampler import gaussian_weights, partition_mask
from graphcs.sensing import SensingOperator


class ClusterAggregationSampler(LazySampler):
    """Measure each spatial cluster by random sums of its own: a block-diagonal Φ.

    Every node joins the nearest cluster head. The heads share the m sums in
    proportion to their clusters' sizes, with at least one each. Members talk to their
    head directly, whatever the edges: plan that with ``plan_routes(..., "direct")``.

    Parameters
    ----------
    graph : graph-like, optional
        By default each node is joined to the 6 nearest.
    n_measurements : int or float, optional
        As in `UniformSampler`, but by default at least one for each cluster.
    n_clusters : int, optional
        By default the `clusterer`'s own, or else √n but at most m.
    coordinates : array, dict or DataFrame of shape (n_nodes, n_dimensions), optional
        By default the graph's. Without a graph, each node's training readings.
    clusterer : k-medoids estimator, optional
        Chooses the heads, as its ``medoid_indices_``: the ``KMedoids`` of `kmedoids`
        or of scikit-learn-extra. It is cloned. By default the heads are random.
    missing : {"propagate", "estimate"}, default="propagate"
        As in `RandomizedLocalAggregationSampler`.
    random_state : int or RandomState, optional
        Also seeds a `clusterer` that has no seed.

    Attributes
    ----------
    operator_, components_, sampling_nodes_
        As in `RandomizedLocalAggregationSampler`.
    heads_ : ndarray of shape (n_clusters,)
    labels_ : ndarray of shape (n_nodes,)
        The cluster of each node, as an index into `heads_`.

    References
    ----------
    M. T. Nguyen and K. A. Teague, "Compressive sensing based data gathering in
    clustered wireless sensor networks", IEEE DCOSS, 2014.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import ClusterAggregationSampler
    >>> points = np.random.RandomState(0).uniform(size=(50, 2))
    >>> sampler = ClusterAggregationSampler(None, 12, n_clusters=3, coordinates=points)
    >>> sampler.fit().components_.shape, len(set(sampler.sampling_nodes_))
    ((12, 50), 3)
    """

    def __init__(
        self,
        graph: GraphLike = None,
        n_measurements: int | float | None = None,
        *,
        n_clusters: int | None = None,
        coordinates: MatrixLike = None,
        clusterer: Any = None,
        missing: str = "propagate",
        random_state: Seed = None,
    ) -> None:
        self.graph = graph
        self.n_measurements = n_measurements
        self.n_clusters = n_clusters
        self.coordinates = coordinates
        self.clusterer = clusterer
        self.missing = missing
        self.random_state = random_state

    def _given_graph(self) -> GraphLike:
        if self.graph is not None or self.coordinates is None:
            return self.graph
        count, labels = coordinate_labels(self.coordinates)
        points = check_coordinates(self.coordinates, count, labels)
        return Graph(neighbor_graph(points), labels=labels)

    def build_operator(
        self, graph: Graph, n_measurements: Any, signals: Any
    ) -> SensingOperator:
        nodes, rng = self._user_nodes(graph), check_seed(self.random_state)
        if self.coordinates is not None:
            points = check_coordinates(self.coordinates, *nodes[:3])
            graph = Graph(graph, coordinates=points)
        elif graph.coordinates is not None:
            points = metric_points(graph)
        elif self.graph is None:
            points = fill_with_means(dense(signals)).T
        else:
            raise ValueError(
                "ClusterAggregationSampler needs the nodes' positions, and the graph "
                "has none. Pass coordinates=..., one row for each node."
            )

        m = default_count(graph, n_measurements)
        heads = self._choose_heads(points, m, n_measurements or len(points), rng)
        owner = KDTree(points[heads]).query(points)[1]
        owner[heads] = np.arange(len(heads))  # even where two heads coincide
        sizes = np.bincount(owner)
        rows = _share_rows(sizes, max(m, len(heads)))
        check_weight_count(sizes[rows].sum())
        self.heads_ = nodes.places[heads]
        self.labels_ = owner[np.argsort(nodes.places)]
        matrix = gaussian_weights(partition_mask(owner, len(heads))[rows], rng)
        return SensingOperator(matrix, heads[rows], graph)

    def _choose_heads(self, points: Array, m: int, most: int, rng: Any) -> Array:
        """Choose at most `most` heads, for about `m` sums."""
        n, count = len(points), self.n_clusters
        if count is None:
            default = min(m, round(n**0.5))
            count = getattr(self.clusterer, "n_clusters", default)
        also = "None; each cluster takes a node and a measurement"
        count = check_count("n_clusters", count, most, also)
        if self.clusterer is None:
            return rng.choice(n, count, replace=False)

        if hasattr(self.clusterer, "get_params"):
            clusterer = clone(self.clusterer).set_params(n_clusters=count)
            settings = clusterer.get_params()
            if settings.get("random_state", 0) is None:
                clusterer.set_params(random_state=int(rng.randint(2**31)))
            takes_distances = settings.get("metric") == "precomputed"
            clusterer.fit(
                distance.cdist(points, points) if takes_distances else points.copy()
            )
            if hasattr(clusterer, "medoid_indices_"):
                return np.unique(clusterer.medoid_indices_).astype(np.int64)
        raise ValueError(
            "clusterer must be an estimator that sets medoid_indices_, since a head "
            f"has to be a node; got {self.clusterer!r}. Pass "
            "kmedoids.KMedoids(n_clusters)."
        )


def _share_rows(sizes: Array, m: int) -> Array:
    """Give each cluster a row, then each next row to the one with fewest per member."""
    counts = np.ones(len(sizes), int)
    heap = sorted((1 / size, cluster) for cluster, size in enumerate(sizes))
    for _ in range(m - len(sizes)):
        cluster = heap[0][1]
        counts[cluster] += 1
        heapq.heapreplace(heap, (counts[cluster] / sizes[cluster], cluster))
    return np.repeat(np.arange(len(sizes)), counts)
