"""Saying which of the constraints on a choice of nodes cannot hold together."""

from typing import Any

import numpy as np

from graphcs._input.labels import name_nodes, quote
from graphcs._runtime.aliases import Array
from graphcs.graph._geometry import ground_distances
from graphcs.placement._limits import Limits
from graphcs.placement._packing import complete, pack
from graphcs.sensing._problem import Problem


def check_required(
    limits: Limits, problem: Problem, groups: list[Any], min_distance: float
) -> None:
    """Refuse required nodes that break a constraint among themselves."""
    required, labels = np.flatnonzero(limits.required), problem.labels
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


def find_feasible(limits: Limits, usable: Array, min_distance: float) -> Array:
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
