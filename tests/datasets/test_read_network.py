import gzip
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from graphcs import Graph
from graphcs.datasets import read_network
from graphcs.exceptions import DataWarning

NAMES = ["007", "008", "Köln"]
TIMES = pd.DatetimeIndex(["2024-05-02 00:00", "2024-05-02 13:30", "2024-05-13 09:00"])
VALUES = [[1234.5, -2.25, 3], [4, np.nan, 6], [7, 8, 9.5]]
TRUTH = pd.DataFrame(VALUES, TIMES, NAMES)
PLAIN = TRUTH.to_csv(index_label="time", lineterminator="\n")
HEADER, BODY = PLAIN.split("\n", 1)
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
LONG = TRUTH.reset_index(names="time").melt("time", var_name="station")
POSITIONS = "station,lat,lon\n007,45.125,7.750\n008,45.500,9.250\nKöln,50.875,6.875\n"


def read(*texts, **options):
    files = [io.BytesIO(t if isinstance(t, bytes) else t.encode()) for t in texts]
    return read_network(*files, **options)


def assert_true(readings):
    assert list(readings.columns) == NAMES
    assert list(readings.index) == list(TIMES)
    assert_array_equal(readings, TRUTH)


def dated(layout):
    return TRUTH.to_csv(date_format=layout)


def timed(*times, name="time"):
    return f"{name},a,b\n" + "".join(f"{t},1,{i % 2}\n" for i, t in enumerate(times))


SPELLINGS = {
    "plain": PLAIN,
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "spaces": TRUTH.to_csv(sep=" ", na_rep="NA", index_label="t").replace(" ", "  "),
    "decimal comma": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\xa0234"),
    "thousands commas": PLAIN.replace("1234.5", '"1,234.5"'),
    "minus sign": PLAIN.replace("-2.25", "−2.25"),
    "old Mac": PLAIN.replace("\n", "\r"),
    "trailing separators": PLAIN.replace("\n", ",\r\n") + ",,,,\n",
    "title": "Air, 2024,,\nDate,2024-06-01\n# by the logger\n\n" + PLAIN + "End\n",
    "sep line": "sep=;\n" + GERMAN,
    "groups and units": f"When,T,T,T\n{HEADER}\n,°C,°C,°C\n{BODY}",
    "empty rows": PLAIN.replace("\n", "\n\n,,,\n"),
    "joined files": PLAIN + PLAIN,
    "newest first": TRUTH[::-1].to_csv(),
    "time last": TRUTH.assign(when=TIMES).to_csv(index=False),
    "row numbers": TRUTH.reset_index(names="time").to_csv(),
    "transposed": TRUTH.T.to_csv(),
    "long": LONG.to_csv(),
    "long, shuffled": LONG.dropna().sample(frac=1, random_state=0).to_csv(index=False),
    "long, other names": LONG.set_axis(["when", "WMO", "T"], axis=1).to_csv(),
    "long, with more": LONG.assign(lat=1.5, unit="°C").to_csv(index=False),
    "day first": dated("%d/%m/%Y %H:%M"),
    "month first": dated("%m/%d/%y %I:%M %p"),
    "dots": dated("%d.%m.%Y %H:%M"),
    "slashes": dated("%Y/%m/%d %H:%M"),
    "month name": dated("%a, %d %b %Y %H:%M"),
    "month name first": dated("%B %d, %Y %I:%M %p"),
    "short month name": dated("%d-%b-%y %H:%M"),
    "digits": dated("%Y%m%d%H%M"),
    "24:00": PLAIN.replace("05-02 00:00", "05-01 24:00"),
    "date and time": "date,time" + dated("%d.%m.%Y,%H:%M").replace('"', ""),
    "date and digits": "date,time" + dated("%Y%m%d,%H%M").replace('"', ""),
    "calendar": "year,month,day,hour,minute" + dated("%Y,%m,%d,%H,%M").replace('"', ""),
    "gzip": gzip.compress(PLAIN.encode()),
    **{gap: TRUTH.to_csv(na_rep=gap) for gap in ("NA", "n/a", "NULL", "-", "#N/A")},
    **{e: PLAIN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_readings(name):
    readings, graph = read(SPELLINGS[name])
    assert_true(readings)
    assert graph.labels == tuple(NAMES)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (PLAIN.replace(",,", ",broken,"), {"na_values": ["broken"]}),
        (dated("%y/%m/%d %H:%M"), {"date_format": "%y/%m/%d %H:%M"}),
        (
            TRUTH.set_axis([45414, 45414.5625, 45425.375]).to_csv(),
            {"date_format": "excel"},
        ),
        (LONG.rename(columns={"value": "T"}).assign(RH=5).to_csv(), {"value": "T"}),
    ],
)
def test_an_error_names_the_argument_that_settles_it(text, options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}="):
        read(text)
    assert_true(read(text, **options)[0])


