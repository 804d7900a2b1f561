"""Matching the labels on a table to those expected, and labelling results."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from graphcs._runtime.aliases import Array, Labels
from graphcs._runtime.optional import require
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning

# polars calls its unnamed columns column_0, column_1 and so on.
_NUMBER = re.compile(r"(?:column_)?([+-]?[0-9]+(?:\.[0-9]*)?)")


def plain(label: Any) -> Hashable:
    """Replace NumPy scalars, which print and serialize badly, with Python's."""
    if isinstance(label, tuple):
        return tuple(map(plain, label))
    return label.item() if isinstance(label, np.number | np.str_ | np.bool_) else label


def quote(items: Sequence[Any], limit: int = 10) -> str:
    """List the first few items for an error message."""
    shown = ", ".join(repr(plain(item)) for item in items[:limit])
    return shown + (f" and {len(items) - limit} more" if len(items) > limit else "")


def name_nodes(nodes: Iterable[int], labels: Labels | None) -> str:
    """List nodes for an error message, by label if they have one."""
    return quote([node if labels is None else labels[node] for node in nodes])


def check_labels(labels: Iterable[Any], n_nodes: int | None = None) -> Labels:
    """Return `labels` as a tuple of distinct values."""
    labels = tuple(map(plain, labels))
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


def is_text(labels: Labels | None) -> bool:
    """Tell whether these are what scikit-learn counts as feature names."""
    return labels is not None and all(isinstance(label, str) for label in labels)


def is_default(labels: Iterable[Any]) -> bool:
    """Tell whether these only count from 0, as a table's do if it was given none."""
    return all(
        label == (f"column_{i}" if isinstance(label, str) else i)
        for i, label in enumerate(labels)
    )


def trimmed(label: Any) -> str:
    """Return a label as a CSV file would hold it, without stray spaces."""
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    return unicodedata.normalize("NFKC", text).strip("\ufeff").strip()


def _loose(label: Any) -> Hashable:
    """Reduce a label to what survives a spreadsheet: no case, no padding zeros."""
    if isinstance(label, tuple):
        return tuple(map(_loose, label))
    text = trimmed(label).casefold()
    return Decimal(number[1]) if (number := _NUMBER.fullmatch(text)) else text


def find_labels(wanted: Iterable[Any], labels: Labels) -> Array:
    """Give the position in `labels` of each wanted label, or -1.

    Two files seldom spell labels alike, so ever looser spellings are tried.
    """
    exact = {label: position for position, label in enumerate(labels)}
    wanted = list(map(plain, wanted))
    found = np.array([exact.get(label, -1) for label in wanted], dtype=np.intp)
    for spell in (str, trimmed, _loose):
        if (found >= 0).all():
            break
        spelled = defaultdict(list)
        for position, label in enumerate(labels):
            spelled[spell(label)].append(position)
        for i in np.flatnonzero(found < 0):
            matches = spelled.get(spell(wanted[i]), [-1])
            if len(matches) > 1:
                raise ValueError(
                    f"The label {wanted[i]!r} could mean any of "
                    f"{name_nodes(matches, labels)}. Spell it exactly as one of them."
                )
            found[i] = matches[0]
    return found


def arrange(
    given: Labels | None, labels: Labels | None, what: str, unit: str = "node"
) -> Array | None:
    """Give the position in `given` of each of `labels`; None to go by position.

    This is the one rule for every labelled axis: labels on both sides must match
    one to one. `what` names the axis in messages, as in "columns of X".
    """
    if given is None or given == labels:
        return None
    if labels is None:
        warn_if_misnumbered(given, f"The {what} are", unit)
        return None
    given = check_labels(given)
    places = find_labels(given, labels)
    counts = np.bincount(places[places >= 0], minlength=len(labels))
    if len(given) == len(labels) and (counts == 1).all():
        return np.argsort(places) if (np.diff(places) < 0).any() else None
    if len(given) == len(labels) and is_default(given):
        warn(
            f"The {what} are only numbered, so they are taken by position, as "
            f"{quote(labels, 3)}. Label them, or pass an array to say so.",
            DataWarning,
        )
        return None
    twice = (places >= 0) & (counts[places] > 1)
    problems = [
        f"{title}: {name_nodes(np.flatnonzero(mask), names)}."
        for title, mask, names in [
            (f"Not {unit}s", places < 0, given),
            (f"Missing {unit}s", counts == 0, labels),
            (f"Naming one {unit} twice", twice, given),
        ]
        if mask.any()
    ]
    fewer = unit == "node" and len(given) < len(labels) and min(places, default=0) >= 0
    raise ValueError(
        f"The {what} do not match the {unit} labels. {' '.join(problems)} Rename, "
        f"drop or add them, {'take graph.subgraph(labels), ' * bool(fewer)}or pass "
        "`.to_numpy()` to go by position."
    )


def warn_if_misnumbered(labels: Labels, subject: str, unit: str = "node") -> None:
    """Warn where labels count from 0 out of order, and position decides."""
    if all(trimmed(label).removeprefix("column_").isdecimal() for label in labels):
        numbers = [_loose(label) for label in labels]
        if numbers != (counting := list(range(len(labels)))) and (
            set(numbers) == set(counting)
        ):
            warn(
                f"{subject} numbered {quote(labels, 5)}, but only one side has labels "
                f"and so position decides: column i is not {unit} i. Label both sides, "
                "or sort them.",
                DataWarning,
            )


def labelled(values: Array, columns: Labels | None, index: Any) -> Any:
    """Return a result as a pandas DataFrame."""
    pandas = require("pandas", "as_frame=True")
    names = None if columns is None else pandas.Index(list(columns))
    if isinstance(index, np.ndarray) and index.dtype == object:
        index = pandas.Index(list(index))  # so that pandas sees dates as such
    return pandas.DataFrame(values, index, names, copy=False)


def spell_like(columns: Labels | None, labels: Labels | None) -> Labels | None:
    """Return the nodes' `labels` as a user's `columns` spell them; None if they do not.

    A graph may know as 1001 the station that the readings call "001001".
    """
    if columns is None or labels is None or columns == labels:
        return columns
    nodes = find_labels(columns, labels)
    if np.array_equal(np.sort(nodes), np.arange(len(labels))):
        return tuple(columns[i] for i in np.argsort(nodes))
    return columns if is_default(labels) and (nodes < 0).all() else None


def join_indexes(indexes: list[Any]) -> Any:
    """Put row indexes end to end; None if any is."""
    if any(index is None for index in indexes):
        return None
    if all(hasattr(index, "append") for index in indexes):
        return indexes[0].append(indexes[1:])
    return np.concatenate(indexes)


def record_feature_names(estimator: Any, columns: Labels | None) -> None:
    """Set or clear ``feature_names_in_``, which scikit-learn keeps for text alone."""
    vars(estimator).pop("feature_names_in_", None)
    if is_text(columns):
        estimator.feature_names_in_ = np.asarray(columns, dtype=object)


def check_input_features(estimator: Any, input_features: Any) -> None:
    """Compare names with those seen in fit, in the words of scikit-learn's checks."""
    seen = getattr(estimator, "feature_names_in_", input_features)
    if not np.array_equal(seen, input_features):
        raise ValueError("input_features is not equal to feature_names_in_.")
    if len(input_features) != estimator.n_features_in_:
        raise ValueError(
            "input_features should have length equal to number of features "
            f"({estimator.n_features_in_}), got {len(input_features)}."
        )
