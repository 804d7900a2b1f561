"""What every recovery shares: finding Φ, and `fit` and `predict` through the door."""

from abc import ABCMeta, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from graphcs._input.codes import warn_of_codes
from graphcs._input.labels import labelled, spell_like
from graphcs._input.lazy import is_lazy, map_rows
from graphcs._input.params import check_flag, check_n_jobs
from graphcs._input.tables import Table
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.arrays import fill_lost
from graphcs._runtime.callers import is_called_by, scoring_without_y
from graphcs._runtime.fitting import all_or_nothing
from graphcs._runtime.warn import scoring, warn
from graphcs.exceptions import DataWarning
from graphcs.sensing._batches import BatchMixin, Solve
from graphcs.sensing._measurements import (
    as_operator,
    is_rearranged,
    read_measurements,
    refuse_other_operator,
    tag_of,
)
from graphcs.sensing._operator import SensingOperator, same_matrix
from graphcs.sensing._origin import find_origin
from graphcs.sensing._pairing import (
    NO_SIGNALS,
    node_names,
    peek,
    read_signals,
    refuse_mix_up,
    settle_nodes,
    with_index_of,
)
from graphcs.sensing._saving import SavingMixin
from graphcs.sensing._score import weighted_r2

Compute = Callable[[Table], tuple[Array, ...]]


