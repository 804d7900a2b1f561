"""Sparse fits to noisy measurements: where to stop, and how far off a fit may be."""

import numpy as np
from scipy import linalg, special

from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import dense
from graphcs.solvers._dictionary import Dictionary, row_norms, unit_rows
from graphcs.solvers._proof import log_choices, unproven
from graphcs.solvers._pursuit import Pursuit

# The k-th atom is kept if chance alone would offer fewer such atoms than the first
# number times k² times the relative residual, and the second. With many atoms and
# much noise, true ones lie near the noise, and a false one adds little to the error.
# Of 240 settings on four kinds of graph, one then had over 1.25 times the median error
# of being told k. A fixed chance, as is usual, missed that more often.
_LENIENCE, _MOST_FALSE = 0.3, 10
# Two fits are about as good if their squared residuals differ by less than this many
# noise variances.
_CLOSE = 4.0


def pursue_to_the_noise(pursuit: Pursuit, Y: Array, out: Array) -> Array:
    """Write each signal's exact fit if that proves itself, or else stop at the noise.

    Returns the mask of the latter.
    """
    dictionary = pursuit.dictionary
    fits, suspects, paths = pursuit.fit_exactly(Y, out, Y.shape[1])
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
    m, n_atoms = max(dictionary.n_independent, 2), len(dictionary.atoms)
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
    parts = linalg.qr(np.c_[dictionary.atoms[order].T, y], mode="r")[0][:, -1]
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
    Q, R = np.linalg.qr(dictionary.atoms[used].T)
    if (np.abs(R.diagonal()) <= 1e-12 * dictionary.norms[used]).any():
        return np.inf
    inverse, vectors = linalg.lapack.dtrtri(R)[0], dense(dictionary.vectors[used])
    fit, residual = inverse @ (y @ Q), y - Q @ (y @ Q)
    counts = blocks.tally(used)
    spare = np.maximum(dimensions - counts, 1)
    noise = np.bincount(blocks.of_measurement, residual**2, len(spare)) / spare
    # The best of all supports cuts even a random residual's variance by this factor.
    luck = np.exp(np.minimum(2 * log_choices(blocks.tally(), counts) / spare, 100))
    left_out = np.sum(luck * noise * dimensions / dictionary.gains)

    slack = _CLOSE * noise[blocks.of_atom[used]]
    left_open = _largest_swap(dictionary, y, used, Q, inverse, slack)
    rest = answer.copy()
    rest[used] -= fit
    error = left_out + left_open**2 + np.sum((rest * dictionary.lengths) ** 2)
    return float(np.sqrt(error / max(np.sum((fit @ vectors) ** 2), 1e-300)))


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
    inside, own = dictionary.unit @ Q, duals @ (y @ Q)
    along = inside @ duals.T
    pull = (dictionary.unit @ (y - Q @ (y @ Q)))[:, None] + along * own
    room = np.maximum(1 - row_norms(inside)[:, None] ** 2 + along**2, 1e-12)
    regained = pull**2 / room
    regained[used] = 0
    i = np.flatnonzero((1 - 1e-9) * own**2 - regained.max(axis=0) < slack)
    j = regained[:, i].argmax(axis=0)
    weights = (pull[j, i] / room[j, i])[:, None]
    dropped = duals[i] * (own[i, None] - weights * along[j, i, None])
    changes = -(weights * inside[j] + dropped) @ inverse.T @ dictionary.vectors[used]
    changes += weights * dictionary.scale[j, None] * dense(dictionary.vectors[j])
    return float(row_norms(changes).max(initial=0))