def test_stations_that_are_numbers_are_not_taken_for_readings():
    text = "time,WMO,T\n1,10,5\n1,11,6\n2,10,7\n2,11,8\n"
    with pytest.raises(ValueError, match="station="):
        read(text)
    assert read(text, station="WMO")[0].to_dict("list") == {"10": [5, 7], "11": [6, 8]}


def test_the_second_of_may_is_not_guessed():
    text = timed("02/05/2024", "03/05/2024")
    with pytest.raises(ValueError, match="Line 2 .* '02/05/2024' .* dayfirst="):
        read(text)
    assert list(read(text, dayfirst=True)[0].index.month) == [5, 5]
    assert list(read(text, dayfirst=False)[0].index.month) == [2, 3]


def test_the_decimal_mark_is_not_guessed():
    text = "a;b\n1.234;5\n6;7\n"
    with pytest.raises(ValueError, match="1.234 or 1234.* decimal="):
        read(text)
    assert read(text, decimal=",")[0].iloc[0, 0] == 1234
    assert read(text, decimal=".")[0].iloc[0, 0] == 1.234
    assert read(text.replace(";", ","))[0].iloc[0, 0] == 1.234


@pytest.mark.parametrize(("name", "encoding"), [("Москва", "cp1251"), ("北京", "gbk")])
def test_other_scripts_are_not_garbled(name, encoding):
    data = PLAIN.replace("Köln", name).encode(encoding)
    with pytest.raises(ValueError, match="encoding="):
        read(data)
    assert read(data, encoding=encoding)[0].columns[2] == name


@pytest.mark.parametrize("order", [1, -1])
def test_the_hour_that_occurs_twice_keeps_both_readings(order):
    times = pd.date_range("2024-10-27", periods=5, freq="h", tz="Europe/Berlin")
    truth = pd.DataFrame(np.arange(10.0).reshape(5, 2), times, ["a", "b"])
    local = truth.tz_localize(None)[::order].to_csv()
    with pytest.raises(ValueError, match="timezone="):
        read(local)
    for readings, _ in read(local, timezone="Europe/Berlin"), read(truth.to_csv()):
        assert list(readings.index) == list(times)
        assert_array_equal(readings, truth)


@pytest.mark.parametrize(
    ("text", "first"),
    [
        (timed(1714608000, 1714608060), pd.Timestamp("2024-05-02", tz="UTC")),
        (timed(1714608000000, 1714608000500), pd.Timestamp("2024-05-02", tz="UTC")),
        (timed("2024-05-02 02:00+0200"), pd.Timestamp("2024-05-02", tz="UTC")),
        (timed(2024050201, 2024050202), pd.Timestamp("2024-05-02 01:00")),
        (timed("2024-05", "2024-06"), pd.Timestamp("2024-05-01")),
        (timed("9:15", "9:16"), pd.Timedelta("9h15min")),
        (timed(0.5, 1.0), 0.5),
        (timed(*range(5, 50, 5), name="Sekunde"), 5),
        ("a,b\n3,1\n2,5\n", 0),
    ],
)
def test_other_kinds_of_time(text, first):
    readings, _ = read(text)
    assert (readings.index[0], list(readings.columns)) == (first, ["a", "b"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (HEADER, "no readings below"),
        (BODY, "should be the header"),
        (LONG.assign(value=np.nan).to_csv(index=False), "readings in no column"),
        (b"PK\x03\x04", "Save the table as CSV"),
        (PLAIN.replace(".", ","), "Line 2 .* has 7 cells"),
        (PLAIN[:-6], "Line 4 .* cut short"),
        (PLAIN.replace("4.0", '"4.0'), "Line 3 .* quotes"),
        (PLAIN.replace("008", "007"), "'007' more than once"),
        (PLAIN.replace("008", ""), "Column 3 .* no name"),
        (PLAIN.replace("8.0", "8 °C"), "Line 4 .* '8 °C' in column '008'"),
        (GERMAN.replace("9,5", "9.5"), "decimal point.* decimal comma"),
        (PLAIN + "time,008,007,Köln\n2024-06-01,1,2,3\n", "Line 5 .* 'time'"),
        (timed("13/05/2024", "14/05/2024", "05/15/2024"), "Line 4 .* as a time"),
        (timed("2024-02-28", "2024-02-30"), "Line 3 .* as a time"),
        (timed("2024-02-28", "", "2024-03-01"), "Line 3 .* as a time"),
        (timed("May 2", "May 3"), "Line 2 .* as a time"),
        (timed("23:59", "00:00"), "another day"),
        (timed("2024-05-02 10:00Z", "2024-05-02 11:00"), "offset from UTC"),
        (timed("2024-05-02 10:00 CST"), "timezone="),
    ],
)
def test_a_faulty_file_is_refused_with_the_place(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + "Total,1,2,3\n", "'Total'.* left out: 5"),
        (TRUTH.assign(remark="fine").to_csv(), "left out: 'remark'"),
    ],
)
def test_what_is_left_out_is_named(text, message):
    with pytest.warns(DataWarning, match=message):
        assert_true(read(text)[0])


