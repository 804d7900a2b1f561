"""All diagnostics of a fitted sampler at once."""

from collections.abc import Callable
from functools import partial
from typing import Any

from graphcs._runtime.aliases import MatrixLike, Seed
from graphcs.diagnostics._theory import (
    basis_vectors,
    coherence,
    condition_number,
    dominating_set_sizes,
    known_support_guarantee,
    min_multiplicity,
    rip_lower_bound,
    transmission_bound,
)
from graphcs.graph._basis import MAX_FULL_BASIS
from graphcs.network import RoutePlan, plan_collection, plan_routes
from graphcs.network._plan import mean_count, sums_sent
from graphcs.network._routing import central_node
from graphcs.sensing._lookup import find_operator, find_step
from graphcs.sensing._operator import sums_of

_MAX_RADII = 20
_TRAFFIC = (
    "sink",
    "n_transmissions",
    "n_transmissions_collecting",
    "max_load",
    "max_load_collecting",
    "aggregation_pays",
    "verdict",
)


def summary(
    sampler: Any,
    support: Any = None,
    *,
    basis: MatrixLike = "normalized",
    n_components: int | None = None,
    random_state: Seed = 0,
    sink: Any = None,
    signals: MatrixLike = None,
) -> dict[str, Any]:
    """Gather the diagnostics of a fitted sampler in a dict, under their names.

    Those that need a support are given only with `support` or `n_components`. The
    coherence and the isometry bound then still range over the whole basis, since they
    are about unknown supports. A quantity is None where it does not apply, as where
    the graph is too large for a whole basis or a member has no path to its aggregator.
    Dominating sets are sized up to the sampler's p, and at most 20 hops.

    The report also sets the best route plan beside sending every reading, both to the
    `sink`, by default the most central node:

    - ``n_transmissions`` and ``n_transmissions_collecting``, the total traffic;
    - ``max_load`` and ``max_load_collecting``, that of the busiest node;
    - ``aggregation_pays``, whether it lowers both, and ``verdict``, the same in words.

    For adaptive sums, ``n_measurements`` and the traffic are the mean for an instant:
    on `signals`, or else by the budget or the training. The paper's theory does not
    cover them.

    Examples
    --------
    >>> from graphcs import RandomizedLocalAggregationSampler, diagnostics
    >>> from graphcs.datasets import load_minnesota
    >>> sampler = RandomizedLocalAggregationSampler(load_minnesota(), 500).fit()
    >>> report = diagnostics.summary(sampler, n_components=25)
    >>> report["dominating_set_sizes"], report["known_support_guarantee"]
    ({1: 938, 2: 493}, False)
    >>> report["n_transmissions"], report["n_transmissions_collecting"]
    (16832, 69318)
    """
    operator = find_operator(sampler)
    (m, n), p, graph = operator.shape, operator.n_hops, operator.graph
    is_fixed = sums_of(operator).is_linear
    if not is_fixed and (support is not None or n_components is not None):
        raise ValueError(
            "The guarantees for a support need fixed sums, and these are adaptive. "
            "Leave out support and n_components."
        )
    # A bad basis is an error, which `attempt` would hide.
    basis_vectors(operator, basis, 1 if n > MAX_FULL_BASIS else None)

    def attempt(function: Any, *args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except ValueError:
            return None

    rule, sizes = getattr(find_step(sampler), "dominating_set", "degree"), None
    if graph is not None and p:
        radii = range(1, min(p, _MAX_RADII) + 1)
        found = attempt(dominating_set_sizes, graph, radii, dominating_set=rule)
        sizes = None if found is None else dict(enumerate(found.tolist(), 1))
    route = partial(plan_routes, sampler, signals=signals)
    period = len(sums_of(operator).turns)
    count = mean_count(m, period) if is_fixed else attempt(sums_sent, route())
    report = {
        "n_nodes": n,
        "n_measurements": count,
        "n_hops": p,
        "min_multiplicity": min_multiplicity(operator) if is_fixed else None,
        "coherence": attempt(coherence, operator, basis=basis) if is_fixed else None,
        "transmission_bound": attempt(transmission_bound, operator),
        "dominating_set_sizes": sizes,
    }
    if sink is not None:
        report |= _traffic(route, sink)
    elif graph is not None and (center := central_node(graph)) is not None:
        name = operator.labels[center] if operator.labels else center
        report |= attempt(_traffic, route, name) or {}
    report = dict.fromkeys([*report, *_TRAFFIC]) | report
    if support is not None or n_components is not None:
        k = basis_vectors(operator, basis, n_components, support).shape[1]
        for function in (condition_number, known_support_guarantee):
            report[function.__name__] = function(
                operator, support, basis=basis, n_components=n_components
            )
        report["rip_lower_bound"] = attempt(
            rip_lower_bound, operator, k, basis=basis, random_state=random_state
        )
    return report


def _traffic(route: Callable[..., RoutePlan], sink: Any) -> dict[str, Any]:
    operator = (own := route(sink=sink)).operator
    plans = own, plan_collection(operator, sink)
    totals = [plan.n_transmissions for plan in plans]
    peaks = [plan.load.max().item() for plan in plans]
    lowers = totals[0] < totals[1], peaks[0] < peaks[1]
    judgment = {
        (True, True): "Aggregation pays",
        (True, False): "Aggregation does not pay at the busiest node",
        (False, True): "Aggregation does not pay in total traffic",
        (False, False): "Aggregation does not pay",
    }[lowers]
    sums, readings, ours, theirs = (
        f"{v:,.1f}".removesuffix(".0") for v in (*totals, *peaks)
    )
    verdict = (
        f"{judgment}: the sums take {sums} transmissions to reach node {sink!r}, and "
        f"sending everything takes {readings}. The busiest node sends {ours}, against "
        f"{theirs}."
    )
    if sums_of(operator).stand_ins is not None:
        verdict += " That is without gaps: a plan's simulate counts the stand-ins too."
    if not all(lowers):
        other = ", or learned sums with overlap=False" * sums_of(operator).is_linear
        verdict += f" Try fewer sums or hops{other}."
    values = sink, *totals, *peaks, all(lowers), verdict
    return dict(zip(_TRAFFIC, values, strict=True))
