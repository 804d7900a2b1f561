"""Noticing signals that are not in the order or the units that were measured."""

from typing import Any

import numpy as np

from graphcs._input.arrays import check_pairing
from graphcs._input.labels import check_labels, find_labels
from graphcs._input.tables import Table
from graphcs._runtime.aliases import Array, Labels
from graphcs._runtime.arrays import dense, fill_with_means
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning
from graphcs.sensing._operator import (
    SensingOperator,
    relabelled,
    reorder_nodes,
    sums_of,
)

# Enough readings to tell two orders of the nodes apart, and few enough to cost nothing.
_SAMPLE = 2**16


def settle_nodes(
    operator: SensingOperator, Y: Table, y: Any, measured: Labels | None
) -> SensingOperator:
    """Return the operator with the labels and order of nodes that `fit` was shown.

    `measured` are the columns that `Y` was taken from; a sampler that was fitted
    earlier may have another order.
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
        error = np.nansum((sums_of(operator).multiply(signals) - sums) ** 2)
        return float(error / (np.nansum(sums**2) or 1.0))

    pairs = [[misfit(X, S), misfit(X[:, np.argsort(order)], S)] for X, S in tries]
    return min(pairs, key=min)


def is_rescaled(wanted: Any, measured: Table | None, labels: Labels | None) -> bool:
    """Tell whether the `measured` signals are the `wanted` ones in other units.

    A scaler changes most readings, each by an amount that follows from its value. An
    imputer or a clip changes few, and what noise or rounding adds does not follow.
    """
    if not isinstance(wanted, Table) or measured is None:
        return False
    shape = measured.values.shape
    if wanted.values is measured.values or wanted.values.shape != shape:
        return False
    if wanted.values.dtype.kind not in "fiu":
        return False
    truth, seen = _sample(wanted, labels), _sample(measured, labels)
    known = np.isfinite(truth) & np.isfinite(seen)
    truth, seen = np.where(known, truth, 0), np.where(known, seen, 0)
    change, counts = seen - truth, np.maximum(known.sum(axis=0), 1)
    if 2 * np.count_nonzero(change) <= np.count_nonzero(truth):
        return False
    if shape[0] < 10:  # too few to fit a line to, so only a gross change counts
        return (change**2).sum() > 0.25 * (truth**2).sum()
    # The part of the change that a straight line explains, node by node.
    truth = known * (truth - truth.sum(axis=0) / counts)
    spread = (truth**2).sum(axis=0)
    shift = change.sum(axis=0) ** 2 / counts
    stretch = (change * truth).sum(axis=0) ** 2 / np.where(spread > 0, spread, 1)
    explained = (shift + stretch).sum()
    return explained > max(0.8 * (change**2).sum(), 0.01 * spread.sum())


def _sample(table: Table, labels: Labels | None) -> Array:
    """Return about 100 rows, with their columns in the order of `labels`."""
    values = table.values.tocsr() if hasattr(table.values, "tocsr") else table.values
    rows = dense(values[:: 1 + values.shape[0] // 100]).astype(float)
    order = find_labels(labels or (), table.columns or ())
    return rows[:, order] if order.size and order.min() >= 0 else rows
