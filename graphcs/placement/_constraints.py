"""Reading the parameters that limit and guide a learned choice of nodes."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from graphcs._input.labels import find_labels, name_nodes, quote
from graphcs._input.nodes import Nodes
from graphcs._input.params import check_amount, check_count, is_integer
from graphcs._runtime.aliases import Array
from graphcs.graph._build import chord, ground_distances, metric_points
from graphcs.placement._limits import Limits, complete, pack
from graphcs.priors._estimators import Problem
from graphcs.randomized._selection import read_nodes

_MAX_DEFAULT, _MAX_SIZE = 100, 2000
_NO_GROUP = object()


def read_limits(
    sampler: Any, problem: Problem, reported: Array
) -> tuple[Limits, Array]:
    """Return the sampler's constraints, and some set of nodes that keeps them."""
    allowed, required = read_nodes(
        problem.nodes, problem.n_measurements, sampler.candidates, sampler.required
    )
    _check_reported(problem, allowed, required, reported)
    limits = Limits.free(problem.nodes.n_nodes, problem.n_measurements)
    limits = limits._replace(allowed=allowed & reported, required=required)
    names: list[Any] = []
    if _both(sampler, "costs", "budget"):
        costs = _read_costs(problem.nodes, sampler.costs, limits.allowed)
        budget = check_amount("budget", sampler.budget)
        limits = limits._replace(costs=costs, budget=budget)
    if _both(sampler, "groups", "max_per_group"):
        groups, names = _read_groups(problem.nodes, sampler.groups)
        caps = _read_caps(sampler.max_per_group, names, problem.nodes.n_nodes)
        limits = limits._replace(groups=groups, caps=caps)
    distance = 0.0
    if sampler.min_distance is not None:
        distance = check_amount("min_distance", sampler.min_distance)
        points = _read_points(problem)
        straight = chord(distance, problem.graph.geographic)
        limits = limits._replace(points=points, distance=straight)
    _check_required(limits, problem, names, distance)

    if limits.size is None and sampler.budget is None:
        tenth = min(max(1, round(problem.nodes.n_nodes / 10)), _MAX_DEFAULT)
        fit = len(pack(limits._replace(size=max(tenth, required.sum()))))
        limits = limits._replace(size=fit or None)
    feasible = _find_feasible(limits, reported, distance)
    if len(feasible) > _MAX_SIZE:
        raise ValueError(
            f"Choosing {len(feasible):,} nodes is above the limit of {_MAX_SIZE:,}. "
            "Lower n_measurements or the budget, or use UniformSampler."
        )
    return limits, feasible


def read_targets(nodes: Nodes, targets: Any, reported: Array) -> Array:
    """Return a weight for each node, 0 where there is no reading to learn from."""
    if targets is None:
        return reported.astype(float)
    if _are_weights(nodes, targets):
        weights = nodes.per_node(targets, "targets", fill=0)
        _check_amounts(nodes, weights, "targets")
    else:
        weights = nodes.select(targets, "targets").astype(float)
    if not weights.any():
        raise ValueError("targets gives no node any weight. Pass None for all nodes.")
    if not weights[reported].any():
        raise ValueError(
            f"The targets {_name(nodes, weights > 0)} have no usable training "
            "reading, so nothing tells which nodes predict them. Add readings, or "
            "other targets."
        )
    return reported * weights / weights.max()


def _are_weights(nodes: Nodes, targets: Any) -> bool:
    """Tell a number for each node from a list of nodes."""
    if isinstance(targets, Mapping):
        return True
    if not isinstance(targets, Iterable) or isinstance(targets, set | frozenset):
        return False
    items = np.asarray(targets, dtype=object).ravel().tolist()
    if not items or not all(is_integer(item) for item in items):
        return any(isinstance(item, float | np.floating) for item in items)
    keys = list(targets.keys()) if hasattr(targets, "keys") else None  # a Series
    if keys and not all(map(is_integer, keys)):
        return True
    if len(items) != nodes.n_nodes:
        if keys:
            raise ValueError(
                "targets is a Series of integers under integers, which could be nodes "
                "or weights. Pass targets.tolist() for nodes, or targets.to_dict()."
            )
        return False
    everywhere = find_labels(items, nodes.labels or tuple(range(len(items))))
    return len(set(everywhere) - {-1}) < len(items)


def _name(nodes: Nodes, mask: Array) -> str:
    return name_nodes(np.flatnonzero(mask), nodes.labels)


def _both(sampler: Any, values: str, limit: str) -> bool:
    """Tell whether two parameters that only work together are given."""
    given = [name for name in (values, limit) if getattr(sampler, name) is not None]
    if len(given) == 1:
        other = limit if given[0] == values else values
        raise ValueError(f"{given[0]} does nothing without {other}. Pass both.")
    return bool(given)


def _check_reported(
    problem: Problem, allowed: Array, required: Array, reported: Array
) -> None:
    if (required & ~reported).any():
        raise ValueError(
            f"The required nodes {_name(problem.nodes, required & ~reported)} have no "
            "usable training reading, so nothing tells what theirs would say of the "
            "others. Add readings, or leave them out of required."
        )
    m, usable = problem.n_measurements or 1, np.sum(allowed & reported)
    if usable < m:
        raise ValueError(
            f"n_measurements={m} is more than the {usable} candidates that can be "
            f"chosen, since {_name(problem.nodes, allowed & ~reported)} have no usable "
            "training reading. Lower it, or add readings or candidates."
        )