def test_a_code_for_gaps_is_pointed_out():
    text = TRUTH.to_csv(na_rep="-9999.0")
    with pytest.warns(DataWarning, match=r"na_values=\[-9999\]"):
        read(text)
    assert_true(read(text, na_values=[-9999])[0])


@pytest.mark.parametrize(
    "text",
    [
        POSITIONS,
        POSITIONS.replace(",", ";"),
        POSITIONS.replace(",", ";").replace(".", ","),
        POSITIONS.replace("00", "").replace("45.5", "45.500").upper(),
        "Our sites\n" + POSITIONS + "Rome,,\n",
        "m,Longitude (°E),WMO,Latitude (°N)\n"
        "?,6.875,Köln,50.875\n7,9.25,008,45.5\n8,7.75,007,45.125\n",
    ],
)
def test_positions_go_to_their_stations(text):
    readings, graph = read(PLAIN, text)
    assert_true(readings)
    assert (graph.labels, graph.geographic) == (tuple(NAMES), True)
    assert_allclose(graph.coordinates, [[7.75, 45.125], [9.25, 45.5], [6.875, 50.875]])


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("source,target\nKöln,008\n008,007\n007,relay\n", (1, 1)),
        ("Köln 8\n8 7\n", (1, 1)),
        ("von;nach;Weight\n007;008;0,5\n008;Köln;2\n", (0.5, 2)),
        ("from,to,distance_km\n007,008,1\n008,Köln,3\n", (1 / 1.25, 1 / 3.25)),
    ],
)
def test_edges_join_the_stations_that_have_readings(text, weights):
    a, b = weights
    graph = read(PLAIN, text)[1]
    assert graph.labels == tuple(NAMES)
    assert_allclose(graph.adjacency.toarray(), [[0, a, 0], [a, 0, b], [0, b, 0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (POSITIONS.replace("9.250", ""), "Line 3 .* '008' has no position"),
        (POSITIONS + "007,1,2\n", "Line 5 .* second position"),
        (POSITIONS.replace("lat,lon", "height,people"), "name two of them latitude"),
        ("name,x,y\na,1,2\nb,3,4\n", "Spell them alike"),
        ("007,008,5\n008,Köln,6\n", "no header"),
        ("station,x,y\n", "no stations below"),
        ("source,target\n007,\n008,Köln\n", "Line 2 .* two ends"),
        (POSITIONS.replace("9.250", "9°E"), "Line 3 .* Correct it\\.$"),
    ],
)
def test_faulty_stations_are_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read(PLAIN, text)


def test_stations_that_do_not_fit_the_readings_are_named():
    with pytest.warns(DataWarning, match="does not name 'Köln'"):
        readings, graph = read(PLAIN, POSITIONS.replace("Köln", "Koeln"))
    assert tuple(readings.columns) == graph.labels == ("007", "008")
    with pytest.warns(DataWarning, match="separate parts"):
        read(PLAIN, "source,target\n007,008\n008,relay\nrelay,Köln\n")


def test_without_stations_the_graph_ignores_the_last_third(tmp_path):
    rng = np.random.RandomState(0)
    table = pd.DataFrame(rng.normal(size=(30, 12))).add_prefix("s")
    table[20:] *= 100
    table.to_csv(tmp_path / "readings.csv")
    graph = read_network(tmp_path / "readings.csv")[1]
    nearest = Graph.from_coordinates(table[:20].T.to_numpy())
    assert_array_equal(graph.adjacency.toarray(), nearest.adjacency.toarray() > 0)
