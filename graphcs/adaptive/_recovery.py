"""The receiver's side of adaptive sums."""

from functools import partial
from typing import Any

import numpy as np

from graphcs._bases import SequentialRecovery
from graphcs._input.params import check_flag
from graphcs._input.tables import Table
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.arrays import dense
from graphcs._runtime.parallel import single_threaded_blas
from graphcs.adaptive._model import clip
from graphcs.adaptive._operator import adaptive_sums
from graphcs.sensing._measurements import is_rearranged, tag_of
from graphcs.sensing._operator import SensingOperator, sums_of


class TrackingRecovery(SequentialRecovery):
    """Follow the sums of `AdaptiveLocalAggregationSampler`, with a bound on each error.

    At each instant it predicts every cluster as the aggregator does, and works out
    from the sums the very correction that the aggregator made. All that it needs is in
    the operator, so it learns nothing.

    Parameters
    ----------
    bounds : (low, high), optional
        Clip the estimates to this range, such as ``(0, None)`` for rain. A reading may
        lie outside it, so the error bound grows by what was clipped.
    operator : SensingOperator, optional
        By default the one that the measurements carry.

    Attributes
    ----------
    operator_ : SensingOperator

    References
    ----------
    S. Santini and K. Römer, "An adaptive strategy for quality-based data reduction in
    wireless sensor networks", INSS, 2006.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import AdaptiveLocalAggregationSampler, TrackingRecovery
    >>> sampler = AdaptiveLocalAggregationSampler([[0, 1], [1, 0]], max_error=0.5).fit()
    >>> Y = sampler.transform([[3.0, 0.2], [3.1, 0.0], [3.0, -6.0]])
    >>> np.isfinite(Y).sum(axis=1)
    array([1, 0, 1])
    >>> estimate, bound = TrackingRecovery().fit(Y).predict(Y, return_bound=True)
    >>> estimate[-1], bound[-1]
    (array([ 3., -6.]), array([0.5, 0.5]))
    """

    def __init__(
        self,
        *,
        bounds: tuple[float | None, float | None] | None = None,
        operator: Any = None,
    ) -> None:
        self.bounds = bounds
        self.operator = operator

    def _check_operator(self, operator: SensingOperator) -> None:
        adaptive_sums(
            operator,
            "TrackingRecovery decodes only the sums of AdaptiveLocalAggregationSampler",
            "Use WienerRecovery or KalmanRecovery if you have past signals, and "
            "otherwise SmoothRecovery or OMPRecovery.",
        )

    def _estimate(self, Y: Table, **origin: Any) -> tuple[Array, ...]:
        sums: Any = sums_of(self.operator_)
        # Sums that do not fit can hold any number, and get a warning of their own.
        with single_threaded_blas(), np.errstate(over="ignore", invalid="ignore"):
            X, bounds = sums.recover(dense(Y.values), Y.index, **origin)
            clip(X, bounds, self._bounds)
        return X, bounds

    def predict(
        self, Y: MatrixLike, return_bound: bool = False, *, as_frame: bool = False
    ) -> Any:
        """Recover a run of signals, from the first row of a `transform` on.

        Parameters
        ----------
        Y : array or table of shape (n_signals, n_measurements)
            What one call of the sampler's `transform` gave, or its first rows.
        return_bound : bool, default=False
            Also give the most by which each reading can differ from its estimate. It
            is infinite, with a `DataWarning`, from where the sums do not fit the rows
            before them. In a plain array a lost sum does not always show, so over a
            link that loses any, use `graphcs.network.Gateway`.
        as_frame : bool, default=False
            Return pandas DataFrames, with the node labels and the rows' index.

        Returns
        -------
        X : ndarray of shape (n_signals, n_nodes)
        bound : ndarray of shape (n_signals, n_nodes)
            Only if asked for.
        """
        return_bound = check_flag("return_bound", return_bound)
        origin = {"in_order": not is_rearranged(Y), "receipt": tag_of(Y).receipt}
        outputs = self._predict(Y, partial(self._estimate, **origin), as_frame)
        return outputs if return_bound else outputs[0]
