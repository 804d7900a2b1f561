"""The linear estimate of least error, under a prior."""

from typing import Any

from graphcs._input.params import check_amount
from graphcs._runtime.parallel import blas_threads_for, progress
from graphcs.priors._conditioning import WienerFilter
from graphcs.priors._estimators import PriorRecovery
from graphcs.sensing._handoff import Handoff


class WienerRecovery(PriorRecovery):
    """Recover real signals from a prior: a mean and a covariance.

    The estimate is μ + CΦᵀ(ΦCΦᵀ + σ²I)⁻¹(y − Φμ), the best linear one. By default the
    prior is learned from the signals that the pipeline is fitted on, or from ``y``.
    Some 20 are enough, and gaps (NaN) are allowed.
    Above 1,500 nodes no n × n matrix is held. The limit is 10,000 measurements.

    Parameters
    ----------
    prior : prior from `graphcs.priors`, optional
        By default the sampler's, or else `EmpiricalPrior`.
    noise : float or "auto", default="auto"
        The standard deviation of the noise on each measurement (σ). ``"auto"`` reads
        it off the training data, as the difference between ``Y`` and Φ applied to
        ``y``: zero, unless a step of the pipeline adds noise.
    shrinkage : float or "auto", default="auto"
        A number overrides that of `EmpiricalPrior`. ``"auto"`` takes the one that a
        learned sampler was designed under, or else the one of least held-out error.
    bounds : (low, high), optional
        Clip the estimates to this range, such as ``(0, None)`` for concentrations.
    operator, verbose
        As in `OMPRecovery`.

    Attributes
    ----------
    operator_ : SensingOperator
    prior_ : prior
        The fitted clone. A recovery that was loaded from a file has none.
    mean_ : ndarray of shape (n_nodes,)
    noise_ : float
    shrinkage_ : float

    References
    ----------
    S. M. Kay, *Fundamentals of Statistical Signal Processing: Estimation Theory*,
    Prentice Hall, 1993, chapter 12.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import WienerRecovery
    >>> X = np.outer(np.arange(10.0), [1, 2, 3])  # three nodes that move together
    >>> recovery = WienerRecovery(operator=[[1, 0, 0]]).fit(X[:, :1], X)
    >>> recovery.predict([[4.0]]).round(1)
    array([[ 4.,  8., 12.]])
    """

    def __init__(
        self,
        *,
        prior: Any = None,
        noise: float | str = "auto",
        shrinkage: float | str = "auto",
        bounds: tuple[float | None, float | None] | None = None,
        operator: Any = None,
        verbose: bool = False,
    ) -> None:
        self.prior = prior
        self.noise = noise
        self.shrinkage = shrinkage
        self.bounds = bounds
        self.operator = operator
        self.verbose = verbose

    def _fit(self, given: Handoff) -> None:
        with (
            blas_threads_for(self.operator_.shape[1]),
            progress("Learning the prior", 2, self.verbose) as advance,
        ):
            model, channel = self._learn_prior(given, self.shrinkage, lazy=True)
            advance(1)
            self._set_wiener(WienerFilter.learn(model, channel, self.operator_))
            self.shrinkage_ = model.shrinkage
            advance(1)

    def _export(self) -> dict[str, Any]:
        return super()._export() | {"shrinkage": self.shrinkage_}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self.shrinkage_ = check_amount("shrinkage", state["shrinkage"], 1)
        self._set_wiener(WienerFilter.restore(self.operator_, state))
