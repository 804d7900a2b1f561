"""All that passes from sampling to recovery: the operator and its measurements."""

from graphcs.sensing._measurements import Measurements
from graphcs.sensing._operator import SensingOperator

__all__ = ["Measurements", "SensingOperator"]
