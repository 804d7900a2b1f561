"""A covariance held as ``F Fᵀ + diag(nugget)``, and what Φ sees of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from graphcs._runtime.aliases import Array
from graphcs._runtime.parallel import slices


class Covariance(NamedTuple):
    """C = ``factor @ factor.T + diag(nugget)``."""

    factor: Array
    nugget: Array

    def diagonal(self) -> Array:
        return np.einsum("ij,ij->i", self.factor, self.factor) + self.nugget

    def at(self, nodes: Array) -> "Covariance":
        return Covariance(self.factor[nodes], self.nugget[nodes])

    def rows(self, nodes: Array) -> Array:
        """Return the rows of C at distinct nodes."""
        rows = self.factor[nodes] @ self.factor.T
        rows[np.arange(len(nodes)), nodes] += self.nugget[nodes]
        return rows

    def dot(self, right: Array) -> Array:
        return self.factor @ (self.factor.T @ right) + self.nugget[:, None] * right

    def project(
        self, matrix: sparse.csr_array, sensor_variance: Array | None = None
    ) -> "Projection":
        """Return the covariance through Φ, with the sensors' own errors added."""
        loading, spread = matrix @ self.factor, sparse.csr_array(matrix * self.nugget)
        errors = 0.0 if sensor_variance is None else sensor_variance
        heard = matrix * (self.nugget + errors)
        gram = loading @ loading.T + (heard @ matrix.T).toarray()
        return Projection(self.factor, loading, spread, gram)

    def cut(self, rank: int) -> "Covariance":
        """Keep `rank` leading directions, and add the rest to the nugget."""
        if self.factor.shape[1] <= rank:
            return self
        return leading([(1.0, self.factor.T)], self.nugget, rank)


class Innovation(NamedTuple):
    """How far each row's measurements are from what a Gaussian model expects."""

    length: Array  # the squared Mahalanobis length, d²
    size: Array | int  # the number of measurements behind it, m
    level: Array | None = None  # the z-score of the network's estimated mean, if known

    def shape(self) -> tuple[Array, Array | int]:
        """Return d² and its degrees of freedom, less the share of the level."""
        if self.level is None:
            return self.length, self.size
        return np.maximum(self.length - self.level**2, 0), self.size - 1


