"""Local sums that each aggregator chooses anew at every instant."""

import reprlib
from collections.abc import Collection, Hashable, Mapping
from numbers import Real
from typing import Any, NoReturn

import numpy as np
from sklearn.utils import Tags

from graphcs._bases import LazySampler
from graphcs._input.labels import is_default, name_nodes, quote, spell_like
from graphcs._input.nodes import Nodes
from graphcs._input.params import check_amount, is_auto, is_integer
from graphcs._input.tables import refuse_infinity
from graphcs._runtime.aliases import Array, GraphLike, Labels
from graphcs._runtime.arrays import dense
from graphcs._runtime.parallel import single_threaded_blas
from graphcs.adaptive._operator import AdaptiveSums
from graphcs.adaptive._training import design_tracking
from graphcs.graph._dominating import CoverSearch
from graphcs.graph._graph import Graph
from graphcs.graph._hops import nearest_target
from graphcs.priors import EmpiricalPrior
from graphcs.priors._base import SignalModel, fit_prior
from graphcs.priors._empirical import check_prior
from graphcs.sensing._carrier import Tag
from graphcs.sensing._operator import SensingOperator, operator_of, relabelled, sums_of
from graphcs.temporal._sampler import build_slots

# A cluster of c members has about 4c² weights, which are held dense.
_MAX_MEMBERS, _MAX_SQUARES = 1000, 20_000_000
_MAX_ROWS = 10_000


