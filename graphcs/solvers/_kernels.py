"""OMP compiled for a batch of signals, and the steps that basis pursuit shares.

The chosen atoms, scaled to length 1, are factored as ``L @ Q`` with orthonormal rows
in Q. Correlations with the residual are tracked roughly, with a bound on their error.
They only draw up a shortlist: the pick and the fit are made in float64.
"""

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.jit import (
    add_rows,
    add_scaled,
    clear,
    copy,
    correlate,
    dot,
    simd_kernel,
)
from graphcs.solvers._dictionary import GRAM_ONE, GRAM_ROUNDING, ROUNDING, Dictionary

# Q, L, a spare vector, and the numbers of the rows.
Factors = tuple[Array, Array, Array, Array]

# Correlations are searched in runs of this many.
RUN = 64
# The correlations may lag by this share of the largest, and each of the k coefficients
# by 1/√k of that. On Minnesota this skips two thirds of the updates; from 0.35 to 0.7,
# the longer shortlist about cancels any further gain.
_LAG = 0.5


def new_factors(most: int, m: int) -> Factors:
    """Allocate the factors of `most` atoms."""
    return np.empty((most, m)), np.empty((most, most)), np.empty(most), np.arange(most)


@simd_kernel
def append_atom(atom: Array, scale: float, factors: Factors, k: int) -> bool:
    """Make ``scale * atom`` row k of the factors, unless the first k span it. O(km).

    Gram-Schmidt, with a second pass where the first cancels much of the atom.
    """
    Q, L, overlaps, earlier = factors
    q = Q[k]
    for j in range(len(atom)):
        q[j] = scale * atom[j]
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
        if L[k, k] > 0.7:
            break
    if L[k, k] <= 1e-10:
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


def new_runs(n_atoms: int) -> tuple[Array, Array, Array, Array]:
    """Allocate a float32 for each atom and for each run, and views of their bits."""
    n_runs = -(-n_atoms // RUN)
    values, peaks = np.zeros(n_runs * RUN, np.float32), np.empty(n_runs, np.float32)
    return values, values.view(np.int32), peaks, peaks.view(np.int32)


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


def pursue_all(
    dictionary: Dictionary,
    gram: Array,
    Y: Array,
    units: Array,
    limits: Array,
    tol: float,
    results: tuple[Array, Array, Array],
) -> None:
    """Do as `pursue` for each row of `Y`, with at most its limit of atoms.

    The `results` are the coefficients times `units`, the paths, and vectors to make
    orthogonal to the chosen atoms. `Y` is overwritten with the residuals.
    """
    (K, m), most = dictionary.shape, int(limits.max(initial=1))
    _pursue_all(
        (dictionary.atoms, dictionary.scale, dictionary.rough, gram),
        (Y, Y.astype(np.float32) @ dictionary.rough.T, limits, units),
        tol,
        results,
        new_factors(most, m),
        new_runs(K),
        (np.empty(m, np.float32), *np.empty((3, most))),
        np.empty((2, most), np.int64),
    )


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
            part = c[run * RUN : min((run + 1) * RUN, len(atoms))]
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
    c: Array, gram: Array, L: Array, lag: Array, limit: float, rows: Array, x: Array
) -> float:
    """Apply to `c` the changes of coefficient in `lag` that exceed `limit`.

    Each costs O(K), for a row of the Gram matrix. The first of the `rows` lists the
    chosen atoms, and the second is spare. Returns a bound on the error added to `c`.
    """
    back_substitute(L, lag, len(lag), x)
    count, total = 0, 0.0
    for i in range(len(lag)):
        change = x[i]
        if abs(change) > limit:
            if limit:
                add_scaled(lag[: i + 1], -change, L[i])
            rows[1, count], x[count] = rows[0, i], -change / GRAM_ONE
            count, total = count + 1, total + abs(change)
    if not limit:
        clear(lag)
    add_rows(c[: len(gram)], x, gram, rows[1][:count])
    return GRAM_ROUNDING * total


@simd_kernel
def _pursue_all(
    dictionary: tuple[Array, ...],
    signals: tuple[Array, ...],
    tol: float,
    results: tuple[Array, ...],
    factors: Factors,
    runs: tuple[Array, ...],
    scratch: tuple[Array, ...],
    rows: Array,
) -> None:
    """Keep `c` equal to ``rough @ (r + lag @ Q)``, to within `rounding`.

    So it is off by at most that and the length of `lag`. Step k costs O(km), plus
    O(kK) at worst with the Gram matrix and O(mK) without.
    """
    atoms, scale, rough, gram = dictionary
    Y, correlations, limits, units = signals
    out, paths, normals = results
    Q, L, _, _ = factors
    c, bits, peaks, peak_bits = runs
    single, z, x, lag = scratch
    for signal in range(len(Y)):
        copy(correlations[signal], c)
        r, k, rounding, limit = Y[signal], np.int64(0), ROUNDING, 0.0
        paths[signal, 0] = residual = np.sqrt(dot(r, r))
        while residual > tol and k < limits[signal]:
            # Catch up on the large changes, then on all, and at last start afresh.
            for attempt in range(0 if len(gram) or not k else 2, 3):
                if attempt < 2:
                    rounding += _catch_up(c, gram, L, lag[:k], limit, rows, x)
                else:
                    copy(r, single)
                    correlate(rough, single, c)
                    clear(lag)
                    rounding = ROUNDING * residual
                run, limit = run_peaks(bits, peak_bits), 0.0
                slack = np.sqrt(dot(lag[:k], lag[:k])) + rounding
                if slack + rounding <= _LAG * peaks[run]:
                    break
            j, value = _best_atom(atoms, scale, r, c, peaks, run, slack)
            if value <= 1e-12 * residual:
                break
            if not append_atom(atoms[j], scale[j], factors, k):
                break
            rows[0, k] = j
            z[k] = lag[k] = dot(Q[k], r)
            add_scaled(r, -z[k], Q[k])
            k += 1
            paths[signal, k] = np.sqrt(dot(r, r))
            if 4 * k < len(r):  # later, a step changes every coefficient too much
                limit = _LAG * value * paths[signal, k] / (residual * np.sqrt(k))
            residual = paths[signal, k]
        back_substitute(L, z, k, x)
        clear(out[signal])
        for i in range(k):
            if abs(x[i]) > 1e-13:
                out[signal, rows[0, i]] = x[i] * scale[rows[0, i]] * units[signal]
            add_scaled(normals[signal], -dot(normals[signal], Q[i]), Q[i])
