"""Filling the gaps in training signals."""

import numpy as np
from scipy import linalg

from graphcs._prior.moments import Prior
from graphcs._runtime.aliases import Array


def fill_with_means(signals: Array) -> Array:
    """Fill each gap with its node's mean, or the overall mean if it has none."""
    known = ~np.isnan(signals)
    counts = known.sum(axis=0)
    sums = np.nansum(signals, axis=0, dtype=np.float64)
    overall = sums.sum() / max(1, counts.sum())
    means = np.where(counts > 0, sums / np.maximum(counts, 1), overall)
    return np.where(known, signals, means)


def fill_gaps(signals: Array, known: Array, prior: Prior) -> None:
    """Set each gap, in place, to its expectation given the rest of its signal."""
    covariance = prior.blend(0.3)
    # A little white noise keeps the Woodbury form of the precision well conditioned.
    white = covariance.white + 1e-3 * covariance.diagonal()
    factor = covariance.factor / np.sqrt(white)[:, None]
    inner = np.eye(factor.shape[1]) + factor.T @ factor
    half = linalg.solve_triangular(np.linalg.cholesky(inner), factor.T, lower=True).T
    for signal, seen in zip(signals, known, strict=True):
        if seen.all():
            continue
        rows = half[~seen]
        pull = half.T @ np.where(seen, (signal - prior.mean) / np.sqrt(white), 0)
        if len(rows) <= rows.shape[1]:  # the same solution, by the smaller system
            gaps = np.linalg.solve(np.eye(len(rows)) - rows @ rows.T, rows @ pull)
        else:
            gaps = rows @ np.linalg.solve(np.eye(len(pull)) - rows.T @ rows, pull)
        signal[~seen] = prior.mean[~seen] + gaps * np.sqrt(white[~seen])
