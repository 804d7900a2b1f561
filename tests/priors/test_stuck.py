"""Sensors that are stuck, and readings that only look it."""

import numpy as np
import pytest

from graphcs.priors._training import find_stuck


def test_stuck_runs_are_found_across_gaps(rng):
    X = rng.normal(size=(200, 8))
    X[50:120, 3], X[:, 5] = 7, 0
    X[60:70, 3] = np.nan
    assert find_stuck(X) == [(3, slice(50, 120), 7), (5, slice(0, 200), 0)]


def test_rain_and_coarse_sensors_are_not_stuck(rng):
    rain = rng.exponential(size=(400, 12)) * (rng.uniform(size=(400, 12)) < 0.03)
    coarse = (0.1 * rng.normal(size=(400, 12))).cumsum(axis=0).round()
    assert find_stuck(rain) == find_stuck(coarse) == []


@pytest.mark.parametrize("days", [300, 500, 1100])
@pytest.mark.parametrize("noise", [0, 1, 8])
def test_a_creek_that_runs_dry_each_summer_is_not_stuck(days, noise, rng):
    flow = 40 * np.cos(np.arange(days) / 58.1)[:, None] + np.repeat([5, 90], [2, 9])
    flow += noise * rng.normal(size=flow.shape)
    assert find_stuck(flow.clip(0)) == []
    assert find_stuck(100 - flow.clip(0)) == []  # nor a reservoir that fills


def test_heating_that_is_off_each_summer_is_not_stuck(rng):
    use = rng.gamma(6, 10, (700, 9))
    use[np.arange(700) % 365 > 230, :2] = 0
    assert find_stuck(use) == []


@pytest.mark.parametrize("value", [0, -999])
def test_a_thermometer_that_fails_twice_is_stuck(value, rng):
    X = rng.normal(20, 2, (400, 8))
    X[50:120, 3] = X[300:, 3] = value
    assert find_stuck(X) == [(3, slice(50, 120), value), (3, slice(300, 400), value)]


def test_a_sensor_that_freezes_or_dies_near_its_usual_readings_is_stuck(rng):
    X = np.exp(0.1 * rng.normal(size=(400, 8)).cumsum(axis=0))
    X[100:250, 1], X[300:, 2] = X[100, 1], 0
    assert [node for node, *_ in find_stuck(X)] == [1, 2]
