"""Imputing the gaps of each fold from the other folds, in sweeps like those of EM."""

from typing import NamedTuple

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.parallel import slices
from graphcs.priors._calibration import student_factor
from graphcs.priors._covariance import Covariance, Gaussian
from graphcs.priors._moments import FoldMoments, Moments, node_scales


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


# The covariance that imputes has this rank and shrinkage. Choosing the shrinkage by
# cross-validation earns under 1%.
_RANK, _SHRINKAGE = 96, 0.15
# The shrinkage is higher if few rows hold any one pair of nodes: the stationary part
# weighs as much as this many rows. On 150 rows with 70% gaps, that gains 2% in RMSE.
_PSEUDO_COUNT = 10
# One more sweep is made for each 10% of gaps. With half of the readings missing, a
# single sweep leaves 11% more error.
_GAPS_PER_SWEEP = 0.1


class Imputation(NamedTuple):
    """How one fold is imputed. The arrays list the gaps of its sample, row by row."""

    imputer: Imputer
    residual: Array  # a random draw of the true reading less its expectation
    draws: Array  # of the true reading, as calm or as wild as the rest of its row


def impute(
    sample: Array, parts: list[slice], modes: Array, variance: Array
) -> tuple[list[Moments], list[Imputation]]:
    """Return the moments of each part of the sample, once imputed, and how it was.

    A Gaussian that had seen a signal's own imputed values would only repeat them, so
    each part is imputed from the others. `variance` is that of the real readings.
    """
    gaps, guess = np.isnan(sample), _first_guess(sample, variance)
    moments, share = [Moments.of(guess[part]) for part in parts], gaps.mean()
    del guess
    pairs = len(sample) * (1 - share) ** 2
    shrinkage = max(_SHRINKAGE, _PSEUDO_COUNT / (_PSEUDO_COUNT + pairs))
    for _ in range(min(6, 1 + int(share / _GAPS_PER_SWEEP))):
        folds, found = FoldMoments(moments, modes, variance), []
        moments = folds.moments  # so each part gains from those imputed before it
        for k, part in enumerate(parts):
            imputer = _imputer(folds.gaussian(without=k), shrinkage)
            filled, lost = imputer.fill(sample[part]), gaps[part]
            errors = imputer.draw_errors(lost, k)
            moments[k] = widened(Moments.of(filled), lost, errors).factored()
            # With 70% gaps, these scales lower the interval score by 13%.
            scales = np.repeat(imputer.row_scales(filled, lost), lost.sum(axis=1))
            found.append(Imputation(imputer, errors, filled[lost] + scales * errors))
    return moments, found


def widened(moments: Moments, gaps: Array, residual: Array) -> Moments:
    """Add the scatter that imputed values lack, from a draw at the gaps of a sample."""
    lacking = np.zeros(gaps.shape)
    lacking[gaps] = residual * np.sqrt(moments.size / len(lacking))
    lacking = lacking[gaps.any(axis=1)]
    return moments._replace(root=np.vstack([moments.root, lacking]))


def _imputer(gaussian: Gaussian, shrinkage: float) -> Imputer:
    """Return an imputer in which no node's variance is above that of its signals.

    The stationary part overstates some nodes, and with 85% gaps the sweeps diverge.
    """
    factor, nugget = covariance = gaussian.blend(shrinkage, _RANK)
    own = gaussian.variances(0)
    ratio = np.where(own > 0, np.clip(own / covariance.diagonal(), 0.01, 1), 1)
    capped = Covariance(factor * np.sqrt(ratio)[:, None], nugget * ratio)
    return Imputer.of(gaussian.mean, capped)


def _first_guess(signals: Array, variance: Array) -> Array:
    """Fill each gap as far from its node's mean as the row's readings are from theirs.

    With means alone, a station that was long closed would seem unrelated to the rest,
    and the RMSE on air quality is 1 to 2% higher.
    """
    gaps, mean = np.isnan(signals), np.nanmean(signals, axis=0)
    scale = node_scales(variance, len(gaps) - gaps.sum(axis=0))
    level = np.where(gaps, 0, signals - mean) @ (1 / scale) / (~gaps).sum(axis=1)
    return np.where(gaps, mean + level[:, None] * scale, signals)
