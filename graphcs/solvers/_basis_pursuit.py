"""Recovery by ℓ1 minimization.

With the active atoms, of length 1, factored as ``L @ Q``, let s be their signs times
their costs, z = Qy, t = L⁻¹s, r = y − Qᵀz and u = Qᵀt. At penalty λ the coefficients
are L⁻ᵀ(z − λt), the residual is r + λu, and its correlations are p + λa, where p and a
are those of r and u. All are linear in λ until an atom joins or leaves, which changes
p and a by multiples of one vector. As in OMP, these two only draw up a shortlist.
"""

from typing import Any

import numpy as np

from graphcs._input.params import check_amount
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.jit import (
    add_rows,
    add_scaled,
    clear,
    copy,
    correlate,
    dot,
    simd_kernel,
)
from graphcs.sensing._batches import DOUBTED, SHORT, SOLVED, Solve
from graphcs.solvers._base import SparseRecovery, judge
from graphcs.solvers._dictionary import (
    GRAM_ONE,
    GRAM_ROUNDING,
    ROUNDING,
    Dictionary,
    row_norms,
    unit_rows,
)
from graphcs.solvers._kernels import (
    RUN,
    Factors,
    append_atom,
    back_substitute,
    new_factors,
    new_runs,
    run_peaks,
)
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

    _block_size = 16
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
        gram, epsilon = dictionary.gram(n_signals, self.n_jobs), float(self.epsilon)

        def solve(Y: Array, out: Array) -> Array:
            solved, suspects = _minimize(dictionary, gram, Y, out, epsilon, precision)
            if epsilon:
                return np.where(solved, SOLVED, SHORT)
            # Rounded measurements blur the optimality conditions, but do no harm.
            close = ~solved
            misfits = row_norms(Y[close] - out[close] @ dictionary.atoms)
            close[close] = misfits <= 1e-6 * row_norms(Y[close])
            rows = unproven(dictionary, Y, out, suspects | close, precision)
            outcomes = judge(dictionary, Y, out, rows)
            return np.where(solved | (close & (outcomes != DOUBTED)), outcomes, SHORT)

        return solve


def _minimize(
    dictionary: Dictionary,
    gram: Array,
    Y: Array,
    out: Array,
    epsilon: float,
    precision: float,
) -> tuple[Array, Array]:
    """Write the coefficients, and tell which are proven optimal.

    Also mark the exact fits among those that need a proof of being the signal.
    """
    (K, m), most, rough = dictionary.shape, min(dictionary.shape), dictionary.rough
    # A shorter atom costs more for the same effect. The longest costs 1.
    longest = dictionary.norms.max()
    costs = np.where(dictionary.norms > 0, longest * dictionary.scale, np.inf)
    Y, units = unit_rows(Y)
    correlations = Y.astype(np.float32) @ rough.T
    duals, normals, out[:] = np.zeros_like(Y), np.tile(probe(m), (len(Y), 1)), 0
    solved, counts, drops = np.ones(len(Y), bool), *np.zeros((2, len(Y)))
    factors, runs = new_factors(most, m), new_runs(K)
    scratch = np.empty(most, np.int64), np.empty((5, most)), np.empty(m, np.float32)
    for i in np.flatnonzero(units > epsilon):
        tracked = np.vstack([correlations[i], np.zeros((2, K)), costs], dtype="f")
        solved[i], counts[i], drops[i] = _follow_path(
            (dictionary.atoms, dictionary.scale, costs, rough, gram),
            (Y[i], duals[i], out[i], normals[i], tracked),
            epsilon / units[i],
            precision,
            factors,
            runs,
            scratch,
        )
    out *= units[:, None]
    # The optimality conditions are checked afresh.
    peaks = np.abs(duals @ dictionary.atoms.T).max(axis=1)
    solved &= peaks <= (1 + 1e-6) * longest
    if epsilon:
        return solved, np.zeros_like(solved)
    return solved, solved & screen(dictionary, normals, counts, drops, precision)