@dataclass(eq=False)
class Projection:
    """A covariance through Φ: ΦC = ``loading @ factor.T + spread``; `gram` is ΦCΦᵀ."""

    factor: Array
    loading: Array
    spread: sparse.csr_array
    gram: Array

    @cached_property
    def _with_mean(self) -> Array:
        """Each sum's covariance with the mean of all nodes."""
        return self.loading @ self.factor.mean(axis=0) + self.spread.mean(axis=1)

    def expand(self, weights: Array) -> Array:
        """Return ``weights @ ΦC``."""
        return (weights @ self.loading) @ self.factor.T + weights @ self.spread

    def at(self, nodes: slice) -> "Projection":
        """Return the same with ΦC at some of the nodes only."""
        return replace(self, factor=self.factor[nodes], spread=self.spread[:, nodes])

    def condition(
        self, deviations: Array, root: Array | None, kept: Any = slice(None)
    ) -> tuple[Array, Innovation]:
        """Return the nodes' expected deviations from the mean, given the kept sums'.

        `root` is the `cholesky` factor of their covariance, or None if none is kept.
        """
        weights = np.zeros((len(deviations), len(self.gram)))
        if root is None:
            return self.expand(weights), Innovation(weights[:, 0], 0)
        weights[:, kept] = found = weigh(root, deviations)
        with_mean = self._with_mean[kept]
        level = found @ with_mean / (np.sqrt(weigh(root, with_mean) @ with_mean) or 1)
        length = np.einsum("ij,ij->i", found, deviations)
        return self.expand(weights), Innovation(length, len(root), level)

    def explained(self, kept: Array, root: Array) -> Array:
        """Return the variance of each node that the kept measurements account for."""
        variance = np.empty(len(self.factor))
        for nodes in slices(len(variance), 2**21 // len(root)):
            cross = self.at(nodes).cross(kept)
            cross = linalg.solve_triangular(root, cross, lower=True, check_finite=False)
            variance[nodes] = np.einsum("ij,ij->j", cross, cross)
        return variance

    def cross(self, kept: Any = slice(None)) -> Array:
        """Return the kept rows of ΦC."""
        return self.loading[kept] @ self.factor.T + self.spread[kept].toarray()


# A covariance as the sum of ``weight² RᵀR`` over pairs (weight, R). The roots R can be
# as large as the data, so priors share them and never join them.
Terms = Sequence[tuple[float, Array]]


def variances(terms: Terms) -> Array:
    """Return the diagonal."""
    return np.sum([w**2 * np.einsum("ij,ij->j", R, R) for w, R in terms], axis=0)


def _height(terms: Terms) -> int:
    return sum(len(R) for _, R in terms)


def _combine(terms: Terms, mix: Array) -> Array:
    """Multiply the transposed stack of roots by `mix`."""
    factor, start = np.zeros((terms[0][1].shape[1], mix.shape[1])), 0
    for weight, root in terms:
        part = weight * mix[start : start + len(root)]
        for nodes in slices(len(factor), 2**19 // mix.shape[1]):
            factor[nodes] += root[:, nodes].T @ part
        start += len(root)
    return factor


def _probed(terms: Terms, responses: list[Array]) -> Array:
    """Return the factor of least rank that acts on some probes as the terms do.

    `responses` are the weighted roots times the probes. This is Nyström's
    approximation, in a form that needs no inverse.
    """
    basis = linalg.qr(np.vstack(responses), mode="economic", check_finite=False)[0]
    return _combine(terms, basis)


def square_root(scatter: Array) -> Array:
    """Return R with RᵀR = `scatter`, of no more rows than its rank."""
    # At unit diagonal, a quiet node is not mistaken for rounding error.
    scale = np.sqrt(np.where(scatter.diagonal() > 0, scatter.diagonal(), 1))
    root, order, rank, _ = linalg.lapack.dpstrf(scatter / scale / scale[:, None])
    return np.triu(root[:rank])[:, np.argsort(order)] * scale


def joined(terms: Terms) -> Array:
    """Return an exact factor, no wider than it is tall."""
    if _height(terms) <= terms[0][1].shape[1]:
        return np.hstack([weight * root.T for weight, root in terms])
    return square_root(reduce(np.add, (w**2 * (R.T @ R) for w, R in terms))).T


def leading(terms: Terms, nugget: Array, rank: int, weights: Any = 1.0) -> Covariance:
    """Keep about the `rank` directions of most weighted variance, and a diagonal."""
    n = len(nugget)
    if min(n, _height(terms)) <= rank:
        return Covariance(joined(terms), nugget)
    probes, whole = np.random.RandomState(0).uniform(-1, 1, (n, rank)), variances(terms)
    weights = np.reshape(weights, (-1, 1))
    if _height(terms) > 2 * n and n <= 4 * rank:  # one short root is quicker to probe
        terms = [(1.0, joined(terms).T)]
    # One step of subspace iteration, kept independent by LU, which is quicker than QR.
    probes *= np.sqrt(weights)
    response = np.vstack([w * (root @ probes) for w, root in terms])
    probes = weights * _combine(terms, linalg.lu(response, True, check_finite=False)[0])
    factor = _probed(terms, [w * (root @ probes) for w, root in terms])
    rest = whole - np.einsum("ij,ij->i", factor, factor)
    return Covariance(factor, nugget + np.maximum(rest, 0))


def visible(terms: Terms, matrix: sparse.csr_array) -> Array:
    """Return a factor F of at most m columns with ΦFFᵀ exactly as under the terms."""
    m, n = matrix.shape
    if _height(terms) <= m:
        return joined(terms)
    # SciPy transposes what it is given; in small blocks that stays in the cache.
    response = [
        weight * (matrix @ root[rows].T).T
        for weight, root in terms
        for rows in slices(len(root), max(2**17 // n, 8))
    ]
    return _probed(terms, response)


def cholesky(gram: Array, noise: float) -> Array:
    """Factor ΦCΦᵀ + noise² I, lifted just enough to survive dependent rows."""
    diagonal = gram.diagonal()
    lift = 1e-11 * np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
    lifted = gram + np.diag(noise**2 + lift)
    return linalg.cholesky(lifted, lower=True, overwrite_a=True, check_finite=False)


def weigh(root: Array, deviations: Array) -> Array:
    """Multiply each row by the inverse of ``root @ root.T``."""
    return linalg.cho_solve((root, True), deviations.T, check_finite=False).T


class Gaussian(NamedTuple):
    """A mean, and two covariances to blend: the sample's and a stationary one.

    Stationary means that the signals, once scaled to equal variance at every node,
    have uncorrelated graph Fourier coefficients. Its share is the `shrinkage`.
    """

    mean: Array
    sample: Terms
    nugget: Array  # the rest of the sample covariance, on the diagonal
    stationary: Covariance

    def _parts(self, shrinkage: float) -> tuple[Terms, Array]:
        terms = [(w * np.sqrt(1 - shrinkage), R) for w, R in self.sample]
        terms = terms if shrinkage < 1 else []
        if shrinkage > 0:
            terms.append((np.sqrt(shrinkage), self.stationary.factor.T))
        return terms, (1 - shrinkage) * self.nugget + shrinkage * self.stationary.nugget

    def blend(
        self, shrinkage: float, rank: int | None = None, weights: Any = 1.0
    ) -> Covariance:
        """Return the covariance, or its `rank` leading directions plus a diagonal."""
        terms, nugget = self._parts(shrinkage)
        if rank is None:
            return Covariance(joined(terms), nugget)
        return leading(terms, nugget, rank, weights)

    def visible(self, shrinkage: float, matrix: sparse.csr_array) -> Covariance:
        """Return the covariance of least rank that has the same ΦC as the blend."""
        terms, nugget = self._parts(shrinkage)
        return Covariance(visible(terms, matrix), nugget)

    def variances(self, shrinkage: float) -> Array:
        """Return the diagonal of the blend."""
        terms, nugget = self._parts(shrinkage)
        return variances(terms) + nugget
