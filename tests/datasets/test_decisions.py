"""How the reader decides what a file holds: by settings, the stations, then guesses."""

import ast
import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from graphcs._input.times import Clock
from graphcs.datasets import read_network
from graphcs.exceptions import DataWarning

NAMES, IDS = ["ash", "elm", "oak"], ["611", "624", "637"]
HOURS = pd.date_range("2024-05-12 20:00", periods=30, freq="h")
DAYS = pd.date_range("2023-12-20", periods=30)
X = np.random.RandomState(0).normal(15, 3, (30, 3)).round(1)
LATE = HOURS + pd.to_timedelta(np.random.RandomState(1).randint(900, size=30), "s")


def read(*texts, **settings):
    return read_network(*map(io.StringIO, texts), **settings)


def wide(names=NAMES, values=X, **columns):
    table = pd.DataFrame(values, columns=names)
    return pd.concat([pd.DataFrame(columns), table], axis=1).to_csv(index=False)


def spread(header, layout, times=HOURS):
    """Write a time that takes several columns."""
    cells = times.strftime(layout).str.split(",")
    return wide(**dict(zip(header.split(","), zip(*cells, strict=True), strict=True)))


def long(key, names=IDS, lag=0, **columns):
    times = HOURS.repeat(3) + pd.to_timedelta(np.tile([0, lag, 2 * lag], 30), "s")
    table = {"time": times, key: names * 30, "temp": X.ravel(), **columns}
    return pd.DataFrame(table).to_csv(index=False)


def positions(**columns):
    count = len(next(iter(columns.values())))
    return pd.DataFrame({**columns, "x": np.arange(count) + 0.5, "y": 0.5}).to_csv()


def assert_true(readings, times=HOURS, names=NAMES):
    assert (list(readings.index), list(readings.columns)) == (list(times), names)
    assert_array_equal(readings, X)


def advice(*texts):
    """Return each setting that the reader's error spells out."""
    with pytest.raises(ValueError, match="=") as error:
        read(*texts)
    found = re.findall(r"(\w+)=('.*?'|True|False)", str(error.value))
    return [{name: ast.literal_eval(value)} for name, value in found]


@pytest.mark.parametrize(
    "layout",
    [
        *("%d.%m.%Y %H:%M", "%d.%m.%y %H.%M", "%Y-%m-%dT%H", "%Y-%m-%d_%H-%M-%S"),
        *("%Y%m%dT%H%M%SZ", "%Y%m%d:%H%M", "%d%b%Y:%H:%M:%S", "%a %b %d %H:%M:%S %Y"),
        *("%B %d, %Y at %I:%M %p", "%m/%d/%Y %I %p", "%Y年%m月%d日 %H:%M"),
        "%d.%m.%Y %H:%M - %d.%m.%Y %H:59",
    ],
)
def test_a_file_and_an_index_read_a_date_alike(layout):
    texts = HOURS.strftime(layout)
    assert_true(read(wide(when=texts))[0].tz_localize(None))
    assert_array_equal(Clock().wall(texts), HOURS.as_unit("s").asi8)


@pytest.mark.parametrize(
    ("text", "true"),
    [
        ("01.02.2024 10:00", "2024-02-01 10:00"),
        ("2024-07-15 00:00 UTC-4", "2024-07-15 04:00Z"),
        ("2024-01-15 10:00:00 GMT+1", "2024-01-15 09:00Z"),
        ("Mon Jan 15 2024 10:00:00 GMT+0530 (IST)", "2024-01-15 04:30Z"),
        ("2024-01-15T10:00:00.123456789Z", "2024-01-15 10:00:00.123456789Z"),
        ("13-Mar-69", "1969-03-13"),
        ("13/03/69", "1969-03-13"),
        ("3rd Sept 1750", "1750-09-03"),
        ("2024081324", "2024-08-14"),
        ("8/13/2024 12:05 am", "2024-08-13 00:05"),
    ],
)
def test_offsets_centuries_and_midnights(text, true):
    assert read(f"time,a,b\n{text},1,2")[0].index[0] == pd.Timestamp(true)
    assert Clock().read([text]).values == pytest.approx(
        pd.Timestamp(true).timestamp(), abs=1e-5
    )


def test_the_end_of_an_interval_is_no_offset():
    texts = [f"{time:%d.%m.%Y %H:%M}-{time.hour + 1:02}:00" for time in HOURS]
    assert_true(read(wide(time=texts))[0])
    assert read(wide(values=X[:6], time=texts[5:11]))[0].index[0] == HOURS[5]


