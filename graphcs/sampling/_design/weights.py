"""Fitting the nonzeros of Φ so that the Wiener error is least."""

import numpy as np
from scipy import optimize, sparse

from graphcs._prior.covariance import Covariance, cholesky, weigh
from graphcs._runtime.aliases import Array
from graphcs._runtime.parallel import Advance

# Weights are fitted as if each sum had noise of at least this share of a node's error
# variance. Nearly parallel rows would amplify it, so rows stay well conditioned.
_NOISE_FLOOR = 0.1


def unit_rows(matrix: sparse.csr_array) -> sparse.csr_array:
    """Scale each row to length 1."""
    lengths = np.sqrt(np.add.reduceat(matrix.data**2, matrix.indptr[:-1]))
    data = matrix.data / np.repeat(lengths, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def optimize_weights(
    start: sparse.csr_array,
    covariance: Covariance,
    noise: float,
    max_iter: int,
    advance: Advance,
) -> tuple[sparse.csr_array, int]:
    """Minimize the error by L-BFGS over rows of length 1; count the iterations.

    With B = ΦC and the gain W = (BΦᵀ + σ²I)⁻¹B, the error is tr C − ⟨W, B⟩, and its
    gradient is 2(WWᵀB − WC). Each costs O(mn(m + rank)).
    """
    m, n = start.shape
    rows = np.repeat(np.arange(m), np.diff(start.indptr))
    entries = rows, start.indices
    total = covariance.diagonal().sum()

    def error(weights: Array, sigma: float) -> tuple[float, Array]:
        lengths = np.sqrt(np.bincount(rows, weights**2))[rows]
        unit = weights / lengths
        matrix = sparse.csr_array((unit, start.indices, start.indptr), (m, n))
        cross = (matrix @ covariance.factor) @ covariance.factor.T
        cross[entries] += unit * covariance.white[start.indices]
        gain = weigh(cholesky(matrix @ cross.T, sigma), cross.T)
        value = max(total - np.einsum("ij,ji->", gain, cross), 1e-14 * total)
        slope = 2 * ((gain.T @ gain) @ cross - covariance.dot(gain).T)[entries] / value
        slope -= unit * np.bincount(rows, slope * unit)[rows]
        return np.log(value / total), slope / lengths

    left = total * np.exp(error(start.data, noise)[0])
    sigma = np.sqrt(noise**2 + _NOISE_FLOOR * left / n)
    result = optimize.minimize(
        error,
        start.data,
        (sigma,),
        "L-BFGS-B",
        jac=True,
        callback=lambda _: advance(1),
        options={"maxiter": max_iter, "ftol": 1e-6, "gtol": 1e-8},
    )
    matrix = sparse.csr_array((result.x, start.indices, start.indptr), (m, n))
    return unit_rows(matrix), result.nit
