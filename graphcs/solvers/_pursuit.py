"""Orthogonal matching pursuit: the fit, where to stop, and how far to trust it."""

from typing import Any

import numpy as np
from scipy import linalg, sparse, special

from graphcs._runtime.aliases import Array
from graphcs._runtime.parallel import slices
from graphcs.solvers._dictionary import MANY_SIGNALS, Dictionary, row_norms, unit_rows
from graphcs.solvers._kernels import pursue_all

# NumPy takes this many steps in about 0.1 s. The kernel takes seconds to compile.
_MANY_STEPS = 2000
# In a large sparse dictionary, so many atoms in a row at the noise end the search.
_PATIENCE = 32


def pursue(
    dictionary: Dictionary, y: Array, most: int, tol: float
) -> tuple[Array, list[float], Array]:
    """Fit `y`, of length 1, with at `most` so many atoms, or until `tol` is reached.

    Returns the coefficients, the residual's length after 0, 1, 2, ... atoms, and
    orthonormal rows that span the chosen atoms. `pursue_all` is its compiled form.
    """
    residual, path = y.copy(), [float(np.linalg.norm(y))]
    chosen: list[int] = []
    Q = np.empty((32, len(y)))
    while (k := len(chosen)) < most and path[-1] > tol:
        best = dictionary.best_atom(residual)
        new = dictionary.take(slice(best, best + 1))[0] * dictionary.scale[best]
        if abs(new @ residual) <= 1e-12 * path[-1]:
            break
        for _ in range(2):  # Gram-Schmidt, again if it cancels much of the atom
            new -= (Q[:k] @ new) @ Q[:k]
            if (length := np.sqrt(new @ new)) > 0.7:
                break
        if length <= 1e-10:
            break
        Q = Q if k < len(Q) else np.vstack([Q, Q])  # room for as many again
        Q[k] = new / length
        residual -= (Q[k] @ residual) * Q[k]
        chosen.append(best)
        path.append(float(np.sqrt(residual @ residual)))
    Q, coefficients = Q[:k], np.zeros(dictionary.shape[0])
    if chosen:
        R = Q @ dictionary.take(chosen).T
        coefficients[chosen] = linalg.solve_triangular(R, Q @ y, check_finite=False)
    # Atoms picked by mistake end with a coefficient of rounding size.
    coefficients[np.abs(coefficients) <= 1e-13 * dictionary.scale] = 0
    return coefficients, path, Q


class Pursuit:
    """Runs OMP until the relative residual is at most `tol`.

    It expects about `n_signals` of `n_steps` each, and for many it uses the kernel.
    """

    def __init__(
        self,
        dictionary: Dictionary,
        n_signals: int,
        n_steps: int,
        tol: float,
        n_jobs: int | None = None,
    ) -> None:
        self.dictionary, self.tol = dictionary, tol
        total = n_signals * min(n_steps, *dictionary.shape)
        is_large = n_signals >= MANY_SIGNALS and total >= _MANY_STEPS
        self.is_batch = is_large and not dictionary.is_sparse
        if self.is_batch:
            self.gram = dictionary.gram(n_signals, n_jobs)

    def fit(self, Y: Array, out: Array, most: int | Array) -> Array:
        """Write fits of at `most` so many atoms; tell which of them reach `tol`."""
        return np.fmin.reduce(self._run(Y, out, most, None), axis=1) <= self.tol

    def fit_exactly(
        self, Y: Array, out: Array, most: int
    ) -> tuple[Array, Array, Array]:
        """Like `fit`; also mark the exact fits that need a proof, and give the paths.

        A path holds the relative residual after 0, 1, 2, ... atoms, and then NaN.
        """
        dictionary, m = self.dictionary, Y.shape[1]
        normals = np.tile(probe(m), (len(Y), 1))
        paths = self._run(Y, out, most, normals)
        rows, counts = np.arange(len(Y)), np.count_nonzero(paths >= 0, axis=1) - 1
        ends = paths[rows, counts]
        drops = paths[rows, np.maximum(counts - 1, 0)] / np.maximum(ends, 1e-300)
        fits = ends <= self.tol
        return fits, fits & screen(dictionary, normals, counts, drops, self.tol), paths

    def _run(
        self, Y: Array, out: Array, most: int | Array, normals: Array | None
    ) -> Array:
        """Return the paths; make any `normals` orthogonal to each signal's atoms."""
        dictionary, (K, m) = self.dictionary, self.dictionary.shape
        limits = np.minimum(np.broadcast_to(most, len(Y)), min(K, m), dtype=np.int64)
        Y, units = unit_rows(Y)
        paths = np.full((len(Y), min(K, m) + 1), np.nan)
        if self.is_batch:
            normals = np.empty((len(Y), 0)) if normals is None else normals
            results = out, paths, normals
            pursue_all(dictionary, self.gram, Y, units, limits, self.tol, results)
            return paths
        for i, y in enumerate(Y):
            coefficients, path, Q = pursue(dictionary, y, limits[i], self.tol)
            out[i], paths[i, : len(path)] = coefficients * units[i], path
            if normals is not None:
                normals[i] -= (Q @ normals[i]) @ Q
        return paths


