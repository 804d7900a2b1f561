"""The filter one row at a time, and its state in a file."""

import copy
import pickle
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from graphcs import KalmanRecovery, ScheduledSampler, UniformSampler, load_recovery
from graphcs.exceptions import DataWarning
from graphcs.network import plan_routes
from tests.streams import moving_network

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def network():
    return moving_network()


@pytest.fixture
def Y(network, rng):
    Y = network.Y.copy()
    Y[rng.uniform(size=Y.shape) < 0.1] = np.nan
    Y[20:25] = np.nan
    return Y[np.r_[:40, 50:80]]


def follow(stream, Y, timed=True):
    rows = zip(np.asarray(Y), Y.index if timed else [None] * len(Y), strict=True)
    return np.swapaxes([stream.update(*row) for row in rows], 0, 1)


@pytest.mark.parametrize("timed", [False, True])
def test_gives_the_numbers_of_predict(network, Y, timed):
    recovery = KalmanRecovery(bounds=(-1, 1)).fit(network.known, network.past)
    expected = recovery.predict(Y if timed else np.asarray(Y), return_std=True)
    assert_allclose(follow(recovery.stream(), Y, timed), expected, atol=1e-12)


TIMINGS = {
    "dates": lambda t: pd.Timestamp("2024-03-29") + pd.to_timedelta(t, "h"),
    "zoned": lambda t: TIMINGS["dates"](t).tz_localize("UTC").tz_convert("Europe/Rome"),
    "local": lambda t: TIMINGS["zoned"](t + 5000).tz_localize(None),  # clocks go back
    "text": lambda t: TIMINGS["dates"](t).strftime("%d/%m/%Y %H:%M"),
    "packed": lambda t: TIMINGS["dates"](t).strftime("%Y%m%d%H").astype("int64"),
    "jitter": lambda t: pd.Index(1.7e9 + 60 * t + 12 * np.sin(7.0 * t)),
    "numbers": pd.Index,
}


@pytest.mark.filterwarnings("ignore:.*far beyond")
@pytest.mark.parametrize("seed", range(len(TIMINGS)))
def test_however_rows_are_cut_into_calls_the_numbers_are_those_of_one(
    network, seed, tmp_path
):
    rng, timing = np.random.RandomState(seed), list(TIMINGS.values())[seed]
    ticks = np.cumsum(rng.choice([1, 2, 3, 11], 160, p=[0.85, 0.05, 0.05, 0.05]))
    X = network.past.iloc[ticks, :5].set_axis(timing(ticks))
    past, future, period = X.iloc[:100], X.iloc[100:], rng.randint(2, 6)
    sampler = ScheduledSampler(
        UniformSampler(np.ones((5, 5)), 1, random_state=0), period
    )
    recovery = KalmanRecovery().fit(sampler.fit_transform(past), past)
    Y = sampler.transform(future)
    if timing is not TIMINGS["local"]:
        assert_array_equal(np.nanargmax(Y, axis=1), (ticks[100:] - ticks[0]) % period)
    faults = rng.choice([0, np.nan, 50], 60, p=[0.8, 0.1, 0.1])[:, None]
    expected = recovery.predict(pd.DataFrame(np.array(Y) + faults, Y.index), True)
    assert recovery.transition_.size
    for share in (0.2, 1):
        cuts = np.split(np.arange(60), np.flatnonzero(rng.uniform(size=59) < share) + 1)
        parts = [sampler.transform(future.iloc[rows]) for rows in cuts]
        assert_array_equal(np.vstack(parts), Y)
        stream, found = recovery.stream(), []
        for rows, part in zip(cuts, parts, strict=True):
            part += faults[rows]
            found += [stream.update(y) for y in part]
            if share < 1:  # the receiver restarts, too
                stream.save(tmp_path / "state.npz")
                stream = recovery.stream(tmp_path / "state.npz")
        assert_allclose(np.swapaxes(found, 0, 1), expected, atol=1e-6)


def test_a_row_of_a_table_brings_its_time(network, Y):
    table = pd.DataFrame(
        np.asarray(Y), Y.index, network.sampler.get_feature_names_out()
    )
    stream = network.recovery.stream()
    found = [stream.update(row)[0] for _, row in table.iterrows()]
    assert_allclose(found, network.recovery.predict(Y), atol=1e-12)


def test_times_that_only_the_training_signals_have_set_the_step(network):
    past, future = network.past, network.future.iloc[np.r_[:10, 15:30]]
    Y = future.to_numpy()[:, :4]
    alone, both = (
        KalmanRecovery(operator=np.eye(4, 20)).fit(sums, past)
        for sums in (past.to_numpy()[:, :4], past.iloc[:, :4])
    )
    found = follow(alone.stream(), pd.DataFrame(Y, future.index))
    assert_allclose(found, both.predict(future.iloc[:, :4], True), atol=1e-9)


@pytest.mark.parametrize("dtype", [int, float])
def test_seconds_after_training_without_times_are_never_miscounted(network, dtype):
    sampler = copy.deepcopy(network.sampler)
    recovery = KalmanRecovery().fit(sampler.fit_transform(network.past.to_numpy()))
    Y = np.asarray(sampler.transform(network.future.to_numpy()[:20]))
    timed = pd.DataFrame(Y, pd.Index(60 * np.arange(20), dtype, name="seconds"))
    for decode in (recovery.predict, lambda Y: follow(recovery.stream(), Y)[0]):
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = decode(timed)
        assert caught or np.allclose(found, recovery.predict(Y))


