"""From a row index to the steps between rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from graphcs._input.times import Clock, read_time, read_times
from graphcs.exceptions import DataWarning

TICKS = np.array([0, 1, 2, 3, 7, 8, 9, 11, 12])
DATES = pd.Timestamp("2024-05-01") + pd.to_timedelta(10 * TICKS, "min")


def gaps(index, training=None):
    clock = Clock.of(read_times(index if training is None else training))
    return clock.gaps(read_times(index), len(index))[1:]


@pytest.mark.parametrize(
    "index",
    [
        DATES,
        DATES.as_unit("s"),
        DATES.tz_localize("Asia/Tokyo"),
        DATES.to_numpy(),
        DATES.astype(object),
        DATES.astype(str),
        DATES.astype("timestamp[us][pyarrow]"),
        DATES.to_period("min"),
        DATES - DATES[0],
        DATES + pd.to_timedelta(np.random.RandomState(0).uniform(-100, 100, 9), "s"),
        pd.period_range("2024-01", periods=13, freq="M")[TICKS],
        pd.Index(pd.date_range("2024-01-01", periods=13).date[TICKS]),
        pd.Index(TICKS),
        pd.Index(TICKS / 10),
        pd.Index(1_700_000_000 + 600 * TICKS),
    ],
)
def test_every_kind_of_time_gives_the_same_steps(index):
    assert_array_equal(gaps(index), np.diff(TICKS))
    one_by_one = [read_time(time)[0] for time in index]
    np.testing.assert_allclose(one_by_one, read_times(index).values, rtol=1e-15)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([4, 0, 9, 2]),
        pd.Index([0, 1, 0, 1]),
        pd.Index(["b", "a", "2024-01-01", "c"]),
        pd.MultiIndex.from_product([["x", "y"], [2, 1]]),
    ],
)
def test_an_index_that_is_not_time_means_consecutive_rows(index):
    assert_array_equal(gaps(index), [1, 1, 1])


def test_the_step_is_the_one_seen_in_training():
    assert_array_equal(gaps(DATES[:4:3], DATES), [3])
    assert_array_equal(gaps(pd.RangeIndex(3), DATES), [1, 1])
    assert_array_equal(gaps(DATES, pd.RangeIndex(9)), np.diff(TICKS))
    with pytest.warns(DataWarning, match="60 s apart.*600 s apart"):
        gaps(pd.date_range("2024", periods=9, freq="min"), DATES)


@pytest.mark.parametrize(
    "zone", ["Europe/Berlin", "America/Denver", "Australia/Sydney"]
)
@pytest.mark.parametrize("step", ["10min", "h", "D"])
def test_a_clock_change_is_no_error(zone, step):
    times = pd.date_range("2023-01-01", "2024-01-01", freq=step, tz=zone)
    assert (gaps(times) == 1).all()
    assert np.count_nonzero(gaps(times.tz_localize(None)) != 1) <= 1  # the skipped hour


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (DATES[[0, 2, 1]], "not sorted: row 2 is at 2024-05-01 00:10:00"),
        (DATES[::-1], "not sorted"),
        (DATES[[0, 1, 1]], "Rows 1 and 2 repeat"),
        (pd.date_range("2023-10-22", periods=4, freq="h")[[0, 1, 2, 2, 3]], "repeat"),
        (DATES.insert(2, pd.NaT), "Row 2 has no valid time"),
        (pd.Index([0, 2, 1], name="step"), "not sorted"),
        (pd.Index([1_700_000_600, 1_700_000_000]), "not sorted"),
    ],
)
def test_disorder_is_refused(index, message):
    with pytest.raises(ValueError, match=message):
        gaps(index)