@pytest.mark.parametrize(
    ("header", "layout", "times"),
    [
        ("YEAR,MO,DY,HR", "%Y,%m,%d,%H", HOURS),
        ("#YY,MM,DD,hh,mm", "%Y,%m,%d,%H,%M", HOURS),
        ("Year,Day,Time", "%Y,%j,%H%M", HOURS),
        ("Tag,Monat,Jahr", "%d,%m,%Y", DAYS),
        ("Year,Month,Day", "%Y,%b,%d", DAYS),
        ("YYYYMMDD,HH", "%Y%m%d,%H", HOURS),
        ("Date,Time,AM/PM", "%m/%d/%Y,%I:%M,%p", HOURS),
        ("MESS_DATUM", "%Y%m%d%H", HOURS),
    ],
)
def test_a_time_in_parts_is_found_or_can_be_named(header, layout, times):
    assert_true(read(spread(header, layout, times))[0], times)
    if "%j" not in layout:
        names = list("abcde"[: header.count(",") + 1])
        assert_true(read(spread(",".join(names), layout, times), time=names)[0], times)


@pytest.mark.parametrize(
    "names",
    [
        ["First", "Second", "Hour"],
        ["Junction 1", "May 2", "Mar 2020"],
        ["node[0]", "node[1]", "Sensor (roof)"],
        ["Time", "ID", "NO"],
        ["20010101", "20010102", "20010103"],
        ["Hall\nfloor 1, room 2", "Roof", "Cellar"],
    ],
)
def test_stations_are_kept_whatever_they_are_called(names):
    assert_true(read(wide(names, date=DAYS))[0], DAYS, names)
    counts = np.arange(90).reshape(30, 3)
    for times in ({"date": DAYS}, {}):
        readings, _ = read(wide(names, counts, **times), positions(station=names))
        assert list(readings.columns) == names
        assert_array_equal(readings, counts)


def test_with_time_given_no_other_column_is_taken_for_it():
    text = wide(date=DAYS, Second=DAYS.day)
    with pytest.warns(DataWarning, match="left out: 'Second'.* time="):
        assert_true(read(text)[0], DAYS)
    assert list(read(text, time="date")[0].columns) == ["Second", *NAMES]


def test_a_column_that_only_rises_is_not_taken_for_the_time_in_silence():
    with pytest.warns(DataWarning, match="'meter' only rises.* time=False"):
        read(wide(meter=range(100, 130)))
    assert read(wide(meter=range(100, 130)), time=False)[0].shape == (30, 4)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (spread("JJJJ,MM,TT", "%Y,%m,%d", DAYS.shift(20)), "TT"),
        (wide(**{"Lfd. Nr.": range(30), "time": HOURS}), "Lfd. Nr."),
    ],
    ids=["day", "counter"],
)
def test_a_count_of_an_unknown_name_is_no_station_in_silence(text, name):
    with pytest.warns(DataWarning, match=f"count in ones.*'{name}'.*time="):
        assert name in read(text)[0]


def test_counters_are_no_stations():
    text = wide(TIMESTAMP=HOURS, RECORD=np.arange(30) % 17, **{"Logger ID": 4711})
    assert_true(read(text)[0])


def test_what_the_stations_file_lacks_need_not_be_a_number():
    with pytest.warns(DataWarning, match="does not name 'battery'"):
        assert_true(read(wide(time=HOURS, battery="3.3V"), positions(id=NAMES))[0])


def test_two_columns_of_times():
    text = wide(received=LATE, measured=HOURS)
    assert advice(text) == [{"time": "received"}, {"time": "measured"}]
    with pytest.warns(DataWarning, match="left out: 'received'"):
        assert_true(read(text, time="measured")[0])
    with pytest.warns(DataWarning, match="left out: '_start', 'received'"):
        assert_true(read(wide(_start=HOURS[0], _time=HOURS, received=LATE))[0])


@pytest.mark.parametrize("counter", ["id", "No"])
@pytest.mark.parametrize("sensors", [[3, 1, 2], [3, 9, 2]])
@pytest.mark.filterwarnings("ignore:.*does not name")
def test_positions_do_not_go_by_row_numbers(counter, sensors):
    names = ["1", "2", "3"]
    files = wide(names, time=HOURS), positions(**{counter: names}, sensor=sensors)
    if (counter, sensors) == ("No", [3, 1, 2]):
        graph = read(*files)[1]
    else:
        assert advice(*files) == [{"station": counter}, {"station": "sensor"}]
        graph = read(*files, station="sensor")[1]
    rows = [sensors.index(int(label)) for label in graph.labels]
    assert_allclose(graph.coordinates[:, 0], np.add(rows, 0.5))


@pytest.mark.filterwarnings("ignore:.*(seldom report|far from)")
def test_loggers_on_their_own_clocks():
    text = long("unit", lag=7)
    assert advice(text) == [{"station": "unit"}, {"station": False}]
    assert list(read(text, station=False)[0].columns) == ["unit", "temp"]
    for readings, _ in (
        read(text, station="unit"),
        read(text, positions(name=IDS)),
        read(long("logger", lag=7)),
        read(long("entity", NAMES, lag=7, rh=50), value="temp"),
    ):
        assert_array_equal(readings.resample("h").first(), X)


