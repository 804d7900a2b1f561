"""Recovery by ℓ1 minimization.

With active atoms ``L @ Q`` of signs s, let z = Qy, t = L⁻¹s, r = y − Qᵀz and u = Qᵀt.
At penalty λ the coefficients are L⁻ᵀ(z − λt), the residual is r + λu, and its
correlations are p + λa, with p = Ψᵀr and a = Ψᵀu. All are linear in λ until an atom
joins or leaves, which changes p and a by multiples of one vector.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from graphcs._input.params import check_amount
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.jit import simd_kernel
from graphcs._runtime.vectors import add_rows, add_scaled, clear, correlate, dot
from graphcs.sensing._batches import DOUBTED, SHORT, SOLVED, Solve
from graphcs.solvers._base import SparseRecovery, judge
from graphcs.solvers._dictionary import Dictionary, row_norms, unit_rows
from graphcs.solvers._kernels import Factors, append_atom, back_substitute, new_factors
from graphcs.solvers._pursuit import probe, screen, unproven


class BasisPursuitRecovery(SparseRecovery):
    """Recover sparse signals of unknown support by ℓ1 minimization, as the paper does.

    Minimizes ‖c‖₁ subject to ‖ΦUc − y‖₂ ≤ `epsilon`, exactly, by following the lasso
    path. Each answer is checked against the optimality conditions. In a complex
    basis the norm is taken over the cosine and sine parts of the coefficients.
    With `epsilon` at 0, an answer that is probably far off gets a `RecoveryWarning`,
    and `failed_rows` finds such signals.

    Parameters
    ----------
    epsilon : float, default=0
        The residual norm allowed, in the units of the measurements. For noise of
        standard deviation σ on each, about σ√m.
    basis, n_components, operator, n_jobs, verbose
        As in `OMPRecovery`.

    Attributes
    ----------
    operator_ : SensingOperator
    basis_ : array of shape (n_nodes, n_vectors)

    References
    ----------
    S. S. Chen, D. L. Donoho and M. A. Saunders, "Atomic decomposition by basis
    pursuit", SIAM Journal on Scientific Computing 20(1), 1998.

    M. R. Osborne, B. Presnell and B. A. Turlach, "A new approach to variable selection
    in least squares problems", IMA Journal of Numerical Analysis 20(3), 2000.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import BasisPursuitRecovery
    >>> Phi = [[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]]
    >>> recovery = BasisPursuitRecovery(basis=np.eye(3), operator=Phi)
    >>> recovery.fit([[2.0, 2.0]]).predict([[2.0, 2.0]])
    array([[0., 0., 2.]])
    """

    _block_size = 8
    _shortfall = (
        "have no proven ℓ1 solution within epsilon, most likely because the basis "
        "cannot fit their measurements that closely. Raise epsilon or n_components."
    )

    def __init__(
        self,
        epsilon: float = 0.0,
        *,
        basis: MatrixLike = "normalized",
        n_components: int | None = None,
        operator: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.epsilon = epsilon
        self.basis = basis
        self.n_components = n_components
        self.operator = operator
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_parameters(self) -> None:
        check_amount("epsilon", self.epsilon)

    def _solver(
        self, dictionary: Dictionary, n_signals: int, precision: float
    ) -> Solve:
        follow = homotopy_solver(dictionary, n_signals, float(self.epsilon), precision)

        def solve(Y: Array, out: Array) -> Array:
            solved, suspects = follow(Y, out)
            if self.epsilon:
                return np.where(solved, SOLVED, SHORT)
            # Rounded measurements blur the optimality conditions, but do no harm.
            close = ~solved
            misfits = row_norms(Y[close] - out[close] @ dictionary.atoms)
            close[close] = misfits <= 1e-6 * row_norms(Y[close])
            rows = unproven(dictionary, Y, out, suspects | close, precision)
            outcomes = judge(dictionary, Y, out, rows)
            return np.where(solved | (close & (outcomes != DOUBTED)), outcomes, SHORT)

        return solve


def homotopy_solver(
    dictionary: Dictionary, n_signals: int, epsilon: float, precision: float
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Return a function that writes coefficients and tells which are proven optimal.

    It also marks the exact fits among them that need a proof of being the signal.
    """
    atoms, norms, gram = dictionary.atoms, dictionary.norms, dictionary.gram(n_signals)
    m, most = atoms.shape[1], min(atoms.shape)
    start, unseen = probe(m), dictionary.n_unseen

    def solve(Y: Array, out: Array) -> tuple[Array, Array]:
        Y, units = unit_rows(Y)
        correlations = Y @ atoms.T
        duals, normals = np.zeros_like(Y), np.tile(start, (len(Y), 1))
        solved, counts, drops = np.ones(len(Y), bool), *np.zeros((2, len(Y)))
        out[:] = 0
        factors, active = new_factors(most, m), np.empty(most, np.int64)
        scratch = active, *np.empty((4, most)), *np.empty((4, len(atoms)))
        for i in np.flatnonzero(units > epsilon):
            allowed = epsilon / units[i]
            solved[i], counts[i], drops[i] = _follow_path(
                (atoms, norms, gram),
                (Y[i], correlations[i], out[i], duals[i], normals[i]),
                allowed,
                precision,
                factors,
                scratch,
            )
        out *= units[:, None]
        # The optimality conditions are checked afresh, in one pass with the normals.
        products = np.vstack([duals, unit_rows(normals)[0]]) @ atoms.T
        solved &= np.abs(products[: len(Y)]).max(axis=1) <= 1 + 1e-6
        if epsilon:
            return solved, np.zeros_like(solved)
        cosines = products[len(Y) :] * dictionary.scale
        return solved, solved & screen(cosines, counts, drops, m, unseen, precision)

    return solve


