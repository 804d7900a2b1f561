"""The hand-off from a sampler to a recovery.

`hand_over` makes the tag that measurements carry, and `take_over` turns measurements
into all that a recovery is fitted on. So that ``fit`` and ``score`` need no ``y``,
the signals are found again here, and nowhere else. Measurements are small and are
kept, while signals may be a large archive, so the tag does not keep them alive.
"""

import contextlib
import weakref
import zlib
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphcs._input.codes import warn_of_codes
from graphcs._input.labels import check_labels, find_labels, is_default, spell_like
from graphcs._input.tables import (
    Table,
    check_pairing,
    labels_to_match,
    read_rows,
    read_table,
)
from graphcs._runtime.aliases import Array, Labels, MatrixLike
from graphcs._runtime.arrays import dense, fill_with_means, is_lazy
from graphcs._runtime.callers import find_callers, is_scikit_learns, needs_y
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning
from graphcs.sensing._carrier import Source, Tag
from graphcs.sensing._measurements import signals_of, tag_of
from graphcs.sensing._operator import (
    SensingOperator,
    relabelled,
    reorder_nodes,
    sums_of,
)

# Nobody holds the signals in fit(transform(X[mask])), so the latest few small batches
# are copied. The whole process spends at most 16 MiB on that.
_SMALL = 2**22
_COPIES: deque[Any] = deque(maxlen=4)

# The opening is the sentence that scikit-learn's checks look for.
_NO_SIGNALS = (
    "requires y to be passed, but the target y is None, and the signals behind these "
    "measurements are not at hand. Only a sampler's own output knows them, while they "
    "are in memory and unchanged, and never after a pickle. Pass them as y, as in "
    "fit(Y, X) on a recovery or fit(X, X) on a pipeline."
)


class Handoff(NamedTuple):
    """All that a recovery is fitted on."""

    values: Any  # the measurements, in the order of Φ's rows
    operator: SensingOperator
    index: Any  # of the rows, such as their times
    signals: Any  # as they were given or found, or None; see `read_signals`
    prior: Any  # the sampler's, fitted, or None
    node_names: Labels | None  # if the signals spell them otherwise than the operator
    is_screened: bool  # whether the sampler has warned of these signals' gap codes

    def read_signals(self, owner: str, lazy: bool = False) -> Any:
        """Return the signals to learn from; with `lazy`, a Dask array stays one."""
        rows = Table(self.values, index=self.index)
        signals = _read_signals(self.signals, rows, self.operator, owner, lazy)
        if not self.is_screened:
            warn_of_codes(signals, self.operator.labels)
        return signals


def hand_over(sampler: Any, X: MatrixLike, given: Table, count: int | None) -> Tag:
    """Make the tag for the measurements of `X`, which was read as `given`.

    `count` is the number of rows, or None for lazy measurements, which hold on to
    their signals in any case.
    """
    if count is None:
        source = Source(partial(Table, X))
    else:
        source = Source(_remember(X, given), np.arange(count))
    prior = getattr(sampler, "prior_", None)
    return Tag(sampler.operator_, given.index, given.columns, source, prior)


def take_over(
    recovery: Any, Y: MatrixLike, y: MatrixLike, table: Table, operator: SensingOperator
) -> Handoff:
    """Gather what `recovery` is fitted on. `table` is `Y`, as read for `operator`."""
    owner, y, tag = type(recovery).__name__, _peek(y), tag_of(Y)
    measured = first = signals_of(Y)
    prior = tag.prior
    if y is None or measured is None or is_rescaled(y, measured, operator.labels):
        pipelines, scorers = find_callers()
        count = table.values.shape[0]
        measured, first, sampler = _ask_pipeline(recovery, pipelines, measured, count)
        prior = getattr(sampler, "prior_", prior)
        if y is None:
            _check_scorers(scorers, measured is not None, owner)
    shown = first if y is None else y
    operator = settle_nodes(operator, table, shown, tag.columns)
    if all(is_rescaled(X, measured, operator.labels) for X in (first, shown)):
        warn(
            "A step before the sampler rescales the signals, so the estimates will "
            "not be the readings in their own units. Take it out of the pipeline. "
            "If you need it, scale X first, and inverse_transform the estimates.",
            DataWarning,
        )
    return Handoff(
        table.values,
        operator,
        _index_of(shown, table),
        measured if y is None else y,
        prior,
        _node_names(shown, operator),
        prior is not None and (y is None or _are_same(y, measured)),
    )


def find_truth(
    recovery: Any, Y: MatrixLike, y: MatrixLike, table: Table
) -> tuple[Array, Any]:
    """Return the signals to score `recovery` against, and the index of their rows."""
    shown = y = _peek(y)
    if y is None:
        count, pipelines = table.values.shape[0], find_callers().pipelines
        y, shown, _ = _ask_pipeline(recovery, pipelines, signals_of(Y), count)
    owner = f"{type(recovery).__name__}.score"
    signals = _read_signals(y, table, recovery.operator_, owner)
    refuse_mix_up(recovery.operator_, table, shown)
    return signals, _index_of(shown, table)


