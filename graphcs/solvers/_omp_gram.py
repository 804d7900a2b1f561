"""A shortcut for OMP on many signals of known sparsity.

Atoms are picked from the float32 Gram matrix alone, and the fit is then refined in
float64. It gives up on a signal with a near tie or with nearly dependent atoms, about
one in fifty on Minnesota, and takes a third less time than `_omp` on the others.
"""

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.jit import simd_kernel
from graphcs._runtime.vectors import add_rows, add_scaled, clear, copy, correlate, dot
from graphcs.solvers._dictionary import Dictionary
from graphcs.solvers._linalg import unit_rows
from graphcs.solvers._ranking import LAG, ROUNDING, RUN, new_peaks, run_peaks

_TIE = 2 * ROUNDING
# The largest variance inflation factor at which two rounds of refinement are enough.
_MAX_INFLATION = 10

Scratch = tuple[Array, ...]


def fit_by_gram(
    dictionary: Dictionary, gram: Array, Y: Array, out: Array, most: int, tol: float
) -> Array:
    """Write fits of `most` atoms; return their relative residuals, NaN if given up."""
    Y, units = unit_rows(Y)
    correlations = Y.astype(np.float32) @ dictionary.rough.T
    residuals = np.empty(len(Y))
    indices, squares = np.empty((2, most), np.int64), np.empty((2, most, most))
    _fit_all(
        (dictionary.atoms, dictionary.scale, gram),
        (Y, correlations, correlations.view(np.int32), units, out, residuals),
        tol,
        (*new_peaks(len(gram)), *indices, *squares, *np.empty((4, most))),
    )
    return residuals


@simd_kernel
def _leader(
    c: Array, run: int, slack: float, k: int, gram: Array, scratch: Scratch
) -> tuple[int, float, float]:
    """Return the best atom, its correlation, and its lead over the second best."""
    peaks, _, chosen, _, _, _, _, owed, _, _ = scratch
    best, first, second = 0, 0.0, 0.0
    bar = np.float32(peaks[run] - 2 * slack - _TIE)
    for _ in range(len(peaks)):
        if peaks[run] >= bar:
            part = c[run * RUN : (run + 1) * RUN]
            for i in range(len(part)):
                if abs(part[i]) >= bar:
                    j, value = run * RUN + i, np.float64(part[i])
                    for n in range(k):
                        value -= owed[n] * gram[chosen[n], j]
                    second = max(second, min(abs(value), abs(first)))
                    if abs(value) > abs(first):
                        best, first = j, value
                        bar = max(bar, np.float32(abs(value) - slack - _TIE))
        run = run + 1 if run + 1 < len(peaks) else 0
    return best, first, abs(first) - second


@simd_kernel
def _pick(c: Array, bits: Array, gram: Array, scratch: Scratch) -> int:
    """Choose atoms for a signal of length 1 while that is safe; return their number.

    Invariant: G is the Gram matrix of the k atoms, H its inverse and x their fit. The
    residual's correlations are ``c - owed @ gram[chosen]``. A step costs up to O(kK).
    """
    peaks, peak_bits, chosen, which, G, H, x, owed, u, w = scratch
    limit, energy = 0.0, 1.0
    for k in range(len(chosen)):
        for _ in range(2):  # catch up on the large changes, and if need be on all
            count = 0
            for i in range(k):
                if abs(owed[i]) > limit:
                    which[count], w[count], owed[i] = chosen[i], -owed[i], 0
                    count += 1
            add_rows(c, w, gram, which[:count])
            run = run_peaks(bits, peak_bits)
            correlate(G[:k], owed[:k], w)
            slack, limit = np.sqrt(abs(dot(owed[:k], w))), 0.0
            if slack <= LAG * peaks[run]:
                break
        j, value, lead = _leader(c, run, slack, k, gram, scratch)
        for i in range(k):
            G[k, i] = G[i, k] = gram[chosen[i], j]
            H[k, i] = H[i, k] = 0
        correlate(H[:k], G[k][:k], u)
        pivot = 1 - dot(u[:k], G[k])
        chosen[k], G[k, k], H[k, k], u[k], x[k], owed[k] = j, 1, 0, -1, 0, 0
        for i in range(k + 1):
            if lead < _TIE or u[i] * u[i] > (_MAX_INFLATION - H[i, i]) * pivot:
                return k
        for i in range(k + 1):
            add_scaled(H[i][: k + 1], u[i] / pivot, u)
            x[i] -= u[i] * value / pivot
            owed[i] -= u[i] * value / pivot
        left = max(energy - value * value / pivot, 1e-12)
        limit, energy = LAG * abs(value) * np.sqrt(left / (energy * (k + 1))), left
    return len(chosen)


@simd_kernel
def _fit_all(
    dictionary: Scratch, signals: Scratch, tol: float, scratch: Scratch
) -> None:
    """Pick and refine for rows of length 1, overwriting them with their residuals."""
    atoms, scale, gram = dictionary
    Y, correlations, bits, units, out, residuals = signals
    _, _, chosen, _, _, H, x, _, step, w = scratch
    for signal in range(len(Y)):
        r, k = Y[signal], _pick(correlations[signal], bits[signal], gram, scratch)
        copy(x[:k], step)
        for _ in range(2):
            for i in range(k):
                w[i] = -step[i] * scale[chosen[i]]
            add_rows(r, w, atoms, chosen[:k])
            for i in range(k):
                w[i] = dot(r, atoms[chosen[i]]) * scale[chosen[i]]
            correlate(H[:k], w[:k], step)
            add_scaled(x[:k], 1.0, step)
        residual = np.sqrt(dot(r, r))
        residuals[signal] = residual if k == len(chosen) or residual <= tol else np.nan
        clear(out[signal])
        for i in range(k):
            if abs(x[i]) > 1e-13:  # or it was picked by mistake
                out[signal, chosen[i]] = x[i] * scale[chosen[i]] * units[signal]
