"""The mean and covariance learned from signals. Nothing here is public.

Wiener recovery and learned weights share it. The covariance blends the sample
covariance with a graph-stationary one, and is only ever held as ``F Fᵀ + diag(white)``.
"""

import warnings
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from graphcs._input.labels import name_nodes
from graphcs._input.params import check_amount, is_auto
from graphcs._runtime.aliases import Array
from graphcs._runtime.parallel import slices
from graphcs.graph._basis import named_basis
from graphcs.graph._dictionary import fill_with_means
from graphcs.graph._graph import Graph

__all__: list[str] = []

# Up to this many nodes the stationary part uses every graph frequency. Above, it uses
# the lowest few, and the rest count as white.
_ALL_MODES_UP_TO = 1500
_FEW_MODES = 128
_N_FOLDS = 10
_SHRINKAGES = (0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1.0)


class _Covariance(NamedTuple):
    """C = ``factor @ factor.T + diag(white)``."""

    factor: Array
    white: Array

    def diagonal(self) -> Array:
        return np.einsum("ij,ij->i", self.factor, self.factor) + self.white

    def dot(self, right: Array) -> Array:
        return self.factor @ (self.factor.T @ right) + self.white[:, None] * right

    def seen_by(self, matrix: sparse.csr_array) -> "_Seen":
        loading, spread = matrix @ self.factor, sparse.csr_array(matrix * self.white)
        gram = loading @ loading.T + (spread @ matrix.T).toarray()
        return _Seen(self.factor, loading, spread, gram)


class _Seen(NamedTuple):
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


def _cholesky(gram: Array, noise: float) -> Array:
    """Factor ΦCΦᵀ + noise² I, lifted just enough to survive dependent rows."""
    diagonal = gram.diagonal()
    lift = 1e-11 * np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
    lifted = gram + np.diag(noise**2 + lift)
    return linalg.cholesky(lifted, lower=True, overwrite_a=True, check_finite=False)


def _weigh(root: Array, deviations: Array) -> Array:
    """Multiply each row by the inverse of ``root @ root.T``."""
    return linalg.cho_solve((root, True), deviations.T, check_finite=False).T


class _Prior(NamedTuple):
    """A mean, and the two covariances to blend."""

    mean: Array
    sample: _Covariance
    stationary: _Covariance

    def blend(self, shrinkage: float) -> _Covariance:
        sample = np.sqrt(1 - shrinkage) * self.sample.factor
        factor = np.hstack([sample, np.sqrt(shrinkage) * self.stationary.factor])
        return _Covariance(factor, shrinkage * self.stationary.white)


def _estimate(signals: Array, modes: Array) -> _Prior:
    """Estimate the prior of gap-free signals.

    Stationary means that the signals, once scaled to equal variance at every node,
    have uncorrelated graph Fourier coefficients.
    """
    count, n = signals.shape
    mean = signals.mean(axis=0)
    deviations = (signals - mean) / np.sqrt(max(1, count - 1))
    if not np.ptp(signals, axis=0).any():
        # With no variation to go by, expect changes as smooth as the signal itself.
        deviations = mean[None] if mean.any() else np.ones((1, n))
    if len(deviations) > n:
        deviations = np.linalg.qr(deviations, mode="r")
    variance = np.einsum("ij,ij->j", deviations, deviations)
    # Two imagined signals of typical variance keep a quiet node from seeming constant.
    typical = np.exp(np.log(variance[variance > 1e-12 * variance.max()]).mean())
    scale = np.sqrt(((count - 1) * variance + 2 * typical) / (count + 1))
    scaled = deviations / scale
    power = ((scaled @ modes) ** 2).sum(axis=0)
    rest = max(0.0, (scaled**2).sum() - power.sum()) / max(1, n - len(power))
    if len(power) > 2:
        power[1:] = np.convolve(
            np.pad(power[1:], 1, "edge"), [0.25, 0.5, 0.25], "valid"
        )
    smooth = modes * scale[:, None] * np.sqrt(np.maximum(power - rest, 0))
    stationary = _Covariance(smooth, (rest + 1e-6) * scale**2)
    return _Prior(mean, _Covariance(deviations.T, np.zeros(n)), stationary)


def _fill_gaps(signals: Array, known: Array, prior: _Prior) -> None:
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


