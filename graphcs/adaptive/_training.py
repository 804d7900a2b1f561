"""Learning each cluster's predictor, dictionary and budget from a history."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from graphcs._runtime.aliases import Array
from graphcs.adaptive._ends import State, send, sent_in
from graphcs.adaptive._model import (
    MAX_RATIO,
    N_MARKERS,
    Model,
    Tracking,
    refuse_large,
    unit_rows,
)
from graphcs.graph._graph import Graph

# With fewer rows than this, a learned predictor is worse than holding.
_LEAST_ROWS = 24
# A node with fewer readings is predicted by its cluster's mean. That saves 5% of the
# sums where stations open and close.
_LEAST_READINGS = 10
# Times of diffusion, in units of the mean degree: a hop or two, and several.
_NEAR, _FAR = 1.5, 6.0
# The graph's guess at the covariance counts as this many training errors.
_PSEUDO_COUNT = 50
# This share of the mean variance is taken as noise, so that stand-ins stay moderate.
_NUGGET = 0.01
# Ridges to try, as shares of the mean square of a node. The last leaves only AR(1).
_RIDGES = np.array([1e-4, 1e-3, 0.01, 0.1, 1.0, 1e6])
# A transition is scaled down to this spectral radius, so that predictions cannot grow.
_MAX_RADIUS = 0.9995


@dataclass
class _Design:
    """A cluster's parts while they are learned. Readings Z are in thresholds."""

    members: Array
    covariance: Array  # a guess at that of the prediction errors
    precision: Array
    atoms: Array
    transition: Any = None
    counts: Any = None  # how often each sum and marker was sent in the last run

    def start(self, Z: Array) -> int:
        """Learn a predictor and a dictionary from a run of send-on-delta."""
        model = Model.of(np.eye(Z.shape[1]), None, self.precision, None)
        block, estimates = send(model, State.first(model), Z)
        filled = np.where(np.isnan(Z), estimates, Z)
        self.transition = _learn_transition(Z, filled)
        errors = Z[1:] - filled[:-1] @ self.transition
        self.precision = _precision_of(_covariance_of(errors, self.covariance)[0])
        errors = Z[1:] - estimates[:-1] @ self.transition
        needing_sums = errors[(abs(errors) > 1).any(axis=1)]
        covariance, errors = _covariance_of(needing_sums, self.covariance)
        # As many of the errors themselves as there are members save 5% of the sums.
        some = np.linspace(0, len(errors) - 1, min(errors.shape)).astype(int)
        self.atoms = _dictionary(covariance, errors[some])
        return int(np.count_nonzero(block.codes[1:])) // 2  # about what these will send

    def refine(self, Z: Array, has_budget: bool) -> int:
        """Track `Z`, and turn each wide sum toward the errors left where it was sent.

        This is an over-relaxed step of approximate K-SVD. Return the number of sums.
        """
        (k, c), share = self.atoms.shape, 0.0 if has_budget else None
        model = Model.of(self.atoms, self.transition, self.precision, share)
        block, estimates = send(model, State.first(model), Z)
        times, rows = sent_in(block, held=0)
        # The first row only brings the estimate up from the mean.
        self.counts = np.bincount(rows[times > 0], minlength=k + N_MARKERS)
        times, rows = times[rows < k], rows[rows < k]
        sizes = block.codes[times, rows] * model.step
        uses = sparse.coo_array((sizes, (rows, np.arange(len(rows)))), (k, len(rows)))
        moves = uses @ np.nan_to_num(Z[times] - estimates[times])
        moves /= np.bincount(rows, sizes**2, k)[:, None] + 10
        self.atoms[c:] = unit_rows((self.atoms + 2 * moves)[c:])
        return self.counts.sum()

    def weights(self, scale: Array) -> Array:
        """Return the cluster's rows of Φ. Its markers read its first member."""
        markers = [0] * (0 if self.transition is None else N_MARKERS)
        unit = scale[self.members] / scale[self.members].max()
        return unit_rows(np.vstack([self.atoms, self.atoms[markers]]) / unit)