def _ask_pipeline(
    recovery: Any, pipelines: list[Any], measured: Table | None, count: int
) -> tuple[Any, Any, Any]:
    """Return the signals as they were measured and as given, and their sampler.

    Measurements know none of these if they come from the pipeline's cache, or if a
    step has made them a plain array. Any may be None.
    """
    for steps, X in pipelines:
        found = [i for i, step in enumerate(steps[:-1]) if hasattr(step, "operator_")]
        if steps[-1] is not recovery or len(found) != 1:
            continue
        earlier, sampler = steps[: found[0]], steps[found[0]]
        if measured is None:
            seen = X
            for step in earlier:
                seen = step.transform(seen)
            measured = read_table(seen, "X")
            if measured.values.shape[0] != count:
                return None, None, sampler
        first = _peek(X) if earlier else None
        fits = isinstance(first, Table) and first.values.shape == measured.values.shape
        return measured, first if fits else measured, sampler
    return measured, measured, None


def _check_scorers(scorers: list[Any], has_signals: bool, owner: str) -> None:
    """Fail a fit that its search could not score.

    A search turns an error in scoring into NaN, and returns its first candidate.
    """
    for scorer in scorers:
        if needs_y(scorer):
            raise ValueError(
                f"The scorer {getattr(scorer, '__name__', scorer)} needs y. Call "
                "fit(X, X), or leave scoring out, or use graphcs.metrics.rmse_scorer."
            )
        if is_scikit_learns(scorer) and not has_signals:  # it calls our own score
            raise ValueError(f"{owner}.score {_NO_SIGNALS}")


def _peek(y: MatrixLike) -> Any:
    """Take `y` apart if it is a table. If not, it matters only to `_read_signals`."""
    with contextlib.suppress(ValueError):
        return None if y is None else read_table(y, "y")
    return y


def _read_signals(
    y: MatrixLike, Y: Table, operator: SensingOperator, owner: str, lazy: bool = False
) -> Any:
    """Return the signals behind `Y` as dense float64 rows, in the operator's order."""
    if y is None:
        raise ValueError(f"{owner} {_NO_SIGNALS}")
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


def _index_of(y: Any, Y: Table) -> Any:
    """Return the measurements' index, or their signals' if that says more."""
    if not isinstance(y, Table) or y.index is None or len(y.index) != Y.values.shape[0]:
        return Y.index
    return y.index if Y.index is None or is_default(Y.index) else Y.index


def _node_names(y: Any, operator: SensingOperator) -> Labels | None:
    """Return the nodes' labels as `y` spells them, unless the operator does so too."""
    labels = operator.labels
    if not (labels and isinstance(y, Table) and y.values.shape[1:] == (len(labels),)):
        return None
    names = spell_like(y.columns, labels)
    return None if names == labels else names


def _are_same(y: Any, measured: Table | None) -> bool:
    if not isinstance(y, Table) or measured is None:
        return False
    is_like = y.values.shape == measured.values.shape
    return is_like and _checksum(y.values) == _checksum(measured.values)


def _remember(X: MatrixLike, table: Table) -> Callable[[], Table | None]:
    """Return a function that finds `table` again, unless it is gone or has changed.

    It tries a recent copy, the memory of the values, and their container.
    """
    values, *labels = table
    ways: list[Callable[[], Any]] = []
    if not is_lazy(values) and 8 * values.size <= _SMALL:
        copy = values.copy() if sparse.issparse(values) else np.copy(values)
        _COPIES.append(copy)
        ways.append(weakref.ref(copy))
    elif find_callers().pipelines:
        # An earlier step's output has no other holder. The pipeline drops it, with the
        # measurements, when its fit or score returns.
        return lambda: table
    if isinstance(values, np.ndarray):
        ways.append(_weak_view(values))
    if type(X).__weakrefoffset__:
        ways.append(weakref.ref(X))
    elif is_lazy(X):  # Dask 2024.8.0 allows no weak reference to its arrays
        ways.append(lambda: X)
    return partial(_find, ways, _checksum(values), labels)


def _find(ways: list[Any], checksum: Any, labels: list[Any]) -> Table | None:
    for way in ways:
        if (found := way()) is not None:
            values = read_table(found, "X").values
            if _checksum(values) == checksum:
                return Table(values, *labels)
    return None


def _weak_view(view: Array) -> Callable[[], Array | None]:
    """Refer to a view such as ``X[:100]`` for as long as `X` lives."""
    owner = view
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    if not owner.flags.forc:
        return weakref.ref(view)
    memory, offset = weakref.ref(owner), view.ctypes.data - owner.ctypes.data
    shape, dtype, strides = view.shape, view.dtype, view.strides

    def rebuild() -> Array | None:
        if (buffer := memory()) is None or dtype.hasobject:
            return None
        return np.ndarray(shape, dtype, buffer, offset, strides)

    return rebuild


def _checksum(values: Any) -> Any:
    """Sum up 16 rows and 2 columns, which shows a change to any whole row or column.

    Reading every value would take as long as measuring it.
    """
    if is_lazy(values):
        return values.name
    if sparse.issparse(values):
        return values.shape, zlib.crc32(values.tocsr().data.tobytes())
    count, n = values.shape
    parts = values[:: 1 + count // 16], values[:, :: 1 + n // 2]
    return [zlib.crc32(part.tobytes()) for part in parts]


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
    n_rows = max(8, min(256, _SAMPLE // n))
    rows = np.unique(np.linspace(0, count - 1, n_rows).astype(int))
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