def _check_amounts(nodes: Nodes, values: Array, name: str, hint: str = "") -> None:
    if (bad := ~np.isfinite(values) | (values < 0)).any():
        raise ValueError(
            f"{name} must be finite numbers of at least 0, but nodes "
            f"{_name(nodes, bad)} have {quote(values[bad].tolist())}.{hint}"
        )


def _read_costs(nodes: Nodes, costs: Any, allowed: Array) -> Array:
    costs = np.where(allowed, nodes.per_node(costs, "costs", fill=np.nan), 0)
    hint = " Give each candidate a cost, or leave it out of candidates."
    _check_amounts(nodes, costs, "costs", hint)
    return costs


def _read_groups(nodes: Nodes, groups: Any) -> tuple[Array, list[Any]]:
    """Number the groups; nodes in none get the number after the last."""
    values = nodes.per_node(groups, "groups", fill=_NO_GROUP, numeric=False)
    names = [name for name in dict.fromkeys(values) if name is not _NO_GROUP]
    numbers = {name: number for number, name in enumerate(names)}
    return np.array([numbers.get(value, len(names)) for value in values]), names


def _read_caps(most: Any, names: list[Any], n: int) -> Array:
    caps = np.full(len(names) + 1, n)
    if not hasattr(most, "items"):
        caps[:-1] = min(n, check_count("max_per_group", most, also="a dict by group"))
        return caps
    for name, cap in most.items():
        if name not in names:
            raise ValueError(
                f"max_per_group names {name!r}, but the groups are {quote(names)}."
            )
        if not (is_integer(cap) and cap >= 0):
            raise ValueError(
                f"max_per_group must hold counts of at least 0; got {cap!r} for "
                f"{name!r}."
            )
        caps[names.index(name)] = min(n, cap)
    return caps


def _read_points(problem: Problem) -> Array:
    if problem.graph is None or problem.graph.coordinates is None:
        raise ValueError(
            "min_distance is measured between the graph's coordinates, and there are "
            "none. Pass graph=Graph.from_coordinates(...), or "
            "Graph(adjacency, coordinates=...)."
        )
    return metric_points(problem.graph)


def _check_required(
    limits: Limits, problem: Problem, groups: list[Any], min_distance: float
) -> None:
    """Refuse required nodes that break a constraint among themselves."""
    required, labels = np.flatnonzero(limits.required), problem.nodes.labels
    if limits.money(required) < 0:
        raise ValueError(
            f"The required nodes cost {limits.costs[required].sum():g}, more than "
            f"budget={limits.budget:g}. Raise it, or give cost 0 to the sensors that "
            "are already paid for."
        )
    if (room := limits.room(required)).min() < 0:
        group = room.argmin()
        members = required[limits.groups[required] == group]
        raise ValueError(
            f"The required nodes {name_nodes(members, labels)} are in group "
            f"{quote([groups[group]])}, where max_per_group allows "
            f"{limits.caps[group]}. Raise it, or require fewer."
        )
    if limits.distance:
        for pair in required[np.argwhere(np.triu(limits.near(required, required), 1))]:
            one, other = problem.graph.coordinates[pair]
            apart = ground_distances(one, other, problem.graph.geographic)
            raise ValueError(
                f"The required nodes {name_nodes(pair, labels)} are {apart:.4g} apart, "
                f"less than min_distance={min_distance:g}. Lower it, or require "
                "only one of them."
            )


def _find_feasible(limits: Limits, usable: Array, min_distance: float) -> Array:
    """Return a set that keeps the limits, or name the ones that forbid it.

    `usable` marks the nodes that would be allowed if there were no `candidates`.
    """
    found, certain = complete(limits)
    if found is None:
        raise ValueError(_explain(limits, usable, min_distance, certain))
    if not len(found) and limits.caps[limits.groups[limits.allowed]].max() == 0:
        raise ValueError("max_per_group allows none of the candidates. Raise it.")
    if not len(found):
        cheapest = limits._replace(budget=np.inf, size=1)
        raise ValueError(
            f"budget={limits.budget:g} buys no node: the cheapest that may be chosen "
            f"costs {limits.costs[pack(cheapest)].sum():g}. Raise the budget."
        )
    return found


def _explain(limits: Limits, usable: Array, min_distance: float, certain: bool) -> str:
    n, m = len(usable), limits.size
    lifted: dict[str, dict[str, Any]] = {
        f"min_distance={min_distance:g}": {"distance": 0.0},
        f"budget={limits.budget:g}": {"budget": np.inf},
        "max_per_group": {"caps": np.full_like(limits.caps, n)},
        "required": {"required": np.zeros(n, bool)},
        "candidates": {"allowed": usable},
    }
    # Lift each constraint that the conflict can do without; the others make it.
    culprits = []
    for name, change in lifted.items():
        ((field, value),) = change.items()
        if np.array_equal(getattr(limits, field), value):
            continue
        looser = limits._replace(**change)
        found, proven = complete(looser) if certain else (None, False)
        if found is None and proven:
            limits = looser
        else:
            culprits.append(name)

    fit = len(pack(limits))
    reason = f"the most that were found to fit are {fit}"
    if not limits.distance:
        reason = f"at most {fit} fit"
        if limits.budget < np.inf:
            cheapest = limits.costs[pack(limits._replace(budget=np.inf))].sum()
            reason += f", and the cheapest {m} cost {cheapest:g}"
    verdict = "is impossible" if certain else "may be possible, but no set was found"
    return (
        f"n_measurements={m} {verdict} under {' together with '.join(culprits)}: "
        f"{reason}. Lower n_measurements, or relax "
        f"{'one of these' if len(culprits) > 1 else 'that constraint'}."
    )