@simd_kernel
def _next_join(p: Array, a: Array, floor: Array, when: Array) -> tuple[int, float]:
    """Find the atom whose correlation reaches λ first as λ falls, and that λ."""
    for j in range(len(p)):
        gap = 1 - a[j] if p[j] > 0 else 1 + a[j]
        when[j] = abs(p[j]) / max(gap, 1e-30) if abs(p[j]) > floor[j] else 0.0
    best, top = 0, 0.0
    for j in range(len(p)):
        if when[j] > top:
            best, top = j, when[j]
    return best, top


@simd_kernel
def _rotate(first: Array, second: Array, cos: float, sin: float) -> None:
    for j in range(len(first)):
        one, two = first[j], second[j]
        first[j], second[j] = cos * one + sin * two, cos * two - sin * one


@simd_kernel
def _move_last(
    i: int, k: int, Q: Array, L: Array, z: Array, t: Array, active: Array
) -> None:
    """Make atom i the last of k, by Givens rotations that keep L triangular. O(km)."""
    for row in range(i, k - 1):
        active[row], active[row + 1] = active[row + 1], active[row]
        L[row, row + 1] = 0
        for j in range(row + 2):
            L[row, j], L[row + 1, j] = L[row + 1, j], L[row, j]
        length = np.hypot(L[row, row], L[row, row + 1])
        cos, sin = L[row, row] / length, L[row, row + 1] / length
        for below in range(row, k):
            one, two = L[below, row], L[below, row + 1]
            L[below, row], L[below, row + 1] = (
                cos * one + sin * two,
                cos * two - sin * one,
            )
        _rotate(Q[row], Q[row + 1], cos, sin)
        _rotate(z[row : row + 1], z[row + 1 : row + 2], cos, sin)
        _rotate(t[row : row + 1], t[row + 1 : row + 2], cos, sin)


@simd_kernel
def _last_direction(
    dictionary: tuple[Array, ...], factors: Factors, active: Array, b: Array
) -> None:
    """Set `b` to ``atoms @ Q[k - 1]``: from k Gram rows, if that is accurate."""
    atoms, norms, gram = dictionary
    Q, L, weights, _ = factors
    k = len(active)
    if len(gram):
        clear(weights[:k])
        weights[k - 1] = 1
        back_substitute(L, weights, k, weights)
        growth = 0.0
        for i in range(k):
            growth += abs(weights[i]) * norms[active[i]]
        if growth < 1e3:
            clear(b)
            add_rows(b, weights, gram, active)
            return
    correlate(atoms, Q[k - 1], b)