def test_two_spellings_are_one_station_unless_they_share_a_time():
    with pytest.warns(DataWarning, match="'ELM.' was taken for 'elm'"):
        assert_true(read(long("station", NAMES).replace("elm", "ELM.", 1))[0])
    assert_true(read(long("station", ["A", "B", "a"]))[0], names=["A", "B", "a"])


def test_weekdays_do_not_name_stations():
    days = pd.bdate_range("2024", periods=30)
    with pytest.warns(DataWarning, match="left out: 'weekday'"):
        assert_true(read(wide(date=days, weekday=days.day_name()))[0], days)


def test_two_columns_that_tell_rows_apart():
    text = long("sensor", site=np.arange(90) // 3 % 3 + np.arange(90) % 3)
    assert {"station": "sensor"} in advice(text)
    assert_true(read(text, station="sensor")[0], names=IDS)
    assert_true(read(long("sensor", site=["a", "a", "b"] * 30))[0], names=IDS)


@pytest.mark.parametrize(
    ("layout", "setting"),
    [("%y-%m-%d %H:%M", "date_format"), ("%Y-%m-%d %H:%M CEST", "timezone")],
)
def test_the_advice_works_as_it_is_written(layout, setting):
    text = wide(time=HOURS.strftime(layout))
    [settings] = [found for found in advice(text) if setting in found]
    assert_true(read(text, **settings)[0].tz_localize(None))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (wide(values=np.char.add(X.astype(str), " °C"), time=HOURS), "without a unit"),
        (spread("Datum,Std", "%d.%m.%Y,%H"), "differ in 'Std'.* time="),
        (wide(time=[*DAYS[:29].strftime("%d/%m/%y"), "31/02/24"]), "Line 31"),
        (wide(time=[*DAYS[:29].astype(str), "18.01.2024"]), "Line 31"),
        (long("station").replace("2024-05-", "x"), "as a time"),
    ],
)
def test_an_error_names_the_real_cause(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("lost", [[], [5], [9], [4, 11]])
@pytest.mark.parametrize("step", ["15min", "901s"])
def test_the_repeated_hour_is_never_shuffled(step, lost, order):
    true = pd.date_range("2024-10-27 01:00", periods=30, freq=step, tz="Europe/Berlin")
    table = pd.DataFrame(X, true.rename("time"), NAMES).drop(true[lost])
    rows = table.tz_localize(None)[::order]
    by_station = rows.melt(ignore_index=False, var_name="station")
    for text in (rows.to_csv(), by_station.to_csv(), rows.stack().to_csv()):
        assert {"timezone": "Europe/Berlin"} in advice(text)
        readings, _ = read(text, timezone="Europe/Berlin")
        assert list(readings.index) == list(table.index)
        assert_array_equal(readings, table)


def test_a_zone_converts_times_that_have_an_offset():
    times = HOURS.tz_localize("UTC+01:00")
    readings, _ = read(wide(time=times), timezone="Asia/Tokyo")
    assert list(readings.index) == list(times)
    assert list(readings.index.hour) == list((HOURS.hour + 8) % 24)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (wide(), "needs dates"),
        (wide(time=np.arange(30) / 2), "needs dates"),
        (wide(time=pd.date_range("2024-03-31", periods=30, freq="h")), "Line 4"),
    ],
)
def test_a_zone_that_cannot_apply_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read(text, timezone="Europe/Berlin")


def test_doubts_about_the_order_of_rows_are_told():
    once = pd.date_range("2024-10-27", periods=30, freq="h")
    with pytest.warns(DataWarning, match="Line 4 is in the hour that occurs twice"):
        read(wide(time=once), timezone="Europe/Berlin")
    with pytest.warns(DataWarning, match="sorted.* line 12"):
        read(wide(time=np.roll(HOURS, 10)))


def test_a_row_of_gaps_keeps_its_turn_in_a_file_without_times():
    gappy = np.where(np.isin(np.arange(30), [3, 7, 8])[:, None], np.nan, X)
    assert_array_equal(read(wide(values=gappy))[0], gappy)
    with pytest.warns(DataWarning, match="left out: 32"):
        assert_array_equal(read(wide() + ",,\n")[0], X)


def test_the_reader_says_how_it_read_the_file(capsys):
    text = "Our loggers\n" + long("sensor", unit="°C") + "End\n"
    read(text, positions(id=[*IDS, "7"]), timezone="Asia/Tokyo", verbose=True)
    out = capsys.readouterr().out
    for words in (
        "a row for each reading of 'temp' at 'sensor'",
        "'time', such as '2024-05-12 20:00:00', read as '%Y %m %d', in Asia/Tokyo",
        "30, from 2024-05-12 20:00:00+09:00 to 2024-05-14 01:00:00+09:00",
        "0 days 01:00:00",
        "Stations: 3, '611', '624', '637'",
        *(f"left out: {what}\n" for what in (1, 93, "'unit'", 5)),
    ):
        assert words in out