@simd_kernel
def _join_bounds(tracked: Array, p_error: float, a_error: float, out: Array) -> None:
    """Bound from above the λ at which each atom's correlation reaches its cost."""
    p, a, prices = tracked[0], tracked[1], tracked[3]
    blur, haze = np.float32(p_error), np.float32(a_error)
    for j in range(len(p)):
        slope = abs(a[j]) if abs(p[j]) <= blur else (a[j] if p[j] > 0 else -a[j])
        out[j] = (abs(p[j]) + blur) / max(prices[j] - slope - haze, np.float32(1e-30))


@simd_kernel
def _next_join(
    atoms: Array,
    scale: Array,
    costs: Array,
    r: Array,
    u: Array,
    runs: tuple[Array, ...],
) -> tuple[int, float, int]:
    """Find the atom that joins first as λ falls, that λ, and how many were tried."""
    bounds, bits, peaks, peak_bits = runs
    best, top, n_tried = 0, 0.0, 0
    bar = peaks[run_peaks(bits, peak_bits)]  # the likeliest atom rules out most others
    for _ in range(2):
        for run in range(len(peaks)):
            if peaks[run] < max(bar, top):
                continue
            for j in range(run * RUN, (run + 1) * RUN):
                if bounds[j] > 0 and bounds[j] >= max(bar, top):
                    p, a = scale[j] * dot(atoms[j], r), scale[j] * dot(atoms[j], u)
                    when = abs(p) / max(costs[j] - (a if p > 0 else -a), 1e-30)
                    if abs(p) > 1e-13 and (when > top or (when == top and j < best)):
                        best, top = j, when
                    bounds[j], n_tried = 0, n_tried + 1
        bar = 0
    return best, top, n_tried


@simd_kernel
def _rotate(first: Array, second: Array, cos: float, sin: float) -> None:
    for j in range(len(first)):
        one, two = first[j], second[j]
        first[j], second[j] = cos * one + sin * two, cos * two - sin * one


@simd_kernel
def _move_last(
    i: int, k: int, Q: Array, L: Array, z: Array, t: Array, s: Array, active: Array
) -> None:
    """Make atom i the last of k, by Givens rotations that keep L triangular. O(km)."""
    for row in range(i, k - 1):
        active[row], active[row + 1] = active[row + 1], active[row]
        s[row], s[row + 1], L[row, row + 1] = s[row + 1], s[row], 0
        for j in range(row + 2):
            L[row, j], L[row + 1, j] = L[row + 1, j], L[row, j]
        length = np.hypot(L[row, row], L[row, row + 1])
        cos, sin = L[row, row] / length, L[row, row + 1] / length
        _rotate(L[row:k, row], L[row:k, row + 1], cos, sin)
        _rotate(Q[row], Q[row + 1], cos, sin)
        _rotate(z[row : row + 1], z[row + 1 : row + 2], cos, sin)
        _rotate(t[row : row + 1], t[row + 1 : row + 2], cos, sin)


@simd_kernel
def _last_direction(gram: Array, factors: Factors, active: Array, b: Array) -> float:
    """Set `b` to the correlations of ``Q[k - 1]``, and return a bound on its error."""
    _, L, weights, _ = factors
    k, total = len(active), 0.0
    clear(weights[:k])
    weights[k - 1] = 1 / GRAM_ONE
    back_substitute(L, weights, k, weights)
    for i in range(k):
        total += abs(weights[i])
    clear(b)
    add_rows(b, weights, gram, active)
    return GRAM_ROUNDING * GRAM_ONE * total