def _check_shrinkage(shrinkage: Any) -> float | None:
    """Return the shrinkage, or None if it is to be chosen."""
    if is_auto(shrinkage):
        return None
    return check_amount("shrinkage", shrinkage, 1, "'auto'")


def _checksums(signals: Array) -> Array:
    """Fingerprint each signal, whatever the order of its nodes."""
    rows = (np.sort(row[~np.isnan(row)]) for row in signals)
    return np.array([zlib.crc32(row.tobytes()) for row in rows], np.uint32)


class _TrainingSet:
    """Training signals with their gaps filled, and priors fitted to parts of them."""

    def __init__(self, signals: Array, graph: Graph | None) -> None:
        known = ~np.isnan(signals)
        if not known.any():
            raise ValueError("Every training reading is NaN. Pass signals with values.")
        useful = known.any(axis=1)
        self.known, self.signals = known[useful], fill_with_means(signals[useful])
        n = signals.shape[1]
        self.modes = np.empty((n, 0))
        if graph is not None:
            count = n if n <= _ALL_MODES_UP_TO else _FEW_MODES
            self.modes = named_basis(graph, n, "combinatorial", count, warn=False)
        if not self.known.all():
            self._impute(graph)

    def _impute(self, graph: Graph | None) -> None:
        unseen = self.known.sum(axis=0) == 0
        self._borrow_from_neighbors(unseen, graph)
        # A prior that had seen a signal's own first guesses would only repeat them.
        for _ in range(2):
            for held, prior in self.folds(5):
                _fill_gaps(self.signals[held], self.known[held] | unseen, prior)
            self._borrow_from_neighbors(unseen, graph)
        if unseen.any():
            names = name_nodes(np.flatnonzero(unseen), graph.labels if graph else None)
            warnings.warn(
                f"Nodes {names} have no training reading. They are taken to follow "
                "their neighbors, and their error bars mean little. Add readings, or "
                "drop them.",
                stacklevel=2,
            )

    def _borrow_from_neighbors(self, unseen: Array, graph: Graph | None) -> None:
        if not unseen.any():
            return
        overall = self.signals[:, ~unseen].mean(axis=1, keepdims=True)
        self.signals[:, unseen] = overall
        if graph is not None:
            links = graph._symmetrized()[unseen][:, ~unseen]
            degree = links.sum(axis=1)
            local = self.signals[:, ~unseen] @ links.T / np.where(degree > 0, degree, 1)
            self.signals[:, unseen] = np.where(degree > 0, local, overall)

    def prior(self) -> _Prior:
        """Fit the prior to all signals."""
        return _estimate(self.signals, self.modes)

    def folds(self, n_folds: int = _N_FOLDS) -> Iterator[tuple[slice, _Prior]]:
        """Yield runs of signals, each with the prior of the others; none below three.

        Runs are contiguous because neighbors in time resemble each other, so that
        scattered folds would understate the error.
        """
        count = len(self.signals)
        for held in slices(count, -(-count // n_folds)) if count >= 3 else []:
            yield held, _estimate(np.delete(self.signals, held, axis=0), self.modes)

    def errors(
        self,
        held: slice,
        prior: _Prior,
        matrix: sparse.csr_array,
        noise: float,
        shrinkages: tuple[float, ...],
    ) -> Iterator[Array]:
        """Yield the Wiener errors on held-out signals at each shrinkage; 0 at gaps."""
        deviations = self.signals[held] - prior.mean
        measured = deviations @ matrix.T
        measured += noise * np.random.RandomState(held.start).standard_normal(
            measured.shape
        )
        sample, smooth = prior.sample.seen_by(matrix), prior.stationary.seen_by(matrix)
        for share in shrinkages:
            gram = (1 - share) * sample.gram + share * smooth.gram
            weights = _weigh(_cholesky(gram, noise), measured)
            estimate = (1 - share) * sample.expand(weights) + share * smooth.expand(
                weights
            )
            yield (estimate - deviations) * self.known[held]

    def best_shrinkage(self, matrix: sparse.csr_array, noise: float) -> float:
        """Choose the shrinkage with the least cross-validated Wiener error."""
        losses = [
            [(e**2).sum() for e in self.errors(held, prior, matrix, noise, _SHRINKAGES)]
            for held, prior in self.folds()
        ]
        return _SHRINKAGES[np.sum(losses, axis=0).argmin()] if losses else 1.0