def design_tracking(
    graph: Graph, clusters: list[Array], X: Array, prior: Any, bounds: Any, budget: Any
) -> tuple[sparse.csr_array, Array, Tracking]:
    """Return Φ, its number of rows for each cluster, and the tracking model.

    `X` holds the training rows less their season, and may have none. `prior` is the
    prior's model, or None. One of `bounds`, for each node, and `budget` is None.
    """
    n, members = graph.n_nodes, np.concatenate(clusters)
    mean, season = (np.zeros(n), None) if prior is None else (prior.mean, prior.season)
    if prior is not None and not prior.is_given:
        mean = np.where(np.isnan(X).all(axis=0), mean, _robust_mean(X))
    if bounds is not None:
        for rows in X, mean[None]:
            beyond = abs(rows) / MAX_RATIO > bounds
            refuse_large(rows, beyond, np.arange(n), graph.labels, bounds)
    X = X - mean
    threshold = _first_threshold(X, budget or 1)
    scale = np.full(n, threshold or 1.0) if bounds is None else bounds
    designs = _first_designs(graph, clusters, prior, scale)
    if threshold:
        scale = _train(designs, X, scale, budget)

    blocks = [design.weights(scale) for design in designs]
    sizes, heights = (np.array(list(map(len, parts))) for parts in (clusters, blocks))
    counts, transitions, shares = np.zeros(heights.sum(), np.int64), None, sizes / n
    if threshold:
        counts = np.concatenate([design.counts for design in designs])
        transitions = np.concatenate([design.transition.ravel() for design in designs])
        # Half of a budget goes by size, and half by the sums sent in training. Size
        # alone gives up to 3% more RMSE.
        shares += np.array([d.counts.sum() for d in designs]) / max(counts.sum(), 1)
    tracking = Tracking(
        fingerprint="",
        sizes=sizes,
        mean=mean[members],
        scale=scale[members],
        transitions=transitions,
        precisions=np.concatenate([design.precision.ravel() for design in designs]),
        shares=None if budget is None else budget * shares / shares.sum(),
        counts=counts,
        n_rows=len(X) - 1 if threshold else 0,
        season=season and season.reordered(members),
    )
    matrix = sparse.csr_array(sparse.block_diag(blocks))
    header, arrays = tracking.pack()
    names = [str(graph.labels[node] if graph.labels else node) for node in members]
    digest = hashlib.sha256(repr([header, names]).encode())
    for array in (matrix.data, *arrays.values()):
        digest.update(b"" if array is None else array.tobytes())
    tracking = tracking._replace(fingerprint=digest.hexdigest()[:32])
    return matrix[:, np.argsort(members)], heights, tracking


def _robust_mean(X: Array) -> Array:
    """Return each column's mean, with its outer percents clipped.

    A column that is mostly one value, as rain is 0, gets exactly that value.
    """
    ordered = np.sort(X.T)
    count = np.count_nonzero(~np.isnan(ordered), axis=1, keepdims=True)
    places = np.rint([0.01, 0.5, 0.99] * (count - 1)).astype(int)
    low, median, high = np.hsplit(np.take_along_axis(ordered, places, axis=1), 3)
    shift = np.nansum(ordered.clip(low, high) - median, axis=1) / count[:, 0].clip(1)
    return median[:, 0] + shift * (2 * (ordered == median).sum(axis=1) <= count[:, 0])


