"""All that a fitted `KalmanRecovery` knows, and its form in a file."""

import hashlib
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from graphcs._input.times import Clock
from graphcs.priors._calibration import (
    Calibration,
    stack_calibrations,
    unstack_calibrations,
)
from graphcs.priors._conditioning import WienerFilter
from graphcs.priors._covariance import Covariance
from graphcs.sensing._archive import stored
from graphcs.sensing._operator import SensingOperator, sums_of
from graphcs.temporal._filter import Dynamics, Filter


class KalmanModel(NamedTuple):
    """A filter, with what places its rows in time and calibrates its errors."""

    kalman: Filter
    clock: Clock
    bars: list[Calibration]  # the filter's and the smoother's, or none
    wiener: WienerFilter | None = None  # does the filter's work if there is no memory

    @classmethod
    def memoryless(cls, wiener: WienerFilter, matrix: Any, clock: Clock) -> Self:
        # Here the filter only holds the model, so one row of Φ will do.
        dynamics = Dynamics.memoryless(wiener.mean, wiener.covariance)
        return cls(Filter(dynamics, matrix[:1], wiener.noise), clock, [], wiener)

    @property
    def gate(self) -> Calibration | None:
        """What tells outliers. Having none, a model has no error bars either."""
        found = self.wiener.calibrations if self.wiener else self.bars
        return found[0] if found else None

    def fingerprint(self) -> str:
        """Identify the model that gives a state its meaning."""
        arrays = (np.ascontiguousarray(a, "<f8") for a in self.kalman.dynamics[:3])
        return hashlib.sha256(b"".join(a.tobytes() for a in arrays)).hexdigest()

    def export(self) -> dict[str, Any]:
        """Return the arrays and numbers that `restore` needs."""
        if self.wiener:
            return self.wiener.export() | self.clock.pack()
        mean, loading, transition, rest = self.kalman.dynamics
        state = self.clock.pack() | stack_calibrations(self.bars)
        return state | {
            "mean": mean,
            "loading": loading,
            "transition": transition,
            "rest_factor": rest.factor,
            "rest_white": rest.nugget,
            "noise": self.kalman.noise,
            "faults": self.kalman.sensor_variance,
        }

    @classmethod
    def restore(cls, operator: SensingOperator, state: dict[str, Any]) -> Self:
        """Rebuild what `export` took apart, or raise ValueError."""
        n, matrix, clock = operator.shape[1], operator.matrix, Clock.unpack(state)
        if clock and "transition" not in state:
            return cls.memoryless(WienerFilter.restore(operator, state), matrix, clock)
        get = partial(stored, state)
        L = get("loading", n, None)
        A = get("transition", L.shape[1], L.shape[1])
        if not clock or (A.size and np.linalg.norm(A, 2) >= 1):
            raise ValueError("Its transition or its clock is not valid.")
        is_old = "bar_scaling" in state
        bars = _old_bars(state, n) if is_old else unstack_calibrations(state, 2, n)
        rest = Covariance(get("rest_factor", n, None), get("rest_white", n))
        dynamics, noise = Dynamics(get("mean", n), L, A, rest), float(get("noise"))
        period, sensors = len(sums_of(operator).turns), get("faults", n)
        return cls(Filter(dynamics, matrix, noise, period, sensors), clock, bars)


def _old_bars(state: dict[str, Any], n: int) -> list[Calibration]:
    """Read the error bars of a file of version 1 or 2, which has no level curve."""
    count = 2 * bool(np.size(state["bar_scaling"]))
    scaling = stored(state, "bar_scaling", count, 4).tolist()
    factors, flat = stored(state, "bar_factors", count, n), np.ones(2)
    limit = float(stored(state, "surprise_limit"))
    return [
        Calibration(variance, typical, limit, flat, flat, freedom, slope, decay)
        for variance, (typical, decay, freedom, slope) in zip(
            factors, scaling, strict=True
        )
    ]
