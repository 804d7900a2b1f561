"""Compressed sensing on graphs, as scikit-learn estimators."""

from graphcs import (
    base,
    datasets,
    diagnostics,
    exceptions,
    metrics,
    model_selection,
    network,
    plotting,
    priors,
    recovery,
    sampling,
)
from graphcs.graph import Graph
from graphcs.recovery import *  # noqa: F403
from graphcs.sampling import *  # noqa: F403
from graphcs.sensing import Measurements, SensingOperator
from graphcs.sensing._saving import load_recovery

__version__ = "0.5.0"

__all__ = ["Graph", "Measurements", "SensingOperator", "load_recovery"]
__all__ += [
    "base",
    "datasets",
    "diagnostics",
    "exceptions",
    "metrics",
    "model_selection",
    "network",
    "plotting",
    "priors",
]
__all__ += sampling.__all__
__all__ += recovery.__all__
