"""Telling whether an exact sparse fit is the signal, or only one fit among many.

Any m atoms fit m measurements. A fit proves itself if it leaves so many measurements
to spare that chance is ruled out, and no other atom could stand in for one of its own.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.special import gammaln

from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import dense
from graphcs.recovery.solvers._linalg import row_norms, unit_rows

# Measurements rounded to six digits leave small coefficients all over, and a small
# misfit without them. Neither does harm.
_DUST, _DUSTY_MISFIT = 1e-4, 5e-5
# The last atom of a true support cuts the residual by at least this factor.
_CLIFF = 1e3


def probe(m: int) -> Array:
    """Return a fixed vector that no structure of Φ or the basis lines up with."""
    return np.sin(np.arange(1.0, m + 1) ** 2)


def beyond_chance(
    k: Any, m: Any, n_atoms: Any, misfit: Any, margin: float = 1.5
) -> Any:
    """Tell whether k of the atoms are unlikely to fit m random numbers this closely.

    One choice of atoms does so with odds of about ``misfit ** (m - k)``.
    """
    choices = gammaln(n_atoms + 1) - gammaln(k + 1) - gammaln(n_atoms - k + 1)
    return (k - m) * np.log(misfit) >= margin * choices - 1e-9


class Proof:
    """Judges exact fits by `atoms` (Ψᵀ), which are what Φ sees of `vectors` (Uᵀ)."""

    def __init__(self, atoms: Array, vectors: Any, precision: float) -> None:
        self.atoms, self.vectors = atoms, vectors
        self.levels = 10 * precision, _DUST

    def doubts(
        self, Y: Array, coefficients: Array, suspects: Array, noisy: bool = False
    ) -> Array:
        """Mark those of the `suspects`, a mask of rows, that prove nothing.

        If they may be `noisy`, fits need not be exact.
        """
        doubted = suspects & Y.any(axis=1)
        if not doubted.any() or self._sees_everything:
            return np.zeros_like(doubted)
        rows = np.flatnonzero(doubted)
        Y, lengths = unit_rows(Y[rows])
        sizes = np.abs(coefficients[rows]) / lengths[:, None] * self._norms
        for level in self.levels:
            used = sizes > level
            counts = used.sum(axis=1)
            likely = beyond_chance(counts, Y.shape[1], used.shape[1], level)
            for i in np.flatnonzero(likely & (counts > 0) & doubted[rows]):
                doubted[rows[i]] = not self._proves(Y[i], sizes[i], level)
        if noisy:
            for i in np.flatnonzero(doubted[rows]):
                doubted[rows[i]] = not self._stands_out(Y[i], sizes[i])
        return doubted

    def nearly_fits(self, Y: Array, coefficients: Array) -> Array:
        """Mark the rows that are fitted as closely as six digits allow."""
        return row_norms(Y - coefficients @ self.atoms) <= 1e-6 * row_norms(Y)

    @cached_property
    def _norms(self) -> Array:
        return row_norms(self.atoms)

    @cached_property
    def _unit(self) -> Array:
        return self.atoms / np.where(self._norms > 0, self._norms, 1)[:, None]

    @cached_property
    def _sees_everything(self) -> bool:
        """Whether the measurements fix every signal of the basis, sparse or not."""
        needed = min(self.vectors.shape)
        return self.atoms.shape[1] >= needed and self._blocks[1].sum() >= needed

    @cached_property
    def _blocks(self) -> tuple[Array, Array]:
        """Group the atoms that share measurements; give each group's rank too."""
        pattern = sparse.csr_array(np.abs(self._unit) > 1e-10)
        links = sparse.block_array([[None, pattern], [pattern.T, None]])
        count, labels = csgraph.connected_components(links, directed=False)
        of_atom, of_sum = np.split(labels, [len(self.atoms)])
        ranks = np.zeros(count, int)
        for block in np.intersect1d(of_atom, of_sum):
            part = self._unit[np.ix_(of_atom == block, of_sum == block)]
            ranks[block] = np.linalg.matrix_rank(part)
        return of_atom, ranks

    def _proves(self, y: Array, sizes: Array, level: float) -> bool:
        """Judge the fit of `y`, of length 1, by the atoms that add over `level`."""
        used = np.flatnonzero(sizes > level)
        Q, R = linalg.qr(self.atoms[used].T, mode="economic", check_finite=False)
        misfit = np.linalg.norm(y - Q @ (y @ Q))
        if misfit > _DUSTY_MISFIT:
            return False
        if sizes[used].min() < _CLIFF * misfit:
            # The residual was worn down bit by bit, as when one part of a graph has
            # too few sums. Sums elsewhere, and repeated ones, are no evidence then.
            blocks, ranks = self._blocks
            counts = np.bincount(blocks[used], minlength=len(ranks))
            members = np.bincount(blocks, minlength=len(ranks))
            if not beyond_chance(counts, ranks, members, level).all():
                return False
        return not self._has_rival(used, Q, R, level)

    def _stands_out(self, y: Array, sizes: Array) -> bool:
        """Judge an inexact fit by whether its largest few atoms beat chance."""
        largest = np.argsort(-sizes)[: min(len(y) - 1, np.count_nonzero(sizes))]
        Q, R = np.linalg.qr(self.atoms[largest].T)
        misfits = np.sqrt(np.maximum(1 - np.cumsum((y @ Q) ** 2), 1e-16))
        counts = np.arange(1, len(largest) + 1)
        likely = counts[beyond_chance(counts, len(y), len(sizes), misfits, margin=2)]
        if not likely.size:
            return False
        # Smaller atoms may be fitted noise, unless the fit is exact with them.
        k = likely[-1] if misfits[-1] < _DUSTY_MISFIT else likely[0]
        return not self._has_rival(largest[:k], Q[:, :k], R[:k, :k], _DUST)

    def _has_rival(self, used: Array, Q: Array, R: Array, level: float) -> bool:
        """Tell whether another atom mimics those used, for a different signal."""
        normal = probe(len(Q))
        normal -= Q @ (normal @ Q)
        close = np.abs(self.atoms @ normal) < level * self._norms
        close[used] = False
        rivals = np.flatnonzero(close)
        shares = self.atoms[rivals] @ Q
        spanned = (
            row_norms(self.atoms[rivals] - shares @ Q.T) < level * self._norms[rivals]
        )
        if not spanned.any():
            return False
        mixes = linalg.lstsq(R, shares[spanned].T)[0].T
        others = dense(self.vectors[rivals[spanned]])
        changes = row_norms(others - mixes @ self.vectors[used])
        return bool((changes > 1e-4 * row_norms(others)).any())


def screen(
    cosines: Array, counts: Array, drops: Array, m: int, unseen: int, precision: float
) -> Array:
    """Mark the fits that need `Proof`; the rest are cleared at little cost.

    A solver's factors give each fit a *normal*: `probe`, made orthogonal to its
    `counts` atoms. `cosines` are with every atom, so they vanish at those, at the
    `unseen` ones and at any rival. The last atom cut the residual by `drops`.
    """
    # The limit lies above the rounding error of float32.
    spanned = np.count_nonzero(np.abs(cosines, out=cosines) < 4e-7, axis=1)
    likely = beyond_chance(counts, m, cosines.shape[1], 10 * precision)
    return ~likely | (drops < _CLIFF) | (spanned != counts + unseen)