def _first_threshold(X: Array, budget: float) -> float:
    """Guess the threshold that keeps to a budget; 0 if there is nothing to learn."""
    rows = np.arange(0, len(X) - 1, 1 + X.size // 10**6)
    changes = abs(X[rows + 1] - X[rows])
    changes = changes[changes > 0]
    if not changes.size or np.count_nonzero(~np.isnan(X).all(axis=1)) < _LEAST_ROWS:
        return 0.0
    return float(np.quantile(changes, max(1 - budget * len(rows) / changes.size, 0.1)))


def _first_designs(
    graph: Graph, clusters: list[Array], prior: Any, scale: Array
) -> list[_Design]:
    """Start each cluster from the user's covariance, or else from its heat kernel."""
    members = np.concatenate(clusters)
    adjacency, designs, start = graph.adjacency[members][:, members], [], 0
    for cluster in clusters:
        own = slice(start, start := start + len(cluster))
        edges = abs(adjacency[own, own].toarray())
        edges = edges + edges.T
        laplacian = np.diag(edges.sum(axis=1)) - edges
        laplacian /= laplacian.diagonal().mean() or 1
        rates, modes = np.linalg.eigh(laplacian)
        near, far = ((modes * np.exp(-t * rates)) @ modes.T for t in (_NEAR, _FAR))
        # This makes a silent node change by the average of its neighbors' changes.
        precision = laplacian + 1e-6 * np.eye(len(cluster))
        if prior is not None and prior.is_given:
            unit = scale[cluster] / scale[cluster].max()
            near = prior.covariance_among(cluster) / np.outer(unit, unit)
            precision = _precision_of(near)
        designs.append(_Design(cluster, near, precision, _dictionary(near, far)))
    return designs


def _train(designs: list[_Design], X: Array, scale: Array, budget: Any) -> Array:
    """Learn from readings less their mean; return the scale, which a budget moves."""
    parts = [X[:, design.members] for design in designs]
    for run in range(4):  # three refinements save 4 to 5% of the sums
        count = 0
        for design, part in zip(designs, parts, strict=True):
            with np.errstate(over="ignore"):
                Z = np.divide(part, scale[design.members], order="C")
            Z.clip(-MAX_RATIO, MAX_RATIO, out=Z)
            count += design.refine(Z, budget is not None) if run else design.start(Z)
        if budget is not None:
            # The sums fall about in proportion to the threshold.
            scale = scale * np.clip(count / (len(X) - 1) / budget, 0.25, 4) ** 0.8
    return scale


def _precision_of(covariance: Array) -> Array:
    """Invert a covariance with a nugget. One taken over gaps need not be definite."""
    power, axes = np.linalg.eigh(covariance / (covariance.diagonal().mean() or 1))
    return (axes / (power.clip(0) + _NUGGET)) @ axes.T


def _covariance_of(errors: Array, guess: Array) -> tuple[Array, Array]:
    """Return the covariance of errors that have gaps, and those errors damped."""
    live, errors = 1.0 * ~np.isnan(errors), np.nan_to_num(errors)
    sizes = np.einsum("ti,ti->t", errors, errors)
    # Undamped, a few storms would be all that counts, at up to 5% more sums.
    errors, live = errors[sizes > 0] / sizes[sizes > 0, None] ** 0.25, live[sizes > 0]
    variance = (errors**2).sum() / live.sum() if len(errors) else 1.0
    guess = guess * (_PSEUDO_COUNT * variance / (guess.diagonal().mean() or 1))
    return (errors.T @ errors + guess) / (live.T @ live + _PSEUDO_COUNT), errors


def _dictionary(covariance: Array, more: Array) -> Array:
    """Stack single nodes, principal directions, the covariance's columns and `more`.

    The rows are scaled to length 1, and those that repeat an earlier one are dropped.
    """
    directions = np.linalg.eigh(covariance)[1].T[::-1]
    # The sign of an eigenvector would depend on the machine.
    directions[directions @ np.sqrt(np.arange(2, 2 + len(directions))) < 0] *= -1
    rows = np.vstack([np.eye(len(covariance)), directions, covariance, more])
    lengths = np.linalg.norm(rows, axis=1)
    rows = rows[lengths > 0] / lengths[lengths > 0, None]
    return rows[~np.triu(abs(rows @ rows.T) > 0.999, 1).any(axis=0)]


def _learn_transition(Z: Array, filled: Array) -> Array:
    """Return T such that ``z @ T`` predicts the next z. The unit is the threshold.

    T is an AR(1) for each node, plus a ridge regression of what that leaves on the
    whole cluster. `filled` is `Z` with estimates in its gaps. Rows are weighted down by
    their error, since a sum costs the same whether it corrects much or little.
    """
    live = ~np.isnan(Z[1:])
    seen = np.count_nonzero(live, axis=0) >= _LEAST_READINGS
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
