"""Taking measurements with a fitted sampler, in the container that was asked for."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from graphcs._input.arrays import labels_to_match, read_rows
from graphcs._input.lazy import is_lazy, map_rows
from graphcs._input.tables import Table, read_table
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs.sensing import _missing
from graphcs.sensing._carrier import Tag, tagged
from graphcs.sensing._handoff import hand_over
from graphcs.sensing._measurements import Measurements, lazy_name, tag_frame
from graphcs.sensing._operator import (
    SensingOperator,
    measurement_names,
)


class Boxing(TransformerMixin, BaseEstimator):
    """Holds the `transform` that scikit-learn wraps, to follow ``set_output``."""

    operator_: SensingOperator
    n_features_in_: int

    def transform(self, X: MatrixLike) -> Any:
        return X

    def get_feature_names_out(self, input_features: MatrixLike = None) -> Array:
        """Name the measurements ``measurement0``, ``measurement1`` and so on.

        `input_features` is only checked against the columns seen in `fit`.
        """
        check_is_fitted(self)
        if input_features is not None:
            seen: Any = getattr(self, "feature_names_in_", input_features)
            if not np.array_equal(seen, input_features):
                raise ValueError("input_features is not equal to feature_names_in_.")
            if len(input_features) != self.n_features_in_:
                raise ValueError(
                    "input_features should have length equal to number of features "
                    f"({self.n_features_in_}), got {len(input_features)}."
                )
        return np.asarray(measurement_names(self.operator_), dtype=object)


class Measuring:
    """The real `transform`, outside that wrapper so that it can tag the frame."""

    operator_: SensingOperator
    # Whether rows are independent, so that a Dask array can be measured lazily.
    _transforms_in_blocks: ClassVar[bool] = True

    def transform(self, X: MatrixLike) -> Any:
        """Compute the measurements y = Φx of each signal.

        Parameters
        ----------
        X : array, sparse matrix, table or Dask array of shape (n_signals, n_nodes)
            A NaN reading makes exactly the measurements that include it NaN,
            unless the sampler has ``missing="estimate"``.

        Returns
        -------
        Y : Measurements of shape (n_signals, n_measurements)
            Under pandas output, a DataFrame with the operator in its ``attrs``. For a
            Dask array, a lazy array of plain blocks.
        """
        return self._transform(X, self._measure)

    def _measure(self, signals: Table) -> Array:
        """Compute the sums of signals that are checked, but for infinity."""
        return _missing.measure(self.operator_, signals.values)

    def _transform(self, X: MatrixLike, measure: Callable[[Table], Array]) -> Any:
        """Pass `X` through the door to `measure`, and label what it returns."""
        check_is_fitted(self)
        operator, owner = self.operator_, type(self).__name__
        if is_lazy(X) and self._transforms_in_blocks:
            block = partial(_measure_block, measure, owner)
            Y = map_rows(
                block, X, operator.shape[::-1], "node", self, lazy_name(operator)
            )
            return self._tag_lazy(Y, X)
        given = read_table(X, "X")
        labels = labels_to_match(given, operator.labels, owner)
        table = read_rows(given, operator.shape[1], owner, labels=labels, scan=False)
        tag = hand_over(self, X, given, table.values.shape[0])
        return self._output(measure(table), tag)

    def _tag_lazy(self, Y: Any, X: Any) -> Any:
        """Tag the lazy measurements of `X`, which hold on to it in any case."""
        return tag_frame(Y, hand_over(self, X, Table(X), None))

    def fit_transform(self, X: MatrixLike, y: object = None) -> Any:
        """Fit to `X`, then return its measurements, in memory."""
        if X is None:
            raise ValueError(
                "fit_transform, and so a pipeline's fit, needs signals. Unless a step "
                "learns from them, one row of zeros will do."
            )
        Y = self.fit(X, y).transform(X)  # type: ignore[attr-defined]
        if not is_lazy(Y):
            return Y
        # A step in between would drop the operator from a lazy array.
        Y = Y.compute()
        return self._output(Y, hand_over(self, X, Table(X), len(Y)))

    def _output(self, Y: Array, tag: Tag) -> Any:
        Y = tagged(Y.view(Measurements), tag)
        boxed = super().transform(Y)  # type: ignore[misc]
        return Y if boxed is Y else tag_frame(boxed, tag)


def _measure_block(measure: Callable[[Table], Array], owner: str, X: Array) -> Array:
    return measure(read_rows(X, None, owner, scan=False))
