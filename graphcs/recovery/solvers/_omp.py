"""Orthogonal matching pursuit for a batch of signals.

Correlations with the residual are tracked in float32, with a bound on their error.
They only draw up a shortlist: the pick and the fit are made in float64.
"""

from collections.abc import Callable

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.jit import simd_kernel
from graphcs.recovery.solvers._linalg import (
    Factors,
    add_rows,
    add_scaled,
    append_atom,
    back_substitute,
    clear,
    copy,
    correlate,
    dot,
    gram_if_it_pays,
    new_factors,
    row_norms,
    unit_rows,
)
from graphcs.recovery.solvers._proof import probe, screen

# A generous bound on the error of a float32 inner product of unit vectors.
_ROUNDING = 2e-6
_RUN = 256


def omp_solver(
    atoms: Array, n_signals: int, max_atoms: int, tol: float, screens: bool
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Return a function that writes coefficients and tells which fits reach `tol`.

    It also marks those among them that need a proof, if it `screens` them.
    """
    m = atoms.shape[1]
    norms = row_norms(atoms)
    scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    rough = np.multiply(atoms, scale[:, None], out=np.empty(atoms.shape, np.float32))
    gram = gram_if_it_pays(rough, n_signals)
    max_atoms = min(max_atoms, *atoms.shape)
    start, unseen = probe(m * screens), int(np.count_nonzero(norms == 0))

    def solve(Y: Array, out: Array) -> tuple[Array, Array]:
        Y, units = unit_rows(Y)
        correlations = Y.astype(np.float32) @ rough.T
        normals, endings = np.tile(start, (len(Y), 1)), np.empty((3, len(Y)))
        _pursue(
            (atoms, scale, rough, gram),
            (Y, correlations, correlations.view(np.int32), units),
            (out, normals, endings),
            tol,
            new_factors(max_atoms, m),
            _new_scratch(max_atoms, len(atoms), m, bool(len(gram))),
        )
        residuals, counts, drops = endings
        fits = residuals <= tol
        if not screens:
            return fits, np.zeros_like(fits)
        normals = unit_rows(normals)[0].astype(np.float32)
        cosines = np.matmul(normals, rough.T, out=correlations)
        return fits, fits & screen(cosines, counts, drops, m, unseen, tol)

    return solve


def _new_scratch(most: int, K: int, m: int, has_gram: bool) -> tuple[Array, ...]:
    B, single = np.empty((most * has_gram, K), np.float32), np.empty(m, np.float32)
    peaks = np.empty(-(-K // _RUN), np.float32)
    chosen = np.empty(most, np.int64)
    return B, single, peaks, peaks.view(np.int32), chosen, *np.empty((3, most))


@simd_kernel
def _run_peaks(bits: Array, peak_bits: Array) -> int:
    """Store the largest magnitude in each run of floats; return the run of the top.

    Without their sign bit floats order like integers, whose maximum vectorizes.
    """
    top = 0
    for run in range(len(peak_bits)):
        part, peak = bits[run * _RUN : (run + 1) * _RUN], np.int32(0)
        for j in range(len(part)):
            size = np.int32(part[j] & 0x7FFFFFFF)
            peak = size if size > peak else peak
        peak_bits[run] = peak
        top = run if peak > peak_bits[top] else top
    return top


@simd_kernel
def _best_atom(
    atoms: Array, scale: Array, r: Array, c: Array, peaks: Array, bar: float
) -> tuple[int, float]:
    """Among atoms whose rough correlation reaches `bar`, find the truly best."""
    best, best_value = 0, 0.0
    for run in range(len(peaks)):
        if peaks[run] >= bar:
            for j in range(run * _RUN, (run + 1) * _RUN):
                if j < len(c) and abs(c[j]) >= bar:
                    value = abs(dot(atoms[j], r)) * scale[j]
                    if value > best_value:
                        best, best_value = j, value
    return best, best_value


@simd_kernel
def _pursue(
    dictionary: tuple[Array, ...],
    signals: tuple[Array, ...],
    results: tuple[Array, ...],
    tol: float,
    factors: Factors,
    scratch: tuple[Array, ...],
) -> None:
    """Run OMP on rows of length 1, overwriting them with their residuals.

    Invariant: `c` is ``rough @ r`` to within `slack`, and B[i] is ``rough @ Q[i]`` to
    within ``error[i]``. Step k costs O(kK) with the Gram matrix, O(mK) without.
    """
    atoms, scale, rough, gram = dictionary
    Y, correlations, correlation_bits, units = signals
    out, normals, endings = results
    Q, L, _, earlier = factors
    B, single, peaks, peak_bits, chosen, z, x, error = scratch
    K, max_atoms = len(atoms), len(Q)
    for signal in range(len(Y)):
        r, c, bits = Y[signal], correlations[signal], correlation_bits[signal]
        k, slack, residual = np.int64(0), _ROUNDING, np.sqrt(dot(r, r))
        while residual > tol and k < max_atoms:
            top = peaks[_run_peaks(bits, peak_bits)]
            if top < 20 * slack:
                copy(r, single)
                correlate(rough, single, c)
                top, slack = peaks[_run_peaks(bits, peak_bits)], _ROUNDING * residual
            j, value = _best_atom(atoms, scale, r, c, peaks, top - 2 * slack)
            if value <= 1e-12 * residual or not append_atom(atoms[j], factors, k):
                break
            chosen[k], z[k] = j, dot(Q[k], r)
            add_scaled(r, -z[k], Q[k])
            residual = np.sqrt(dot(r, r))
            if not len(gram):
                slack = 1.0  # forces a new product
            elif residual > tol and k + 1 < max_atoms:
                own = 1 / (scale[j] * L[k, k])
                variance = own * own * _ROUNDING * _ROUNDING
                for i in range(k):
                    x[i] = -L[k, i] / L[k, k]
                    variance += x[i] * x[i] * error[i] * error[i]
                error[k] = np.sqrt(variance)
                if error[k] < 1e-3:
                    row, source, weight = B[k], gram[j], np.float32(own)
                    for i in range(K):
                        row[i] = weight * source[i]
                    add_rows(B[k], x, B, earlier[:k])
                else:
                    copy(Q[k], single)
                    correlate(rough, single, B[k])
                    error[k] = _ROUNDING
                add_scaled(c, -z[k], B[k])
                slack = np.sqrt(slack * slack + z[k] * z[k] * error[k] * error[k])
            k += 1
        back_substitute(L, z, k, x)
        clear(out[signal])
        for i in range(k):
            # Atoms picked by mistake end with a coefficient of rounding size.
            if abs(x[i]) > 1e-13 * scale[chosen[i]]:
                out[signal, chosen[i]] = x[i] * units[signal]
        normal = normals[signal]
        for i in range(k):
            add_scaled(normal, -dot(normal, Q[i]), Q[i])
        endings[0, signal], endings[1, signal] = residual, k
        endings[2, signal] = abs(z[k - 1]) / residual if k else 0.0