# The k-th atom is kept if chance alone would offer fewer atoms as good than both
# `_MOST_FALSE` and `_LENIENCE` × k² × the relative residual. With many atoms and much
# noise, true ones lie near the noise, and a false one adds little to the error. On 239
# of 240 settings, that was within 1.25 times the median error of being told k.
_LENIENCE, _MOST_FALSE = 0.3, 10
# Two fits are about as good if their squared residuals differ by less than this many
# noise variances.
_CLOSE = 4.0


def pursue_to_the_noise(pursuit: Pursuit, Y: Array, out: Array) -> Array:
    """Write each signal's exact fit if that proves itself, or else stop at the noise.

    Returns the mask of the latter.
    """
    dictionary, m = pursuit.dictionary, Y.shape[1]
    # A large sparse dictionary would spend thousands of steps on fitting the noise.
    most = 2 * _PATIENCE if dictionary.is_sparse else m
    while True:
        fits, suspects, paths = pursuit.fit_exactly(Y, out, most)
        if most >= m or fits.all():
            break
        if _atoms_above_noise(dictionary, paths[~fits]).max() + _PATIENCE <= most:
            break
        most *= 4
    noisy = ~fits | unproven(dictionary, Y, out, suspects, pursuit.tol)
    if noisy.any():
        trimmed = np.empty((np.count_nonzero(noisy), out.shape[1]))
        pursuit.fit(Y[noisy], trimmed, _atoms_above_noise(dictionary, paths[noisy]))
        out[noisy] = trimmed
    return noisy


def _atoms_above_noise(dictionary: Dictionary, residuals: Array) -> Array:
    """Count each signal's atoms, up to the last that cut the residual beyond chance.

    ``residuals[i, k]`` is the relative residual of signal i after k atoms, or NaN. This
    is residual ratio thresholding: once only noise is left, the squared ratio of two
    successive residuals has a beta distribution for any one atom. If no step is beyond
    chance, the most convincing one is taken.
    """
    m, n_atoms = max(dictionary.dimensions.sum(), 2), dictionary.shape[0]
    residuals = np.maximum(residuals[:, :m], np.finfo(float).eps)
    before, after = residuals[:, :-1], residuals[:, 1:]
    k = np.arange(1, residuals.shape[1])
    # Noise on the readings is as uneven as the atoms, and noise on the sums is white.
    freedom = (m - k) * np.sqrt(dictionary.evenness)
    chances = special.betainc(freedom / 2, 0.5, np.minimum(after / before, 1) ** 2)
    allowed = np.minimum(_LENIENCE * k**2 * after, _MOST_FALSE)
    odds = chances * (n_atoms - k + 1) * len(k) / allowed
    bar = np.fmax(np.fmin.reduce(odds, axis=1, keepdims=True), 1)
    return np.where(odds <= bar, k, 0).max(axis=1)


