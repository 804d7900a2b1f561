"""Telling whether an exact sparse fit is the signal, or only one fit among many.

Any m atoms fit m measurements. A fit proves itself if it leaves so many measurements
to spare that chance is ruled out, and no other atom could stand in for one of its own.
"""

from typing import Any

import numpy as np
from scipy import linalg
from scipy.special import gammaln

from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import dense
from graphcs.solvers._dictionary import Dictionary, row_norms, unit_rows

# The last atom of a true support cuts the residual by at least this factor.
_CLIFF = 1e3


def probe(m: int) -> Array:
    """Return a fixed vector that no structure of Φ or the basis lines up with."""
    return np.sin(np.arange(1.0, m + 1) ** 2)


def log_choices(n: Any, k: Any) -> Any:
    """Return the logarithm of the number of ways to choose k of n."""
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def _beyond_chance(k: Any, m: Any, n_atoms: Any, misfit: float) -> Any:
    """Tell whether k of the atoms are unlikely to fit m random numbers this closely.

    One choice of atoms does so with odds of about ``misfit ** (m - k)``.
    """
    return (k - m) * np.log(misfit) >= 1.5 * log_choices(n_atoms, k) - 1e-9


def unproven(
    dictionary: Dictionary,
    Y: Array,
    coefficients: Array,
    suspects: Array,
    precision: float,
) -> Array:
    """Mark those of the `suspects`, a mask of rows, whose fits prove nothing."""
    doubted = suspects & Y.any(axis=1)
    if not doubted.any() or dictionary.sees_everything:
        return np.zeros_like(doubted)
    rows, level = np.flatnonzero(doubted), 10 * precision
    Y, lengths = unit_rows(Y[rows])
    sizes = np.abs(coefficients[rows]) / lengths[:, None] * dictionary.norms
    counts = np.count_nonzero(sizes > level, axis=1)
    likely = _beyond_chance(counts, Y.shape[1], sizes.shape[1], level)
    for i in np.flatnonzero(likely & (counts > 0)):
        doubted[rows[i]] = not _proves(dictionary, Y[i], sizes[i], level)
    return doubted


def _proves(dictionary: Dictionary, y: Array, sizes: Array, level: float) -> bool:
    """Judge the fit of `y`, of length 1, by the atoms that add more than `level`."""
    used = np.flatnonzero(sizes > level)
    Q, R = linalg.qr(dictionary.atoms[used].T, mode="economic", check_finite=False)
    misfit = np.linalg.norm(y - Q @ (y @ Q))
    if misfit > 5 * level:
        return False
    if sizes[used].min() < _CLIFF * misfit:
        # The residual was worn down bit by bit, as when one part of a graph has too
        # few sums. Sums elsewhere, and repeated ones, are no evidence then.
        blocks = dictionary.blocks
        likely = _beyond_chance(blocks.tally(used), blocks.ranks, blocks.tally(), level)
        if not likely.all():
            return False
    return not _has_rival(dictionary, used, Q, R, level)


def _has_rival(
    dictionary: Dictionary, used: Array, Q: Array, R: Array, level: float
) -> bool:
    """Tell whether another atom mimics those used, for a different signal."""
    atoms, vectors = dictionary.atoms, dictionary.vectors
    normal, limits = probe(len(Q)), level * dictionary.norms
    normal -= Q @ (normal @ Q)
    close = np.abs(atoms @ normal) < limits
    close[used] = False
    rivals = np.flatnonzero(close)
    shares = atoms[rivals] @ Q
    spanned = row_norms(atoms[rivals] - shares @ Q.T) < limits[rivals]
    if not spanned.any():
        return False
    mixes = linalg.lstsq(R, shares[spanned].T)[0].T
    others = dense(vectors[rivals[spanned]])
    changes = row_norms(others - mixes @ vectors[used])
    return bool((changes > 1e-4 * row_norms(others)).any())


def screen(
    cosines: Array, counts: Array, drops: Array, m: int, unseen: int, precision: float
) -> Array:
    """Mark the fits that need a proof; the rest are cleared at little cost.

    A solver's factors give each fit a *normal*: `probe`, made orthogonal to its
    `counts` atoms. `cosines` are with every atom, so they vanish at those, at the
    `unseen` ones and at any rival. The last atom cut the residual by `drops`.
    """
    # The limit lies above the rounding error of float32.
    spanned = np.count_nonzero(np.abs(cosines, out=cosines) < 4e-7, axis=1)
    likely = _beyond_chance(counts, m, cosines.shape[1], 10 * precision)
    return ~likely | (drops < _CLIFF) | (spanned != counts + unseen)