class AdaptiveLocalAggregationSampler(LazySampler):
    """Send only the local sums that correct the receiver, and bound every error.

    Each node belongs to its nearest aggregator. The aggregator and `TrackingRecovery`
    both predict the cluster from their last estimate. The aggregator then picks sums
    from a dictionary until no reading is off by more than a threshold. It uses only
    its own cluster's readings, up to the present.

    `transform` gives a column for each sum of the dictionaries, with NaN where that sum
    is not sent. Rows are consecutive instants, gaps (NaN) are allowed, and each call
    starts afresh. `graphcs.network.Sender` keeps its state from call to call.

    A history helps, and is not needed. From 24 rows on, the predictor and the
    dictionary are learned, from the last 10,000. A cluster may have 1,000 members.

    Parameters
    ----------
    graph : graph-like, optional
        As in `RandomizedLocalAggregationSampler`.
    n_measurements : int or float, optional
        A budget: the mean number of sums for each instant (m), or that as a fraction
        of the nodes. Each aggregator moves its threshold to keep to its share.
    max_error : float, or one for each node as an array, dict or Series, optional
        A fixed threshold, in the units of the readings. Give this or a budget.
    n_hops : int or "auto", default="auto"
        The most hops from a node to its aggregator (p). ``"auto"`` is the least p that
        takes at most m aggregators, or a tenth of the nodes under `max_error`. With 0
        each node stands alone, which without a history is send-on-delta.
    candidates, required
        As in `RandomizedLocalAggregationSampler`.
    clusters : dict, optional
        ``{aggregator: members}``, in place of the three above. Each node is in one
        cluster, and each aggregator in its own. No graph is then needed: members are
        joined to their aggregator, and named nodes come in the order listed.
    prior : prior from `graphcs.priors`, optional
        A `SeasonalPrior` adds its cycle to the prediction. A `FixedPrior` gives the
        mean, and its covariance shapes the dictionary.

    Attributes
    ----------
    operator_, components_, sampling_nodes_, dominating_set_, n_hops_
        As in `RandomizedLocalAggregationSampler`; `n_hops_` is None under `clusters`.
    prior_ : prior or None
        The fitted clone; None if there was neither a prior nor a reading.

    References
    ----------
    S. Santini and K. Römer, "An adaptive strategy for quality-based data reduction in
    wireless sensor networks", INSS, 2006.

    S. Mallat and Z. Zhang, "Matching pursuits with time-frequency dictionaries", IEEE
    Transactions on Signal Processing 41(12), 1993.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.pipeline import make_pipeline
    >>> from graphcs import AdaptiveLocalAggregationSampler, TrackingRecovery
    >>> X = np.sin(np.arange(600)[:, None] / 10 - np.arange(20) / 5)  # a wave
    >>> path = np.eye(20, k=1) + np.eye(20, k=-1)
    >>> sampler = AdaptiveLocalAggregationSampler(path, max_error=0.05)
    >>> pipe = make_pipeline(sampler, TrackingRecovery()).fit(X[:400])
    >>> bool(abs(pipe.predict(X[400:]) - X[400:]).max() <= 0.05)
    True
    >>> bool(np.isfinite(sampler.transform(X[400:])).sum() < 0.05 * X[400:].size)
    True
    """

    def __init__(
        self,
        graph: GraphLike = None,
        n_measurements: int | float | None = None,
        *,
        max_error: Any = None,
        n_hops: int | str = "auto",
        candidates: Any = None,
        required: Any = None,
        clusters: Mapping[Any, Any] | None = None,
        prior: Any = None,
    ) -> None:
        self.graph = graph
        self.n_measurements = n_measurements
        self.max_error = max_error
        self.n_hops = n_hops
        self.candidates = candidates
        self.required = required
        self.clusters = clusters
        self.prior = prior

    def build_operator(
        self, graph: Graph, n_measurements: Any, signals: Any
    ) -> SensingOperator:
        bounds = self._read_bounds(self._user_nodes(graph))
        aggregators, owner, p = self._find_clusters(graph, n_measurements)
        sizes = np.bincount(owner)
        _check_sizes(sizes)
        clusters = np.split(np.argsort(owner, kind="stable"), np.cumsum(sizes)[:-1])
        with single_threaded_blas():
            X, model = self._read_history(graph, signals)
            matrix, heights, tracking = design_tracking(
                graph, clusters, X, model, bounds, n_measurements
            )
        self.n_hops_ = p
        self.dominating_set_ = self._user_nodes(graph).places[aggregators]
        self.prior_ = None if model is None else model.fitted_prior(keep=False)
        operator = SensingOperator(matrix, graph=graph, n_hops=p)
        nodes = np.repeat(aggregators, heights).astype(np.int64)
        parts: Any = sums_of(operator).parts() | {"nodes": nodes, "tracking": tracking}
        return operator_of(AdaptiveSums(**parts))

    def _read_bounds(self, nodes: Nodes) -> Array | None:
        """Return `max_error` for each node, or None under a budget."""
        if (self.max_error is None) == (self.n_measurements is None):
            given = "neither" if self.max_error is None else "both"
            raise ValueError(
                "Give one of max_error, a bound on every reading, and n_measurements, "
                f"a budget of sums; got {given}. In a search over one, leave the other "
                "None."
            )
        if self.max_error is None:
            return None
        if isinstance(self.max_error, Real | str):
            also = "one for each node"
            bound = check_amount("max_error", self.max_error, also=also, zero=False)
            return np.full(nodes.n_nodes, bound)
        bounds = nodes.per_node(self.max_error, "max_error").astype(float)
        if (bad := ~(np.isfinite(bounds) & (bounds > 0))).any():
            raise ValueError(
                "max_error must be a finite number above 0 at each node, but nodes "
                f"{name_nodes(np.flatnonzero(bad), nodes.labels)} have "
                f"{quote(bounds[bad].tolist())}."
            )
        return bounds

    def _given_graph(self) -> GraphLike:
        if self.graph is not None or self.clusters is None:
            return self.graph
        members, heads = _list_members(self.clusters)
        # The loops put the nodes in order, and are then dropped.
        stars = Graph.from_edges(list(zip(members * 2, members + heads, strict=True)))
        return stars.adjacency if is_default(stars.labels or ()) else stars

    def _find_clusters(self, graph: Graph, budget: Any) -> tuple[Array, Array, Any]:
        """Return the aggregators, each node's place among them, and p."""
        n, p, nodes = graph.n_nodes, self.n_hops, self._user_nodes(graph)
        if self.clusters is not None:
            if not (is_auto(p) and self.candidates is None and self.required is None):
                raise ValueError(
                    "n_hops, candidates and required are for finding clusters. Give "
                    "them or clusters, not both."
                )
            return *_place_members(self.clusters, nodes), None
        if not (is_auto(p) or (is_integer(p) and int(p) >= 0)):
            raise ValueError(
                f"n_hops must be an integer of at least 0, or 'auto'; got {p!r}."
            )
        candidates = nodes.select(self.candidates, "candidates")
        required = nodes.select(self.required, "required")
        search = CoverSearch(graph, "degree", candidates, required)
        if p == 0 and search.eligible.all():
            return np.arange(n), np.arange(n), 0
        if is_auto(p):
            # An aggregator may send less than one sum an instant, so any m will do.
            m = max(budget or round(n / 10), search.minimum)
            _check_sizes(np.array([-(-n // m)]))
            cover = search.find(m, "auto")
        else:
            cover = search.at(int(p))
        return cover.nodes, nearest_target(search.edges, cover.nodes)[1], cover.n_hops

    def _read_history(
        self, graph: Graph, signals: Any
    ) -> tuple[Array, SignalModel | None]:
        """Return the last training rows less their season, and any prior."""
        signals = None if signals is None else dense(signals)
        X = np.empty((0, graph.n_nodes)) if signals is None else signals[-_MAX_ROWS:]
        if signals is not None:
            refuse_infinity(signals, "X", "node")  # a Dask array has not been scanned
        prior = check_prior(self.prior)
        if isinstance(prior, EmpiricalPrior) and np.isnan(X).all():
            return X, None
        # Stuck and silent nodes are tracked like any other, so they need no warning.
        nodes, index = self._user_nodes(graph), self._index
        model = fit_prior(prior, signals, graph, nodes, index, warn=False)
        if season := model.season:
            index = None if index is None else index[-len(X) :]
            rest = X - season.offsets(index, len(X), start=-len(X))
            before, after = (np.nansum(abs(np.diff(Z, axis=0))) for Z in (X, rest))
            # A season learned from chance showers gave 1.4 times the RMSE on rain.
            if after > before:
                model.season, rest = season._replace(table=0 * season.table), X
            X = rest
        return X.astype(float, copy=False), model

    def _adopt(self, operator: SensingOperator, columns: Labels | None) -> None:
        # The far end of a link has only the operator to label its results by.
        own = spell_like(columns, operator.labels)
        super()._adopt(relabelled(operator, own) if own else operator, columns)

    def _output(self, Y: Array, tag: Tag) -> Any:
        sums: Any = sums_of(self.operator_)
        return super()._output(Y, tag._replace(receipt=sums.receipt(Y, tag.index)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # Sums rounded to float32 could break the bound.
        tags.transformer_tags.preserves_dtype = ["float64"]
        return tags


@build_slots.register
def _refuse_turns(sampler: AdaptiveLocalAggregationSampler, *_: Any) -> NoReturn:
    raise ValueError(
        "AdaptiveLocalAggregationSampler chooses its sums anew at each instant, so it "
        "cannot take turns. Use it without ScheduledSampler."
    )


def _list_members(clusters: Any) -> tuple[list[Any], list[Any]]:
    """Return the members of all the user's clusters, and the aggregator of each."""
    is_dict = isinstance(clusters, Mapping) and len(clusters) > 0
    for head, own in clusters.items() if is_dict else [(None, None)]:
        own = own if isinstance(own, Collection) and not isinstance(own, str) else []
        if not all(isinstance(m, Hashable) for m in own) or head not in list(own):
            got = reprlib.repr({head: clusters[head]} if is_dict else clusters)
            raise ValueError(
                "clusters must map each aggregator to a list of its members, itself "
                f"among them, as in {{'roof': ['roof', 'attic']}}; got {got}. Name a "
                "gateway that has no sensor after one of its members."
            )
    heads = [head for head, own in clusters.items() for _ in own]
    return [member for own in clusters.values() for member in own], heads


def _place_members(clusters: Any, nodes: Nodes) -> tuple[Array, Array]:
    """Return the user's aggregators, and each node's place among them."""
    members = nodes.find(_list_members(clusters)[0], "clusters")
    counts = np.bincount(members, minlength=nodes.n_nodes)
    for bad, fault in (counts > 1, "repeats"), (counts == 0, "lacks"):
        if bad.any():
            names = name_nodes(np.flatnonzero(bad), nodes.labels)
            raise ValueError(f"clusters must hold each node once, but {fault} {names}.")
    owner = np.repeat(np.arange(len(clusters)), list(map(len, clusters.values())))
    return nodes.find(list(clusters), "clusters"), owner[np.argsort(members)]


def _check_sizes(sizes: Array) -> None:
    if sizes.max() > _MAX_MEMBERS or (sizes**2).sum() > _MAX_SQUARES:
        raise ValueError(
            f"The clusters are too large: one has {sizes.max():,} members. The limits "
            f"are {_MAX_MEMBERS:,} members, and {_MAX_SQUARES:,} for the sum of the "
            "squared sizes. Use smaller clusters: fewer hops, or more measurements."
        )
