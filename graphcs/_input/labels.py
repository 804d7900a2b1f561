"""Matching the user's names for nodes to positions."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from graphcs._input.params import is_integer
from graphcs._runtime.aliases import Array, Labels
from graphcs._runtime.optional import is_instance


def _plain(label: Any) -> Hashable:
    """Replace NumPy scalars, which print and serialize badly, with Python's."""
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    return label.item() if isinstance(label, np.number | np.str_ | np.bool_) else label


def quote(items: Sequence[Any], limit: int = 10) -> str:
    """List the first few items for an error message."""
    shown = ", ".join(repr(_plain(item)) for item in items[:limit])
    return shown + (f" and {len(items) - limit} more" if len(items) > limit else "")


def name_nodes(nodes: Iterable[int], labels: Labels | None) -> str:
    """List nodes for an error message, by label if they have one."""
    return quote([node if labels is None else labels[node] for node in nodes])


def check_labels(labels: Iterable[Any], n_nodes: int | None = None) -> Labels:
    """Return `labels` as a tuple of distinct values."""
    labels = tuple(map(_plain, labels))
    if n_nodes is not None and len(labels) != n_nodes:
        raise ValueError(
            f"Got {len(labels)} labels for {n_nodes} nodes. Give one for each node."
        )
    if len(set(labels)) < len(labels):
        repeated = [label for label, count in Counter(labels).items() if count > 1]
        raise ValueError(
            f"These labels occur more than once: {quote(repeated)}. Give each node "
            "its own."
        )
    return labels


def find_labels(wanted: Iterable[Any], labels: Labels) -> Array:
    """Give the position in `labels` of each wanted label, or -1.

    Labels that differ still match when they print alike, as ``"7"`` and ``7`` do,
    because a CSV header turns every label into text.
    """
    exact = {label: position for position, label in enumerate(labels)}
    wanted = list(map(_plain, wanted))
    found = np.array([exact.get(label, -1) for label in wanted], dtype=np.intp)
    if (found < 0).any():
        printed = {str(label): position for label, position in exact.items()}
        for missing in np.flatnonzero(found < 0):
            found[missing] = printed.get(str(wanted[missing]), -1)
    return found


def match_labels(given: Iterable[Any], labels: Labels, what: str) -> Array:
    """Give the node of each entry of `given`, which must name every node once."""
    given = check_labels(given)
    nodes = find_labels(given, labels)
    counts = np.bincount(nodes[nodes >= 0], minlength=len(labels))
    problems = [
        f"{title}: {name_nodes(np.flatnonzero(mask), names)}."
        for title, mask, names in [
            ("Not nodes", nodes < 0, given),
            ("Missing nodes", counts == 0, labels),
            ("Nodes named twice", counts > 1, labels),
        ]
        if mask.any()
    ]
    if problems:
        raise ValueError(
            f"The {what} do not match the node labels. {' '.join(problems)} Rename, "
            "drop or add them, or pass `.to_numpy()` to go by position."
        )
    return nodes


def select_nodes(
    n_nodes: int, labels: Labels | None, column: Array | None, selection: Any, name: str
) -> Any:
    """Turn indices, a mask or labels into a mask of nodes; None stays None.

    Indices and masks follow `column`, the user's position for each node. Integers
    are labels where a label could be mistaken for an index.
    """
    if selection is None:
        return None
    order = np.arange(n_nodes) if column is None else np.argsort(column)
    if isinstance(selection, str) or not isinstance(selection, Iterable):
        raise ValueError(
            f"{name} must be a list of node indices or labels, or a mask; got "
            f"{selection!r}. For one node, pass [{selection!r}]."
        )
    items: list[Any] = list(map(_plain, selection))
    mask = np.zeros(n_nodes, bool)
    if items and all(isinstance(item, bool) for item in items):
        if len(items) != n_nodes:
            raise ValueError(
                f"{name} is a mask of length {len(items)}, but the graph has "
                f"{n_nodes} nodes. Give one entry for each node."
            )
        series: Any = selection
        if labels is not None and is_instance(series, "pandas", "Series"):
            mask[match_labels(series.index, labels, f"entries of {name}")] = items
        else:
            mask[order] = items
        return mask

    indices = range(n_nodes)
    nodes = np.array(
        [order[i] if is_integer(i) and i in indices else -1 for i in items], int
    )
    if labels is not None:
        by_label = find_labels(items, labels)
        ambiguous = any(is_integer(label) and label in indices for label in labels)
        nodes = by_label if ambiguous or (nodes < 0).any() else nodes
    if (nodes < 0).any():
        known = "indices" if labels is None else f"labels ({quote(labels, 3)})"
        raise ValueError(
            f"{name} holds {quote([items[i] for i in np.flatnonzero(nodes < 0)])}, "
            f"which the graph lacks. Use the {known} of its {n_nodes} nodes, or a mask."
        )
    mask[nodes] = True
    return mask
