"""Checks of scalar parameters, with errors that quote the offending value."""

import contextlib
import math
from collections.abc import Collection, Iterator
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state


def is_integer(value: object) -> bool:
    """Tell whether `value` is an integer and not a bool."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_auto(value: object) -> bool:
    """Tell whether `value` is the string "auto"."""
    return isinstance(value, str) and value == "auto"


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        options = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {options}; got {value!r}.")
    return value


def check_flag(name: str, value: object) -> bool:
    """Return `value` if it is True or False."""
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_count(name: str, value: Any, high: float = math.inf, also: str = "") -> int:
    """Return `value` if it is an integer from 1 to `high`.

    `also` names what else the parameter takes, for the error.
    """
    if not is_integer(value) or not 1 <= value <= high:
        span = "of at least 1" if high == math.inf else f"from 1 to {high}"
        other = f", or {also}" if also else ""
        raise ValueError(f"{name} must be an integer {span}{other}; got {value!r}.")
    return int(value)


def check_amount(
    name: str, value: Any, high: float = math.inf, also: str = "", zero: bool = True
) -> float:
    """Return `value` if it is a finite number from 0, or above 0, to `high`."""
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and math.isfinite(value) and 0 <= value <= high and (zero or value)):
        span = "of at least 0" if zero else "above 0"
        span += "" if high == math.inf else f" and at most {high}"
        other = f", or {also}" if also else ""
        raise ValueError(f"{name} must be a number {span}{other}; got {value!r}.")
    return float(value)


def check_n_jobs(value: object) -> None:
    """Refuse what joblib would refuse only once the work is large."""
    if value is not None and (not is_integer(value) or value == 0):
        raise ValueError(
            "n_jobs must be None, a number of threads, or -1 for all cores; "
            f"got {value!r}."
        )


def check_seed(value: Any) -> np.random.RandomState:
    """Turn ``random_state`` into a RandomState."""
    try:
        return check_random_state(value)
    except ValueError:
        raise ValueError(
            "random_state must be None, an integer from 0 to 2**32 - 1, or a "
            f"RandomState; got {value!r}. From a Generator, pass "
            "int(rng.integers(2**32))."
        ) from None


def count_measurements(value: Any, n_nodes: int) -> int | None:
    """Turn ``n_measurements``, a count or a fraction of the nodes, into a count."""
    if value is None:
        return None
    if isinstance(value, Real) and not isinstance(value, Integral):
        fraction = float(value)
        if 0 < fraction <= 1:
            return max(1, round(fraction * n_nodes))
    also = f"a fraction of the {n_nodes} nodes in (0, 1]"
    return check_count("n_measurements", value, n_nodes, also)


def check_bounds(bounds: Any) -> tuple[float, float] | None:
    """Turn ``bounds`` into two numbers, infinite where open; None stays None."""
    if bounds is None:
        return None
    if isinstance(bounds, tuple | list | np.ndarray) and len(bounds) == 2:
        low: Any = -math.inf if bounds[0] is None else bounds[0]
        high: Any = math.inf if bounds[1] is None else bounds[1]
        if isinstance(low, Real) and isinstance(high, Real) and low < high:
            return float(low), float(high)
    raise ValueError(
        "bounds must be a pair (low, high) with low < high, and None for an open end, "
        f"as in (0, None); got {bounds!r}."
    )


@contextlib.contextmanager
def all_or_nothing(estimator: object) -> Iterator[None]:
    """Put the attributes back as they were if a check fails, or on Ctrl-C."""
    before = dict(vars(estimator))
    try:
        yield
    except BaseException:
        estimator.__dict__ = before
        raise
