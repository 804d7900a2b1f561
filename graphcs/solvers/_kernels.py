"""Orthogonal matching pursuit for a batch of signals.

Atoms are picked from the float32 Gram matrix alone, and the fit is then refined in
float64. It gives up on a signal with a near tie or with nearly dependent atoms, about
one in fifty on Minnesota, and takes a third less time than `_omp` on the others.

Correlations with the residual are tracked roughly, with a bound on their error. They
only draw up a shortlist: the pick and the fit are made in float64.
"""

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.jit import simd_kernel
from graphcs._runtime.vectors import add_rows, add_scaled, clear, copy, correlate, dot
from graphcs.solvers._dictionary import ROUNDING, Dictionary, unit_rows

Factors = tuple[Array, Array, Array, Array]

# Correlations are searched in runs of this many.
RUN = 64
# The correlations may lag by this share of the largest, and each of the k coefficients
# by 1/√k of that. On Minnesota this skips two thirds of the updates; from 0.35 to 0.7,
# the longer shortlist about cancels any further gain.
LAG = 0.5


def new_factors(most: int, m: int) -> Factors:
    """Allocate Q and L for `most` atoms, a spare vector, and the numbers of rows."""
    return np.empty((most, m)), np.empty((most, most)), np.empty(most), np.arange(most)


@simd_kernel
def append_atom(atom: Array, factors: Factors, k: int) -> bool:
    """Make `atom` row k of the factors, unless the first k rows span it. O(km).

    Gram-Schmidt, with a second pass where the first cancels much of the atom.
    """
    Q, L, overlaps, earlier = factors
    q, length = Q[k], np.sqrt(dot(atom, atom))
    copy(atom, q)
    clear(L[k][:k])
    for _ in range(2):
        for first in range(0, k, 4):  # so that each row is still in the fastest cache
            rows = Q[first : min(first + 4, k)]
            correlate(rows, q, overlaps)
            for i in range(len(rows)):
                L[k, first + i] += overlaps[i]
                overlaps[i] = -overlaps[i]
            add_rows(q, overlaps, rows, earlier[: len(rows)])
        L[k, k] = np.sqrt(dot(q, q))
        if L[k, k] > 0.7 * length:
            break
    if L[k, k] <= 1e-10 * length:
        return False
    scale = 1 / L[k, k]
    for j in range(len(q)):
        q[j] *= scale
    return True


@simd_kernel
def back_substitute(L: Array, z: Array, k: int, x: Array) -> None:
    """Solve ``L[:k, :k].T @ x = z`` into `x`. O(k²)."""
    for i in range(k):
        x[i] = z[i]
    for i in range(k - 1, -1, -1):
        x[i] /= L[i, i]
        add_scaled(x[:i], -x[i], L[i])


