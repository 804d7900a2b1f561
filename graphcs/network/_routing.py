"""Planning a network's messages, with aggregation and without."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from graphcs._input.labels import name_nodes
from graphcs._input.nodes import Nodes
from graphcs._input.params import check_choice
from graphcs._runtime.aliases import GraphLike, MatrixLike
from graphcs.adaptive._operator import AdaptiveSums
from graphcs.graph._graph import Graph, as_graph
from graphcs.network._clusters import plan_clusters
from graphcs.network._mixing import MODES
from graphcs.network._plan import RoutePlan, plan_of
from graphcs.network._routes import find_routes
from graphcs.sensing._lookup import find_operator, sampled_rows
from graphcs.sensing._operator import SensingOperator, sums_of


def plan_routes(
    operator: Any,
    mode: str = "best",
    *,
    sink: Any = None,
    failed: Any = None,
    signals: MatrixLike = None,
) -> RoutePlan:
    """Work out the messages by which a network computes its measurements.

    One transmission is one number crossing one edge, in the edge's direction.

    Parameters
    ----------
    operator : SensingOperator, or a fitted sampler or pipeline
    mode : {"best", "forward", "aggregate", "direct"}, default="best"
        ``"forward"`` relays raw readings along shortest paths, each at most once a
        link. ``"aggregate"`` passes partial sums up a tree, one for each member and
        measurement. ``"best"`` forwards near the leaves and sums near the root, and
        never takes more transmissions than either. ``"direct"`` ignores the edges:
        each member sends its reading straight to its aggregators.
    sink : label or index, optional
        A node that the measurements then travel to, along shortest paths. By default
        each aggregator has an uplink of its own.
    failed : indices, mask or labels, optional
        Nodes that neither read nor relay. A sum is lost, and listed in ``plan.lost``,
        if its aggregator has failed or is cut off from the sink. Without stand-ins
        (``missing="estimate"``), so is a sum that holds a failed or cut-off node. The
        weights stay as they are, so a fitted or saved recovery keeps working.
    signals : array or table of shape (n_signals, n_nodes), optional
        For adaptive sums, count those that these readings take. By default the count
        is the budget, or that in training. Their aggregators need the readings
        themselves, so those are always forwarded, and a failed member is only a gap.

    Returns
    -------
    plan : RoutePlan

    Examples
    --------
    >>> from graphcs import RandomizedLocalAggregationSampler
    >>> from graphcs.datasets import load_minnesota
    >>> from graphcs.network import plan_routes
    >>> sampler = RandomizedLocalAggregationSampler(load_minnesota(), 65).fit()
    >>> plan_routes(sampler.operator_, "aggregate").n_transmissions
    5677
    """
    source, operator = operator, find_operator(operator)
    check_choice("mode", mode, MODES)
    nodes = Nodes(operator.shape[1], operator.labels)
    alive = ~nodes.select([] if failed is None else failed, "failed")
    if sink is not None:
        if np.ndim(sink) and not isinstance(sink, tuple):
            raise ValueError(f"sink must be one node's label or index; got {sink!r}.")
        sink = int(nodes.find([sink], "sink")[0])
        if not alive[sink]:
            raise ValueError(
                f"The sink {name_nodes([sink], operator.labels)} is among the failed "
                "nodes, so nothing can arrive. Choose another sink."
            )
    if not isinstance(sums_of(operator), AdaptiveSums):
        return plan_of(find_routes(operator, mode, sink, alive))
    table = None if signals is None else sampled_rows(source, signals, "plan_routes")
    return plan_clusters(operator, mode, sink, alive, table)


def plan_collection(graph: GraphLike, sink: Any, *, failed: Any = None) -> RoutePlan:
    """Work out the plan to beat, in which every reading travels to the sink.

    Parameters
    ----------
    graph : graph-like, or a fitted sampler or pipeline
    sink, failed
        As in `plan_routes`.

    Returns
    -------
    plan : RoutePlan
        Its measurement j is the reading of node j.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs.network import plan_collection
    >>> path = np.eye(4, k=1) + np.eye(4, k=-1)
    >>> plan_collection(path, sink=0).load
    array([0, 3, 2, 1])
    """
    if sink is None:
        raise ValueError("sink must be one node's label or index; got None.")
    return plan_routes(every_reading(graph), "forward", sink=sink, failed=failed)


def every_reading(source: Any) -> SensingOperator:
    """Return the operator by which each node of a graph or sampler sends its own."""
    if hasattr(source, "fit") or isinstance(source, SensingOperator):
        operator = find_operator(source)
        graph, n, labels = operator.graph, operator.shape[1], operator.labels
    else:
        graph = as_graph(source)
        n, labels = graph.n_nodes, graph.labels
    return SensingOperator(sparse.eye_array(n), np.arange(n), graph, 0, labels)


def central_node(graph: Graph) -> int | None:
    """Find the node that all readings reach in the fewest hops, if all reach one.

    On a large graph it is judged from some of the nodes.
    """
    n = graph.n_nodes
    count = min(n, max(16, 2**22 // (n + graph.adjacency.nnz)))
    origins = np.random.RandomState(0).choice(n, count, replace=False)
    hops = csgraph.dijkstra(abs(graph.adjacency), indices=origins, unweighted=True)
    totals = hops.sum(axis=0)
    return int(totals.argmin()) if np.isfinite(totals.min()) else None
