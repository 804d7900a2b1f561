"""The warnings that graphcs gives, to filter or to turn into errors."""

from typing import Any

__all__ = ["DataWarning", "RecoveryWarning"]


class DataWarning(UserWarning):
    """The input looks wrong: a code such as -9999, a dead station, swapped columns.

    Examples
    --------
    >>> import warnings
    >>> from graphcs.exceptions import DataWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DataWarning)
    """


class RecoveryWarning(UserWarning):
    """The answer may be wrong, as when there were too few measurements.

    Attributes
    ----------
    rows : ndarray of int, or None
        The positions of the signals in doubt, where the warning concerns some rows.
        For a Dask array they count from the start of the block.

    Examples
    --------
    >>> import warnings
    >>> from graphcs.exceptions import RecoveryWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", RecoveryWarning)
    """

    rows: Any = None