def test_sums_can_be_given_by_their_numbers_in_a_route_plan(network):
    nodes = plan_routes(network.sampler).to_dict()["nodes"]
    due = [s["measurement"] for node in nodes for s in node["sums"] if s["slot"] == 0]
    y = np.asarray(network.Y[0])
    found = network.recovery.stream().update({number: y[number] for number in due})
    assert_array_equal(found, network.recovery.stream().update(y))


@pytest.mark.parametrize("wrong", [[0], [10], [10, 11, 12]])
def test_a_time_far_ahead_does_not_lock_out_later_rows(network, wrong, tmp_path):
    Y, stream = network.Y, network.recovery.stream()
    for row in range(wrong[-1] + 1):
        stream.update(Y[row], Y.index[row] + pd.Timedelta(days=400 * (row in wrong)))
    stream.save(tmp_path / "state.npz")
    stream = network.recovery.stream(tmp_path / "state.npz")
    with pytest.warns(DataWarning, match="taken to be wrong"):
        stream.update(Y[row + 1])
    found = follow(stream, Y[row + 2 : 100])[0]
    assert_allclose(found[-1], network.recovery.predict(Y)[99], atol=0.01)


def test_warns_of_a_faster_rate_and_of_sums_that_take_no_turns(network):
    Y, times = np.asarray(network.Y), pd.date_range("2025", periods=9, freq="s")
    with pytest.warns(DataWarning, match="1 s apart.*60 s apart"):
        follow(network.recovery.stream(), pd.DataFrame(Y[:9], times))
    with pytest.warns(DataWarning, match="only 1 of the 4 slots"):
        follow(network.recovery.stream(), Y[::4], timed=False)


def test_a_row_in_any_container(network, Y):
    named = pd.Series(np.asarray(Y[0]), network.sampler.get_feature_names_out())
    expected = network.recovery.stream().update(named.to_numpy())
    for y in (
        Y[0],
        Y[:1],
        named.tolist(),
        named[::-1],
        named.to_dict(),
        named.dropna(),
        {i: value for i, value in enumerate(named) if value == value},
    ):
        assert_array_equal(network.recovery.stream().update(y), expected)


def test_a_late_packet_or_a_bad_row_leaves_the_state_whole(network, Y):
    stream, times, y = network.recovery.stream(), Y.index, np.asarray(Y[30])
    follow(stream, Y[:30])
    for row, time, message in [
        (y, times[28], "late or repeated.*can go on"),
        (y, times[29], "late or repeated"),
        (y, times[30].tz_localize("UTC"), "one kind"),
        (y, 31, "cannot be counted in steps"),
        (y, pd.NaT, "time must be"),
        (y[:4], times[30], "16 measurements, with NaN"),
        (np.asarray(Y[30:32]), times[30], "use predict"),
        (y + np.inf, times[30], "infinity"),
        (["n/a"] * 16, times[30], "n/a|numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            stream.update(row, time)
    expected = np.array(network.recovery.predict(Y, True))[:, 30:]
    assert_allclose(follow(stream, Y[30:]), expected, atol=1e-12)


def test_each_row_of_a_run_of_codes_is_shown_and_counts_as_lost(network, Y, tmp_path):
    bad, lost = Y.copy(), Y.copy()
    bad[30:42], lost[30:42] = 0 * bad[30:42] - 999, np.nan
    stream = network.recovery.stream()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")  # shows each text once
        first = follow(stream, bad[:36])
        stream.save(tmp_path / "state.npz")
        rest = follow(network.recovery.stream(tmp_path / "state.npz"), bad[36:])
    assert [str(w.message)[:6] for w in caught] == [f"Row {i}" for i in range(30, 42)]
    assert_allclose(rest[:, 6:], follow(network.recovery.stream(), lost)[:, 42:], 1e-6)
    with pytest.warns(DataWarning, match="12 of 70 rows"):
        assert_allclose(
            np.hstack([first, rest]), network.recovery.predict(bad, True), 1e-6
        )


def test_a_smoother_does_not_stream(network):
    with pytest.raises(ValueError, match="smooth=False"):
        copy.copy(network.recovery).set_params(smooth=True).stream()


def test_memory_stays_flat(network, rng):
    stream, held = network.recovery.stream(), []
    tracemalloc.start()
    try:
        for _ in range(5):
            for y in np.asarray(network.Y):
                stream.update(np.where(rng.uniform(size=16) < 0.3, np.nan, y))
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[-1] < 1.1 * held[1]


def test_resumes_on_another_machine(network, Y, tmp_path):
    stream = network.recovery.stream()
    follow(stream, Y[:23])
    stream.save(tmp_path / "state.npz")
    network.recovery.save(tmp_path / "receiver.npz")
    resumed = load_recovery(tmp_path / "receiver.npz").stream(tmp_path / "state.npz")
    with pytest.raises(ValueError, match="late"):
        resumed.update(Y[22], Y.index[22])
    copies = resumed, pickle.loads(pickle.dumps(stream))
    expected = follow(stream, Y[23:])
    for other in copies:
        assert_allclose(follow(other, Y[23:]), expected, atol=1e-7)


def test_a_wrong_file_is_refused(network, tmp_path):
    path, recovery = tmp_path / "state.npz", network.recovery
    recovery.stream().save(path)
    other = KalmanRecovery().fit(network.known[:100], network.past[:100])
    with pytest.raises(ValueError, match="another fitted model"):
        other.stream(path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="truncated or damaged"):
        recovery.stream(path)
    with pytest.raises(ValueError, match="not a graphcs stream file"):
        recovery.stream(DATA / "operator_format1.npz")
