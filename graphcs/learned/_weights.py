"""Fitting the nonzeros of Φ so that the Wiener error is least."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import linalg, optimize, sparse

from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import dense, entry_rows, with_weights
from graphcs._runtime.parallel import Advance, slices
from graphcs.priors._covariance import Covariance, cholesky

# Weights are fitted as if each sum had noise of at least this share of a node's error
# variance, or rows come out nearly parallel, which costs 1 to 2% in interval score.
_NOISE_FLOOR = 0.1
# Up to this many entries, Φ is multiplied faster as a dense matrix.
_DENSE_UP_TO = 50_000

# Takes the nonzeros of Φ and the noise; gives a squared error and its gradient in them.
Error = Callable[[Array, float], tuple[float, Array]]


def unit_rows(matrix: sparse.csr_array) -> sparse.csr_array:
    """Scale each row to length 1."""
    lengths = np.sqrt(np.add.reduceat(matrix.data**2, matrix.indptr[:-1]))
    return with_weights(matrix, matrix.data / lengths[entry_rows(matrix)])


def useful_rank(m: int) -> int:
    """Return how many directions of a covariance matter to the weights of m sums."""
    return max(2 * m, m + 128)


class WienerError:
    """The Wiener error as a function of the nonzeros of Φ.

    With G = ΦCΦᵀ + σ²I, it is tr C − tr G⁻¹ΦC²Φᵀ, and half its gradient is
    G⁻¹ΦC²ΦᵀG⁻¹ΦC − G⁻¹ΦC². For C = FFᵀ + D of rank r, the two together cost
    O((nonzeros + m²)(m + r)), and hold no m × n matrix.
    """

    def __init__(self, mask: sparse.csr_array, covariance: Covariance) -> None:
        self.mask, self.total = mask, covariance.diagonal().sum()
        self.rows = entry_rows(mask)
        # With orthogonal columns, FᵀF is the diagonal `power`.
        self.power, axes = np.linalg.eigh(covariance.factor.T @ covariance.factor)
        self.factor, self.nugget = covariance.factor @ axes, covariance.nugget
        self.is_small = mask.shape[0] * mask.shape[1] <= _DENSE_UP_TO

    def _matrix(self, weights: Array) -> sparse.csr_array:
        matrix = with_weights(self.mask, weights)
        return matrix.toarray() if self.is_small else matrix

    def __call__(self, weights: Array, sigma: float) -> tuple[float, Array]:
        matrix = self._matrix(weights)
        spread = self._matrix(weights * self.nugget[self.mask.indices])
        loading = matrix @ self.factor
        root = cholesky(loading @ loading.T + dense(spread @ matrix.T), sigma)
        # Whitening first keeps the rounding error below a very small remainder.
        inverse = linalg.lapack.dtrtri(root, lower=True)[0]
        loading, crossed = inverse @ loading, inverse @ (spread @ self.factor)
        mixed = loading * self.power + crossed
        explained = mixed @ loading.T + loading @ crossed.T
        explained += inverse @ dense(spread @ spread.T) @ inverse.T
        back = inverse.T @ explained
        slope = self._masked(
            (back @ loading - inverse.T @ mixed, inverse.T @ loading),
            (back @ inverse, inverse.T @ inverse),
            spread,
        )
        return self.total - np.trace(explained), 2 * slope

    def _masked(
        self, wide: tuple[Array, Array], square: tuple[Array, Array], spread: Array
    ) -> Array:
        """Return (AFᵀ + MΦD) − (BFᵀ + NΦD)D at the mask, from (A, B) and (M, N)."""
        m, rows, nodes = self.mask.shape[0], self.rows, self.mask.indices
        if self.is_small:
            both = np.array(wide) @ self.factor.T + np.array(square) @ spread
            found = both[:, rows, nodes]
        else:
            found, pairs = np.empty((2, len(nodes))), np.stack(wide, axis=1)
            for row, (start, stop) in enumerate(pairwise(self.mask.indptr)):
                found[:, start:stop] = pairs[row] @ self.factor[nodes[start:stop]].T
            columns = sparse.csr_array(spread.T)
            for part in slices(len(nodes), 2**20 // np.diff(columns.indptr).max()):
                # Entry (i, j) meets each of the few sums that hold node j.
                met = columns[nodes[part]]
                places = np.repeat(rows[part] * m, np.diff(met.indptr)) + met.indices
                entry = entry_rows(met)
                for total, matrix in zip(found, square, strict=True):
                    products = matrix.ravel()[places] * met.data
                    total[part] += np.bincount(entry, products, met.shape[0])
        return found[0] - found[1] * self.nugget[nodes]


def used_nodes(matrix: sparse.csr_array) -> tuple[Array, sparse.csr_array]:
    """Return the nodes in some sum, and their columns. The others never reported."""
    nodes, columns = np.unique(matrix.indices, return_inverse=True)
    return nodes, sparse.csr_array((matrix.data, columns, matrix.indptr))


def minimize(
    error: Error,
    start: sparse.csr_array,
    variance: Array,
    noise: float,
    max_iter: int,
    advance: Advance = lambda _: None,
) -> tuple[sparse.csr_array, int]:
    """Run L-BFGS on the log of an error, over rows of length 1; count the iterations.

    `variance` is that of each node that counts, before any measurement.
    """
    rows, total = entry_rows(start), variance.sum()

    def log_share(weights: Array, sigma: float) -> tuple[float, Array]:
        lengths = np.sqrt(np.bincount(rows, weights**2))[rows]
        value, slope = error(unit := weights / lengths, sigma)
        value = max(value, 1e-14 * total)
        slope -= unit * np.bincount(rows, slope * unit)[rows]
        return np.log(value / total), slope / (value * lengths)

    left = variance.mean() * np.exp(log_share(start.data, noise)[0])
    result = optimize.minimize(
        log_share,
        start.data,
        (np.sqrt(noise**2 + _NOISE_FLOOR * left),),
        "L-BFGS-B",
        jac=True,
        callback=lambda _: advance(1),
        options={"maxiter": max_iter, "ftol": 1e-4, "gtol": 1e-8},
    )
    return unit_rows(with_weights(start, result.x)), result.nit


def optimize_weights(
    start: sparse.csr_array,
    covariance: Covariance,
    noise: float,
    max_iter: int,
    advance: Advance = lambda _: None,
) -> tuple[sparse.csr_array, int]:
    """Minimize the Wiener error over the weights; count the iterations."""
    nodes, mask = used_nodes(start)
    if len(nodes) < start.shape[1]:  # the copy can take hundreds of MB
        covariance = covariance.at(nodes)
    covariance = covariance.cut(useful_rank(start.shape[0]))
    error, variance = WienerError(mask, covariance), covariance.diagonal()
    return minimize(error, start, variance, noise, max_iter, advance)
