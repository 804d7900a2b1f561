"""The receiver's side of adaptive sums."""

from typing import Any

from graphcs._bases import SequentialRecovery
from graphcs._input.params import check_flag
from graphcs._input.tables import Table
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.arrays import dense
from graphcs._runtime.parallel import single_threaded_blas
from graphcs._runtime.warn import warn
from graphcs.adaptive._operator import adaptive_sums
from graphcs.adaptive._records import clip, recover
from graphcs.exceptions import DataWarning
from graphcs.sensing._measurements import is_rearranged
from graphcs.sensing._operator import SensingOperator


class TrackingRecovery(SequentialRecovery):
    """Follow the sums of `AdaptiveLocalAggregationSampler`, with a bound on each error.

    At each instant it predicts every cluster as the aggregator does, and makes the
    least change that agrees with the sums that came. All that it needs is in the
    operator, so it learns nothing.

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

    def _read(self, Y: MatrixLike) -> Table:
        table = super()._read(Y)
        if is_rearranged(Y):
            warn(
                "These rows were cut, reordered or joined after transform. Each "
                "adaptive sum corrects the rows before it, so the error bound does not "
                "hold. Recover what each transform gave, and then select or join rows.",
                DataWarning,
            )
        return table

    def _estimate(self, Y: Table) -> tuple[Array, ...]:
        with single_threaded_blas():
            X, bounds = recover(self.operator_, dense(Y.values), Y.index)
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
            Also give the most by which each reading can differ from its estimate. That
            holds if every sum arrived unchanged: a lost one looks like one that was
            not sent. Over a link that loses any, use `graphcs.network.Receiver`.
        as_frame : bool, default=False
            Return pandas DataFrames, with the node labels and the rows' index.

        Returns
        -------
        X : ndarray of shape (n_signals, n_nodes)
        bound : ndarray of shape (n_signals, n_nodes)
            Only if asked for.
        """
        return_bound = check_flag("return_bound", return_bound)
        outputs = self._predict(Y, self._estimate, as_frame)
        return outputs if return_bound else outputs[0]
