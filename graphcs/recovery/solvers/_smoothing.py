"""Conjugate gradients on (ΦᵀΦ + αL)x = Φᵀy, with only sparse products."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from graphcs._runtime.aliases import Array

Operator = Callable[[Array], Array]


def smoothing_solver(
    matrix: sparse.csr_array,
    penalty: sparse.csr_array,
    factorize: Callable[[sparse.csr_array], Operator] | None,
    tol: float,
    max_iter: int,
) -> Callable[[Array], tuple[Array, Array]]:
    """Return a function from measurements to signals, and which have converged.

    `penalty` is αL. With `factorize`, the preconditioner is ΦᵀΦ + diag(αL), inverted
    through an m × m factor. It treats the measurements exactly, so that a small α
    costs no extra iterations. Without, it is the diagonal of the whole system.
    """
    transposed = matrix.T.tocsr()
    diagonal = penalty.diagonal()
    if factorize is None:
        diagonal = diagonal + (transposed**2).sum(axis=1)
    linked = diagonal > 0
    diagonal[~linked] = diagonal[linked].mean() if linked.any() else 1.0
    inverse = 1 / diagonal[:, None]
    if factorize is not None:
        spread = sparse.csr_array(transposed * inverse)
        solve_small = factorize(matrix @ spread + sparse.eye_array(matrix.shape[0]))

    def precondition(R: Array) -> Array:
        Z = R * inverse
        if factorize is not None:
            Z -= spread @ solve_small(matrix @ Z)
        return Z

    def apply(X: Array) -> Array:
        out = penalty @ X
        out += transposed @ (matrix @ X)
        return out

    def solve(Y: Array) -> tuple[Array, Array]:
        X, converged = _conjugate_gradients(
            apply, precondition, transposed @ Y.T, tol, max_iter
        )
        return X.T, converged

    return solve


def _conjugate_gradients(
    apply: Operator, precondition: Operator, B: Array, tol: float, max_iter: int
) -> tuple[Array, Array]:
    """Solve for each column of `B`; a column stops, whatever the others do, at `tol`.

    SciPy's solver takes one column at a time, which on small graphs is all overhead.
    """

    def dots(U: Array, V: Array) -> Array:
        return np.einsum("ij,ij->j", U, V)

    # This start already fits the measurements, so the residual is the roughness left.
    X = precondition(B)
    R = B - apply(X)
    P = precondition(R)
    energy = dots(R, P)
    goal = np.maximum(tol**2 * energy, 1e-28 * dots(B, X))
    for _ in range(max_iter):
        going = energy > goal
        if not going.any():
            break
        Q = apply(P)
        step = np.divide(energy, dots(P, Q), out=np.zeros_like(energy), where=going)
        X += step * P
        R -= step * Q
        Z = precondition(R)
        energy, previous = dots(R, Z), energy
        P *= np.divide(energy, previous, out=np.zeros_like(energy), where=going)
        P += Z
    return X, energy <= goal
