"""Recoveries: regressors that rebuild signals from measurements."""

from graphcs.recovery._basis_pursuit import BasisPursuitRecovery
from graphcs.recovery._least_squares import LeastSquaresRecovery
from graphcs.recovery._omp import OMPRecovery

__all__ = ["BasisPursuitRecovery", "LeastSquaresRecovery", "OMPRecovery"]
