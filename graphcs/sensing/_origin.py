"""Where a recovery finds the signals and the prior, when it is given neither."""

from typing import Any, NamedTuple

import numpy as np

from graphcs._input.labels import find_labels
from graphcs._input.tables import Table, read_table
from graphcs._runtime.aliases import Array, Labels, MatrixLike
from graphcs._runtime.arrays import dense
from graphcs._runtime.callers import running_pipelines
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning
from graphcs.sensing._measurements import signals_of, tag_of
from graphcs.sensing._pairing import peek


class Origin(NamedTuple):
    """What is known of where measurements came from; any part may be None."""

    signals: Table | None  # as the sampler got them
    prior: Any  # the sampler's, fitted
    first_input: MatrixLike  # what the pipeline got, before any step changed it

    def as_given(self) -> Table | None:
        """Return the signals as the user gave them, unless a step changed the shape."""
        first = peek(self.first_input)
        if self.signals is None or not isinstance(first, Table):
            return self.signals
        return (
            first if first.values.shape == self.signals.values.shape else self.signals
        )

    def warn_if_rescaled(self, wanted: Any, labels: Labels | None) -> None:
        """Warn if an earlier step took the signals out of the units that are wanted."""
        tables = self.as_given(), wanted
        if all(_is_rescaled(table, self.signals, labels) for table in tables):
            warn(
                "A step before the sampler rescales the signals, so the estimates will "
                "not be the readings in their own units. Take it out of the pipeline. "
                "If you need it, scale X first, and inverse_transform the estimates.",
                DataWarning,
            )

    def was_learned_from(self, y: Any) -> bool:
        """Tell whether `y` are the signals of a sampler that learns."""
        if self.prior is None or self.signals is None or not isinstance(y, Table):
            return False
        ours, theirs = self.signals.values, y.values
        are_arrays = isinstance(ours, np.ndarray) and isinstance(theirs, np.ndarray)
        return ours is theirs or (are_arrays and np.may_share_memory(ours, theirs))


def find_origin(recovery: Any, Y: MatrixLike, n_rows: int) -> Origin:
    """Ask the measurements, and then the pipeline that `recovery` ends.

    They cannot tell if they come from the pipeline's cache, or a step made them plain.
    """
    signals, prior = signals_of(Y), tag_of(Y).prior
    for steps, X in reversed(list(running_pipelines())):
        samplers = [
            i for i, step in enumerate(steps[:-1]) if hasattr(step, "operator_")
        ]
        if steps[-1] is not recovery or len(samplers) != 1:
            continue
        if signals is None:
            seen = X
            for step in steps[: samplers[0]]:
                seen = step.transform(seen)
            signals = read_table(seen, "X")
            signals = signals if signals.values.shape[0] == n_rows else None
        return Origin(signals, getattr(steps[samplers[0]], "prior_", prior), X)
    return Origin(signals, prior, None)


def _is_rescaled(wanted: Any, measured: Table | None, labels: Labels | None) -> bool:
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
