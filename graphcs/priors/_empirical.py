"""The prior that is learned from training signals."""

from graphcs.priors._base import BasePrior
from graphcs.priors._empirical_model import EmpiricalModel
from graphcs.priors._model import Task, check_shrinkage


class EmpiricalPrior(BasePrior):
    """A mean and a covariance learned from training signals: the default prior.

    The covariance blends the sample covariance with a graph-stationary one, whose
    graph Fourier coefficients are uncorrelated, so some 20 signals are enough. Gaps
    (NaN) are imputed, and stuck sensors are screened out. Error bars are calibrated on
    held-out blocks of consecutive rows. Above 1,500 nodes the stationary part keeps the
    128 lowest frequencies.

    Parameters
    ----------
    shrinkage : float or "auto", default="auto"
        The share of the stationary covariance, from 0 to 1. With ``"auto"`` the
        estimator that holds the prior takes the share of least held-out error.

    Attributes
    ----------
    mean_ : ndarray of shape (n_nodes,)
    shrinkage_ : float or None
        None if it is ``"auto"`` and no estimator has had to choose it.

    References
    ----------
    N. Perraudin and P. Vandergheynst, "Stationary signal processing on graphs", IEEE
    Transactions on Signal Processing 65(13), 2017.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import LearnedNodeSampler
    >>> from graphcs.priors import EmpiricalPrior
    >>> X = np.outer(np.arange(9.0), [1, 2, 3])
    >>> sampler = LearnedNodeSampler(n_measurements=1, prior=EmpiricalPrior(0.1)).fit(X)
    >>> sampler.prior_.mean_
    array([ 4.,  8., 12.])
    """

    def __init__(self, shrinkage: float | str = "auto") -> None:
        self.shrinkage = shrinkage

    def _build_model(self, task: Task) -> EmpiricalModel:
        return EmpiricalModel(task, check_shrinkage(self.shrinkage))
