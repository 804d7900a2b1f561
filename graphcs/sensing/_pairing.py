"""Pairing training signals with their measurements, and settling the nodes' order."""

import contextlib
from typing import Any

import numpy as np

from graphcs._input.arrays import check_pairing, labels_to_match, read_rows
from graphcs._input.labels import check_labels, find_labels, is_default, spell_like
from graphcs._input.tables import Table, read_table
from graphcs._runtime.aliases import Array, Labels, MatrixLike
from graphcs._runtime.arrays import dense
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning
from graphcs.priors._gaps import fill_with_means
from graphcs.sensing._operator import (
    SensingOperator,
    multiply,
    relabelled,
    reorder_nodes,
)

# Enough readings to tell two orders of the nodes apart, and few enough to cost nothing.
_SAMPLE = 2**16

# The opening is the sentence that scikit-learn's checks look for.
NO_SIGNALS = (
    "requires y to be passed, but the target y is None, and the signals behind these "
    "measurements are not at hand. Only a sampler's own output knows them, while they "
    "are in memory and unchanged, and never after a pickle. Pass them as y, as in "
    "fit(Y, X) on a recovery or fit(X, X) on a pipeline."
)


def peek(y: MatrixLike) -> Any:
    """Take `y` apart if it is a table. If not, it matters only to `read_signals`."""
    with contextlib.suppress(ValueError):
        return None if y is None else read_table(y, "y")
    return y


def read_signals(
    y: MatrixLike, Y: Table, operator: SensingOperator, owner: str, lazy: bool = False
) -> Any:
    """Return the signals behind `Y` as dense float64 rows, in the operator's order."""
    if y is None:
        raise ValueError(f"{owner} {NO_SIGNALS}")
    table, labels = read_table(y, "y"), operator.labels
    if labels is not None:
        labels = labels_to_match(table, labels, owner)
    signals = read_rows(
        table, operator.shape[1], owner, name="y", labels=labels, lazy=lazy
    )
    check_pairing(signals, Y, ("y", "Y"))
    values = signals.values
    values = values if hasattr(values, "map_blocks") else dense(values)
    return values if values.dtype == np.float64 else values.astype(np.float64)


def with_index_of(y: Any, Y: Table) -> Table:
    """Give measurements that have no index of their own that of their signals."""
    if not isinstance(y, Table) or y.index is None or len(y.index) != Y.values.shape[0]:
        return Y
    return Y._replace(index=y.index) if Y.index is None or is_default(Y.index) else Y


def node_names(y: Any, operator: SensingOperator) -> Labels | None:
    """Return the nodes' labels as `y` spells them, unless the operator does so too."""
    labels = operator.labels
    if not (labels and isinstance(y, Table) and y.values.shape[1:] == (len(labels),)):
        return None
    names = spell_like(y.columns, labels)
    return None if names == labels else names


def settle_nodes(
    operator: SensingOperator, Y: Table, y: Any, measured: Labels | None
) -> SensingOperator:
    """Return the operator with the labels and order of nodes that `fit` was shown.

    `measured` are the columns that `Y` was taken from; a sampler that was fitted
    earlier may have another order. `y` comes from `peek`.
    """
    labels, n = operator.labels, operator.shape[1]
    table = y if isinstance(y, Table) else None
    if table is not None and table.values.ndim:
        check_pairing(Table(table.values), Table(Y.values), ("y", "Y"))
    if table is None or table.values.shape[1:] != (n,):
        table = None
    columns = table and table.columns
    if labels is None or (columns and (find_labels(columns, labels) < 0).all()):
        is_new = labels is None and columns and len(set(columns)) == n
        return relabelled(operator, check_labels(columns or ())) if is_new else operator
    if table is not None:
        refuse_mix_up(operator, Y, table)

    order = None if measured is None else _nodes_of(measured, labels)
    if order is None:
        return operator
    if table is None:
        warn(
            "The columns of X are in another order than the sampler was fitted with, "
            "and predictions follow the sampler's. Pass X as y too, or predict with "
            "as_frame=True.",
            DataWarning,
        )
        return operator
    if columns is None:
        as_fitted, as_measured = _misfits(operator, Y, table, order)
        follows = as_measured < as_fitted
    else:
        follows = np.array_equal(find_labels(columns, labels), order)
    return reorder_nodes(operator, order) if follows else operator


def _nodes_of(columns: Labels, labels: Labels) -> Array | None:
    """Give the node of each column, if they are the nodes in another order."""
    nodes = find_labels(columns, labels)
    is_order = np.array_equal(np.sort(nodes), np.arange(len(labels)))
    return nodes if is_order and (np.diff(nodes) < 0).any() else None


def refuse_mix_up(operator: SensingOperator, Y: Table, y: Table) -> None:
    """Refuse labelled signals whose measurements were clearly taken by position."""
    if y.columns is None or y.columns == operator.labels or operator.labels is None:
        return
    if (order := _nodes_of(y.columns, operator.labels)) is None:
        return
    by_position, by_label = _misfits(operator, Y, y, order)
    margin = 0.2 if min(Y.values.shape[0], 64) * Y.values.shape[1] >= 20 else 1e-4
    if by_position < margin * by_label and by_label > 1e-8:
        raise ValueError(
            "The columns of y are not in the order of the nodes, and the measurements "
            "were taken from the same table without its labels, so the nodes are mixed "
            "up. Pass X as a DataFrame too; after other steps, use "
            "set_output(transform='pandas')."
        )


def _misfits(
    operator: SensingOperator, Y: Table, y: Table, order: Array
) -> list[float]:
    """Tell how badly `y` explains `Y`: as it stands, and with column j at ``order[j]``.

    An earlier step may have filled gaps or standardized the columns, so that is
    tried too.
    """
    count, n = y.values.shape
    rows = np.unique(
        np.linspace(0, count - 1, max(8, min(256, _SAMPLE // n))).astype(int)
    )
    sums, signals = dense(Y.values[rows]), dense(y.values[rows]).astype(float)
    signals = fill_with_means(np.where(np.isinf(signals), np.nan, signals))
    tries = [(signals, sums)]
    if len(rows) >= 10:
        spread = signals.std(axis=0)
        standard = (signals - signals.mean(axis=0)) / np.where(spread > 0, spread, 1)
        centered = sums - fill_with_means(sums).mean(axis=0)
        tries += [(signals - signals.mean(axis=0), centered), (standard, centered)]

    def misfit(signals: Array, sums: Array) -> float:
        error = np.nansum((multiply(operator, signals) - sums) ** 2)
        return float(error / (np.nansum(sums**2) or 1.0))

    pairs = [[misfit(X, S), misfit(X[:, np.argsort(order)], S)] for X, S in tries]
    return min(pairs, key=min)
