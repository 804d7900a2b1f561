"""How a cluster's next readings follow from its last: a robust VAR(1) with gaps."""

import numpy as np

from graphcs._runtime.aliases import Array

# Ridges to try, as shares of the mean square of a node. The last leaves only AR(1).
_RIDGES = np.array([1e-4, 1e-3, 0.01, 0.1, 1.0, 1e6])
# Rounding errors then die out, so that the two ends of a link cannot drift apart.
_MAX_RADIUS = 0.9995
# A node with fewer readings than this is predicted from its cluster.
_FEW = 10


def robust_mean(X: Array) -> Array:
    """Return each column's mean without its outer percent; NaN for an empty one.

    A column that is mostly one value, as rain is 0, gets exactly that value.
    """
    ordered, columns = np.sort(X.T), np.arange(X.shape[1])
    count = np.count_nonzero(~np.isnan(ordered), axis=1)
    low, median, high = (
        ordered[columns, np.rint(share * (count - 1)).astype(int), None]
        for share in (0.01, 0.5, 0.99)
    )
    with np.errstate(invalid="ignore"):
        shift = np.nansum(ordered.clip(low, high) - median, axis=1) / count
    return median[:, 0] + np.where(
        2 * (ordered == median).sum(axis=1) > count, 0, shift
    )


def learn_transition(Z: Array, filled: Array) -> Array:
    """Return T such that ``z @ T`` predicts the next z. The unit is the threshold.

    T is an AR(1) for each node, plus a ridge regression of what that leaves on the
    whole cluster. `filled` is `Z` with estimates in its gaps. Rows are weighted down by
    their error, since a sum costs the same whether it corrects much or little.
    """
    live = ~np.isnan(Z[1:])
    seen = np.count_nonzero(live, axis=0) >= _FEW
    transition = np.eye(len(seen))
    if not seen.any():
        return transition
    past, live, future = filled[:-1, seen], live[:, seen], filled[1:, seen]
    n_live = np.maximum(live.sum(axis=1, keepdims=True), 1)

    def weights_of(errors: Array) -> Array:
        return 1 / (1 + ((errors * live) ** 2).sum(axis=1, keepdims=True) / n_live)

    weighted = past * live * weights_of(future - past)
    power = np.einsum("ti,ti->i", weighted, past)
    memory = np.einsum("ti,ti->i", weighted, future) / np.where(power > 0, power, 1)
    learned = np.diag(memory.clip(-1, 1))
    if len(learned) > 1 and power.any():
        rest = (future - past * learned.diagonal()) * live
        learned += _regress(past, rest, live, weights_of(rest))
    radius = abs(np.linalg.eigvals(learned)).max()
    transition[np.ix_(seen, seen)] = learned * min(1, _MAX_RADIUS / (radius or 1))
    transition[:, ~seen] = transition[:, seen].mean(axis=1, keepdims=True)
    return transition


def _regress(past: Array, rest: Array, live: Array, weights: Array) -> Array:
    """Fit by ridge, chosen by how well each half of the rows predicts the other."""
    weighted, middle = past * weights, len(past) // 2
    halves = slice(0, middle), slice(middle, None)
    grams = [weighted[half].T @ past[half] for half in halves]
    total = grams[0] + grams[1]
    ridges = _RIDGES[:, None, None] * total.diagonal().mean() * np.eye(len(total))
    losses = np.zeros(len(ridges))
    for gram, own, other in zip(grams, halves, halves[::-1], strict=True):
        fits = np.linalg.solve(gram + ridges / 2, (weighted[own].T @ rest[own])[None])
        some = slice(None, None, 1 + middle // 400)
        errors = rest[other][some] - past[other][some] @ fits
        losses += np.log1p((errors * live[other][some]) ** 2).sum(axis=(1, 2))
    inverse = np.linalg.inv(total + ridges[losses.argmin()])
    fit = inverse @ (weighted.T @ rest)
    for _ in range(0 if live.all() else 3):  # EM: a gap takes its predicted value
        fit = inverse @ (weighted.T @ np.where(live, rest, past @ fit))
    return fit
