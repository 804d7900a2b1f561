"""The lowest eigenpairs of a sparse matrix, by whichever method proves cheapest.

No look at a graph tells how long Lanczos will take, but the cost of a factorization or
of a dense solve can be counted. So an iteration runs until it has spent what the next
method would cost, and then gives way. That wastes at most about the best method's time.
"""

import contextlib
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from graphcs._runtime.aliases import Array
from graphcs._runtime.parallel import run_watched, single_threaded_blas
from graphcs.graph._factor import DENSE, STREAMED, Plan, Solver, is_narrow, plan_factor

# Eigenvalues, scaled to lie within [0, 2], count as one when they are this close.
SAME_EIGENVALUE = 1e-12
_SHIFT = 1e-13
_MAX_RESIDUAL = 1e-11
_MAX_DENSE = 15_000
_MAX_PRODUCTS, _MAX_BLOCK_STEPS = 200_000, 50

Pairs = tuple[Array, Array]


class _GiveWay(Exception):
    """This method costs more than the next, or its answer is wrong."""


def lowest_eigenpairs(
    matrix: sparse.csr_array, null: Array, count: int, is_laplacian: bool
) -> Pairs:
    """Solve a symmetric matrix with spectrum in [0, 2] and known `null` vectors."""
    if null.shape[1] == count:
        return np.zeros(count), null
    race = _Race(matrix, null, count)
    with single_threaded_blas(matrix.shape[0] < 20_000):
        # On a mesh the lowest eigenvalues crowd together, and the factor is cheap.
        if is_laplacian and is_narrow(matrix):
            race.find_plan(race.dense_seconds)
        for method in (race.plain, race.inverted, race.in_blocks):
            with contextlib.suppress(_GiveWay, ArpackError, np.linalg.LinAlgError):
                return method()
    if matrix.shape[0] > _MAX_DENSE:
        raise ValueError(
            f"The {count} lowest eigenvalues of this graph lie too close together to "
            "be told apart at its size. Raise its smallest edge weights, or use "
            "SmoothRecovery, which needs no basis."
        )
    return run_watched(
        lambda _: linalg.eigh(matrix.toarray(), subset_by_index=(0, count - 1))
    )


class _Race:
    """Three iterations, each within a budget of nominal seconds."""

    def __init__(self, matrix: sparse.csr_array, null: Array, count: int) -> None:
        self.matrix, self.null, self.count = matrix, null, count
        self.n = n = matrix.shape[0]
        self.dense_seconds = DENSE * n**3 if n <= _MAX_DENSE else np.inf
        self.n_solves = 4 * count + 100  # typical of Lanczos on the inverse
        # Lanczos orthogonalizes each product against all the vectors that it holds.
        self.overhead = 3e-5 + STREAMED * n * max(2 * count, 40)
        self.plan: Plan | None = None
        self.solve: Solver | None = None

    def find_plan(self, limit: float) -> None:
        shifted = self.matrix + _SHIFT * sparse.eye_array(self.n)
        self.plan = plan_factor(shifted, self.n_solves, limit)

    def _next_seconds(self) -> float:
        if self.plan is None:
            return self.dense_seconds
        seconds = self.plan.total(self.n_solves) + self.n_solves * self.overhead
        return min(seconds, self.dense_seconds)

    def plain(self) -> Pairs:
        """Run Lanczos, and now and then look for a factorization that costs less."""
        if self.plan:
            raise _GiveWay
        flipped = sparse.csr_array(3 * sparse.eye_array(self.n) - self.matrix)
        each = self.overhead + STREAMED * flipped.nnz
        products, look_at = 0, 2 * self.n_solves

        def amplify(x: Array) -> Array:
            nonlocal products, look_at
            products += 1
            if products >= look_at and self.plan is None:
                look_at *= 4
                self.find_plan(min(look_at * each, self.dense_seconds))
            if products * each > self._next_seconds() or products > _MAX_PRODUCTS:
                raise _GiveWay
            return flipped @ x

        return self._lanczos(amplify, 1e-8)

    def inverted(self) -> Pairs:
        """Run Lanczos on the inverse, which spreads the lowest eigenvalues apart."""
        plan, solves = self.plan, 0
        if plan is None or self._next_seconds() == self.dense_seconds:
            raise _GiveWay
        self.solve = solve = run_watched(lambda _: plan.build())
        each = self.overhead + plan.seconds_per_solve
        most = min(3 * self.n_solves, self.dense_seconds / each)

        def amplify(x: Array) -> Array:
            nonlocal solves
            solves += 1
            if solves > most:
                raise _GiveWay
            return solve(x)

        return self._lanczos(amplify, 1e-3)

    def _lanczos(self, amplify: Callable[[Array], Array], rough: float) -> Pairs:
        pairs = _lanczos(self.matrix, amplify, self.null, self.count, rough)
        if not self._is_right(*pairs):
            raise _GiveWay
        return pairs

    def _is_right(self, values: Array, vectors: Array) -> bool:
        residuals = np.linalg.norm(self.matrix @ vectors - vectors * values, axis=0)
        overlap = np.abs(vectors.T @ vectors - np.eye(self.count)).max()
        return residuals.max() <= _MAX_RESIDUAL and overlap <= 1e-9

    def in_blocks(self) -> Pairs:
        """Iterate on a whole subspace, which need not tell close eigenvalues apart."""
        if self.solve is None:
            raise _GiveWay
        X = np.random.RandomState(0).standard_normal((self.n, 2 * self.count + 8))
        for _ in range(_MAX_BLOCK_STEPS):
            X = np.linalg.qr(self.solve(X))[0]
            values, axes = np.linalg.eigh(X.T @ (self.matrix @ X))
            X = X @ axes
            if self._is_right(*(pairs := (values[: self.count], X[:, : self.count]))):
                return pairs
        raise _GiveWay


def _lanczos(
    matrix: sparse.csr_array,
    amplify: Callable[[Array], Array],
    vectors: Array,
    count: int,
    rough: float,
) -> Pairs:
    """Add to the null `vectors` until nothing lower is left outside those found.

    One run can miss copies of a repeated eigenvalue; a `rough` run on the orthogonal
    complement finds them.
    """
    n, values = matrix.shape[0], np.zeros(vectors.shape[1])
    rng = np.random.RandomState(0)

    def outside(x: Array) -> Array:
        if not vectors.size:
            return x
        # SciPy's BLAS, as in Lanczos itself: NumPy's threads would compete with it.
        overlaps = linalg.blas.dgemv(1, vectors, x, trans=True)
        return linalg.blas.dgemv(-1, vectors, overlaps, 1, x)

    rest = LinearOperator((n, n), lambda x: outside(amplify(outside(x))), dtype=float)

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
