"""What every recovery shares: finding Φ, lost packets, blocks, threads and scoring."""

import warnings
from abc import ABCMeta, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from graphcs._input.arrays import check_rows, has_text_columns, shape_of
from graphcs._input.labels import quote
from graphcs._input.lazy import is_lazy, map_rows
from graphcs._input.params import check_bounds, check_flag, check_n_jobs
from graphcs._input.tables import Table, labelled
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.arrays import dense
from graphcs._runtime.optional import is_frame
from graphcs.recovery._batches import BatchMixin, Solve
from graphcs.sensing._measurements import tag_of
from graphcs.sensing._operator import (
    SensingOperator,
    measurement_names,
    multiply,
    same_matrix,
)


class BaseRecovery(
    BatchMixin, MultiOutputMixin, RegressorMixin, BaseEstimator, metaclass=ABCMeta
):
    """A regressor from measurements to signals; supply `_fit` and `_prepare`."""

    operator: Any

    @abstractmethod
    def _fit(self, Y: Table, signals: Array | None) -> None:
        """Check the parameters and set what is fitted; ``operator_`` is ready."""

    @abstractmethod
    def _prepare(self, kept: Array, n_signals: int, precision: float) -> Solve:
        """Do the work that signals with the same lost packets share."""

    def _needs_signals(self) -> bool:
        return False

    def fit(self, Y: MatrixLike, y: MatrixLike = None) -> Self:
        """Take the operator from ``operator=`` or from `Y`, and get ready to recover.

        Parameters
        ----------
        Y : array or DataFrame of shape (n_signals, n_measurements)
            Measurements; one row is enough.
        y : array or DataFrame of shape (n_signals, n_nodes), optional
            The signals behind them, for the recoveries that learn from signals.

        Returns
        -------
        self
        """
        before = dict(vars(self))
        try:
            check_n_jobs(getattr(self, "n_jobs", None))
            self._bounds = check_bounds(getattr(self, "bounds", None))
            self.operator_ = self._choose_operator(Y)
            self.n_features_in_ = self.operator_.shape[0]
            self.__dict__.pop("feature_names_in_", None)
            measurements = self._check_measurements(Y)
            if has_text_columns(Y) and not self._has_default_names(Y):
                self.feature_names_in_ = np.asarray(Y.columns, dtype=object)
            signals = None
            if self._needs_signals():
                signals = self._check_signals(y, measurements, "fit")
            elif y is not None and shape_of(y):
                _check_pairing(shape_of(y)[0], measurements.shape[0])
            self._fit(
                Table(measurements, None, Y.index if is_frame(Y) else None), signals
            )
        except BaseException:
            self.__dict__ = before  # a failed fit leaves the last one whole
            raise
        return self

    def predict(self, Y: MatrixLike, *, as_frame: bool = False) -> Any:
        """Recover a signal from each row of measurements.

        Parameters
        ----------
        Y : array, DataFrame or Dask array of shape (n_signals, n_measurements)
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
        return (self._solve(Y.values, self._prepare, self.operator_.shape[1]),)

    def _read(self, Y: MatrixLike) -> Table:
        check_is_fitted(self)
        return Table(
            self._check_measurements(Y), None, Y.index if is_frame(Y) else None
        )

    def _predict(
        self,
        Y: MatrixLike,
        compute: Callable[[Table], tuple[Array, ...]],
        as_frame: bool,
        n_outputs: int = 1,
    ) -> tuple[Any, ...]:
        """Pass `Y` through the door; `compute` gives the estimate, then any more."""
        check_is_fitted(self)
        if is_lazy(Y):
            return tuple(
                map_rows(
                    lambda block, i=i: self._predict(block, compute, False)[i],  # type: ignore[misc]
                    Y,
                    self.operator_.shape,
                    "measurement",
                )
                for i in range(n_outputs)
            )
        table = self._read(Y)
        outputs = compute(table)
        if self._bounds:
            np.clip(outputs[0], *self._bounds, out=outputs[0])
        if not check_flag("as_frame", as_frame):
            return outputs
        return tuple(labelled(a, self.operator_.labels, table.index) for a in outputs)

    def score(
        self, Y: MatrixLike, y: MatrixLike = None, sample_weight: MatrixLike = None
    ) -> float:
        """Return the variance-weighted R² of the recovered signals against `y`.

        Gaps (NaN) in `y` are left out. It takes at least two signals.
        """
        recovered = np.asarray(self.predict(Y), np.float64)
        signals = self._check_signals(y, self._check_measurements(Y), "score")
        if len(signals) < 2:
            message = "R² is undefined for one signal. Use graphcs.metrics.snr_scorer."
            warnings.warn(message, UndefinedMetricWarning, stacklevel=2)
            return np.nan
        known = ~np.isnan(signals)
        weight = known * np.reshape(
            1.0 if sample_weight is None else sample_weight, (-1, 1)
        )
        total = weight.sum(axis=0)
        mean = np.nansum(weight * signals, axis=0) / np.where(total > 0, total, 1)
        spread = np.nansum(weight * (signals - mean) ** 2, axis=0)
        error = (weight * np.where(known, signals - recovered, 0) ** 2).sum(axis=0)
        if not spread.any():
            return float(not error.any())
        return float(1 - error[spread > 0].sum() / spread.sum())

    def _choose_operator(self, Y: MatrixLike) -> SensingOperator:
        carried, given = tag_of(Y).operator, self.operator
        if given is None and carried is None:
            raise ValueError(
                f"{type(self).__name__} does not know the sampling matrix. Either fit "
                "it on the Measurements that a sampler's transform returns (a step in "
                "between may have made them a plain array), or pass "
                "operator=sampler.operator_, or any matrix."
            )
        if isinstance(given, SensingOperator):
            return given
        if carried is None:
            return SensingOperator(given)
        if given is None or same_matrix(given := SensingOperator(given), carried):
            return carried  # the same Φ, and it knows its graph
        return given

    def _has_default_names(self, frame: Any) -> bool:
        return set(frame.columns) == set(measurement_names(self.operator_))

    def _check_measurements(self, Y: MatrixLike) -> Any:
        carried, ours = tag_of(Y).operator, self.operator_
        if carried is not None and not same_matrix(carried, ours):
            raise ValueError(
                f"These measurements were taken with a different operator, {carried}, "
                f"than this recovery's {ours}. Fit it on measurements from the same "
                "fitted sampler; an integer random_state makes refits agree."
            )
        if is_frame(Y) and Y.shape[1] == ours.shape[0]:
            names = list(getattr(self, "feature_names_in_", []))
            if self._has_default_names(Y):
                Y = Y[measurement_names(ours)]
            elif set(names) == set(Y.columns):
                Y = Y[names]
            elif names:
                raise ValueError(
                    f"Y has columns {quote(list(Y.columns), 3)}, but fit saw "
                    f"{quote(names, 3)}. Rename them, or pass Y.to_numpy()."
                )
        owner = type(self).__name__
        return check_rows(Y, ours.shape[0], owner, name="Y", unit="measurement")

    def _check_signals(self, y: MatrixLike, Y: Any, method: str) -> Array:
        owner = type(self).__name__
        if y is None:
            other = ", or use scoring=graphcs.metrics.snr_scorer" * (method == "score")
            raise ValueError(
                f"{owner}.{method} requires y to be passed, but the target y is None. "
                "Pass the true signals as y, as in fit(X, X) or score(X, X) on a "
                f"pipeline or search{other}."
            )
        operator = self.operator_
        signals = check_rows(
            y, operator.shape[1], owner, name="y", labels=operator.labels
        )
        _check_pairing(signals.shape[0], Y.shape[0])
        if is_frame(y) and operator.labels is not None:
            _check_order(
                operator, dense(Y[:8]), signals[:8], np.asarray(y.iloc[:8], float)
            )
        return dense(signals).astype(np.float64, copy=False)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.target_tags.required = self._needs_signals()
        tags.target_tags.single_output = False
        return tags


def _check_pairing(n_signals: int, n_measured: int) -> None:
    if n_signals != n_measured:
        raise ValueError(
            f"y holds {n_signals} signals, but Y holds the measurements of "
            f"{n_measured}. Give one row of each for every signal."
        )


def _check_order(
    operator: SensingOperator, Y: Array, by_label: Array, by_position: Array
) -> None:
    """Refuse labelled signals whose measurements were clearly taken by position."""
    misfits = (
        np.array([multiply(operator, X) - Y for X in (by_label, by_position)]) ** 2
    )
    named, positional = misfits[:, ~np.isnan(misfits).any(axis=0)].sum(axis=1)
    if positional < 1e-4 * named and named > 1e-8 * np.nansum(Y**2):
        raise ValueError(
            "The columns of y are not in the order of the nodes, and the measurements "
            "were taken from the same table without its labels, so the nodes are mixed "
            "up. Pass X as a DataFrame too; after other steps, use "
            "set_output(transform='pandas')."
        )
