"""Filling the gaps in training signals."""

from typing import NamedTuple

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.parallel import slices
from graphcs.priors._calibration import student_factor
from graphcs.priors._covariance import Covariance


class Imputer(NamedTuple):
    """A Gaussian whose nodes, once divided by `unit`, have the covariance I + FFᵀ."""

    mean: Array
    unit: Array
    factor: Array  # F
    half: Array  # H, for the precision I − HHᵀ

    @classmethod
    def of(cls, mean: Array, covariance: Covariance) -> "Imputer":
        # A little white noise keeps this form of the precision well conditioned.
        unit = np.sqrt(covariance.nugget + 1e-3 * covariance.diagonal())
        factor = covariance.factor / unit[:, None]
        power, axes = np.linalg.eigh(factor.T @ factor)
        return cls(mean, unit, factor, factor @ (axes / np.sqrt(1 + power)))

    def fill(self, signals: Array) -> Array:
        """Return the signals with each gap set to its expectation, given its row."""
        gaps = np.isnan(signals)
        scores = self._expect((signals - self.mean) / self.unit, gaps)
        return np.where(gaps, scores * self.unit + self.mean, signals)

    def draw_errors(self, gaps: Array, seed: int) -> Array:
        """Draw what `fill` misses at each gap, in row order, by Matheron's rule."""
        normal = np.random.default_rng(seed).standard_normal
        scores = normal((len(gaps), self.factor.shape[1])) @ self.factor.T
        scores += normal(gaps.shape)
        return ((scores - self._expect(scores, gaps)) * self.unit)[gaps]

    def row_scales(self, filled: Array, gaps: Array) -> Array:
        """Return how wild each row is, by the Student-t factor of its real readings.

        Expected values add nothing to a row's d², so it is that of the filled row.
        """
        scores = (filled - self.mean) / self.unit
        length = (scores**2).sum(axis=1) - ((scores @ self.half) ** 2).sum(axis=1)
        return np.sqrt(student_factor(np.maximum(length, 0), (~gaps).sum(axis=1)))

    def _expect(self, scores: Array, gaps: Array) -> Array:
        """Solve (I − AAᵀ) x = AHᵀ scores in each row, where A is H at its gaps."""
        scores, sizes = np.where(gaps, 0, scores), np.count_nonzero(gaps, axis=1)
        loadings, rank = (scores @ self.half)[:, :, None], self.half.shape[1]
        for size in np.unique(sizes[sizes > 0]):
            alike = np.flatnonzero(sizes == size)
            for part in slices(len(alike), 2**16 // (size * max(rank, 1))):
                rows = alike[part]
                nodes = np.flatnonzero(gaps[rows]).reshape(-1, size) % len(self.mean)
                A = self.half[nodes]
                At = A.transpose(0, 2, 1)
                if size <= rank:
                    x = np.linalg.solve(np.eye(size) - A @ At, A @ loadings[rows])
                else:  # the same solution, by the smaller system
                    x = A @ np.linalg.solve(np.eye(rank) - At @ A, loadings[rows])
                scores[rows[:, None], nodes] = x[:, :, 0]
        return scores
