"""Recoveries that solve for a signal's coefficients in a basis."""

from abc import ABCMeta, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from sklearn.utils import Tags

from graphcs._input.params import check_n_jobs
from graphcs._input.tables import Table
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.arrays import dense, fill_with_means
from graphcs._runtime.warn import is_scoring
from graphcs.base import BaseRecovery
from graphcs.exceptions import RecoveryWarning
from graphcs.graph._basis import (
    MAX_FULL_BASIS,
    count_vectors,
    is_pca,
    is_smooth,
    named_basis,
    real_atoms,
    resolve_basis,
)
from graphcs.graph._graph import digest_matrix
from graphcs.sensing._batches import (
    DOUBTED,
    SOLVED,
    Prepare,
    Solve,
    solve_rows,
    warn_of_outcomes,
)
from graphcs.sensing._handoff import Handoff
from graphcs.sensing._operator import SensingOperator
from graphcs.solvers._dictionary import Dictionary, combine_rows
from graphcs.solvers._pursuit import expected_errors

# The folds of a search fit the same Φ and basis in turn, so the last dictionary is
# kept, unless the basis is larger than this.
_MAX_SHARED_BYTES = 2**27
_last: list[tuple[Any, Dictionary]] = []


def _shared_dictionary(matrix: Any, vectors: Array, n_jobs: int | None) -> Dictionary:
    """Look up the dictionary of Φ and `vectors`, which must never change."""
    # The entry holds on to the vectors, so no others can come to have their address.
    key = digest_matrix(matrix), vectors.__array_interface__
    for known, dictionary in _last:
        if known == key:
            return dictionary
    dictionary = Dictionary.of(matrix, vectors, n_jobs)
    _last[:] = [(key, dictionary)]
    return dictionary


def _stays_sparse(operator: SensingOperator, basis: Any) -> bool:
    """Tell whether the nonzeros of ΦU are sure to be far fewer than its size limit."""
    if not sparse.issparse(basis):
        return False
    vectors_at = np.bincount(sparse.csc_array(basis).indices, minlength=basis.shape[0])
    return vectors_at[operator.matrix.indices].sum() <= MAX_FULL_BASIS**2 // 20


