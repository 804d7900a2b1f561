"""The sums that a cluster may send: unit rows, of which the first read single nodes."""

import numpy as np
from scipy import sparse

from graphcs._runtime.aliases import Array
from graphcs.adaptive._model import unit_rows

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
