"""Factoring positive definite matrices, with the cost known beforehand.

SuperLU orders and factors in one call, so it tells the cost only once it is paid.

A factorization cannot be stopped, and takes a second on one graph and an hour on
another of the same size. Costs are nominal seconds, counted from operations rather
than read from a clock, so that the same input always takes the same route.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import entry_rows

Solver = Callable[[Array], Array]

# Seconds for a multiply-add: in a dense factorization, in a sparse one, and streamed.
DENSE, SPARSE, STREAMED = 1e-10, 3e-10, 1e-9
_MAX_FILL = 200_000_000  # entries of one triangular factor; SuperLU needs 5 GB
_MAX_DEGREE = 30  # eliminating a node of higher degree adds more links than it is worth


class Plan(NamedTuple):
    """A way to factor; `build` raises `LinAlgError` if the matrix is singular."""

    seconds: float
    seconds_per_solve: float
    build: Callable[[], Solver]

    def total(self, n_solves: float) -> float:
        """Return the cost of factoring, and then solving for this many vectors."""
        return self.seconds + n_solves * self.seconds_per_solve


def plan_factor(matrix: sparse.sparray, n_solves: int, limit: float) -> Plan | None:
    """Find the cheapest factorization, unless all cost more than `limit` seconds."""
    matrix, n = sparse.csr_array(matrix), matrix.shape[0]
    plans = []
    if n**2 <= _MAX_FILL:
        build = partial(_factor_densely, matrix)
        plans.append(Plan(DENSE * n**3 / 6, STREAMED * n**2, build))
    if not plans or plans[0].total(n_solves) > 0.002:  # or counting would take longer
        plans.append(_sparse_plan(matrix))
    plans = [plan for plan in plans if plan.total(n_solves) < limit]
    return min(plans, key=lambda plan: plan.total(n_solves), default=None)


def is_narrow(matrix: sparse.csr_array) -> bool:
    """Tell whether small cuts split the graph of `matrix`, as in the plane."""
    order = csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
    place = np.argsort(order)
    bandwidth = np.abs(place[matrix.indices] - place[entry_rows(matrix)]).max(initial=0)
    # Its square is 0.5 to 2 times the entries in the plane, and over 5 times in space.
    return bandwidth**2 <= max(3 * matrix.nnz, 1e5)


def elimination_order(links: sparse.csr_array) -> tuple[Array, float, float]:
    """Order a symmetric pattern; bound its factor's entries and multiply-adds.

    Each round eliminates the nodes of lower degree than all their neighbors, which
    links those to each other. What is left when that stops paying is counted as dense.
    """
    rng, left = np.random.RandomState(0), np.arange(links.shape[0])
    links = (links + sparse.eye_array(len(left), format="csr")) != 0
    order, fill, work = [], 0.0, 0.0
    while len(left):
        degrees = np.diff(links.indptr)
        keys = degrees + rng.uniform(size=len(left))
        taken = keys == np.minimum.reduceat(keys[links.indices], links.indptr[:-1])
        taken &= degrees <= _MAX_DEGREE
        if 100 * taken.sum() < len(left):
            break
        order.append(left[taken])
        fill, work = fill + degrees[taken].sum(), work + np.sum(degrees[taken] ** 2)
        rest, left = links[~taken], left[~taken]
        links = rest[:, ~taken] + rest[:, taken] @ rest[:, taken].T
    size = float(len(left))
    return np.concatenate([*order, left]), fill + size**2 / 2, work + size**3 / 3


def _sparse_plan(matrix: sparse.csr_array) -> Plan:
    n, order = matrix.shape[0], None
    if is_narrow(matrix):  # typical of nested dissection in the plane
        fill = min(matrix.nnz * np.log2(n + 1) / 3, n**2 / 2)
        work = 3 * fill**2 / n
    else:
        # Rounding can cancel an entry on one side of the diagonal only.
        order, fill, work = elimination_order(abs(matrix) + abs(matrix).T)
    seconds = SPARSE * (work + 400 * (fill + n)) if fill <= _MAX_FILL else np.inf
    build = partial(_factor_sparsely, matrix, order)
    return Plan(seconds, 3 * STREAMED * (fill + 5 * n), build)


def _factor_densely(matrix: sparse.csr_array) -> Solver:
    root = np.linalg.cholesky(matrix.toarray()).T, False
    return partial(linalg.cho_solve, root, check_finite=False)


def _factor_sparsely(matrix: sparse.csr_array, order: Array | None) -> Solver:
    try:
        factors = splu(
            sparse.csc_array(matrix if order is None else matrix[order][:, order]),
            permc_spec="MMD_AT_PLUS_A" if order is None else "NATURAL",
            diag_pivot_thresh=0,
            relax=1,  # padding the factors with zeros only slows the solves
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error

    def solve(B: Array) -> Array:
        # The matrix is its own transpose, for which SuperLU solves one vector faster.
        return factors.solve(B, "T" if B.size == len(B) else "N")

    if order is None:
        return solve
    back = np.argsort(order)
    return lambda B: solve(B[order])[back]