class BasisRecovery(BaseRecovery, metaclass=ABCMeta):
    """Builds Ψ = ΦU; a subclass supplies `_check_parameters` and `_solver`."""

    basis: MatrixLike
    n_components: Any
    verbose: bool

    _sparse_coefficients: ClassVar[bool] = True
    # Whether the solver can work on ΦU as a sparse matrix.
    _takes_sparse_atoms: ClassVar[bool] = False
    # The most signals solved in one step: few, where each is slow.
    _block_size: ClassVar[int] = 256
    # These complete "n of N signals ...", for those `SHORT` and those `DOUBTED`.
    _shortfall: ClassVar[str] = "stopped short of the solver's tolerance."
    _doubt: ClassVar[str] = "may be wrong."

    @abstractmethod
    def _check_parameters(self) -> None:
        """Refuse bad parameters before the basis is computed."""

    @abstractmethod
    def _solver(
        self, dictionary: Dictionary, n_signals: int, precision: float
    ) -> Solve:
        """Return a solver of ``coefficients @ atoms = y``."""

    def _fit(self, given: Handoff) -> None:
        check_n_jobs(getattr(self, "n_jobs", None))
        self._check_parameters()
        self._set_basis(*self._choose_basis(given))

    def _choose_basis(self, given: Handoff) -> tuple[Any, Array | None]:
        """Return the basis, and the indices of the vectors in use (None for all)."""
        return self._resolve(given, self.n_components, None)

    def _resolve(
        self, given: Handoff, n_components: Any, support: Any
    ) -> tuple[Any, Array | None]:
        operator = self.operator_
        if is_smooth(self.basis):  # before the work
            n = operator.shape[1]
            self._check_size(count_vectors(n_components, support, n))
        signals = None
        if is_pca(self.basis):
            signals = fill_with_means(given.read_signals(type(self).__name__))
        return resolve_basis(
            self.basis,
            n_components,
            support,
            graph=operator.graph,
            n_nodes=operator.shape[1],
            labels=operator.labels,
            signals=signals,
        )

    def _check_size(self, count: int) -> None:
        if count * self.n_features_in_ > MAX_FULL_BASIS**2:
            raise ValueError(
                f"{count:,} basis vectors and {self.n_features_in_:,} measurements "
                f"exceed the limit of {MAX_FULL_BASIS**2:,} entries in ΦU. Lower "
                "n_components, or use SmoothRecovery. OMPRecovery counts only the "
                "nonzeros, if the basis is sparse."
            )

    def _parameters(self) -> dict[str, Any]:
        basis = self.basis if isinstance(self.basis, str) else None
        return super()._parameters() | {"basis": basis}

    def _export(self) -> dict[str, Any]:
        # Even a named basis: another machine could turn a repeated eigenvalue's axes.
        return {"basis": self.basis_, "support": self._support}

    def _restore(self, state: dict[str, Any]) -> None:
        self._check_parameters()
        basis, support = state["basis"], state["support"]
        # As if the user had given them, so that they get the same checks.
        n = self.operator_.shape[1]
        self._set_basis(*resolve_basis(basis, None, support, graph=None, n_nodes=n))
        if self.basis is None:
            self.basis = self.basis_

    def _set_basis(self, basis: Any, support: Array | None) -> None:
        self._support = support
        # Column order, so that a signal is a sum of a few contiguous vectors.
        self.basis_ = basis if sparse.issparse(basis) else np.asfortranarray(basis)
        used = self.basis_ if self._support is None else self.basis_[:, self._support]
        real, self._mix = real_atoms(used)
        self._real = None  # unless it differs, so that a pickle holds one copy
        if real is not self.basis_:
            self._real = real if sparse.issparse(real) else np.asfortranarray(real)
        if not (self._takes_sparse_atoms and _stays_sparse(self.operator_, real)):
            self._check_size(real.shape[1])
        self._dictionary = self._new_dictionary()

    def _new_dictionary(self) -> Dictionary:
        vectors = (self.basis_ if self._real is None else self._real).T
        is_named = isinstance(self.basis, str) and not sparse.issparse(vectors)
        is_shared = is_named and vectors.nbytes <= _MAX_SHARED_BYTES
        make = _shared_dictionary if is_shared else Dictionary.of
        return make(self.operator_.matrix, vectors, getattr(self, "n_jobs", None))

    @cached_property
    def _dictionary(self) -> Dictionary:
        """Pickles and copies leave it out, and make it again when it is needed."""
        return self._new_dictionary()

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in super().__getstate__().items() if k != "_dictionary"}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = is_pca(self.basis)
        return tags

    def _estimate(self, Y: Table) -> tuple[Array, ...]:
        return (self._solve(Y.values, self._prepare, self.operator_.shape[1]),)

    def _solve(
        self, Y: Any, prepare: Prepare, width: int, is_complex: bool = False
    ) -> Array:
        """Solve every row of `Y` into an output `width` wide, and warn once."""
        dtype = np.promote_types(Y.dtype, np.complex64) if is_complex else Y.dtype
        out = np.empty((Y.shape[0], width), dtype)
        outcomes = self._solve_quietly(Y, prepare, out)
        if outcomes.any():
            doubt, category, advice = self._explain_doubt()
            if self._has_default_basis():
                advice += " Signals made from PyGSP's G.U need basis='combinatorial'."
            warn_of_outcomes(outcomes, out, self._shortfall, doubt, category, advice)
        return out

    def _solve_quietly(self, Y: Any, prepare: Prepare, out: Array) -> Array:
        n_jobs, size = getattr(self, "n_jobs", None), self._block_size
        outcomes = solve_rows(
            Y, out, prepare, block_size=size, n_jobs=n_jobs, verbose=self.verbose
        )
        rough = np.flatnonzero(outcomes == _ROUGH)
        # A wrong basis spoils nearly every answer.
        is_poor = rough.size > 0 and 2 * np.count_nonzero(outcomes) > len(outcomes)
        is_mix_up = is_poor and not is_scoring() and self._suits_pygsp(Y[rough[:1]])
        outcomes[rough] = DOUBTED if is_mix_up else SOLVED
        return outcomes

    def _suits_pygsp(self, row: Any) -> bool:
        """Tell whether a few vectors of PyGSP's default basis fit far better than ours.

        Signals made in that basis come back about 10% off, too little to be doubted.
        """
        y, operator = dense(row)[0].astype(float), self.operator_
        kept, n = ~np.isnan(y), operator.shape[1]
        count = min(int(kept.sum()) // 2, self.basis_.shape[1], 50)
        # With fewer sums, chance would decide. On more nodes, the basis takes long.
        if not self._has_default_basis() or kept.sum() < 10 or n > 5000:
            return False
        theirs = named_basis(operator.graph, n, "combinatorial", count, warn=False)
        y, misfits = y[kept] / np.abs(y[kept]).max(), []
        for vectors in theirs, self.basis_[:, :count]:
            span = np.linalg.qr(operator.matrix[kept] @ vectors)[0]
            misfits.append(np.linalg.norm(y - span @ (y @ span)))
        return bool(4 * misfits[0] < misfits[1])

    def _has_default_basis(self) -> bool:
        return is_smooth(self.basis) and self.basis == "normalized"

    def _explain_doubt(self) -> tuple[str, type[Warning], str]:
        """Return the reason for doubt, its warning's category, and what else to try."""
        return self._doubt, RecoveryWarning, ""

    def _prepare_weights(self, kept: Array, n_signals: int, precision: float) -> Solve:
        return self._solver(self._dictionary.part(kept), n_signals, precision)

    def _prepare(self, kept: Array, n_signals: int, precision: float) -> Solve:
        solve = self._prepare_weights(kept, n_signals, precision)
        vectors = self._dictionary.vectors

        def signals(Y: Array, out: Array) -> Array | int:
            weights = np.empty((len(Y), vectors.shape[0]))
            outcomes = solve(Y, weights)
            if self._sparse_coefficients and not sparse.issparse(vectors):
                combine_rows(weights, vectors, out)
            else:
                out[:] = weights @ vectors
            return outcomes

        return signals

    def _prepare_coefficients(
        self, kept: Array, n_signals: int, precision: float
    ) -> Solve:
        solve = self._prepare_weights(kept, n_signals, precision)
        support = slice(None) if self._support is None else self._support

        def coefficients(Y: Array, out: Array) -> Array | int:
            weights = np.empty((len(Y), self._dictionary.shape[0]))
            outcomes = solve(Y, weights)
            out[:] = 0
            out[:, support] = weights if self._mix is None else weights @ self._mix.T
            return outcomes

        return coefficients

    def coefficients(self, Y: MatrixLike) -> Array:
        """Recover each signal's coefficients in ``basis_``.

        Parameters
        ----------
        Y : array or DataFrame of shape (n_signals, n_measurements)

        Returns
        -------
        coefficients : ndarray of shape (n_signals, n_vectors)
            Complex if the basis is. ``predict(Y)`` is the real part of
            ``coefficients @ basis_.T``.
        """
        values = self._read(Y).values
        width, is_complex = self.basis_.shape[1], self._mix is not None
        return self._solve(values, self._prepare_coefficients, width, is_complex)

    def failed_rows(self, Y: MatrixLike) -> Array:
        """Find the signals that `predict` would warn of, without a warning.

        Parameters
        ----------
        Y : array or DataFrame of shape (n_signals, n_measurements)

        Returns
        -------
        rows : ndarray of int
            Positions in `Y`, as in the ``rows`` of the `RecoveryWarning`.

        Examples
        --------
        >>> import numpy as np
        >>> from graphcs import OMPRecovery
        >>> Phi = np.random.RandomState(0).standard_normal((10, 30))
        >>> Y = np.array([np.eye(30)[4], np.ones(30)]) @ Phi.T  # one is not sparse
        >>> OMPRecovery(basis=np.eye(30), operator=Phi).fit(Y).failed_rows(Y)
        array([1])
        """
        values = self._read(Y).values
        weights = np.empty((values.shape[0], self._dictionary.shape[0]))
        outcomes = self._solve_quietly(values, self._prepare_weights, weights)
        return np.flatnonzero(outcomes)


# An answer is doubted above this expected relative error, which catches 97% of those
# off by 30%.
_FAR_OFF = 0.25
# Above this one it is rough, and doubted only if the basis seems to be the wrong one.
_ROUGH_ERROR, _ROUGH = 0.02, -1


def grade(errors: Array, far_off: float = _FAR_OFF) -> Array:
    """Turn expected relative errors into outcomes."""
    limits = [errors <= _ROUGH_ERROR, errors <= far_off]
    return np.select(limits, [SOLVED, _ROUGH], DOUBTED)


def judge(
    dictionary: Dictionary, Y: Array, out: Array, rows: Array, trimmed: bool = False
) -> Array:
    """Give each signal's outcome; those outside the mask `rows` are proven."""
    errors, (count, m) = np.zeros(len(Y)), dictionary.shape
    if count == m < dictionary.vectors.shape[1]:
        # A square system fits any sums, noise and all, so an exact fit proves nothing.
        rows, trimmed = np.count_nonzero(Y, axis=1) > 0, False
    if rows.any() and not is_scoring():
        errors[rows] = expected_errors(dictionary, Y[rows], out[rows], trimmed)
    return grade(errors)


class SparseRecovery(BasisRecovery):
    """A recovery that looks for each signal's support, and says what else to try."""

    _doubt = (
        "are probably wrong: they have too few measurements for their sparsity and "
        "noise, or are not sparse in this basis. Use more measurements, or "
        "SparseBayesRecovery, which needs fewer."
    )

    def _explain_doubt(self) -> tuple[str, type[Warning], str]:
        advice = (
            " LeastSquaresRecovery does better with n_components='auto' if the signals "
            "are smooth, and with support='auto' if they share one support."
        )
        return self._doubt, RecoveryWarning, advice + suggest_hops(self.operator_)


def suggest_hops(operator: SensingOperator) -> str:
    """Advise wider sums, if each reading is in so few that they would help."""
    (m, n), hops = operator.shape, operator.n_hops
    multiplicity = operator.matrix.nnz / n
    # On four kinds of graph, sparse recovery gained little beyond 10 sums a reading.
    if not hops or multiplicity >= min(10, m / 2):
        return ""
    return (
        f" A reading is in only {multiplicity:.1f} sums on average, so more hops are "
        f"likely to help: raise the sampler's n_hops from {hops} to {2 * hops + 2}."
    )
