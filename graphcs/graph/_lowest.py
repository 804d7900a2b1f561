"""The lowest eigenpairs of a sparse matrix, by whichever method proves cheapest.

No look at a graph tells how long Lanczos will take, but the cost of a factorization or
of a dense solve can be counted. So an iteration runs until it has spent what the next
method would cost, and then gives way. That wastes at most about the best method's time.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from graphcs._runtime.aliases import Array
from graphcs._runtime.parallel import run_watched, single_threaded_blas
from graphcs.graph._factor import DENSE, STREAMED, is_narrow, plan_factor

# Eigenvalues, scaled to lie within [0, 2], count as one when they are this close.
SAME_EIGENVALUE = 1e-12
_SHIFT = 1e-13
_MAX_RESIDUAL = 1e-11
_MAX_DENSE = 15_000
_MAX_PRODUCTS, _MAX_BLOCK_STEPS = 200_000, 50

Pairs = tuple[Array, Array]


class _GiveWay(Exception):
    """This method has cost as much as the next one would."""


def lowest_eigenpairs(
    matrix: sparse.csr_array, null: Array, count: int, is_laplacian: bool
) -> Pairs:
    """Solve a symmetric matrix with spectrum in [0, 2] and known `null` vectors."""
    if null.shape[1] == count:
        return np.zeros(count), null
    with single_threaded_blas(matrix.shape[0] < 20_000):
        for values, vectors in _attempts(matrix, null, count, is_laplacian):
            residuals = np.linalg.norm(matrix @ vectors - vectors * values, axis=0)
            overlap = np.abs(vectors.T @ vectors - np.eye(count)).max()
            if residuals.max() <= _MAX_RESIDUAL and overlap <= 1e-9:
                return values, vectors
    if matrix.shape[0] > _MAX_DENSE:
        raise ValueError(
            f"The {count} lowest eigenvalues of this graph lie too close together to "
            "be told apart at its size. Raise its smallest edge weights, or use "
            "SmoothRecovery, which needs no basis."
        )
    return run_watched(
        lambda _: linalg.eigh(matrix.toarray(), subset_by_index=(0, count - 1))
    )


def _attempts(
    matrix: sparse.csr_array, null: Array, count: int, is_laplacian: bool
) -> Iterator[Pairs]:
    """Yield the answers of three iterations, each on a budget of nominal seconds."""
    n, n_solves = matrix.shape[0], 4 * count + 100  # typical of Lanczos on the inverse
    dense_seconds = DENSE * n**3 if n <= _MAX_DENSE else np.inf
    # Lanczos orthogonalizes each product against all the vectors that it holds.
    overhead, identity = 3e-5 + STREAMED * n * max(2 * count, 40), sparse.eye_array(n)
    limit = dense_seconds - n_solves * overhead
    plan = plan_factor(matrix + _SHIFT * identity, n_solves, limit)
    failures = _GiveWay, ArpackError, np.linalg.LinAlgError
    # On a mesh the lowest eigenvalues crowd together, and the factor is cheap.
    if not (plan and is_laplacian and is_narrow(matrix)):
        flipped = sparse.csr_array(3 * identity - matrix)
        seconds = plan.total(n_solves) + n_solves * overhead if plan else dense_seconds
        most = min(seconds / (overhead + STREAMED * flipped.nnz), _MAX_PRODUCTS)
        with contextlib.suppress(*failures):
            yield _lanczos(matrix, flipped.dot, most, null, count, 1e-8)
    if plan is None:
        return
    with contextlib.suppress(*failures):
        # The inverse spreads the lowest eigenvalues apart.
        solve = run_watched(lambda _: plan.build())
        most = min(3 * n_solves, dense_seconds / (overhead + plan.seconds_per_solve))
        with contextlib.suppress(*failures):
            yield _lanczos(matrix, solve, most, null, count, 1e-3)
        # Iterating on a whole subspace need not tell close eigenvalues apart.
        X = np.random.RandomState(0).standard_normal((n, 2 * count + 8))
        for _ in range(_MAX_BLOCK_STEPS):
            X = np.linalg.qr(solve(X))[0]
            values, axes = np.linalg.eigh(X.T @ (matrix @ X))
            X = X @ axes
            yield values[:count], X[:, :count]


def _lanczos(
    matrix: sparse.csr_array,
    amplify: Callable[[Array], Array],
    most: float,
    vectors: Array,
    count: int,
    rough: float,
) -> Pairs:
    """Add to the null `vectors` until nothing lower is left outside those found.

    One run can miss copies of a repeated eigenvalue; a `rough` run on the orthogonal
    complement finds them. It gives way after `most` calls of `amplify`.
    """
    n, values = matrix.shape[0], np.zeros(vectors.shape[1])
    rng, calls = np.random.RandomState(0), itertools.count()

    def outside(x: Array) -> Array:
        if not vectors.size:
            return x
        # SciPy's BLAS, as in Lanczos itself: NumPy's threads would compete with it.
        overlaps = linalg.blas.dgemv(1, vectors, x, trans=True)
        return linalg.blas.dgemv(-1, vectors, overlaps, 1, x)

    def product(x: Array) -> Array:
        if next(calls) > most:
            raise _GiveWay
        return outside(amplify(outside(x)))

    rest = LinearOperator((n, n), product, dtype=float)

    def search(wanted: int, start: Array, tol: float) -> Pairs:
        size = min(n, max(2 * wanted + 1, 40))
        found = eigsh(rest, wanted, which="LA", v0=outside(start), ncv=size, tol=tol)[1]
        return np.einsum("ij,ij->j", found, matrix @ found), found

    start = rng.standard_normal(n)
    while True:
        levels, found = search(max(1, count - len(values)), start, 1e-13)
        values = np.r_[values, levels]
        keep = np.argsort(values, kind="stable")[:count]
        values = values[keep]
        vectors = np.asfortranarray(np.hstack([vectors, found])[:, keep])
        levels, found = search(1, rng.standard_normal(n), rough)
        if levels[0] > values[-1] - SAME_EIGENVALUE:
            return values, vectors
        start = found[:, 0]