@simd_kernel
def _follow_path(
    dictionary: tuple[Array, ...],
    signal: tuple[Array, ...],
    epsilon: float,
    precision: float,
    factors: Factors,
    runs: tuple[Array, ...],
    scratch: tuple[Array, ...],
) -> tuple[bool, np.int64, float]:
    """Solve for one signal `r` of length 1, and leave the dual vector in `u`.

    `tracked` holds p, a, a spare row, and the costs, which are infinite for atoms that
    cannot join. A step costs O(kK) with the Gram matrix and O(mK) without. Returns
    whether the fit is close and of the right signs, and what `screen` asks for.
    """
    atoms, scale, costs, rough, gram = dictionary
    r, u, out, normal, tracked = signal
    p, a, b, prices = tracked[0], tracked[1], tracked[2], tracked[3]
    Q, L, _, _ = factors
    active, lists, single = scratch
    z, t, s, x, slope = lists[0], lists[1], lists[2], lists[3], lists[4]
    k, lam, end, residual, reached = np.int64(0), 1e300, 0.0, 1.0, False
    p_error, a_error, n_tried = ROUNDING, 0.0, 0
    for _ in range(50 * len(Q) + 50):
        back_substitute(L, z, k, x)
        back_substitute(L, t, k, slope)
        joiner, join_at, u_length = 0, 0.0, np.sqrt(dot(u, u))
        if residual > precision and k < len(Q):
            if 8 * n_tried > len(p):  # long shortlists have cost as much as this does
                copy(r, single)
                correlate(rough, single, p)
                copy(u, single)
                correlate(rough, single, a)
                p_error, a_error, n_tried = 0.0, 0.0, 0
            p_error += ROUNDING * residual
            a_error += ROUNDING * u_length
            _join_bounds(tracked, p_error, a_error, runs[0])
            joiner, join_at, count = _next_join(atoms, scale, costs, r, u, runs)
            n_tried += count - 1
        leaver, leave_at = np.int64(0), 0.0
        for i in range(k):
            if np.sign(s[i]) * x[i] < -0.1 * precision:
                # A slope of the wrong sign means that rounding has let it cross.
                when = x[i] / slope[i] if x[i] * slope[i] > 0 else lam
                if when > leave_at:
                    leaver, leave_at = np.int64(i), when
        event = min(lam, max(join_at, leave_at))
        # r and u are orthogonal, so the residual's length is known at every λ.
        end = np.sqrt(epsilon**2 - residual**2) / u_length if epsilon > residual else 0
        if end >= event:
            reached = residual <= max(epsilon, precision)
            break
        lam = event

        if join_at > leave_at:
            prices[joiner] = np.inf
            if not append_atom(atoms[joiner], scale[joiner], factors, k):
                continue
            active[k], z[k] = joiner, dot(Q[k], r)
            s[k] = costs[joiner] if z[k] > 0 else -costs[joiner]
            t[k] = (s[k] - dot(L[k][:k], t[:k])) / L[k, k]
            last, change = k, 1
        else:
            _move_last(leaver, k, Q, L, z, t, s, active)
            last, change = k - 1, -1
            copy(costs, prices)
            for i in range(last):
                prices[active[i]] = np.inf
        k += change
        add_scaled(r, -change * z[last], Q[last])
        add_scaled(u, change * t[last], Q[last])
        residual, error = np.sqrt(dot(r, r)), ROUNDING
        if len(gram):
            error = _last_direction(gram, factors, active[: last + 1], b)
        else:
            copy(Q[last], single)
            correlate(rough, single, b)
        add_scaled(p, -change * z[last], b)
        add_scaled(a, change * t[last], b)
        p_error += error * abs(z[last])
        a_error += error * abs(t[last])

    back_substitute(L, z, k, x)
    back_substitute(L, t, k, slope)
    for i in range(k):
        value = x[i] - end * slope[i]
        reached &= np.sign(s[i]) * value > -10 * precision
        if abs(value) > 1e-13:
            out[active[i]] = value * scale[active[i]]
        add_scaled(normal, -dot(normal, Q[i]), Q[i])
    if end > 0 or residual > 1e-13:
        add_scaled(u, 1 / (end or lam), r)
    return reached, k, abs(z[k - 1]) / residual if k else 0.0
