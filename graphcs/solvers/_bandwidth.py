"""Fitting a smooth signal whose bandwidth is not known, by Bayesian model averaging.

A model gives the lowest k coefficients a Gaussian prior of some shape, and the sums
some level of noise. Each model's estimate is a ridge fit. The estimates are averaged,
each weighted by its marginal likelihood, in which the signal's scale is integrated out.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from graphcs._runtime.aliases import Array
from graphcs.solvers._dictionary import Dictionary, row_norms, unit_rows

# Basis vectors beyond the number of sums. On real networks with few sums, ten lower
# the error by 4%, and more gain little.
EXTRA_VECTORS = 10
# Noise variances, relative to the first coefficients. Steps of 100 cost 4% in error,
# and the last level is near the rounding error of the Gram matrix.
_NOISE_LEVELS = 10.0 ** -np.arange(13)
# Noise may come with the readings or with the sums. This much of the second kind keeps
# the error within 4% of that of knowing which.
_SUM_NOISE = 0.3
_EXACT = 1e-10


def fit_bandlimited(
    dictionary: Dictionary, overlaps: Array, Y: Array, out: Array
) -> Array:
    """Write each row's coefficients to `out`, and return its expected relative error.

    `overlaps` is ΦΦᵀ. With m sums, this costs O(m³) and then O(m²) for each row.
    """
    whiten, n_nodes = _whitening(overlaps), dictionary.vectors.shape[1]
    count = min(whiten.shape[1] + EXTRA_VECTORS, dictionary.shape[0])
    out[:], errors = 0, np.zeros(len(Y))
    if not dictionary.norms[:count].any():
        return errors + np.inf
    lengths = np.maximum(dictionary.lengths[:count], np.finfo(float).tiny)
    atoms = (dictionary.take(slice(count)) @ whiten).T / lengths
    Y, units = unit_rows(Y @ whiten)
    fits, noisy = _fit_exactly(atoms, Y)
    if noisy.any():
        fits[noisy], errors[noisy] = _average_models(atoms, Y[noisy], n_nodes)
    out[:, :count] = fits * units[:, None] / lengths
    return errors


def _whitening(overlaps: Array) -> Array:
    """Return the matrix that makes the noise white, and merges sums that repeat."""
    variances, axes = np.linalg.eigh(overlaps)
    kept = variances > 1e-12 * variances[-1]
    mixed = (variances[kept] + _SUM_NOISE * variances.mean()) / (1 + _SUM_NOISE)
    return axes[:, kept] / np.sqrt(mixed)


def _fit_exactly(atoms: Array, Y: Array) -> tuple[Array, Array]:
    """Fit each row by the fewest leading columns that leave no residual.

    Also mark the rows that have no such fit with a sum to spare.
    """
    Q, R = linalg.qr(atoms)
    sizes = np.abs(R.diagonal())
    # An atom that earlier ones span leaves the fit open, so the search ends there.
    independent = np.argmin(np.r_[sizes > _EXACT * sizes.max(), False])
    most = min(int(independent), len(atoms) - 1)
    parts = Y @ Q
    residuals = np.sqrt(_tail_sums(parts**2))  # column k: with the first k atoms
    parts[residuals <= _EXACT] = 0
    fits = np.zeros((len(Y), atoms.shape[1]))
    fits[:, :most] = parts[:, :most] @ np.linalg.inv(R[:most, :most]).T
    return fits, residuals[:, most] > _EXACT


def _prior_shapes(count: int) -> Iterator[Array]:
    """Yield the variances of the coefficients under each prior."""
    rank = np.arange(1.0, count + 1)
    is_first = rank == 1
    yield np.ones(count)  # bandlimited
    yield np.where(is_first, 1e4, 1)  # the same around a large mean
    yield rank**-2  # power laws, as real fields have
    yield np.where(is_first, 100, 1 / rank)
    for rate in 14, 24, 40:  # diffusion
        yield np.exp(-rate * rank / count)


def _average_models(atoms: Array, Y: Array, n_nodes: int) -> tuple[Array, Array]:
    """Return the posterior mean for rows of length 1, and its expected relative error.

    With L the Cholesky factor of the ridge system and z = L⁻¹Ψᵀy, the model of
    bandwidth k uses the leading k × k block of L and the first k entries of z. So one
    factorization serves every bandwidth.
    """
    m, count = atoms.shape
    gram, correlations = atoms.T @ atoms, Y @ atoms
    top = np.full(len(Y), -np.inf)  # each row's best log likelihood so far
    # Weighted sums over the models of 1, the squared error, and the coefficients.
    sums = np.zeros((len(Y), 2 + count))
    for variances in _prior_shapes(count):
        for level in _NOISE_LEVELS * gram.trace() / count:
            penalties = level / variances
            L, has_failed = linalg.lapack.dpotrf(gram + np.diag(penalties), lower=True)
            if has_failed:  # the penalties are lost in rounding
                break
            # Multiplying by L⁻¹ would bury the smallest misfits in rounding error.
            z = linalg.lapack.dtrtrs(L, correlations.T, lower=True)[0].T
            misfits = np.maximum(1 - np.cumsum(z * z, axis=1), 1e-15)
            occam = np.cumsum(np.log(L.diagonal() / np.sqrt(penalties)))
            scores = -m / 2 * np.log(misfits) - occam
            peaks = scores.max(axis=1)
            sums *= np.exp(np.minimum(top - peaks, 0))[:, None]
            top = np.maximum(top, peaks)
            rows = np.flatnonzero(peaks > top - 20)  # the others weigh nothing
            if not rows.size:
                continue
            inverse = linalg.lapack.dtrtri(L, lower=True)[0]
            weights = np.exp(np.maximum(scores[rows] - top[rows, None], -100))
            # The noise variance is misfit / m. It leaves the coefficients uncertain.
            # It may also be detail that the fit misses: half its RMS counts as error.
            spread = np.cumsum(row_norms(inverse) ** 2) + n_nodes / 4
            shares = _tail_sums(weights)  # of the bandwidths that hold each vector
            sums[rows, 0] += shares[:, 0]
            sums[rows, 1] += (weights * misfits[rows]) @ spread / m
            sums[rows, 2:] += (z[rows] * shares) @ inverse
    means = sums[:, 1:] / sums[:, :1]
    fits = means[:, 1:]
    return fits, np.sqrt(means[:, 0]) / np.maximum(row_norms(fits), 1e-150)


def _tail_sums(values: Array) -> Array:
    """Add to each entry all those to its right."""
    return np.cumsum(values[:, ::-1], axis=1)[:, ::-1]