@simd_kernel
def _follow_path(
    dictionary: tuple[Array, ...],
    signal: tuple[Array, ...],
    epsilon: float,
    precision: float,
    factors: Factors,
    scratch: tuple[Array, ...],
) -> tuple[bool, np.int64, float]:
    """Solve for one signal `r` of length 1, whose correlations are `p`.

    A step costs O(kK) with the Gram matrix and O(mK) without. `u` starts at zero and
    ends as the dual vector. Returns whether the fit is close enough and of the right
    signs, and with `normal` what `screen` asks for.
    """
    atoms, norms, _ = dictionary
    r, p, out, u, normal = signal
    Q, L = factors[:2]
    active, z, t, x, slope, a, b, sign, floor = scratch
    K, most = len(atoms), len(Q)
    for j in range(K):
        a[j], sign[j], floor[j] = 0, 0, 1e-13 * norms[j]
    k, lam, end, residual, reached = np.int64(0), 1e300, 0.0, 1.0, False
    for step in range(1, 50 * most + 50):
        back_substitute(L, z, k, x)
        back_substitute(L, t, k, slope)
        joiner, join_at = 0, 0.0
        if residual > precision and k < most:
            joiner, join_at = _next_join(p, a, floor, b)
        leaver, leave_at = np.int64(0), 0.0
        for i in range(k):
            if sign[active[i]] * x[i] * norms[active[i]] < -0.1 * precision:
                # A slope of the wrong sign means that rounding has let it cross.
                when = x[i] / slope[i] if x[i] * slope[i] > 0 else lam
                if when > leave_at:
                    leaver, leave_at = np.int64(i), when
        event = min(lam, max(join_at, leave_at))
        # r and u are orthogonal, so the residual's length is known at every λ.
        end = (
            np.sqrt((epsilon**2 - residual**2) / dot(u, u))
            if epsilon > residual
            else 0.0
        )
        if end >= event:
            reached = residual <= max(epsilon, precision)
            break
        lam = event

        if join_at > leave_at:
            floor[joiner] = np.inf
            if not append_atom(atoms[joiner], factors, k):
                continue
            active[k], sign[joiner] = joiner, np.sign(p[joiner])
            z[k] = dot(Q[k], r)
            t[k] = (sign[joiner] - dot(L[k][:k], t[:k])) / L[k, k]
            last, change = k, 1
        else:
            _move_last(leaver, k, Q, L, z, t, active)
            last, change = k - 1, -1
            sign[active[last]] = 0
            for j in range(K):
                floor[j] = np.inf if sign[j] else 1e-13 * norms[j]
        k += change
        add_scaled(r, -change * z[last], Q[last])
        add_scaled(u, change * t[last], Q[last])
        residual = np.sqrt(dot(r, r))
        if step % 128:
            _last_direction(dictionary, factors, active[: last + 1], b)
            add_scaled(p, -change * z[last], b)
            add_scaled(a, change * t[last], b)
        else:  # clear the rounding errors that have added up
            correlate(atoms, r, p)
            correlate(atoms, u, a)

    back_substitute(L, z, k, x)
    back_substitute(L, t, k, slope)
    for i in range(k):
        value = x[i] - end * slope[i]
        reached &= sign[active[i]] * value * norms[active[i]] > -10 * precision
        if abs(value) * norms[active[i]] > 1e-13:
            out[active[i]] = value
    if end > 0 or residual > 1e-13:
        add_scaled(u, 1 / (end or lam), r)
    for i in range(k):
        add_scaled(normal, -dot(normal, Q[i]), Q[i])
    return reached, k, abs(z[k - 1]) / residual if k else 0.0
