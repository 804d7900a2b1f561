"""A gateway and a server, one event at a time."""

import datetime as dt
import io
import json
import pickle
import zoneinfo
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_index_equal

from graphcs import Graph, UniformSampler
from graphcs.model_selection import make_bytes_scorer
from graphcs.network import Gateway, Server
from graphcs.priors import SeasonalPrior
from tests.adaptive.packet_firmware import little, sha
from tests.adaptive.test_packets import SETTINGS
from tests.helpers import adaptive, geometric_graph, moving_signals, rough_signals

NAMES = list("abcdef")
GRAPH = Graph(np.ones((6, 6)), labels=NAMES)
HOURS = pd.date_range("2025-03-20", periods=600, freq="h")
TABLE = pd.DataFrame(moving_signals(geometric_graph(6), 600), HOURS, NAMES)


@pytest.fixture(scope="module")
def pipe():
    return adaptive(GRAPH, max_error=0.3).fit(TABLE[:200])


@pytest.fixture
def ends(pipe):
    return Gateway(pipe, "a"), Server(pipe)


def block(number):
    return TABLE[4 * number : 4 * number + 4]


def blocks_in(report):
    """Check a report against the readings of its times, and number its blocks."""
    if not len(report):
        return []
    assert (abs(report.estimate - TABLE.loc[report.index]) <= 0.3).all(axis=None)
    assert (report.bound == 0.3).all()
    return (HOURS.get_indexer(report.index)[::4] // 4).tolist()


def saved(end):
    end.save(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize("case", SETTINGS)
def test_a_sound_link_gives_what_predict_gives_where_there_is_a_reading(graph, case):
    (settings, n_rows), rng = SETTINGS[case], np.random.RandomState(1)
    pipe = adaptive(graph, **settings).fit(moving_signals(graph, n_rows))
    X, server = rough_signals(graph, 120, rng), Server(pipe)
    estimate, bound = pipe.predict(X, return_bound=True)
    bound[np.isnan(X)] = np.inf
    for name in server.aggregators:
        gateway = Gateway(pipe, name)
        for rows in np.split(np.arange(120), np.unique(rng.randint(1, 120, 6))):
            cells = np.ix_(rows, gateway.members)
            report = server.receive(name, gateway.send(X[cells]))
            assert_array_equal(report.index, rows)
            assert report.nodes == gateway.members
            assert_allclose(report.estimate, estimate[cells], 1e-6, 1e-6)
            assert_allclose(report.bound, bound[cells], 1e-6, 1e-6)


def test_a_report_as_a_long_table(ends):
    gateway, server = ends
    rows = block(0).mask(block(0) == TABLE.iloc[1, 2])
    packet = gateway.send(rows[NAMES[::-1]])
    frame = server.receive("a", packet).to_frame()
    assert list(frame) == ["time", "node", "estimate", "bound"]
    wide = frame.pivot(index="time", columns="node")
    assert_array_equal(np.isinf(wide["bound"]), rows.isna())
    assert (abs(wide["estimate"] - rows) <= 0.3).to_numpy().sum() == 23
    assert server.receive("a", packet).to_frame().dtypes["time"] == HOURS.dtype


def test_a_report_without_rows_keeps_the_type_of_its_nodes():
    sampler = adaptive(np.ones((3, 3)), max_error=1)[0].fit()
    packet, server = Gateway(sampler, 0).send(np.ones((2, 3))), Server(sampler)
    frames = [server.receive(0, packet).to_frame() for _ in range(2)]
    assert list(map(len, frames)) == [6, 0]
    assert pd.concat(frames)["node"].tolist() == [0, 1, 2] * 2
    assert frames[1].dtypes.equals(frames[0].dtypes)


def test_nothing_to_say_takes_three_bytes():
    gateway = Gateway(adaptive(GRAPH, max_error=1).fit(TABLE[:1] * 0), "a")
    still = (TABLE * 0).assign(c=np.nan)
    sizes = [len(gateway.send(still[at : at + 100])) for at in range(0, 600, 100)]
    assert sizes[1:] == [3] * 5


UNEVEN = np.cumsum(np.random.RandomState(0).choice([1, 1, 1, 2, 50], 12))
JITTER = pd.to_timedelta(np.random.RandomState(0).randint(10**9, size=12))
SPRING = pd.date_range("2025-03-29 20:00", periods=12, freq="h", tz="Europe/Berlin")


@pytest.mark.parametrize(
    "index",
    [
        HOURS[UNEVEN],
        HOURS[:12].as_unit("s"),
        HOURS[:12].as_unit("ns") + JITTER,
        HOURS[:12] - pd.Timedelta(days=30_000),
        pd.DatetimeIndex([*HOURS[:192:24], *HOURS[200:204]]),  # the unit gets finer
        SPRING,
        SPRING.tz_convert("UTC"),
        SPRING.tz_convert(dt.timezone(dt.timedelta(hours=5, minutes=45))),
        pd.to_timedelta(UNEVEN, "min"),
        pd.Index(UNEVEN - 20),
        pd.Index(2**62 + UNEVEN),
        pd.Index(np.arange(12) * 0.1 - 0.5),
        pd.Index([-1e300, -1.0, -0.0, *np.geomspace(1e-300, 1e300, 9)]),
    ],
)
def test_times_arrive_exactly(ends, index):
    gateway, server = ends
    for at in 0, 1, 4, 8:
        rows = TABLE[:12].set_axis(index).iloc[at : at + {0: 1, 1: 3}.get(at, 4)]
        found = server.receive("a", gateway.send(rows)).index
        assert (found.dtype, list(found)) == (index.dtype, list(rows.index))


@pytest.mark.parametrize("library", ["polars", "pyarrow", "xarray", "text", "records"])
def test_times_keep_their_zone_in_every_library(library):
    table = TABLE.tz_localize("UTC").tz_convert("Europe/Berlin").rename_axis("time")
    pipe = adaptive(GRAPH, max_error=0.3, prior=SeasonalPrior("1D")).fit(table[:200])
    gateway, server = Gateway(pipe, "a"), Server(pipe)
    for rows in table[200:204], table[300:304]:  # before and after the clocks change
        given, zone = rows.reset_index(), "Europe/Berlin"
        if library == "text":
            given = rows.set_axis(rows.index.astype(str))
            zone = f"UTC{str(rows.index[0])[-6:]}"
        elif library == "records":
            given = given.to_dict("records")
        elif library == "xarray":
            given = pytest.importorskip(library).DataArray(rows)
        else:
            module = pytest.importorskip(library)
            given = getattr(module, "from_pandas", None) or module.table
            given = given(rows.reset_index())
        report = server.receive("a", gateway.send(given))
        assert list(report.index) == list(rows.index)
        assert str(report.index.tz) == zone
        assert (abs(report.estimate - rows) <= report.bound).all(axis=None)


def test_no_zone_is_taken_for_another(pipe):
    zones, server = sorted(zoneinfo.available_timezones()), Server(pipe)
    numbers = set()
    for zone in zones:
        time = dt.datetime(2025, 1, 1, tzinfo=dt.UTC).astimezone(
            zoneinfo.ZoneInfo(zone)
        )
        packet = Gateway(pipe, "a").send([{"time": time} | dict.fromkeys(NAMES, 1.0)])
        numbers.add(packet[5:9])
    assert len(numbers) == len(zones)
    assert str(server.receive("a", packet).index.tz) == zones[-1]


def test_rows_without_times_are_counted(ends):
    gateway, server = ends
    X = TABLE.reset_index(drop=True)
    given = X[:2], X[:2], X.to_numpy()[:2], X.to_numpy()[0], X.iloc[0], X[20:22]
    found = [server.receive("a", gateway.send(rows)).index.tolist() for rows in given]
    assert found == [[0, 1], [2, 3], [4, 5], [6], [7], [20, 21]]
    with pytest.raises(ValueError, match="0 comes after 21"):
        gateway.send(X[:2])


def test_early_packets_wait_for_the_one_that_fills_the_hole(ends):
    gateway, server = ends
    packets = [gateway.send(block(number)) for number in range(7)]
    for number, opened, is_out in [
        (1, [], True),
        (0, [0, 1], False),
        (0, [], False),
        (5, [], True),
        (3, [], True),
        (3, [], True),
        (2, [2, 3], True),
        (4, [4, 5], False),
        (3, [], False),
        (6, [6], False),
    ]:
        assert blocks_in(server.receive("a", packets[number])) == opened
        assert server.out_of_step == ["a"] * is_out


def test_a_key_frame_ends_a_hole_and_late_packets_do_not_reopen_it(ends):
    gateway, server = ends
    packets = [gateway.send(block(n), refresh=n in (5, 7)) for n in range(9)]
    for number, opened, is_out in [
        (0, [0], False),
        (2, [], True),
        (7, [7], False),
        (3, [], False),
        (4, [], False),
        (5, [5], False),  # it is stale, and must not displace the later one
        (8, [8], False),
        (1, [1, 2, 3, 4], False),
        (6, [6], False),
    ]:
        assert blocks_in(server.receive("a", packets[number])) == opened
        assert server.out_of_step == ["a"] * is_out


@pytest.mark.parametrize("n_lost", [9, 256, 4096])
def test_a_long_outage_is_noticed_even_where_the_count_wraps(pipe, ends, n_lost):
    gateway, server = ends
    X = TABLE.to_numpy()
    first = gateway.send(X[0])
    server.receive("a", first)
    packets = [gateway.send(X[row % 600]) for row in range(n_lost + 2)]
    assert [len(server.receive("a", packet)) for packet in packets[-2:]] == [0, 0]
    assert server.out_of_step == ["a"]
    report = server.receive("a", gateway.send(X[5], refresh=True))
    assert report.index.tolist() == [n_lost + 3]
    assert len(server.receive("a", first)) == 0
    assert server.out_of_step == []


def test_bad_packets_do_no_harm_and_take_no_room(ends, rng):
    gateway, server = ends
    other = Gateway(adaptive(GRAPH, max_error=0.3).fit(TABLE[:201]), "a")
    packets = [gateway.send(block(number)) for number in range(3)]
    server.receive("a", packets[0])
    for bit in range(24):
        header = (int.from_bytes(packets[1][:3]) ^ 1 << bit).to_bytes(3)
        assert len(server.receive("a", header + packets[1][3:])) == 0
    assert server.out_of_step == []
    server.receive("a", packets[2])
    bad = [other.send(block(number), refresh=number % 2 == 0) for number in range(100)]
    bad += [packet[:size] for packet in packets for size in range(len(packet))]
    bad += [rng.bytes(20) for _ in range(1000)]
    sizes = set()
    for number, packet in enumerate(bad):
        assert len(server.receive("a", packet)) == 0
        if number in (200, 1000):
            sizes.add(len(pickle.dumps(server)))
    assert np.ptp(list(sizes)) < 200
    assert blocks_in(server.receive("a", packets[1])) == [1, 2]


def test_a_new_server_stops_asking_a_gateway_of_another_operator(ends):
    other = Gateway(adaptive(GRAPH, max_error=0.2).fit(TABLE[:200]), "a")
    for number in range(5):
        ends[1].receive("a", other.send(block(number)))
    assert ends[1].out_of_step == []


def test_a_gateway_whose_file_is_behind_its_rows_starts_afresh(pipe, ends):
    gateway, server = ends
    server.receive("a", gateway.send(block(0)))
    file = saved(gateway)
    server.receive("a", gateway.send(block(1)))
    gateway = Gateway(pipe, "a", resume=file)
    assert blocks_in(server.receive("a", gateway.send(block(2)))) == [2]


@pytest.mark.parametrize("n_unsaved", [1, 3, 20])
def test_a_crash_without_times_costs_two_blocks(pipe, ends, n_unsaved):
    (gateway, server), X = ends, TABLE.to_numpy()
    for number in range(n_unsaved + 1):
        server.receive("a", gateway.send(X[number]))
        if number == 0:
            file = saved(gateway)
    gateway, sizes = Gateway(pipe, "a", resume=file), []
    for row in X[300:330]:
        report = server.receive("a", gateway.send(row, "a" in server.out_of_step))
        assert (abs(report.estimate - row) <= 0.3).all()
        sizes.append(len(report))
    assert sizes == [0, 0] + [1] * 28


def test_a_packet_that_could_follow_either_of_two_pasts_is_not_believed(
    pipe, ends, rng
):
    """Without times, one crash in 4,096 leaves the next stamp as it would have been."""
    gateway, server = ends
    X, pasts = TABLE.to_numpy(), {}
    server.receive("a", gateway.send(X[0]))
    file = saved(gateway).getvalue()
    header = json.loads(np.load(io.BytesIO(file))["header"].tobytes())
    seed = bytes.fromhex(header["fingerprint"]) + bytes(4)
    for _ in range(1000):
        twin = Gateway(pipe, "a", resume=io.BytesIO(file))
        second, third = twin.send(X[1] + rng.normal(0, 5, 6)), twin.send(X[2])
        stamp = little(third[:3]) ^ little(sha(seed + third[3:])[:3])
        if (before_crash := pasts.setdefault(stamp, second)) != second:
            break
    assert before_crash != second
    sizes = [len(server.receive("a", p)) for p in (before_crash, second, third)]
    assert sizes == [1, 0, 0]
    assert server.out_of_step == ["a"]


def test_both_ends_resume_from_files_that_do_not_grow(pipe, rng):
    gateway, server, sizes = Gateway(pipe, "a", refresh_every=7), Server(pipe), []
    for number in range(80):
        files = saved(gateway), saved(server)
        sizes.append([len(file.getvalue()) for file in files])
        packet = gateway.send(block(number))
        twin = Gateway(pipe, "a", refresh_every=7, resume=files[0])
        assert twin.send(block(number)) == packet
        if number % 2 == 0:
            late = packet  # it comes after the next
            continue
        twin = Server(pipe, resume=files[1])
        for arrival in packet, late, late:
            twin = Server(pipe, resume=saved(twin))
            assert twin.out_of_step == server.out_of_step
            found, expected = twin.receive("a", arrival), server.receive("a", arrival)
            assert_index_equal(found.index, expected.index)
            assert_array_equal(found.estimate, expected.estimate)
    assert (np.max(sizes[40:], axis=0) < np.max(sizes[:40], axis=0) + 20).all()


@pytest.mark.parametrize(("max_bytes", "least"), [(11, 0.1), (16, 0.5), (51, 1)])
def test_max_bytes_holds_for_key_frames_gaps_and_skips(pipe, rng, max_bytes, least):
    table = TABLE.mask(rng.rand(600, 6) < 0.02)[rng.rand(600) > 0.05]
    gateway = Gateway(pipe, "a", max_bytes=max_bytes, refresh_every=5)
    server, n_sure = Server(pipe), 0
    for at in range(0, len(table), 16):
        packet = gateway.send(table[at : at + 16])
        report = server.receive("a", packet)
        assert len(packet) <= max_bytes
        assert report.index[-1] == table[at : at + 16].index[-1]
        errors = abs(report.estimate - table.loc[report.index])
        assert not (errors > report.bound).any(axis=None)
        n_sure += np.isfinite(report.bound).sum()
    assert n_sure >= least * table.count().sum()


def test_the_bytes_scorer_counts_the_packets_of_each_gateway():
    pipe = adaptive(None, max_error=0.3, clusters={"e": list("eac"), "b": list("fbd")})
    table, total = TABLE[200:][::3].mask(TABLE > 10.5), 0
    pipe.fit(TABLE[:200])
    for name in "be":
        gateway = Gateway(pipe, name)
        for at in range(0, len(table), 16):
            total += 13 + len(gateway.send(table[gateway.members][at : at + 16]))
    score = make_bytes_scorer(packet_format=2)(pipe, table[NAMES[::-1]])
    assert score == pytest.approx(-total / len(table))
    with pytest.raises(
        ValueError, match="packet_format must be an integer from 1 to 2"
    ):
        make_bytes_scorer(packet_format=3)


def test_a_refused_call_changes_nothing(pipe, ends):
    gateway, server = ends
    server.receive("a", gateway.send(block(0)))
    rows, twin = block(1), deepcopy(gateway)
    other = adaptive(GRAPH, max_error=1, n_hops=0).fit(TABLE[:1])
    fine = rows.set_axis(rows.index + JITTER[:4])
    for call, message in [
        (lambda: Gateway(pipe, "b"), "aggregator is 'b', but .* are 'a'"),
        (lambda: server.receive("b", b"abc"), "aggregator is 'b', but .* are 'a'"),
        (lambda: server.receive(["a"], b"abc"), "aggregators are 'a'"),
        (lambda: server.receive("a", "abc"), "must be bytes"),
        (lambda: gateway.send(rows[NAMES[:5]]), r"rows\[gateway.members\]"),
        (lambda: gateway.send(rows.rename(columns={"f": "g"})), "Not members: 'g'"),
        (lambda: gateway.send(rows[::-1]), "Times must increase"),
        (lambda: gateway.send(TABLE[3:7]), "03:00.* comes after .*03:00"),
        (
            lambda: gateway.send(rows.set_axis([*HOURS[4:7], None])),
            "Row 3 has no valid",
        ),
        (lambda: gateway.send(rows.to_numpy()), "have no times"),
        (lambda: gateway.send(rows.tz_localize("UTC")), "Keep to one kind"),
        (lambda: gateway.send(rows.assign(c=1e30)), "rounding of node 'c'"),
        (lambda: gateway.send(rows.assign(c=np.inf)), "Node 'c' reads inf"),
        (lambda: gateway.send(rows[:0]), "0 sample"),
        (lambda: gateway.send(np.zeros((2**16, 6))), "at most 65,535 rows"),
        (lambda: gateway.send(rows, refresh=["a"]), "refresh must be"),
        (lambda: Gateway(pipe, "a", max_bytes=10), "at least 11"),
        (lambda: Gateway(pipe, "a", max_bytes=11).send(fine), "packet of 14 bytes"),
        (lambda: Server(UniformSampler(GRAPH, 3).fit()), "are fixed"),
        (lambda: Gateway(other, "a", resume=saved(gateway)), "another operator"),
        (lambda: Gateway(other, "a", resume=saved(Gateway(other, "b"))), "gateway 'b'"),
        (lambda: Server(pipe, resume=saved(gateway)), "a saved gateway"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    packet = gateway.send(rows)
    assert packet == twin.send(rows)
    assert blocks_in(server.receive("a", packet)) == [1]
