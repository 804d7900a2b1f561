"""Measurements, which bring their operator along."""

from typing import Any, Self

import numpy as np

from graphcs._runtime.aliases import MatrixLike
from graphcs._runtime.optional import is_frame
from graphcs.sensing._carrier import OperatorCarrier
from graphcs.sensing._operator import SensingOperator


class Measurements(OperatorCarrier):
    """An array of measurements y = Φx that remembers its operator.

    This is how Φ reaches the recovery step of a plain pipeline. The operator
    survives row selection, elementwise arithmetic and pickling. Whatever reorders,
    drops or reduces columns gives a plain array.

    Parameters
    ----------
    values : array of shape (n_signals, n_measurements)
    operator : SensingOperator

    Attributes
    ----------
    operator : SensingOperator

    Examples
    --------
    >>> from graphcs import Measurements, SensingOperator
    >>> Y = Measurements([[1.0, 2.0], [3.0, 4.0]], SensingOperator([[1, 0], [1, 1]]))
    >>> (Y[1:] + 0.5).operator
    SensingOperator(2 measurements of 2 nodes)
    >>> Y[:, ::-1]
    array([[2., 1.],
           [4., 3.]])
    """

    def __new__(cls, values: MatrixLike, operator: SensingOperator) -> Self:
        if not isinstance(operator, SensingOperator):
            operator = SensingOperator(operator)
        array = np.asarray(values).view(cls)
        if array.ndim not in (1, 2) or array.shape[-1] != operator.shape[0]:
            raise ValueError(
                f"values has shape {array.shape}, not (n_signals, "
                f"{operator.shape[0]}). Give one column for each row of the operator."
            )
        array.operator = operator
        return array


ATTRS_KEY = "operator"


def carried_operator(Y: Any) -> SensingOperator | None:
    """Return the operator that rides on an array or DataFrame, if one does."""
    found = Y.attrs.get(ATTRS_KEY) if is_frame(Y) else getattr(Y, "operator", None)
    return found if isinstance(found, SensingOperator) else None
