"""The pairs of m and p that can cover a graph."""

from collections.abc import Iterable
from typing import Any

from graphcs._input.nodes import Nodes
from graphcs._input.params import check_count, count_measurements, is_auto
from graphcs._runtime.aliases import GraphLike
from graphcs.graph._dominating import CoverSearch
from graphcs.graph._graph import as_graph


def _as_list(values: Any) -> list[Any]:
    single = isinstance(values, str) or not isinstance(values, Iterable)
    return [values] if single else list(values)


def _can_cover(search: CoverSearch, m: int) -> bool:
    try:
        search.find(m, "auto")
    except ValueError:
        return False
    return True


def feasible_grid(
    graph: GraphLike,
    n_measurements: Iterable[int | float],
    n_hops: Iterable[int | str],
    step: str | None = "sampler",
    *,
    n_draws: int | None = None,
    dominating_set: str = "degree",
    candidates: Any = None,
    required: Any = None,
) -> list[dict[str, list[Any]]]:
    """Build a ``param_grid`` of the (m, p) pairs that can cover the graph.

    Parameters
    ----------
    graph : graph-like
    n_measurements : list of int or float
        Counts, or fractions of the nodes.
    n_hops : list of int or "auto"
    step : str or None, default="sampler"
        The sampler's name in the pipeline; None for a sampler on its own. Inside a
        `ScheduledSampler` step named ``"turns"``, it is ``"turns__sampler"``.
    n_draws : int, optional
        Try each pair with this many draws of Φ, by setting the sampler's
        ``random_state`` to 0, 1, 2 and so on. See `success` in `fewest_measurements`.
    dominating_set, candidates, required
        The sampler's own, since they change what is feasible. Indices and masks
        follow the graph's node order.

    Returns
    -------
    param_grid : list of dict
        One for each p that works with some m.

    Examples
    --------
    >>> from graphcs.datasets import load_minnesota
    >>> from graphcs.model_selection import feasible_grid
    >>> feasible_grid(load_minnesota(), [200, 300], [3, 4], step=None)
    [{'n_measurements': [300], 'n_hops': [4]}]
    >>> feasible_grid(load_minnesota(), [300], [4], step=None, n_draws=3)
    [{'n_measurements': [300], 'n_hops': [4], 'random_state': [0, 1, 2]}]
    """
    graph = as_graph(graph)
    n = graph.n_nodes
    budgets, radii = _as_list(n_measurements), _as_list(n_hops)
    if not budgets or not radii:
        raise ValueError("n_measurements and n_hops each need at least one value.")
    seeds = range(0 if n_draws is None else check_count("n_draws", n_draws))
    counts = [count_measurements(m, n) or n for m in budgets]
    select = Nodes(n, graph.labels).select
    masks = select(candidates, "candidates"), select(required, "required")
    search = CoverSearch(graph, dominating_set, *masks)
    grid = []
    for p in radii:
        if not is_auto(p):
            if check_count("n_hops", p, also="'auto'") < search.least_hops:
                continue
            least = len(search.at(p).nodes)
        elif search.rule == "fast" and graph.directed:
            # Only there can a rule fall short of the minimum.
            least = min((m for m in counts if _can_cover(search, m)), default=n + 1)
        else:
            least = search.minimum
        enough = [m for m, count in zip(budgets, counts, strict=True) if count >= least]
        if enough:
            grid.append(
                {"n_measurements": enough, "n_hops": [p], "random_state": [*seeds]}
            )
    if not grid:
        raise ValueError(
            f"No pair of n_measurements={budgets} and n_hops={radii} covers the graph. "
            "Add more measurements, or "
            f"n_hops={search.find(max(counts), 'auto').n_hops}."
        )
    prefix = f"{step}__" if step else ""
    return [{prefix + key: v for key, v in part.items() if v} for part in grid]
