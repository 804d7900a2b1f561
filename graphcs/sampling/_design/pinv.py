"""Ordering the rows of a basis so that their pseudoinverse stays small."""

from collections.abc import Iterator

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs.sampling._design.ties import first_best


def greedy_order(U: Array) -> Iterator[int]:
    """Yield the rows of a full-rank U in greedy order, by rank-one updates.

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
        j = first_best(np.where(free, dots(R, R) / (1 + dots(C, C)), -1))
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
