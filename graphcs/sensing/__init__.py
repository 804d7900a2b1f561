"""All that passes from sampling to recovery: the operator and its measurements."""

from graphcs.sensing._operator import Measurements, SensingOperator

__all__ = ["Measurements", "SensingOperator"]
