"""Finding the basis vectors that many signals share, from their sums alone.

Sparse Bayesian learning for multiple measurement vectors (M-SBL) gives each atom a
variance, by maximum likelihood. The atoms are ranked by it, and the list is cut where
the residual stops falling by more than noise explains.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import dense
from graphcs.solvers._dictionary import Dictionary, row_norms, unit_rows
from graphcs.solvers._pursuit import log_choices

# A sample of the rows has to do, since each pattern of lost sums costs O(m³) a sweep.
_MAX_ROWS, _MAX_PATTERNS = 1000, 64
_MAX_SWEEPS, _TOLERANCE = 150, 0.01
# The least noise variance, for rows of length 1. It keeps covariances invertible, and
# hides the rounding of float32.
_FLOOR = 1e-13
# An atom must explain this many times the noise variance, so that leaving it out would
# cost clearly more error than fitting it does.
_MIN_GAIN = 3
# Many small variances can mimic noise. This factor on each update leaves that to the
# noise terms, whose shape the cut depends on.
_HANDICAP = 0.8


class _Group(NamedTuple):
    """Rows that kept the same sums, each scaled to length 1."""

    sums: Array
    Y: Array


def sample_rows(Y: Any) -> Array:
    """Return the rows to learn from: a fixed sample of those that say anything."""
    order = np.random.RandomState(0).permutation(Y.shape[0])
    Y = dense(Y[order[: 10 * _MAX_ROWS]]).astype(float)  # some may be empty or 0
    return Y[np.nan_to_num(Y).any(axis=1)][:_MAX_ROWS]


def find_support(
    dictionary: Dictionary, overlaps: Array, Y: Array
) -> tuple[Array, float]:
    """Return the shared atoms, and the share of the sums' energy that they leave.

    `overlaps` is ΦΦᵀ, and NaN in `Y` is a lost sum.
    """
    groups, atoms = _group(overlaps, Y), dense(dictionary.unit)
    seen = np.flatnonzero(dictionary.norms)
    if not groups or not seen.size:
        return np.arange(1), 1.0
    variances, noise, groups = _learn_variances(atoms[seen], overlaps, groups)
    ranked = seen[np.argsort(-variances)]
    count, left = _cut(atoms[ranked], noise, groups, len(atoms))
    # An atom that those span could stand in for one of them. With it in the support,
    # least squares will say that the answer is open.
    span = linalg.orth(atoms[ranked[:count]].T)
    is_spanned = row_norms(atoms - atoms @ span @ span.T) < 1e-9
    support = seen[is_spanned[seen]]
    return support, left if len(support) < len(overlaps) else 1.0


def _group(overlaps: Array, Y: Array) -> list[_Group]:
    """Group the rows, without the sums that repeat what others say."""
    groups, is_kept = [], ~np.isnan(Y)
    patterns, counts = np.unique(is_kept, axis=0, return_counts=True)
    for kept in patterns[np.argsort(-counts * patterns.sum(axis=1))[:_MAX_PATTERNS]]:
        sums = np.flatnonzero(kept)
        block = overlaps[np.ix_(sums, sums)]
        _, order, rank, _ = linalg.lapack.dpstrf(block, tol=1e-10 * block.max())
        sums = sums[order[:rank] - 1]
        if rank > 1:
            rows = Y[(is_kept == kept).all(axis=1)]
            groups.append(_Group(sums, unit_rows(rows[:, sums])[0]))
    return groups


def _learn_variances(
    atoms: Array, overlaps: Array, groups: list[_Group]
) -> tuple[Array, Array, list[_Group]]:
    """Return each atom's variance, the noise covariance, and the rows reweighted.

    The sums have covariance C = Σ γ aaᵀ over the atoms, plus noise of the readings and
    of the sums. A sweep multiplies each variance by the ratio of the observed to the
    expected energy along C⁻¹a. Rows are weighted as in Tyler's estimator of scatter,
    so that neither large rows nor a few with another support take over.
    """
    m, n_rows = len(overlaps), sum(len(group.Y) for group in groups)
    kinds = np.array([overlaps / overlaps.trace(), np.eye(m) / m])
    variances, levels = np.full(len(atoms), 1 / len(atoms)), np.full(2, 0.1)
    for _ in range(_MAX_SWEEPS):
        live = variances > 1e-3 * _FLOOR
        active = atoms[live]
        noise = np.tensordot(levels, kinds, 1) + _FLOOR * np.eye(m)
        covariance = (active.T * variances[live]) @ active + noise
        expected, observed, weighted = np.zeros((m, m)), np.zeros((m, m)), []
        for sums, Y in groups:
            block = np.ix_(sums, sums)
            root = linalg.cholesky(covariance[block], lower=True)
            whiten = linalg.lapack.dtrtri(root, lower=True)[0]
            white = Y @ whiten.T
            weights = np.sqrt(len(sums)) / row_norms(white)[:, None]
            pulls = (white * weights) @ whiten
            expected[block] += len(Y) * (whiten.T @ whiten)
            observed[block] += pulls.T @ pulls
            weighted.append(_Group(sums, Y * weights))
        seen, due = (np.sum(active @ M * active, axis=1) for M in (observed, expected))
        before, level = variances[live], levels.sum()
        ratios = np.clip(seen / np.maximum(due, 1e-300), 1e-3, 1e3)
        variances[live] *= _HANDICAP * ratios
        levels *= np.sum(kinds * observed, (1, 2)) / np.sum(kinds * expected, (1, 2))
        total = variances.sum() + levels.sum()
        variances, levels = variances / total, np.maximum(levels / total, _FLOOR / 100)
        # A variance that is too small to matter is not waited for, unless it grows.
        growth = variances[live] / before - 1
        changes = np.maximum(growth, -growth * before * due / n_rows)
        if changes.max(initial=abs(levels.sum() / level - 1)) < _TOLERANCE:
            break
    return variances, noise, weighted


def _cut(
    ranked: Array, noise: Array, groups: list[_Group], n_atoms: int
) -> tuple[int, float]:
    """Count the atoms to keep, and give the share of the energy that they leave."""
    # What the k-th atom takes from the whitened residuals, and in how many rows.
    gains, counts = np.zeros((2, len(noise)))
    for sums, Y in groups:
        root = linalg.cholesky(noise[np.ix_(sums, sums)], lower=True)
        both = np.r_[ranked[: len(sums), sums], Y].T
        white = linalg.solve_triangular(root, both, lower=True)
        parts = linalg.qr(white[:, : -len(Y)])[0].T @ white[:, -len(Y) :]
        gains[: len(sums)] += row_norms(parts) ** 2
        counts[: len(sums)] += len(Y)
    k = np.arange(1, min(len(ranked) + 1, int(np.count_nonzero(counts))))
    residual, freedom = (np.cumsum(a[::-1])[::-1][k] for a in (gains, counts))
    variance = np.maximum(residual / freedom, 1)  # the learned noise has variance 1
    ratios = gains[k - 1] / counts[k - 1] / variance
    chances = special.fdtrc(counts[k - 1], freedom, ratios)
    is_drop = (ratios > _MIN_GAIN) & (chances < 0.01 / n_atoms)
    if not is_drop.any():
        return 1, 1.0
    # The best of all supports cuts even the variance of noise, the more so in few rows.
    fair = np.log(variance) + 2 * log_choices(n_atoms, k) / freedom
    best = np.argmin(np.where(is_drop, fair, np.inf))
    left = np.exp(min(fair[best], 100)) * counts.sum() / gains.sum()
    return int(k[best]), float(left)


def typical_noise(dictionary: Dictionary, Y: Array) -> Array:
    """Return the median size of a residual on the support: as it is, and relative."""
    levels = []
    for y in Y:
        kept = ~np.isnan(y)
        relative, sizes, spare = _residuals(dictionary.part(kept), y[None, kept])
        if spare:
            levels.append([relative[0] * sizes[0], relative[0]])
    return np.median(levels, axis=0) if levels else np.zeros(2)


def find_misfits(dictionary: Dictionary, Y: Array, noise: Array) -> Array:
    """Mark the rows whose residual is far above the `typical_noise` in both senses."""
    relative, sizes, spare = _residuals(dictionary, Y)
    if not spare:
        return np.zeros(len(Y), bool)
    # Twice what white noise exceeds once in a million rows, as it may not be white.
    margin = 2 * np.sqrt(special.chdtri(spare, 1e-6) / spare)
    floor = max(noise[1], np.sqrt(_FLOOR))
    return (relative * sizes > margin * noise[0]) & (relative > margin * floor)


def _residuals(dictionary: Dictionary, Y: Array) -> tuple[Array, Array, int]:
    """Return each row's residual relative to its RMS, that RMS, and the spare sums."""
    (Y, lengths), span = unit_rows(Y), linalg.orth(dense(dictionary.unit).T)
    m, spare = len(span), len(span) - span.shape[1]
    relative = row_norms(Y - Y @ span @ span.T) * np.sqrt(m / max(spare, 1))
    return relative, lengths / np.sqrt(m), spare
