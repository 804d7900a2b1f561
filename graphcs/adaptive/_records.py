"""Tracking whole records of readings, in their own units."""

from typing import Any

import numpy as np

from graphcs._input.labels import name_nodes
from graphcs._runtime.aliases import Array, Labels
from graphcs._runtime.parallel import slices
from graphcs._runtime.warn import warn
from graphcs.adaptive._ends import HOLDS, State, receive_sums, send, sent_in
from graphcs.adaptive._model import Cluster, clusters_of, tracking_of
from graphcs.exceptions import DataWarning
from graphcs.sensing._operator import SensingOperator

# A reading may be this many times max_error. Float64 rounds it by 0.2% of that bound.
MAX_RATIO = 2.0**44
# Rows are tracked in blocks of about this many sums, which stay in the cache.
_BLOCK = 2**16


def standardize(
    cluster: Cluster, X: Array, phases: Array, labels: Labels | None
) -> Array:
    """Return z for a cluster's readings, or refuse those that cannot be tracked."""
    readings, model = X[:, cluster.members], cluster.model
    with np.errstate(over="ignore"):
        Z = (readings - _origins(cluster, phases)) / cluster.scale
    beyond = abs(Z) > (2.0**900 if model.has_budget else MAX_RATIO - model.offset)
    bounds = None if model.has_budget else cluster.scale
    refuse_large(readings, beyond, cluster.members, labels, bounds)
    return Z


def refuse_large(
    X: Array, beyond: Array, nodes: Array, labels: Labels | None, bounds: Array | None
) -> None:
    """Refuse the readings marked `beyond` what can be tracked, under any `bounds`."""
    if not beyond.any():
        return
    row, i = np.argwhere(beyond)[0]
    reading, node = X[row, i], name_nodes([nodes[i]], labels)
    if bounds is None or np.isinf(reading):
        raise ValueError(
            f"Node {node} reads {reading:g}, which is too large to track. Use NaN for "
            "a missing value."
        )
    raise ValueError(
        f"max_error={bounds[i]:g} is below the rounding of node {node}'s reading of "
        f"{reading:g}. Use max_error={abs(reading) / MAX_RATIO * 4:.0e} or more, or "
        "put NaN in its place if that reading is a fill value."
    )


def restore(cluster: Cluster, Z: Array, phases: Array) -> Array:
    """Turn z back into readings."""
    return _origins(cluster, phases) + Z * cluster.scale


def measure(operator: SensingOperator, X: Array, index: Any) -> Array:
    """Return each sum of the sender's new estimates where it is sent, and else NaN."""
    phases = tracking_of(operator).phases(index, len(X))
    Y = np.full((len(X), operator.shape[0]), np.nan)
    for cluster in clusters_of(operator):
        model, state = cluster.model, State.first(cluster.model)
        for rows in slices(len(X), _BLOCK // len(cluster.weights)):
            held = state.predictor[HOLDS]
            Z = standardize(cluster, X[rows], phases[rows], operator.labels)
            block, Z = send(model, state, Z)
            times, sums = sent_in(block, held)
            estimates = restore(cluster, Z[times], phases[rows][times])
            values = np.einsum("si,si->s", estimates, cluster.weights[sums])
            Y[rows.start + times, cluster.rows.start + sums] = values
    return Y


def recover(operator: SensingOperator, Y: Array, index: Any) -> tuple[Array, Array]:
    """Return the estimates that measurements give, and the bound on each."""
    phases, n = tracking_of(operator).phases(index, len(Y)), operator.shape[1]
    X, bounds = np.empty((len(Y), n)), np.empty((len(Y), n))
    eps = float(np.finfo(Y.dtype).eps)
    misfit, confirmed = len(Y), np.zeros(n, int)
    for cluster in clusters_of(operator):
        model, state = cluster.model, State.first(cluster.model)
        # A row of Φ, applied to x less its origin, is this multiple of its atom on z.
        lengths = np.hypot.reduce(cluster.weights * cluster.scale, axis=1)
        verdicts = np.empty(len(Y), int)
        for rows in slices(len(Y), _BLOCK // len(cluster.weights)):
            expected = _origins(cluster, phases[rows]) @ cluster.weights.T
            # Sums that do not fit can hold any number.
            with np.errstate(over="ignore", invalid="ignore"):
                sums = (Y[rows, cluster.rows] - expected) / abs(lengths)
                _check_counts(sums, len(cluster.members), rows.start)
                Z, thresholds, verdicts[rows] = receive_sums(model, state, sums, eps)
                X[rows, cluster.members] = restore(cluster, Z, phases[rows])
                bounds[rows, cluster.members] = thresholds[:, None] * cluster.scale
        end = np.append(verdicts, -1).argmin()
        confirmed[cluster.members] = len(np.trim_zeros(verdicts[:end], "b"))
        misfit = min(misfit, end)
    if misfit < len(Y):
        _withdraw(bounds, misfit, confirmed)
    return X, bounds


def _withdraw(bounds: Array, misfit: int, confirmed: Array) -> None:
    """Make the bounds infinite from the first row that does not fit, and warn.

    A fault shows only when a sum is next sent, so the quiet rows before it lose their
    bound too. `confirmed` counts each node's rows up to its cluster's last good sum.
    """
    # If no cluster outlasts the misfit, the fault is in whole rows. Otherwise it is in
    # single sums, and one cluster's good rows say nothing of another's.
    ends = confirmed.max() if confirmed.max() <= misfit else confirmed.clip(max=misfit)
    np.copyto(bounds, np.inf, where=np.arange(len(bounds))[:, None] >= ends)
    warn(
        f"The sums in row {misfit} of Y do not fit the rows before it, so the error "
        f"bound does not hold, and is infinite from row {np.min(ends)} on. Most likely "
        "rows were cut, joined, reordered or given another index after transform, or "
        "sums were lost or rounded (to float32, or in a CSV file). Recover what each "
        "transform gave, unchanged. Over a link that loses sums, send packets.",
        DataWarning,
    )


def _check_counts(sums: Array, n_members: int, start: int) -> None:
    """Refuse rows with more than a sum for each member and a marker."""
    if (crowded := np.count_nonzero(sums == sums, axis=1) > n_members + 1).any():
        raise ValueError(
            f"Row {start + crowded.argmax()} of Y holds more sums than an aggregator "
            "ever sends. A sum that was not sent must stay NaN: do not fill those, or "
            "store them in a sparse matrix."
        )


def clip(X: Array, bounds: Array, ends: tuple[float, float] | None) -> None:
    """Clip the estimates. A reading may lie outside too, so its bound grows."""
    if ends is not None:
        clipped = X.clip(*ends)
        bounds += abs(clipped - X)
        X[:] = clipped


def _origins(cluster: Cluster, phases: Array) -> Array:
    return cluster.origins if len(cluster.origins) == 1 else cluster.origins[phases]
