"""Recovery by least squares, on a support that is given or found from the sums."""

from typing import Any

import numpy as np

from graphcs._input.params import check_amount, check_count, is_auto
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.parallel import blas_threads_for
from graphcs._runtime.warn import warn
from graphcs.exceptions import RecoveryWarning
from graphcs.graph._basis import is_smooth, named_basis, real_atoms
from graphcs.sensing._archive import stored
from graphcs.sensing._batches import DOUBTED, SOLVED, ShortfallWarning, Solve
from graphcs.sensing._handoff import Handoff
from graphcs.solvers._bandwidth import EXTRA_VECTORS, fit_bandlimited
from graphcs.solvers._base import BasisRecovery, grade, suggest_hops
from graphcs.solvers._dictionary import Dictionary
from graphcs.solvers._shared_support import (
    find_misfits,
    find_support,
    sample_rows,
    typical_noise,
)

# A support is not shared if it leaves more than this share of the sums' energy.
_MOST_LEFT = 0.1

_UNDETERMINED = (
    "are not determined by their measurements, which are fewer than the basis vectors "
    "or leave some unseen. They get the solution of least norm, which may be far off. "
    "Use n_components='auto' if the signals are smooth, support='auto' if they share "
    "one support, or OMPRecovery if each has its own. Or name the vectors with support "
    "or n_components, or use more measurements, or alpha > 0."
)
_NOT_SMOOTH = (
    "may be far off: they are not smooth in this basis, or have too few measurements "
    "for their bandwidth and noise. Use more measurements, or basis='combinatorial' "
    "for readings around a mean, or OMPRecovery for sparse signals."
)
_OFF_SUPPORT = (
    "do not fit the support that fit found, or have too few measurements to determine "
    "their coefficients on it. Fit again on signals like them, or use OMPRecovery, "
    "which finds each signal's own support."
)


