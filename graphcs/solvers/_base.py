"""Recoveries that solve for a signal's coefficients in a basis."""

from abc import ABCMeta, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from sklearn.utils import Tags

from graphcs._base_recovery import BaseRecovery
from graphcs._input.params import check_n_jobs
from graphcs._input.tables import Table
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.arrays import dense, fill_with_means
from graphcs._runtime.warn import is_scoring
from graphcs.exceptions import RecoveryWarning
from graphcs.graph._basis import (
    GRAPH_BASES,
    MAX_FULL_BASIS,
    count_vectors,
    is_pca,
    named_basis,
    real_atoms,
    resolve_basis,
)
from graphcs.graph._graph import digest_matrix
from graphcs.sensing._batches import (
    DOUBTED,
    ROUGH,
    SHORT,
    SOLVED,
    Prepare,
    Solve,
    solve_rows,
    warn_of_outcomes,
)
from graphcs.sensing._handoff import Handoff
from graphcs.solvers._dictionary import Dictionary, combine_rows
from graphcs.solvers._pursuit import Pursuit, expected_errors, pursue_to_the_noise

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


class BasisRecovery(BaseRecovery, metaclass=ABCMeta):
    """Builds Ψ = ΦU; a subclass supplies `_check_parameters` and `_solver`."""

    basis: MatrixLike
    n_components: int | None
    verbose: bool

    _sparse_coefficients: ClassVar[bool] = True
    # The most signals solved in one step: few, where each is slow.
    _block_size: ClassVar[int] = 256
    # These complete "n of N signals ...", for those `SHORT` and those `DOUBTED`.
    _shortfall: ClassVar[str] = "stopped short of the solver's tolerance."
    _doubt: ClassVar[str] = "may be wrong."
    _doubt_category: ClassVar[type[Warning]] = RecoveryWarning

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
        operator, support = self.operator_, getattr(self, "support", None)
        if isinstance(self.basis, str) and not is_pca(self.basis):  # before the work
            n = operator.shape[1]
            self._check_size(count_vectors(self.n_components, support, n))
        signals = None
        if is_pca(self.basis):
            signals = fill_with_means(given.read_signals(type(self).__name__))
        basis, support = resolve_basis(
            self.basis,
            self.n_components,
            support,
            graph=operator.graph,
            n_nodes=operator.shape[1],
            labels=operator.labels,
            signals=signals,
        )
        self._set_basis(basis, support)

    def _check_size(self, count: int) -> None:
        if count * self.n_features_in_ > MAX_FULL_BASIS**2:
            raise ValueError(
                f"{count:,} basis vectors and {self.n_features_in_:,} measurements "
                f"exceed the limit of {MAX_FULL_BASIS**2:,} entries in ΦU. Lower "
                "n_components, or use SmoothRecovery."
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
            reason = None if is_scoring() else self._reconsider(Y, outcomes)
            outcomes[outcomes == ROUGH] = SOLVED
            doubt = reason or self._doubt
            warn_of_outcomes(
                outcomes, out, self._shortfall, doubt, self._doubt_category
            )
        return out

    def _solve_quietly(self, Y: Any, prepare: Prepare, out: Array) -> Array:
        n_jobs, size = getattr(self, "n_jobs", None), self._block_size
        return solve_rows(
            Y, out, prepare, block_size=size, n_jobs=n_jobs, verbose=self.verbose
        )

    def _reconsider(self, Y: Any, outcomes: Array) -> str | None:
        """Settle the outcomes as a whole; return a better reason for doubt, if any."""
        return None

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
            weights = np.empty((len(Y), len(self._dictionary.atoms)))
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
        weights = np.empty((values.shape[0], len(self._dictionary.atoms)))
        outcomes = self._solve_quietly(values, self._prepare_weights, weights)
        self._reconsider(values, outcomes)
        return np.flatnonzero(outcomes)


# Expected relative errors. Above the first an answer is doubted, which catches 97% of
# those off by 30%. Above the second, another basis may be worth a try.
_FAR_OFF, _ROUGH = 0.25, 0.02
# The most nodes on which other bases are tried: whole for rough answers (which takes
# under a second), whole for doubted ones (a few seconds, once), and in part.
_WHOLE_IF_ROUGH, _WHOLE, _IN_PART = 1000, 3000, 5000


def judge(
    dictionary: Dictionary, Y: Array, out: Array, rows: Array, trimmed: bool = False
) -> Array:
    """Give each signal's outcome; those outside the mask `rows` are proven."""
    errors = np.zeros(len(Y))
    if rows.any() and not is_scoring():
        errors[rows] = expected_errors(dictionary, Y[rows], out[rows], trimmed)
    return np.select([errors <= _ROUGH, errors <= _FAR_OFF], [SOLVED, ROUGH], DOUBTED)


class SparseRecovery(BasisRecovery):
    """Gives the warning of a sparse recovery the name of a basis that would fit."""

    _doubt = (
        "are probably wrong: they have too few measurements for their sparsity and "
        "noise, or are not sparse in this basis. Use more measurements, or "
        "SparseBayesRecovery, which needs fewer. For fields that are smooth rather "
        "than sparse, use SmoothRecovery or WienerRecovery."
    )

    def _reconsider(self, Y: Any, outcomes: Array) -> str | None:
        """Try other bases if most fits are poor; a wrong basis spoils nearly all."""
        poor, better = np.flatnonzero(np.isin(outcomes, [SHORT, DOUBTED, ROUGH])), None
        # Noisy signals that come one at a time should not each pay for the try.
        is_routine = outcomes.tolist() == [ROUGH] and self._dictionary.is_best
        if 2 * len(poor) > len(outcomes) and not is_routine:
            sample = poor[:: -(-len(poor) // 3)]
            most = _WHOLE_IF_ROUGH if (outcomes[sample] == ROUGH).any() else _WHOLE
            better = self._better_basis(dense(Y[sample]).astype(float), most)
            self._dictionary.is_best = not better
        if not better:
            outcomes[outcomes == ROUGH] = SOLVED
            return None
        outcomes[poor] = DOUBTED
        return (
            "are probably wrong, as they are not sparse in this basis. Another fits "
            f"their measurements far better: use {better}. For fields that are smooth "
            "rather than sparse, use SmoothRecovery."
        )

    def _better_basis(self, Y: Array, most: int) -> str | None:
        """Return the parameters of a named basis that suits `Y` far better, if any.

        Above `most` nodes, only the smoothest vectors of each are tried.
        """
        operator, graph = self.operator_, self.operator_.graph
        n, kept = operator.shape[1], ~np.isnan(Y.sum(axis=0))
        m, Y = int(kept.sum()), Y.compress(kept, axis=1)
        if graph is None or n > _IN_PART or m < 2:
            return None
        count = min(self.n_components or n, n if n <= most else min(m // 2, 100))
        own = self.basis if isinstance(self.basis, str) else None
        names = [name for name in (*GRAPH_BASES, "dct") if name != own]
        if graph.directed and "adjacency" in names:
            names.remove("adjacency")  # its eigenvectors may be no basis

        # Fewer vectors are easier to choose from, so a named basis is cut alike.
        error = _typical_error(self._dictionary.part(kept, count if own else None), Y)
        best, least = None, min(error / 3, _FAR_OFF)
        for name in names:
            vectors = named_basis(graph, n, name, count, warn=False).T
            other = Dictionary.of(operator.matrix, vectors).part(kept)
            if (error := _typical_error(other, Y)) < least:
                best, least = name, error / 2  # the likelier names come first
            if least == 0:
                break
        cut = "" if count == (self.n_components or n) else f" with n_components={count}"
        return best and f"basis={best!r}{cut}"


def _typical_error(dictionary: Dictionary, Y: Array) -> float:
    """Return the median expected error of OMP with this dictionary."""
    out, errors = np.empty((len(Y), len(dictionary.atoms))), np.zeros(len(Y))
    noisy = pursue_to_the_noise(Pursuit(dictionary, len(Y), 1e-6), Y, out)
    errors[noisy] = expected_errors(dictionary, Y[noisy], out[noisy], trimmed=True)
    return float(np.median(errors))