class BaseRecovery(
    BatchMixin,
    SavingMixin,
    MultiOutputMixin,
    RegressorMixin,
    BaseEstimator,
    metaclass=ABCMeta,
):
    """A regressor from measurements to signals; supply `_fit` and `_prepare`."""

    operator: Any
    # During fit, the fitted prior of the sampler that took the measurements.
    _sampler_prior: Any = None

    # Whether `_fit` gets the signals that are at hand even if it does not need them.
    _takes_signals: ClassVar[bool] = False
    # Whether a Dask array of signals reaches `_fit` uncomputed.
    _learns_in_blocks: ClassVar[bool] = False
    # Whether rows are independent, so that a Dask array can be recovered lazily.
    _predicts_in_blocks: ClassVar[bool] = True
    # Whether it decodes adaptive sums, and those alone.
    _tracks: ClassVar[bool] = False

    @abstractmethod
    def _fit(self, Y: Table, signals: Array | None) -> None:
        """Check the parameters and set what is fitted; ``operator_`` is ready."""

    def _prepare(self, kept: Array, n_signals: int, precision: float) -> Solve:
        """Do the work that signals with the same lost packets share.

        A recovery whose rows depend on each other supplies `_estimate` instead.
        """
        raise NotImplementedError

    def _needs_signals(self) -> bool:
        return False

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
        if y is None and (metric := scoring_without_y()):
            # Otherwise every score is NaN, and the search returns its first candidate.
            raise ValueError(
                f"scikit-learn's scoring={metric!r} needs y. Call fit(X, X), or leave "
                "scoring out, or use graphcs.metrics.rmse_scorer."
            )
        with all_or_nothing(self):
            check_n_jobs(getattr(self, "n_jobs", None))
            owner, operator = type(self).__name__, self._choose_operator(Y)
            table, y = read_measurements(Y, operator, owner), peek(y)
            origin = find_origin(self, Y, table.values.shape[0])
            shown = origin.as_given() if y is None else y
            operator = settle_nodes(operator, table, shown, tag_of(Y).columns)
            origin.warn_if_rescaled(shown, operator.labels)
            y = origin.signals if y is None else y
            self._adopt(operator, table.columns)
            self._node_names = node_names(shown, operator)
            self._sampler_prior, signals = origin.prior, None
            if self._needs_signals() or (self._takes_signals and y is not None):
                lazy = self._learns_in_blocks
                signals = read_signals(y, table, operator, owner, lazy)
                if not origin.was_learned_from(y):  # or the sampler has warned
                    warn_of_codes(signals, operator.labels)
            self._fit(with_index_of(shown, table), signals)
            del self._sampler_prior
        return self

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
        return (self._solve(Y.values, self._prepare, self.operator_.shape[1]),)

    def _read(self, Y: MatrixLike, single: bool = False) -> Table:
        check_is_fitted(self)
        self._refuse_other_kind(tag_of(Y).operator)
        if self._tracks and is_rearranged(Y):
            warn(
                "These rows were cut, reordered or joined after transform. Each "
                "adaptive sum corrects the rows before it, so the error bound does not "
                "hold. Recover what each transform gave, and then select or join rows.",
                DataWarning,
            )
        owner = type(self).__name__
        return read_measurements(Y, self.operator_, owner, self._columns, single)

    def _predict(
        self, Y: MatrixLike, compute: Compute, as_frame: bool, n_outputs: int = 1
    ) -> tuple[Any, ...]:
        """Pass `Y` through the door; `compute` gives the estimate, then any more."""
        check_is_fitted(self)
        as_frame = check_flag("as_frame", as_frame)
        if is_lazy(Y) and self._predicts_in_blocks and not as_frame:
            self._refuse_other_kind(tag_of(Y).operator)
            refuse_other_operator(Y, self.operator_)
            blocks = (
                partial(self._predict_block, compute, i) for i in range(n_outputs)
            )
            shape = self.operator_.shape
            return tuple(map_rows(b, Y, shape, "measurement", self) for b in blocks)
        table = self._read(Y)
        outputs = compute(table)
        if self._bounds:
            np.clip(outputs[0], *self._bounds, out=outputs[0])
        if not as_frame:
            return outputs
        labels = self.operator_.labels
        names = spell_like(tag_of(Y).columns, labels) or self._node_names or labels
        return tuple(labelled(output, names, table.index) for output in outputs)

    def _predict_block(self, compute: Compute, which: int, Y: Array) -> Array:
        return self._predict(Y, compute, False)[which]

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
        table, y, owner = self._read(Y), peek(y), f"{type(self).__name__}.score"
        shown = y
        if y is None:
            origin = find_origin(self, Y, table.values.shape[0])
            y, shown = origin.signals, origin.as_given()
        if y is None and is_called_by("sklearn.model_selection"):
            # A search turns an error into NaN, and goes on to return its first
            # candidate. A score that is no number stops it, and is quoted.
            return f"none. {owner} {NO_SIGNALS}"  # type: ignore[return-value]
        signals = read_signals(y, table, self.operator_, owner)
        refuse_mix_up(self.operator_, table, shown)
        with scoring():
            recovered = self.predict(with_index_of(shown, table)._replace(columns=None))
        return weighted_r2(signals, fill_lost(recovered), sample_weight)

    def _choose_operator(self, Y: MatrixLike) -> SensingOperator:
        carried, given = tag_of(Y).operator, self.operator
        if given is None and carried is None:
            raise ValueError(
                f"{type(self).__name__} does not know the sampling matrix. Either fit "
                "it on the Measurements that a sampler's transform returns (a step in "
                "between may have made them a plain array), or pass "
                "operator=sampler.operator_, or any matrix."
            )
        operator = carried if given is None else as_operator(given)
        # A bare matrix gives way to the same Φ that knows its graph.
        is_bare = not isinstance(given, SensingOperator)
        if is_bare and carried and same_matrix(operator, carried):
            operator = carried
        self._refuse_other_kind(carried)
        self._refuse_other_kind(operator)
        return operator

    def _refuse_other_kind(self, operator: SensingOperator | None) -> None:
        """Refuse adaptive sums, or fixed ones if this recovery tracks."""
        if operator is None or operator.is_adaptive == self._tracks:
            return
        owner = type(self).__name__
        if operator.is_adaptive:
            raise ValueError(
                f"{owner} cannot decode adaptive sums, each of which corrects the "
                "estimate from the rows before it. Use TrackingRecovery."
            )
        raise ValueError(
            f"{owner} decodes only the sums of AdaptiveLocalAggregationSampler, and "
            "this operator's are fixed. Use WienerRecovery or KalmanRecovery if you "
            "have past signals, and otherwise SmoothRecovery or OMPRecovery."
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.target_tags.required = self._needs_signals()
        tags.target_tags.single_output = False
        return tags
