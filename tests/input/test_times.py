"""From a row index to the steps between rows, and to their slots."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from graphcs._input.times import Clock
from graphcs.exceptions import DataWarning

TICKS = np.array([0, 1, 2, 3, 7, 8, 9, 11, 12, 13, 14, 15, 16, 17])
DATES = pd.Timestamp("2024-05-31 22:30") + pd.to_timedelta(10 * TICKS, "min")
HOURS = pd.date_range("2024-12-31 14:00", periods=18, freq="h")[TICKS]
DAYS = pd.date_range("2023-12-22", periods=18)[TICKS]
MONTHS = pd.date_range("2023-08", periods=18, freq="MS")[TICKS]
WEEKS = pd.date_range("2020-11-02", periods=18, freq="7D")[TICKS]
JITTER = pd.to_timedelta(np.random.RandomState(0).uniform(-100, 100, len(TICKS)), "s")


def gaps(index, training=None):
    clock = Clock.of_index(index if training is None else training)
    return clock.steps(index, len(index))[0][1:]


def packed(dates, form):
    return dates.strftime(form).astype("int64")


@pytest.mark.parametrize(
    "index",
    [
        DATES,
        DATES.as_unit("s"),
        DATES.tz_localize("Asia/Tokyo"),
        DATES.to_numpy(),
        DATES.astype(object),
        DATES.astype(str),
        np.array(DATES.astype(str), "S"),
        DATES.astype("timestamp[us][pyarrow]"),
        DATES.to_period("min"),
        DATES - DATES[0],
        DATES + JITTER,
        pd.CategoricalIndex(DATES),
        pd.IntervalIndex.from_arrays(DATES, DATES + pd.Timedelta("10min")),
        pd.MultiIndex.from_product([["Leeds"], DATES]),
        DATES.strftime("%m/%d/%Y %H:%M"),
        DATES.strftime("%d.%m.%Y %H:%M:%S"),
        DATES.strftime("%Y/%m/%d %I:%M %p"),
        DATES.strftime("%d-%b-%Y %H:%M +0200"),
        DAYS.strftime("%B %d, %Y"),
        DAYS.strftime("%d/%m/%y"),
        DAYS.strftime("%Y%m%d"),
        MONTHS.strftime("%Y-%m"),
        MONTHS.to_period("M"),
        pd.Index(DAYS.date),
        packed(MONTHS, "%Y%m"),
        packed(WEEKS, "%G%V"),
        packed(DAYS, "%Y%m%d"),
        packed(DAYS, "%Y%m%d").astype(float),
        packed(DAYS, "%y%m%d"),
        packed(DAYS, "%Y%j"),
        packed(HOURS, "%Y%m%d%H"),
        packed(DATES, "%Y%m%d%H%M"),
        packed(DATES, "%Y%m%d%H%M%S"),
        pd.Index(TICKS),
        pd.Index(60 * TICKS, name="seconds"),
        pd.Index(TICKS / 10),
        pd.Index(1_800_010_100 + 600 * TICKS),
    ],
)
def test_every_kind_of_time_gives_the_same_steps_and_slots(index):
    clock = Clock.unpack(json.loads(json.dumps(Clock.of_index(index).pack())))
    assert_array_equal(gaps(index), np.diff(TICKS))
    assert_array_equal(clock.slots(index, len(index), 5), TICKS % 5)
    last = clock.steps(index[:1], 1)[1]
    for row in range(1, len(index)):
        gap, last = clock.steps(index[row : row + 1], 1, last)
        assert gap == TICKS[row] - TICKS[row - 1]
        assert clock.ticks(index[row : row + 1]) == TICKS[row]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([0, 1, 2, 0]),
        pd.Index([0, 0, 0, 0]),
        pd.Index(["b", "a", "d", "c"]),
        pd.MultiIndex.from_product([["x", "y"], [2, 1]]),
    ],
)
def test_an_index_that_is_not_time_means_consecutive_rows(index):
    assert_array_equal(gaps(index), [1, 1, 1])


@pytest.mark.parametrize(
    ("index", "training", "message"),
    [
        (DATES.strftime("%Hh%M on %j of %Y"), None, "not understood"),
        (pd.MultiIndex.from_arrays([HOURS.date, HOURS.hour]), None, "not understood"),
        (pd.Index(["b", "a", "d", "c"]), DATES, "starts with 'b', is not understood"),
        (pd.Index([5, 4, 0, 9, 2, 1]), None, "shuffled"),
        (pd.date_range("2024", periods=9, freq="min"), DATES, "60 s apart.*600 s"),
        (1000.0 * TICKS[7:], 1.0 * TICKS, "1000 apart.*1 apart.*unit"),
        (1_700_000_000 + 600 * TICKS, DATES, "is a number.*had a date"),
        (DATES[:1], pd.RangeIndex(9), "had no times"),
        (DATES[:4].strftime("02/03/2024 %H:%M"), None, "several ways"),
    ],
)
def test_times_in_doubt_get_a_warning(index, training, message):
    with pytest.warns(DataWarning, match=message):
        gaps(index, training)


@pytest.mark.parametrize(
    ("spelling", "text"),
    [
        ("%d %B %Y", "12 November 2024"),
        ("%d%b%Y", "12NOV2024"),
        ("%Y%m%d%H", "2024111200"),
        ("%m %d %Y", "11.12.2024"),
    ],
)
def test_a_saved_spelling_still_reads_its_dates(spelling, text):
    header = {"time_kind": "naive", "time_step": 60, "time_spelling": spelling}
    assert Clock.unpack(header).wall([text]) == pd.Timestamp("2024-11-12").timestamp()


def test_the_step_is_the_one_seen_in_training():
    assert_array_equal(gaps(DATES[:4:3], DATES), [3])
    assert_array_equal(gaps(pd.RangeIndex(3), DATES), [1, 1])
    assert_array_equal(gaps(DATES, pd.RangeIndex(9)), np.diff(TICKS))


@pytest.mark.parametrize("freq", ["10min", "MS"])
def test_slots_do_not_drift_long_after_a_short_training(freq, rng):
    times = pd.date_range("1900", periods=3000, freq=freq)
    times += pd.to_timedelta(rng.uniform(-60, 60, 3000), "s")
    slots = Clock.of_index(times[:30]).slots(times, 3000, 7)
    assert_array_equal(slots, np.arange(3000) % 7)


def test_rows_that_leave_slots_unused_get_a_warning():
    times = pd.date_range("2024", periods=60, freq="h")
    clock = Clock.of_index(times)
    assert_array_equal(clock.slots(times[::3], 20, 4), np.arange(0, 60, 3) % 4)
    with pytest.warns(DataWarning, match="only 2 of the 4 slots"):
        clock.slots(times[::6], 10, 4)


def test_a_released_clock_takes_turns_by_time():
    clock = Clock.unpack({"time_kind": "naive", "time_step": 600.0})
    assert_array_equal(clock.slots(DATES, len(DATES), 6), DATES.minute // 10)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "UTC-03:30", "UTC"])
def test_the_wall_clock_is_that_of_the_training_zone(zone):
    times = pd.date_range("2024-03-30", periods=50, freq="h", tz=zone)
    clock = Clock.unpack(json.loads(json.dumps(Clock.of_index(times).pack())))
    berlin = times.tz_convert("Europe/Berlin")
    for shown in (times, berlin, berlin.astype(str), times.tz_localize(None)):
        assert_array_equal(clock.wall(shown) // 3600 % 24, times.hour)


@pytest.mark.parametrize(
    "column",
    [
        list,
        pd.Series,
        pl.from_pandas,
        pa.array,
        lambda times: pa.chunked_array([pa.array(times)]),
        lambda times: pd.Index(pd.arrays.ArrowExtensionArray(pa.array(times))),
        lambda times: xr.DataArray(range(50), {"time": times})["time"],
    ],
)
def test_times_keep_their_zone_in_every_library(column):
    times = pd.date_range("2024-03-30", periods=50, freq="h", tz="Europe/Berlin")
    assert Clock.of_index(column(times)) == Clock.of_index(times)
    assert_array_equal(Clock().wall(column(times)) // 3600 % 24, times.hour)


@pytest.mark.parametrize(
    "zone",
    [
        *("Europe/Berlin", "America/Havana", "Asia/Beirut", "Africa/Casablanca"),
        *("Australia/Lord_Howe", "Pacific/Chatham", "Antarctica/Troll"),
    ],
)
@pytest.mark.parametrize("step", ["10min", "h", "D"])
def test_a_clock_change_is_no_error(zone, step):
    times = pd.date_range("2023-01-01 12:00", "2024-01-01", freq=step, tz=zone)
    assert (gaps(times) == 1).all()
    assert np.count_nonzero(gaps(times.tz_localize(None)) != 1) <= 1  # the skipped hour


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (DATES[[0, 2, 1]], "not sorted: row 2 is at 2024-05-31 22:40:00"),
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
