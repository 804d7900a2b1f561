"""Learning each cluster's predictor, dictionary and budget from a history."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from graphcs._input.labels import name_nodes
from graphcs._runtime.aliases import Array
from graphcs.adaptive._ends import State, send, sent_in
from graphcs.adaptive._model import N_MARKERS, Model, Tracking, unit_rows
from graphcs.adaptive._records import MAX_RATIO, too_large
from graphcs.graph._graph import Graph

# Times of diffusion, in units of the mean degree: a hop or two, and several.
_NEAR, _FAR = 1.5, 6.0
# The graph's guess at the covariance counts as this many training errors.
_PSEUDO_COUNT = 50
# As a share of the mean variance; it bounds what a stand-in can make of noise.
_NUGGET = 0.01


def heat_kernels(adjacency: Array) -> tuple[Array, Array, Array]:
    """Return a narrow and a wide covariance, and the Laplacian that they come from."""
    edges = abs(adjacency) + abs(adjacency.T)
    laplacian = np.diag(edges.sum(axis=1)) - edges
    laplacian /= laplacian.diagonal().mean() or 1
    rates, modes = np.linalg.eigh(laplacian)
    near, far = ((modes * np.exp(-time * rates)) @ modes.T for time in (_NEAR, _FAR))
    return near, far, laplacian


def precision_of(covariance: Array) -> Array:
    """Invert a covariance with a nugget. One taken over gaps need not be definite."""
    power, axes = np.linalg.eigh(covariance / (covariance.diagonal().mean() or 1))
    return (axes / (power.clip(0) + _NUGGET)) @ axes.T


def error_covariance(errors: Array, guess: Array) -> tuple[Array, Array]:
    """Return the covariance of errors that have gaps, and those errors damped."""
    live = ~np.isnan(errors)
    errors = np.where(live, errors, 0)
    sizes = np.einsum("ti,ti->t", errors, errors)
    # Without this damping, a few storms would be all that counts.
    errors, live = (
        errors[sizes > 0] / sizes[sizes > 0, None] ** 0.25,
        1.0 * live[sizes > 0],
    )
    variance = (errors**2).sum() / live.sum() if len(errors) else 1.0
    guess = guess * (_PSEUDO_COUNT * variance / (guess.diagonal().mean() or 1))
    return (errors.T @ errors + guess) / (live.T @ live + _PSEUDO_COUNT), errors


def from_covariance(covariance: Array, more: Array) -> Array:
    """Stack single nodes, principal directions, the covariance's columns and `more`."""
    directions = np.linalg.eigh(covariance)[1].T[::-1]
    # The sign of an eigenvector would depend on the machine.
    is_flipped = directions @ np.sqrt(np.arange(2, 2 + len(directions))) < 0
    directions[is_flipped] *= -1
    return _distinct(np.vstack([np.eye(len(covariance)), directions, covariance, more]))


def from_errors(errors: Array, guess: Array) -> Array:
    """Build a dictionary for prediction errors, which are in thresholds and have gaps.

    It also holds as many of the errors themselves as the cluster has members, which
    saves about 5% of the sums.
    """
    covariance, errors = error_covariance(errors[(abs(errors) > 1).any(axis=1)], guess)
    some = np.linspace(0, len(errors) - 1, min(errors.shape)).astype(int)
    return from_covariance(covariance, errors[some])


def refined(atoms: Array, rows: Array, sizes: Array, left: Array) -> Array:
    """Turn each wide sum toward the errors that were `left` where it was sent.

    `rows` and `sizes` give each use and its coefficient. This is an over-relaxed step
    of approximate K-SVD, and three save 4 to 5% of the sums.
    """
    (k, c), uses = atoms.shape, np.arange(len(rows))
    moves = sparse.coo_array((sizes, (rows, uses)), (k, len(rows))) @ np.where(
        np.isnan(left), 0, left
    )
    moves /= np.bincount(rows, sizes**2, k)[:, None] + 10
    return np.vstack([atoms[:c], unit_rows((atoms + 2 * moves)[c:])])


def _distinct(rows: Array) -> Array:
    """Scale the rows to length 1, and drop those that repeat an earlier one."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    rows = (rows / np.where(lengths > 0, lengths, 1))[lengths[:, 0] > 0]
    return rows[~np.triu(abs(rows @ rows.T) > 0.999, 1).any(axis=0)]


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


_N_REFINEMENTS = 3


@dataclass
class Design:
    """A cluster's parts while they are learned."""

    members: Array
    covariance: Array  # a guess at that of the prediction errors
    precision: Array
    atoms: Array
    transition: Any = None
    counts: Array = field(default_factory=lambda: np.zeros(0, np.int64))

    def start(self, Z: Array) -> int:
        """Learn a predictor and a dictionary from a run of send-on-delta."""
        singles = np.eye(Z.shape[1])
        model = Model.of(singles, None, self.precision, None)
        block, estimates = send(model, State.first(model), Z)
        filled = np.where(np.isnan(Z), estimates, Z)
        self.transition = learn_transition(Z, filled)
        errors = Z[1:] - filled[:-1] @ self.transition
        self.precision = precision_of(error_covariance(errors, self.covariance)[0])
        errors = Z[1:] - estimates[:-1] @ self.transition
        self.atoms = from_errors(errors, self.covariance)
        return int(np.count_nonzero(block.codes[1:])) // 2  # about what these will send

    def refine(self, Z: Array, has_budget: bool) -> int:
        """Track `Z`, turn the sums toward their errors, and count those sent."""
        share = 0.0 if has_budget else None
        model = Model.of(self.atoms, self.transition, self.precision, share)
        block, estimates = send(model, State.first(model), Z)
        times, rows = sent_in(block, held=0)
        # The first row only brings the estimate up from the mean.
        size = len(self.atoms) + N_MARKERS
        self.counts = np.bincount(rows[times > 0], minlength=size)
        times, rows = times[rows < len(self.atoms)], rows[rows < len(self.atoms)]
        sizes = block.codes[times, rows] * model.step
        self.atoms = refined(self.atoms, rows, sizes, Z[times] - estimates[times])
        return self.counts.sum()


