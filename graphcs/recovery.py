"""Recoveries: regressors that rebuild signals from measurements."""

from graphcs.adaptive._recovery import TrackingRecovery
from graphcs.learned._wiener import WienerRecovery
from graphcs.solvers._basis_pursuit import BasisPursuitRecovery
from graphcs.solvers._least_squares import LeastSquaresRecovery
from graphcs.solvers._omp import OMPRecovery
from graphcs.solvers._regressor import RegressorRecovery
from graphcs.solvers._smooth import SmoothRecovery
from graphcs.solvers._sparse_bayes import SparseBayesRecovery
from graphcs.temporal._kalman import KalmanRecovery

__all__ = [
    "BasisPursuitRecovery",
    "KalmanRecovery",
    "LeastSquaresRecovery",
    "OMPRecovery",
    "RegressorRecovery",
    "SmoothRecovery",
    "SparseBayesRecovery",
    "TrackingRecovery",
    "WienerRecovery",
]