def expected_errors(
    dictionary: Dictionary, Y: Array, coefficients: Array, trimmed: bool = False
) -> Array:
    """Estimate the relative error of each recovered signal, without knowing it.

    Unless the fits are `trimmed` to the atoms above the noise, each is judged by the
    fit of its largest atoms, and by how far it lies from that.
    """
    Y, lengths = unit_rows(Y)
    errors = np.full(len(Y), np.inf)
    for i, y in enumerate(Y):
        answer = coefficients[i] / lengths[i]
        used = np.flatnonzero(answer)
        if used.size and not trimmed:
            used = _leading_atoms(dictionary, y, answer)
        if used.size:
            errors[i] = _expected_error(dictionary, y, used, answer)
    return errors


def _leading_atoms(dictionary: Dictionary, y: Array, answer: Array) -> Array:
    """Order the atoms by their share in `answer`, and keep those above the noise."""
    sizes = np.abs(answer) * dictionary.norms
    order = np.argsort(-sizes)[: min(len(y), np.count_nonzero(sizes))]
    # The last column of R holds the parts of y along each new atom, and the rest.
    parts = linalg.qr(np.c_[dictionary.take(order).T, y], mode="r")[0][:, -1]
    residuals = np.sqrt(np.cumsum(np.r_[parts, 0][::-1] ** 2)[::-1])[: len(order) + 1]
    return order[: _atoms_above_noise(dictionary, residuals[None])[0]]


def _expected_error(
    dictionary: Dictionary, y: Array, used: Array, answer: Array
) -> float:
    """Add up what the fit on `used` leaves out, what it leaves open, and the rest.

    The residual of each block gives its noise variance. Divided by the gain of Φ, that
    is the energy of the part of the signal that the fit leaves out.
    """
    blocks, dimensions = dictionary.blocks, dictionary.dimensions
    Q, R = np.linalg.qr(dictionary.take(used).T)
    if (np.abs(R.diagonal()) <= 1e-12 * dictionary.norms[used]).any():
        return np.inf
    inverse = linalg.lapack.dtrtri(R)[0]
    fit, residual = inverse @ (y @ Q), y - Q @ (y @ Q)
    counts = blocks.tally(used)
    spare = np.maximum(dimensions - counts, 1)
    noise = np.bincount(blocks.of_measurement, residual**2, len(spare)) / spare
    # The best of all supports cuts even a random residual's variance by this factor.
    luck = np.exp(np.minimum(2 * log_choices(blocks.tally(), counts) / spare, 100))
    left_out = np.sum(luck * noise * dimensions / dictionary.gains)

    rest = answer.copy()
    rest[used] -= fit
    error = left_out + np.sum((rest * dictionary.lengths) ** 2)
    energy = max(np.sum((fit @ dictionary.vectors[used]) ** 2), 1e-300)
    if error < energy:  # or it is hopeless already
        slack = _CLOSE * noise[blocks.of_atom[used]]
        error += _largest_swap(dictionary, y, used, Q, inverse, slack) ** 2
    return float(np.sqrt(error / energy))