def train(designs: list[Design], X: Array, scale: Array, budget: float | None) -> Array:
    """Learn from readings less their mean; return the scale, which a budget moves."""
    parts = [X[:, design.members] for design in designs]
    for run in range(1 + _N_REFINEMENTS):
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


def first_threshold(X: Array, budget: float) -> float:
    """Guess the threshold that keeps to a budget; 0 if the readings never change."""
    rows = np.arange(0, len(X) - 1, 1 + X.size // 10**6)
    changes = abs(X[rows + 1] - X[rows])
    changes = changes[changes > 0]
    if not changes.size:
        return 0.0
    return float(np.quantile(changes, max(1 - budget * len(rows) / changes.size, 0.1)))


def share_out(designs: list[Design], sizes: Array, budget: float) -> Array:
    """Split a budget half by what each cluster sent in training, and half by size."""
    sent = np.array([design.counts.sum() for design in designs])
    weights = sizes / sizes.sum() + sent / max(sent.sum(), 1)
    return budget * weights / weights.sum()


# With fewer rows than this, a learned predictor is worse than holding.
_LEAST_ROWS = 24


def design_tracking(
    graph: Graph,
    clusters: list[Array],
    X: Array,
    prior: Any,
    bounds: Array | None,
    budget: float | None,
) -> tuple[sparse.csr_array, Array, Tracking]:
    """Return Φ, its number of rows for each cluster, and the tracking model.

    `X` holds the training rows less their season, and may have none. `prior` is the
    prior's model, or None.
    """
    season, n = None if prior is None else prior.season, graph.n_nodes
    mean = _mean(X, prior)
    if bounds is not None:
        _check_bounds(bounds, np.vstack([mean, X]), graph)
    X = X - mean
    is_long = np.count_nonzero(~np.isnan(X).all(axis=1)) >= _LEAST_ROWS
    threshold = first_threshold(X, budget or 1) if is_long else 0.0
    scale = np.full(n, threshold or 1.0) if bounds is None else bounds
    designs = _first_designs(graph, clusters, prior, scale)
    if threshold:
        scale = train(designs, X, scale, budget)

    members, sizes = np.concatenate(clusters), np.array(list(map(len, clusters)))
    blocks = [_weights(design, scale) for design in designs]
    heights = np.array(list(map(len, blocks)))
    learned = [np.ravel(design.transition) for design in designs]
    counts = np.concatenate([design.counts for design in designs])
    tracking = Tracking(
        fingerprint="",
        sizes=sizes,
        mean=mean[members],
        scale=scale[members],
        transitions=np.concatenate(learned) if threshold else None,
        precisions=np.concatenate([design.precision.ravel() for design in designs]),
        shares=None if budget is None else share_out(designs, sizes, budget),
        counts=counts if threshold else np.zeros(heights.sum(), np.int64),
        n_rows=len(X) - 1 if threshold else 0,
        season=season and season.reordered(members),
    )
    matrix = sparse.csr_array(sparse.block_diag(blocks))
    names = [graph.labels[node] for node in members] if graph.labels else members
    tracking = tracking._replace(fingerprint=_fingerprint(matrix, tracking, names))
    return matrix[:, np.argsort(members)], heights, tracking


def _mean(X: Array, prior: Any) -> Array:
    if prior is None or prior.is_given:
        return np.zeros(X.shape[1]) if prior is None else np.array(prior.mean)
    mean = robust_mean(X)
    return np.where(np.isnan(mean), prior.mean, mean)


def _check_bounds(bounds: Array, X: Array, graph: Graph) -> None:
    if (beyond := abs(X) / MAX_RATIO > bounds).any():
        row, node = np.argwhere(beyond)[-1]
        name = name_nodes([node], graph.labels)
        raise too_large(X[row, node], name, bounds[node], has_budget=False)


def _first_designs(
    graph: Graph, clusters: list[Array], prior: Any, scale: Array
) -> list[Design]:
    """Start each cluster from the user's covariance, or else from its heat kernel."""
    members = np.concatenate(clusters)
    edges, designs, start = graph.adjacency[members][:, members], [], 0
    for cluster in clusters:
        own = slice(start, start := start + len(cluster))
        near, far, laplacian = heat_kernels(edges[own, own].toarray())
        # This makes a silent node change by the average of its neighbors' changes.
        precision = laplacian + 1e-6 * np.eye(len(cluster))
        if prior is not None and prior.is_given:
            unit = scale[cluster] / scale[cluster].max()
            near = prior.covariance_among(cluster) / np.outer(unit, unit)
            precision = precision_of(near)
        designs.append(Design(cluster, near, precision, from_covariance(near, far)))
    return designs


def _weights(design: Design, scale: Array) -> Array:
    """Return a cluster's rows of Φ. Its markers read its first member."""
    markers = 0 if design.transition is None else N_MARKERS
    atoms = np.vstack([design.atoms, design.atoms[[0] * markers]])
    own = scale[design.members]
    return unit_rows(atoms / (own / own.max()))


def _fingerprint(matrix: sparse.csr_array, tracking: Tracking, names: Any) -> str:
    header, arrays = tracking.pack()
    digest = hashlib.sha256(repr([header, list(map(str, names))]).encode())
    for array in (matrix.data, *arrays.values()):
        digest.update(b"" if array is None else array.tobytes())
    return digest.hexdigest()[:32]
