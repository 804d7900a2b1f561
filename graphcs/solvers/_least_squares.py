"""Recovery on a known support."""

from typing import Any

import numpy as np

from graphcs._input.params import check_amount
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs.sensing._batches import DOUBTED, SOLVED, ShortfallWarning, Solve
from graphcs.solvers._base import BasisRecovery
from graphcs.solvers._dictionary import Dictionary


class LeastSquaresRecovery(BasisRecovery):
    """Recover signals of known support by least squares.

    Minimizes ‖ΦUc − y‖² + `alpha` ‖c‖² over the coefficients on the support. Without
    noise, as many measurements as coefficients are enough. Where the measurements
    leave the coefficients open, it returns those of least norm, with a
    `RecoveryWarning` unless `alpha` is positive.

    Parameters
    ----------
    support : indices or mask, optional
        The basis vectors that the signals are made of. For bandlimited signals give
        `n_components` instead. By default all of them, which takes as many
        measurements as there are nodes.
    alpha : float, default=0
        The ridge penalty: noise variance over coefficient variance.
    basis, n_components, operator, verbose
        As in `OMPRecovery`.

    Attributes
    ----------
    operator_ : SensingOperator
    basis_ : array of shape (n_nodes, n_vectors)
        A named basis is computed only up to the highest index in `support`.

    References
    ----------
    D. Valsesia, G. Fracastoro and E. Magli, "Sampling of graph signals via randomized
    local aggregations", IEEE TSIPN 5(2), 2019, doi:10.1109/TSIPN.2018.2869354.

    Examples
    --------
    >>> from graphcs import LeastSquaresRecovery
    >>> recovery = LeastSquaresRecovery([0], basis="dct", operator=[[1.0, 1.0, 0.0]])
    >>> recovery.fit([[6.0]]).predict([[6.0]])
    array([[3., 3., 3.]])
    """

    _sparse_coefficients = False
    _doubt_category = ShortfallWarning
    _doubt = (
        "are not determined by their measurements, which are fewer than the basis "
        "vectors or leave some unseen. They get the solution of least norm, which may "
        "be far off. Use n_components='auto' if the signals are smooth, support='auto' "
        "if they share one support, or OMPRecovery if each has its own. Or name the "
        "vectors with support or n_components, or use more measurements, or alpha > 0."
    )

    def __init__(
        self,
        support: Any = None,
        *,
        alpha: float = 0.0,
        basis: MatrixLike = "normalized",
        n_components: int | None = None,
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

    def _set_basis(self, basis: Any, support: Array | None) -> None:
        super()._set_basis(basis, support)
        self._lossless = self._invert(self._dictionary.atoms)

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

        def solve(Y: Array, out: Array) -> int:
            np.matmul(Y, inverse, out=out)
            return DOUBTED if is_guess else SOLVED

        return solve