def _largest_swap(
    dictionary: Dictionary,
    y: Array,
    used: Array,
    Q: Array,
    inverse: Array,
    slack: Array,
) -> float:
    """Tell how far the signal moves if an atom gives way to one about as good.

    The used atoms are the columns of ``Q @ R``, and `inverse` is R⁻¹. Dropping atom i
    frees the direction ``duals[i]``, and adds ``own[i] ** 2`` to the squared residual.
    Taking up atom j then removes ``pull[j, i] ** 2 / room[j, i]`` of it again.
    """
    duals = inverse / row_norms(inverse)[:, None]
    own, residual = duals @ (y @ Q), y - Q @ (y @ Q)

    def weigh(atoms: Any) -> tuple[Array, Array, Array, Array]:
        inside = atoms @ Q
        along = inside @ duals.T
        pull = (atoms @ residual)[:, None] + along * own
        room = np.maximum(1 - row_norms(inside)[:, None] ** 2 + along**2, 1e-12)
        return inside, along, pull, room

    # A swap counts if it regains all but the slack. Bands keep the memory small.
    best, bar = np.full(len(used), -1), (1 - 1e-9) * own**2 - slack
    # Of rivals that fit equally well, the faintest would move the signal the most.
    faintness = dictionary.scale * dictionary.lengths
    favor = 1 + 1e-9 * faintness[:, None] / faintness.max()
    for band in slices(dictionary.shape[0], 2**18 // len(used)):
        _, _, pull, room = weigh(dictionary.unit[band])
        regained = pull**2 / room * favor[band]
        regained[used[(band.start <= used) & (used < band.stop)] - band.start] = 0
        top = regained.max(axis=0)
        best = np.where(top > bar, band.start + regained.argmax(axis=0), best)
        bar = np.maximum(bar, top)
    i, j = np.flatnonzero(best >= 0), best[best >= 0]
    inside, along, pull, room = weigh(dictionary.unit[j])
    pairs = np.arange(len(i)), i
    weights = (pull / room)[pairs][:, None]
    dropped = duals[i] * (own[i, None] - weights * along[pairs][:, None])
    mixes = -(weights * inside + dropped) @ inverse.T
    mixes = np.c_[mixes, np.diag(weights[:, 0] * dictionary.scale[j])]
    changes = sparse.csr_array(mixes) @ dictionary.vectors[np.r_[used, j]]
    return float(row_norms(changes).max(initial=0))


# The last atom of a true support cuts the residual by at least this factor.
_CLIFF = 1e3


def probe(m: int) -> Array:
    """Return a fixed vector that no structure of Φ or the basis lines up with."""
    return np.sin(np.arange(1.0, m + 1) ** 2)


def log_choices(n: Any, k: Any) -> Any:
    """Return the logarithm of the number of ways to choose k of n."""
    return -special.betaln(k + 1, n - k + 1) - np.log(n + 1)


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
    Q, R = linalg.qr(dictionary.take(used).T, mode="economic", check_finite=False)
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
    vectors = dictionary.vectors
    normal, limits = probe(len(Q)), level * dictionary.norms
    normal -= Q @ (normal @ Q)
    close = np.abs(dictionary.stored @ normal) < limits
    close[used] = False
    rivals = np.flatnonzero(close)
    atoms = dictionary.take(rivals)
    shares = atoms @ Q
    spanned = row_norms(atoms - shares @ Q.T) < limits[rivals]
    if not spanned.any():
        return False
    mixes = linalg.lstsq(R, shares[spanned].T)[0].T
    others = vectors[rivals[spanned]]
    changes = row_norms(others - sparse.csr_array(mixes) @ vectors[used])
    return bool((changes > 1e-4 * row_norms(others)).any())


def screen(
    dictionary: Dictionary, normals: Array, counts: Array, drops: Array, tol: float
) -> Array:
    """Mark the fits that need a proof; the rest are cleared at little cost.

    A fit's *normal* is `probe`, made orthogonal to its `counts` atoms. So it is also
    orthogonal to any atom that could replace one. The last atom cut the residual by
    the factor in `drops`.
    """
    cosines = unit_rows(normals)[0].astype(np.float32) @ dictionary.rough.T
    # The limit lies above the rounding error of float32.
    spanned = np.count_nonzero(np.abs(cosines, out=cosines) < 4e-7, axis=1)
    likely = _beyond_chance(counts, normals.shape[1], cosines.shape[1], 10 * tol)
    return ~likely | (drops < _CLIFF) | (spanned != counts + dictionary.n_unseen)