def new_peaks(n_atoms: int) -> tuple[Array, Array]:
    """Allocate a float for each run, and return a view of their bits too."""
    peaks = np.empty(-(-n_atoms // RUN), np.float32)
    return peaks, peaks.view(np.int32)


@simd_kernel
def run_peaks(bits: Array, peak_bits: Array) -> int:
    """Store the largest magnitude in each run of floats; return the run of the top.

    Without their sign bit floats order like integers, whose maximum vectorizes.
    """
    top = 0
    for run in range(len(peak_bits)):
        part, peak = bits[run * RUN : (run + 1) * RUN], np.int32(0)
        for j in range(len(part)):
            size = np.int32(part[j] & 0x7FFFFFFF)
            peak = size if size > peak else peak
        peak_bits[run] = peak
        top = run if peak > peak_bits[top] else top
    return top


_TIE = 2 * ROUNDING
# The largest variance inflation factor at which two rounds of refinement are enough.
_MAX_INFLATION = 10

GramScratch = tuple[Array, ...]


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
    c: Array, run: int, slack: float, k: int, gram: Array, scratch: GramScratch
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
def _pick(c: Array, bits: Array, gram: Array, scratch: GramScratch) -> int:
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
    dictionary: GramScratch, signals: GramScratch, tol: float, scratch: GramScratch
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


Scratch = tuple[Array, ...]


def new_scratch(most: int, K: int, m: int) -> Scratch:
    single, indices = np.empty(m, np.float32), np.empty((2, most), np.int64)
    return single, *new_peaks(K), *indices, *np.empty((3, most))


@simd_kernel
def _best_atom(
    atoms: Array, scale: Array, r: Array, c: Array, peaks: Array, run: int, slack: float
) -> tuple[int, float]:
    """Find the atom best aligned with `r`, where `c` is right to within `slack`.

    It starts at the `run` that holds the top of `c`, which rules out most others.
    """
    best, best_value, bar = 0, 0.0, np.float32(peaks[run] - 2 * slack)
    for _ in range(len(peaks)):
        if peaks[run] >= bar:
            part = c[run * RUN : (run + 1) * RUN]
            for i in range(len(part)):
                if abs(part[i]) >= bar:
                    j = run * RUN + i
                    value = abs(dot(atoms[j], r)) * scale[j]
                    # Near ties go to the first atom, as in `first_best`.
                    if value > best_value * (1 - 1e-9 if j < best else 1 + 1e-9):
                        best, best_value = j, value
                        bar = max(bar, np.float32(value - slack))
        run = run + 1 if run + 1 < len(peaks) else 0
    return best, best_value


@simd_kernel
def _catch_up(
    c: Array,
    lag: Array,
    limit: float,
    gram: Array,
    scale: Array,
    L: Array,
    scratch: Scratch,
) -> float:
    """Apply to `c` the changes of coefficient in `lag` that exceed `limit`.

    Each costs O(K), for one row of the Gram matrix. Returns the sum of their sizes.
    """
    _, _, _, chosen, which, _, x, _ = scratch
    back_substitute(L, lag, len(lag), x)
    count, total = 0, 0.0
    for i in range(len(lag)):
        weight = x[i] / scale[chosen[i]]
        if abs(weight) > limit:
            if limit:
                add_scaled(lag[: i + 1], -x[i], L[i])
            which[count], x[count] = chosen[i], -weight
            count, total = count + 1, total + abs(weight)
    if not limit:
        clear(lag)
    add_rows(c, x, gram, which[:count])
    return total


@simd_kernel
def pursue_all(
    dictionary: tuple[Array, ...],
    signals: tuple[Array, ...],
    results: tuple[Array, ...],
    tol: float,
    factors: Factors,
    scratch: Scratch,
) -> None:
    """Run OMP on rows of length 1, overwriting them with their residuals.

    Invariant: `c` is ``rough @ (r + lag @ Q)`` to within `rounding`, so it is off by at
    most that and the length of `lag`. Step k costs O(km), plus O(kK) at worst with the
    Gram matrix and O(mK) without.
    """
    atoms, scale, rough, gram = dictionary
    Y, correlations, correlation_bits, units, limits = signals
    out, normals, paths = results
    Q, L, _, _ = factors
    single, peaks, peak_bits, chosen, _, z, x, lag = scratch
    for signal in range(len(Y)):
        r, c, bits = Y[signal], correlations[signal], correlation_bits[signal]
        k, rounding, residual = np.int64(0), ROUNDING, np.sqrt(dot(r, r))
        max_atoms, paths[signal, 0] = limits[signal], residual
        limit = 0.0
        while residual > tol and k < max_atoms:
            # Catch up on the large changes, then on all, and at last start afresh.
            for attempt in range(0 if len(gram) or not k else 2, 3):
                if attempt < 2:
                    moved = _catch_up(c, lag[:k], limit, gram, scale, L, scratch)
                    rounding, limit = rounding + ROUNDING * moved, 0.0
                else:
                    copy(r, single)
                    correlate(rough, single, c)
                    clear(lag)
                    rounding = ROUNDING * residual
                run = run_peaks(bits, peak_bits)
                slack = np.sqrt(dot(lag[:k], lag[:k])) + rounding
                if slack + rounding <= LAG * peaks[run]:
                    break
            j, value = _best_atom(atoms, scale, r, c, peaks, run, slack)
            if value <= 1e-12 * residual or not append_atom(atoms[j], factors, k):
                break
            chosen[k] = j
            z[k] = lag[k] = dot(Q[k], r)
            add_scaled(r, -z[k], Q[k])
            k += 1
            paths[signal, k] = np.sqrt(dot(r, r))
            if 4 * k < len(r):  # later, each step changes every coefficient too much
                limit = LAG * value * paths[signal, k] / (residual * np.sqrt(k))
            residual = paths[signal, k]
        back_substitute(L, z, k, x)
        clear(out[signal])
        for i in range(k):
            # Atoms picked by mistake end with a coefficient of rounding size.
            if abs(x[i]) > 1e-13 * scale[chosen[i]]:
                out[signal, chosen[i]] = x[i] * units[signal]
        normal = normals[signal]
        for i in range(k):
            add_scaled(normal, -dot(normal, Q[i]), Q[i])
