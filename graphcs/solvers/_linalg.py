"""Small dense steps that the sparse solvers share.

Throughout, `atoms` is Ψᵀ: K rows of m entries. The chosen atoms are factored as
``L @ Q`` with orthonormal rows in Q, so L is the Cholesky factor of their Gram matrix.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import norm as sparse_norm

from graphcs._runtime.aliases import Array
from graphcs._runtime.jit import simd_kernel
from graphcs._runtime.vectors import add_rows, add_scaled, clear, copy, correlate, dot

Factors = tuple[Array, Array, Array, Array]


def row_norms(rows: Any) -> Array:
    """Return the length of each row, dense or sparse, without a temporary."""
    if sparse.issparse(rows):
        return sparse_norm(rows, axis=1)
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def unit_rows(Y: Array) -> tuple[Array, Array]:
    """Scale each nonzero row to length 1, without overflow; return the lengths too."""
    peaks = np.abs(Y).max(axis=1)
    Y = Y / np.where(peaks > 0, peaks, 1)[:, None]
    lengths = np.maximum(row_norms(Y), 1)
    return Y / lengths[:, None], peaks * lengths


def combine_rows(weights: Array, rows: Array, out: Array) -> None:
    """Set `out` to ``weights @ rows``, in time linear in the nonzero weights."""
    _combine_rows(weights, rows, out, np.empty(len(rows), int), np.empty(len(rows)))


@simd_kernel
def _combine_rows(
    weights: Array, rows: Array, out: Array, which: Array, values: Array
) -> None:
    for i in range(len(weights)):
        count = 0
        for j in range(len(rows)):
            if weights[i, j] != 0:
                which[count], values[count] = j, weights[i, j]
                count += 1
        clear(out[i])
        add_rows(out[i], values, rows, which[:count])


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
