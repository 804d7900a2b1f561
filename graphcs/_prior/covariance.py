"""A covariance held as ``F Fᵀ + diag(white)``, and what Φ sees of it."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from graphcs._runtime.aliases import Array
from graphcs._runtime.parallel import slices


class Covariance(NamedTuple):
    """C = ``factor @ factor.T + diag(white)``."""

    factor: Array
    white: Array

    def diagonal(self) -> Array:
        return np.einsum("ij,ij->i", self.factor, self.factor) + self.white

    def dot(self, right: Array) -> Array:
        return self.factor @ (self.factor.T @ right) + self.white[:, None] * right

    def seen_by(self, matrix: sparse.csr_array) -> "Seen":
        loading, spread = matrix @ self.factor, sparse.csr_array(matrix * self.white)
        gram = loading @ loading.T + (spread @ matrix.T).toarray()
        return Seen(self.factor, loading, spread, gram)


class Seen(NamedTuple):
    """A covariance through Φ: ΦC = ``loading @ factor.T + spread``; `gram` is ΦCΦᵀ."""

    factor: Array
    loading: Array
    spread: sparse.csr_array
    gram: Array

    def expand(self, weights: Array) -> Array:
        """Return ``weights @ ΦC``."""
        return (weights @ self.loading) @ self.factor.T + weights @ self.spread

    def explained(self, kept: Array, root: Array) -> Array:
        """Return the variance of each node that the kept measurements account for."""
        loading, spread = self.loading[kept], self.spread[kept].tocsc()
        variance = np.empty(len(self.factor))
        for nodes in slices(len(variance), 2**21 // len(loading)):
            cross = loading @ self.factor[nodes].T + spread[:, nodes].toarray()
            cross = linalg.solve_triangular(root, cross, lower=True, check_finite=False)
            variance[nodes] = np.einsum("ij,ij->j", cross, cross)
        return variance


def cholesky(gram: Array, noise: float) -> Array:
    """Factor ΦCΦᵀ + noise² I, lifted just enough to survive dependent rows."""
    diagonal = gram.diagonal()
    lift = 1e-11 * np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
    lifted = gram + np.diag(noise**2 + lift)
    return linalg.cholesky(lifted, lower=True, overwrite_a=True, check_finite=False)


def weigh(root: Array, deviations: Array) -> Array:
    """Multiply each row by the inverse of ``root @ root.T``."""
    return linalg.cho_solve((root, True), deviations.T, check_finite=False).T
