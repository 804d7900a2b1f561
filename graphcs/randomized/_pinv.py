"""Ordering the rows of a basis so that their pseudoinverse stays small."""

from collections.abc import Iterator

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.ties import first_best


def full_rank(atoms: Array, scale: float) -> Array:
    """Drop dependent directions; any rows keep their nonzero singular values."""
    left, singular, _ = np.linalg.svd(atoms, full_matrices=False)
    return (left * (singular / scale))[:, singular > 1e-8 * scale]


def greedy_order(U: Array, required: Array) -> Iterator[int]:
    """Yield the rows of a full-rank U: those of the mask, then the others greedily."""
    yield from np.flatnonzero(required).tolist()
    # The required rows may be dependent. Fewer rows with their Gram matrix are not.
    given = full_rank(U[required].T, 1).T if required.any() else U[:0]
    others = np.flatnonzero(~required)
    for turn, row in enumerate(_order(np.vstack([given, U[others]]), len(given))):
        if turn >= len(given):
            yield others[row - len(given)]


def _order(U: Array, n_given: int) -> Iterator[int]:
    """Yield the first few rows, then the others in greedy order, by rank-one updates.

    Below k rows, each row is ``C[i] @ chosen + R[i]`` with R orthogonal to the chosen,
    and adding it raises the sum by (1 + ‖C_i‖²) / ‖R_i‖². From k rows on,
    B = U (chosenᵀ chosen)⁻¹, and adding row i lowers it by ‖B_i‖² / (1 + U_i · B_i).
    """

    def dots(A: Array, B: Array) -> Array:
        return np.einsum("ij,ij->i", A, B)

    n, k = U.shape
    free, chosen = np.ones(n, bool), []
    R, C = U.copy(), np.zeros((n, k))
    for step in range(k):
        scores = np.where(free, dots(R, R) / (1 + dots(C, C)), -1)
        j = step if step < n_given else first_best(scores)
        yield j
        free[j] = False
        chosen.append(j)
        share = R @ R[j] / (R[j] @ R[j])
        C -= np.outer(share, C[j])
        C[:, step] = share
        R -= np.outer(share, R[j])
    B = C @ np.linalg.inv(U[chosen]).T
    for _ in range(k, n):
        leverage = 1 + dots(U, B)
        j = first_best(np.where(free, dots(B, B) / leverage, -1))
        yield j
        free[j] = False
        B -= np.outer(B @ U[j], B[j] / leverage[j])