class LeastSquaresRecovery(BasisRecovery):
    """Recover signals by least squares, on a support that is known or found.

    Minimizes ‖ΦUc − y‖² + `alpha` ‖c‖² over the coefficients on the support. Without
    noise, as many measurements as coefficients are enough. Where the measurements
    leave the coefficients open, it returns those of least norm, with a
    `RecoveryWarning` unless `alpha` is positive. Either `support` or `n_components`
    may be ``"auto"``, which takes a few more measurements and no training signals.

    Parameters
    ----------
    support : indices, mask or "auto", optional
        The basis vectors that the signals are made of. For bandlimited signals give
        `n_components` instead. By default all of them, which takes as many
        measurements as there are nodes. ``"auto"`` finds those that the measurements
        in `fit` share, and warns if there are none. `predict` then warns of the rows
        that do not fit them.
    alpha : float, default=0
        The ridge penalty: noise variance over coefficient variance.
    n_components : int or "auto", optional
        Use only this many lowest basis vectors. ``"auto"`` suits smooth signals: each
        row's estimate is an average over bandwidths and ridge penalties, weighted by
        how well they explain its measurements. It warns of rows that are not smooth.
    basis, operator, verbose
        As in `OMPRecovery`.

    Attributes
    ----------
    operator_ : SensingOperator
    basis_ : array of shape (n_nodes, n_vectors)
        A named basis is computed only up to the highest index in a given `support`,
        or to ten more vectors than measurements with ``n_components="auto"``.
    support_ : ndarray of int
        The columns of ``basis_`` that are used.

    References
    ----------
    D. Valsesia, G. Fracastoro and E. Magli, "Sampling of graph signals via randomized
    local aggregations", IEEE TSIPN 5(2), 2019, doi:10.1109/TSIPN.2018.2869354.

    D. P. Wipf and B. D. Rao, "An empirical Bayesian strategy for solving the
    simultaneous sparse approximation problem", IEEE Transactions on Signal Processing
    55(7), 2007.

    Examples
    --------
    >>> from graphcs import LeastSquaresRecovery
    >>> recovery = LeastSquaresRecovery([0], basis="dct", operator=[[1.0, 1.0, 0.0]])
    >>> recovery.fit([[6.0]]).predict([[6.0]])
    array([[3., 3., 3.]])

    Three cosines that 20 signals share, from 8 measurements of 50 nodes:

    >>> import numpy as np
    >>> rng = np.random.RandomState(0)
    >>> cosines = np.cos(np.outer([4, 17, 30], np.arange(50) + 0.5) * np.pi / 50)
    >>> Phi = rng.standard_normal((8, 50))
    >>> Y = rng.standard_normal((20, 3)) @ cosines @ Phi.T
    >>> LeastSquaresRecovery("auto", basis="dct", operator=Phi).fit(Y).support_
    array([ 4, 17, 30])
    """

    _sparse_coefficients = False

    def __init__(
        self,
        support: Any = None,
        *,
        alpha: float = 0.0,
        basis: MatrixLike = "normalized",
        n_components: int | str | None = None,
        operator: Any = None,
        verbose: bool = False,
    ) -> None:
        self.support = support
        self.alpha = alpha
        self.basis = basis
        self.n_components = n_components
        self.operator = operator
        self.verbose = verbose

    def _check_parameters(self) -> None:
        check_amount("alpha", self.alpha)
        if is_auto(self.n_components):
            if self.support is not None or self.alpha:
                raise ValueError(
                    "n_components='auto' chooses the vectors and the ridge penalty "
                    "itself, so leave out support and alpha; got "
                    f"support={self.support!r} and alpha={self.alpha!r}."
                )
        elif self.n_components is not None:
            check_count("n_components", self.n_components, also="'auto'")
        if isinstance(self.support, str) and not is_auto(self.support):
            raise ValueError(
                f"support must be indices, a mask or 'auto'; got {self.support!r}."
            )

    def _choose_basis(self, given: Handoff) -> tuple[Any, Array | None]:
        if is_auto(self.n_components):
            return self._lowest_vectors(given), None
        if is_auto(self.support):
            basis = self._resolve(given, self.n_components, None)[0]
            return basis, self._learn_support(basis, sample_rows(given.values))
        return self._resolve(given, self.n_components, self.support)

    def _lowest_vectors(self, given: Handoff) -> Any:
        """Return the vectors that an automatic bandwidth may reach."""
        (m, n), graph = self.operator_.shape, self.operator_.graph
        if is_smooth(self.basis):
            count = min(m + EXTRA_VECTORS, n)
            self._check_size(count)
            return named_basis(graph, n, self.basis, count, warn=False)
        if isinstance(self.basis, str) and self.basis == "identity":
            raise ValueError(
                "n_components='auto' needs a basis that starts with its smoothest "
                "vectors. With basis='identity', use support='auto' or OMPRecovery."
            )
        return self._resolve(given, None, None)[0][:, : m + EXTRA_VECTORS]

    def _learn_support(self, basis: Any, Y: Array) -> Array:
        """Find the vectors that the rows share, and note the noise that they leave."""
        matrix, (real, mix) = self.operator_.matrix, real_atoms(basis)
        self._check_size(real.shape[1])
        overlaps = (matrix @ matrix.T).toarray()
        with blas_threads_for(len(overlaps)):
            found, left = find_support(Dictionary.of(matrix, real.T), overlaps, Y)
        self._noise = np.zeros(2)  # so that without a shared support, rows are doubted
        if left <= _MOST_LEFT:
            self._noise = typical_noise(Dictionary.of(matrix, real[:, found].T), Y)
        else:
            warn(
                "support='auto' found no shared support: no set of fewer basis vectors "
                f"than measurements explains {1 - _MOST_LEFT:.0%} of these sums. Use "
                "more measurements or more signals, OMPRecovery if each signal has its "
                "own support, or n_components='auto' if they are smooth.",
                RecoveryWarning,
            )
        return found if mix is None else np.unique(mix[:, found].nonzero()[0])

    def _set_basis(self, basis: Any, support: Array | None) -> None:
        super()._set_basis(basis, support)
        self.support_ = np.arange(basis.shape[1]) if support is None else support
        if not is_auto(self.n_components):
            self._lossless = self._invert(self._dictionary.atoms)

    def _export(self) -> dict[str, Any]:
        noise = {"noise": self._noise} if is_auto(self.support) else {}
        return super()._export() | noise

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        if is_auto(self.support):
            self._noise = stored(state, "noise", 2)

    def _explain_doubt(self) -> tuple[str, type[Warning], str]:
        if is_auto(self.n_components):
            return _NOT_SMOOTH, RecoveryWarning, ""
        if is_auto(self.support):
            return _OFF_SUPPORT, RecoveryWarning, ""
        # With sums enough and none lost, the fault lies in where they are taken.
        count, m = self._dictionary.shape
        is_unseen = count <= m and self._lossless[1]
        hops = suggest_hops(self.operator_) if is_unseen else ""
        return _UNDETERMINED, ShortfallWarning, hops

    def _prepare_weights(self, kept: Array, n_signals: int, precision: float) -> Solve:
        if not is_auto(self.n_components):
            return super()._prepare_weights(kept, n_signals, precision)
        dictionary, matrix = self._dictionary.part(kept), self.operator_.matrix[kept]
        overlaps = (matrix @ matrix.T).toarray()

        def solve(Y: Array, out: Array) -> Array:
            with blas_threads_for(len(overlaps)):
                return grade(fit_bandlimited(dictionary, overlaps, Y, out))

        return solve

    def _invert(self, atoms: Array) -> tuple[Array, bool]:
        """Return the matrix from measurements to coefficients, and if it is a guess."""
        left, singular, right = np.linalg.svd(atoms.T, full_matrices=False)
        rank = np.count_nonzero(singular > max(atoms.shape) * 2e-16 * singular[0])
        singular = singular[:rank]
        gain = 1 / (singular + self.alpha / singular)
        # Vectors beyond the number of nodes add no signals, and so leave none open.
        is_guess = not self.alpha and rank < min(self._dictionary.vectors.shape)
        return (left[:, :rank] * gain) @ right[:rank], bool(is_guess)

    def _solver(
        self, dictionary: Dictionary, n_signals: int, precision: float
    ) -> Solve:
        atoms, is_whole = dictionary.atoms, dictionary is self._dictionary
        inverse, is_guess = self._lossless if is_whole else self._invert(atoms)

        def solve(Y: Array, out: Array) -> Array | int:
            np.matmul(Y, inverse, out=out)
            if is_auto(self.support) and not is_guess:
                is_misfit = find_misfits(dictionary, Y, self._noise)
                # Noise that fit has accepted is no reason for doubt by itself.
                usual = grade(self._noise[1], far_off=np.inf)
                return np.where(is_misfit, DOUBTED, usual)
            return DOUBTED if is_guess else SOLVED

        return solve
