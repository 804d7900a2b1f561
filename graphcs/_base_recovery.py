"""What every recovery shares."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from graphcs._input.labels import labelled, record_feature_names, spell_like
from graphcs._input.lazy import is_lazy, map_rows
from graphcs._input.params import check_flag
from graphcs._input.tables import Table
from graphcs._runtime.aliases import Array, Labels, MatrixLike
from graphcs._runtime.arrays import dense, fill_lost
from graphcs._runtime.warn import scoring, warn
from graphcs.sensing._archive import File
from graphcs.sensing._batches import SOLVED, Solve, solve_rows, warn_of_outcomes
from graphcs.sensing._handoff import Handoff, find_truth, take_over
from graphcs.sensing._measurements import (
    choose_operator,
    read_measurements,
    refuse_other_operator,
    tag_of,
)
from graphcs.sensing._operator import SensingOperator, sums_of
from graphcs.sensing._saving import LOADERS, Saved, save_recovery
from graphcs.sensing._score import weighted_r2

# Turns measurements into the estimates, and any more arrays of their shape.
Compute = Callable[[Table], tuple[Array, ...]]


@contextlib.contextmanager
def all_or_nothing(estimator: object) -> Iterator[None]:
    """Put the attributes back as they were if the block fails or is interrupted."""
    before = dict(vars(estimator))
    try:
        yield
    except BaseException:
        estimator.__dict__ = before
        raise


class BaseRecovery(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """The base of all recoveries: regressors from measurements to signals.

    A subclass stores its parameters in ``__init__`` and defines `solve`. The base
    finds Φ, matches labels, leaves out the sums that were lost or not due, and scores.

    Attributes
    ----------
    operator_ : SensingOperator
        The subclass' ``operator`` parameter, or else the one that the measurements
        carry. Its ``graph`` has the nodes in the order of Φ's columns.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs._base_recovery import BaseRecovery
    >>> class LeastNorm(BaseRecovery):
    ...     def __init__(self, operator=None):
    ...         self.operator = operator
    ...     def solve(self, matrix, Y):
    ...         return Y @ np.linalg.pinv(matrix.toarray()).T
    >>> Y = [[2.0, 5.0], [2.0, np.nan]]  # the last sum was lost
    >>> LeastNorm(operator=[[1, 1, 0], [0, 0, 1]]).fit(Y).predict(Y)
    array([[1., 1., 5.],
           [1., 1., 0.]])
    """

    operator: Any

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__module__.startswith("graphcs."):
            LOADERS[cls.__name__] = cls._load

    def solve(self, matrix: sparse.csr_array, Y: Array) -> Array:
        """Recover some signals that all kept the same sums; `predict` calls this.

        A subclass of `BaseRecovery` defines it. The package's own recoveries do not,
        since they share work between such calls.

        Parameters
        ----------
        matrix : sparse array of shape (n_kept, n_nodes)
            The rows of Φ whose sums arrived.
        Y : ndarray of shape (n_signals, n_kept)
            Those sums, with no NaN.

        Returns
        -------
        X : ndarray of shape (n_signals, n_nodes)
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no solve. To recover signals, call predict. A "
            "subclass of BaseRecovery must define solve(self, matrix, Y)."
        )

    def fit(self, Y: MatrixLike, y: MatrixLike = None) -> Self:
        """Take the operator from ``operator=`` or from `Y`, and get ready to recover.

        Parameters
        ----------
        Y : array or table of shape (n_signals, n_measurements)
            Measurements; one row is enough.
        y : array or table of shape (n_signals, n_nodes), optional
            The signals behind them, for the recoveries that learn from signals. By
            default, those that the sampler took `Y` from.

        Returns
        -------
        self
        """
        owner, kind = type(self).__name__, type(self)
        if kind.solve is not BaseRecovery.solve and (
            kind._estimate is not BaseRecovery._estimate
        ):
            message = "is never called. Derive it from graphcs.base.BaseRecovery."
            warn(f"{owner} inherits a solver, so its solve {message}", UserWarning)
        with all_or_nothing(self):
            operator = self._choose_operator(Y)
            table = read_measurements(Y, operator, owner)
            given = take_over(self, Y, y, table, operator)
            self._adopt(given.operator, table.columns, given.node_names)
            self._fit(given)
        return self

    def _choose_operator(self, Y: MatrixLike) -> SensingOperator:
        given, carried = getattr(self, "operator", None), tag_of(Y).operator
        operator = choose_operator(given, carried, type(self).__name__)
        for each in (carried or operator, operator):
            self._check_operator(each)
        return operator

    def _check_operator(self, operator: SensingOperator) -> None:
        """Refuse a kind of sums that this recovery cannot decode."""
        sums_of(operator).check_linear(type(self).__name__)

    def _adopt(
        self, operator: SensingOperator, columns: Labels | None, names: Labels | None
    ) -> None:
        """Set what every recovery has, whether it was fitted or loaded."""
        self.operator_, self._columns, self._node_names = operator, columns, names
        self.n_features_in_ = operator.shape[0]
        record_feature_names(self, columns)

    def _fit(self, given: Handoff) -> None:
        """Check the parameters and learn what is needed; ``operator_`` is ready."""

    def predict(self, Y: MatrixLike, *, as_frame: bool = False) -> Any:
        """Recover a signal from each row of measurements.

        Parameters
        ----------
        Y : array, table or Dask array of shape (n_signals, n_measurements)
            NaN marks a lost packet, and the rest of its row is used. A Dask array is
            recovered lazily.
        as_frame : bool, default=False
            Return a pandas DataFrame, with the node labels and the rows' index.

        Returns
        -------
        X : ndarray of shape (n_signals, n_nodes)
        """
        return self._predict(Y, self._estimate, as_frame)[0]

    def _estimate(self, Y: Table) -> tuple[Array, ...]:
        """Return the estimates for measurements that have been read and checked."""
        X = np.empty((Y.values.shape[0], self.operator_.shape[1]), Y.values.dtype)
        warn_of_outcomes(solve_rows(Y.values, X, self._bind_solve), X)
        return (X,)

    def _bind_solve(self, kept: Array, n_signals: int, precision: float) -> Solve:
        def solve(Y: Array, out: Array) -> int:
            X = dense(self.solve(self.operator_.matrix[kept], Y))
            if X.shape != out.shape or X.dtype.kind not in "biuf":
                raise ValueError(
                    f"{type(self).__name__}.solve must return real signals of shape "
                    f"{out.shape}, one a row; got {X.dtype} of shape {X.shape}."
                )
            out[:] = X
            return SOLVED

        return solve

    def _read(self, Y: MatrixLike) -> Table:
        check_is_fitted(self)
        self._check_operator(tag_of(Y).operator or self.operator_)
        return read_measurements(Y, self.operator_, type(self).__name__, self._columns)

    def _predict(
        self, Y: MatrixLike, compute: Compute, as_frame: bool, n_outputs: int = 1
    ) -> tuple[Any, ...]:
        """Read `Y`, compute the outputs, and label them; a Dask array, lazily."""
        check_is_fitted(self)
        if check_flag("as_frame", as_frame) or not is_lazy(Y):
            return self._predict_at_once(Y, compute, as_frame)
        self._check_operator(tag_of(Y).operator or self.operator_)
        refuse_other_operator(Y, self.operator_)
        blocks = (partial(self._predict_block, compute, i) for i in range(n_outputs))
        shape = self.operator_.shape
        return tuple(map_rows(b, Y, shape, "measurement", self) for b in blocks)

    def _predict_block(self, compute: Compute, which: int, Y: Array) -> Array:
        return self._predict_at_once(Y, compute, False)[which]

    def _predict_at_once(
        self, Y: MatrixLike, compute: Compute, as_frame: bool
    ) -> tuple[Any, ...]:
        table = self._read(Y)
        outputs = compute(table)
        if not as_frame:
            return outputs
        labels = self.operator_.labels
        names = spell_like(tag_of(Y).columns, labels) or self._node_names or labels
        return tuple(labelled(output, names, table.index) for output in outputs)

    def score(
        self, Y: MatrixLike, y: MatrixLike = None, sample_weight: MatrixLike = None
    ) -> float:
        """Return the variance-weighted R² of the recovered signals.

        Parameters
        ----------
        Y : array or table of shape (n_signals, n_measurements)
            At least two rows. One that cannot be recovered, having lost every
            measurement, counts as the mean of the other estimates.
        y : array or table of shape (n_signals, n_nodes), optional
            The true signals; gaps (NaN) are left out. By default, those that the
            sampler took `Y` from.
        sample_weight : array of shape (n_signals,), optional

        Returns
        -------
        score : float
        """
        table = self._read(Y)
        signals, index = find_truth(self, Y, y, table)
        with scoring():
            recovered = self.predict(Table(table.values, None, index))
        return weighted_r2(signals, fill_lost(recovered), sample_weight)

    def save(self, path: File) -> None:
        """Write all that decoding needs to `path`, for `graphcs.load_recovery`.

        It is one ``.npz`` file without pickles, which appears whole or not at all and
        opens in every later release. `path` may also be an open binary file.
        """
        check_is_fitted(self)
        name = type(self).__name__
        if LOADERS.get(name) != self._load:
            raise TypeError(
                f"{name} is not one of graphcs' own recoveries, and a file may name no "
                "other code to run. Pickle it instead, or save its operator_."
            )
        labels = self._columns, self._node_names
        saved = Saved(self._parameters(), self.operator_, *labels, self._export())
        save_recovery(path, name, saved)

    @classmethod
    def _load(cls, saved: Saved) -> Self:
        recovery = cls(**saved.parameters | {"operator": saved.operator})
        recovery._check_operator(saved.operator)
        recovery._adopt(saved.operator, saved.columns, saved.node_names)
        recovery._restore(saved.state)
        return recovery

    def _parameters(self) -> dict[str, Any]:
        """Return the parameters for a file, without those that it holds as fitted."""
        return {k: v for k, v in self.get_params(deep=False).items() if k != "operator"}

    def _export(self) -> dict[str, Any]:
        """Return what `fit` has learned, as arrays, sparse matrices and scalars."""
        return {}

    def _restore(self, state: dict[str, Any]) -> None:
        """Take up what `_export` gave; the parameters and ``operator_`` are ready."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.target_tags.required = False
        tags.target_tags.single_output = False
        return tags
