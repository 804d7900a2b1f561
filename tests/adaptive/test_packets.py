"""Senders and receivers, over links that are sound and links that are not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from graphcs import Graph, UniformSampler
from graphcs.adaptive._coding import decode, encode, first_memory
from graphcs.adaptive._ends import Block
from graphcs.exceptions import DataWarning
from graphcs.network import Receiver, Sender
from graphcs.priors import SeasonalPrior
from graphcs.sensing._operator import sums_of
from tests.helpers import adaptive, moving_signals, rough_signals

SETTINGS = {
    "bound": ({"max_error": 0.3}, 200),
    "budget": ({"n_measurements": 6}, 200),
    "bound, no history": ({"max_error": 0.3}, 1),
    "budget, no history": ({"n_measurements": 6}, 1),
    "single nodes": ({"max_error": 0.3, "n_hops": 0}, 200),
    "season": ({"max_error": 0.3, "prior": SeasonalPrior(7), "bounds": (9, 11)}, 200),
}


@pytest.fixture(scope="module")
def X(graph):
    return rough_signals(graph, 240, np.random.RandomState(1))


@pytest.fixture(scope="module", params=SETTINGS)
def pipe(request, graph):
    settings, n_rows = SETTINGS[request.param]
    return adaptive(graph, **settings).fit(moving_signals(graph, n_rows))


@pytest.fixture(scope="module")
def plain(graph):
    return adaptive(graph, max_error=0.3).fit(moving_signals(graph, 200))


def is_true(rows, estimate, bound):
    return not (abs(estimate - rows) > bound).any()


def test_a_sound_link_gives_what_predict_gives(pipe, X, rng):
    sender, receiver = Sender(pipe), Receiver(pipe)
    blocks = np.split(X, np.unique(rng.randint(1, len(X), 30)))
    found = [receiver.receive(sender.send(rows), len(rows)) for rows in blocks]
    found = np.concatenate(found, axis=1)
    assert_allclose(found, pipe.predict(X, return_bound=True), 1e-6, 1e-6)
    assert is_true(X, *found)


def damage(packet, earlier, rng):
    flipped = bytearray(packet)
    flipped[rng.randint(len(packet))] ^= 1 << rng.randint(8)
    faults = [
        flipped,
        packet[: rng.randint(len(packet))],
        packet + rng.bytes(1),
        rng.bytes(rng.randint(40)),
        earlier[rng.randint(len(earlier))],  # late, repeated, or another cluster's
    ]
    return faults[rng.randint(len(faults))]


@pytest.mark.parametrize("refresh_every", [None, 1])
def test_every_fault_is_noticed_and_the_bound_stays_true(pipe, X, rng, refresh_every):
    sender, receiver = Sender(pipe, refresh_every=refresh_every), Receiver(pipe)
    sampler, earlier = pipe[0], [b""]
    for rows in np.split(X, 40):
        sent = sender.send(rows, refresh=receiver.out_of_step)
        arrived = {name: packet for name, packet in sent.items() if rng.rand() > 0.1}
        for name in arrived:
            if rng.rand() < 0.2:
                arrived[name] = damage(sent[name], earlier, rng)
        earlier += sent.values()
        estimate, bound = receiver.receive(arrived, len(rows))
        spoiled = [name for name in sent if arrived.get(name) != sent[name]]
        assert receiver.out_of_step == spoiled
        unsure = sampler.components_[np.isin(sampler.sampling_nodes_, spoiled)].indices
        assert_array_equal(np.isinf(bound), [np.isin(range(60), unsure)] * len(rows))
        assert is_true(rows, estimate, bound)


def test_without_a_way_back_a_cluster_waits_for_its_key_frame(plain, X):
    sender, receiver, is_sure = Sender(plain, refresh_every=4), Receiver(plain), []
    for number, rows in enumerate(np.split(X[:60], 10)):
        packets = sender.send(rows)
        bound = receiver.receive({} if number == 1 else packets, len(rows))[1]
        is_sure.append(int(np.isfinite(bound).all()))
    assert is_sure == [1, 0, 0, 0, 1, 1, 1, 1, 1, 1]


def test_key_frames_out_of_order_are_not_believed(plain, X):
    sender, receiver = Sender(plain, refresh_every=1), Receiver(plain)
    blocks = np.split(X[:80], 10)
    packets = [sender.send(rows) for rows in blocks]
    for place, number in enumerate([0, 2, 1, 4, 3, 5, 7, 6, 8, 9]):
        bound = receiver.receive(packets[number], 8)[1]
        assert np.isfinite(bound).all() == np.isfinite(bound).any() == (place == number)


def test_a_receiver_that_missed_blocks_finds_its_place(pipe, X):
    sender, receiver, is_sure = Sender(pipe), Receiver(pipe), []
    sender.send(X[:33])
    for rows in np.split(X[33:53], 4):
        estimate, bound = receiver.receive(sender.send(rows, receiver.out_of_step), 5)
        is_sure.append(int(np.isfinite(bound).all()))
        assert is_true(rows, estimate, bound)
    assert is_sure == [0, 0, 1, 1]


def test_a_receiver_that_was_called_too_often_finds_its_place(pipe, X):
    sender, receiver = Sender(pipe), Receiver(pipe)

    def is_sure(rows):
        estimate, bound = receiver.receive(sender.send(rows, receiver.out_of_step), 5)
        assert is_true(rows, estimate, bound)
        return np.isfinite(bound).all()

    assert is_sure(X[:5])
    receiver.receive({}, 5)
    assert not is_sure(X[5:10])
    with pytest.warns(DataWarning, match="5 rows more than the sender"):
        assert is_sure(X[10:15])
    assert is_sure(X[15:20])


def test_key_frames_that_were_decoded_never_set_the_receiver_back(plain, X):
    sender, receiver = Sender(plain, refresh_every=1), Receiver(plain)
    packets = [sender.send(rows) for rows in np.split(X[:40], 5)]
    bounds = [receiver.receive(block, 8)[1] for block in packets * 2]
    assert np.isfinite(bounds[:5]).all()
    assert np.isinf(bounds[5:]).all()


def test_another_operator_or_a_wrong_count_is_noticed(graph, plain, X):
    retrained = adaptive(graph, max_error=0.3).fit(moving_signals(graph, 201))
    assert np.isinf(Receiver(plain).receive(Sender(retrained).send(X[:8]), 8)[1]).all()
    assert np.isinf(Receiver(plain).receive(Sender(plain).send(X[:8]), 9)[1]).all()


def test_nothing_to_say_takes_two_bytes(graph):
    sender = Sender(adaptive(graph, max_error=1).fit(np.zeros((1, 60))))
    assert {len(packet) for packet in sender.send(np.zeros((500, 60))).values()} == {2}


@pytest.mark.parametrize(("max_bytes", "n_blocks"), [(11, 1), (11, 12), (40, 12)])
def test_max_bytes_caps_a_packet_and_widens_the_bound(pipe, X, max_bytes, n_blocks):
    sender = Sender(pipe, max_bytes=max_bytes, refresh_every=min(n_blocks, 5))
    receiver = Receiver(pipe)
    for rows in np.split(np.r_[X, X], 2 * n_blocks):
        packets = sender.send(rows)
        estimate, bound = receiver.receive(packets, len(rows))
        assert max(map(len, packets.values())) <= max_bytes
        assert is_true(rows, estimate, bound)
        assert bound.max() < 1e11


def test_both_ends_resume_from_files_that_do_not_grow(pipe, X, tmp_path):
    ends, sizes = (Sender(pipe, refresh_every=3), Receiver(pipe)), set()
    paths = tmp_path / "sender.npz", tmp_path / "receiver.npz"
    for number, rows in enumerate(np.split(X, 8)):
        for end, path in zip(ends, paths, strict=True):
            end.save(path)
        sizes.add(sum(path.stat().st_size for path in paths))
        sender = Sender(pipe, refresh_every=3, resume=paths[0])
        receiver, packets = Receiver(pipe, resume=paths[1]), sender.send(rows)
        assert packets == ends[0].send(rows)
        packets = {} if number == 4 else packets
        assert_array_equal(receiver.receive(packets, 30), ends[1].receive(packets, 30))
    assert max(sizes) < min(sizes) + 30  # the digits of the counters


def test_a_refused_call_changes_nothing(graph, plain, X, tmp_path):
    sender, receiver = Sender(plain), Receiver(plain)
    first, huge = sender.send(X[:8]), np.where(np.arange(60) == 59, 1e30, X[:2])
    receiver.receive(first, 8)
    sender.save(tmp_path / "sender.npz")
    other = adaptive(graph, max_error=1).fit(X[:1])
    for call, message in [
        (lambda: sender.send(huge), "below the rounding"),
        (lambda: sender.send(X[:2, 1:]), "59 features"),
        (lambda: sender.send(X[:2], refresh=["oops"]), "refresh names 'oops'"),
        (lambda: sender.send(X[:2], refresh=3), "list of aggregators"),
        (lambda: receiver.receive(first, 8), "packets of the last call again"),
        (lambda: receiver.receive({"oops": b""}, 8), "same operator"),
        (lambda: receiver.receive(dict.fromkeys(first, "ab"), 8), "must be bytes"),
        (lambda: receiver.receive(list(first.values()), 8), "must be a dict"),
        (lambda: receiver.receive({}, 0), "rows must be"),
        (lambda: receiver.receive({}, X[:8]), r"pass len\(table\)"),
        (lambda: Sender(plain, max_bytes=10), "at least 11"),
        (lambda: Sender(plain, refresh_every=0), "refresh_every"),
        (lambda: Sender(UniformSampler(graph, 3).fit()), "are fixed"),
        (lambda: Sender(make_pipeline(StandardScaler(), plain)), "StandardScaler"),
        (lambda: Sender(other, resume=tmp_path / "sender.npz"), "another operator"),
        (lambda: Receiver(plain, resume=tmp_path / "sender.npz"), "a saved sender"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    estimate = receiver.receive(sender.send(X[8:16]), 8)[0]
    assert_allclose(estimate, plain.predict(X[:16])[8:], atol=1e-6)


def test_labels_and_times_pass_through(graph):
    names = [f"s{node}" for node in range(60)]
    times = pd.date_range("2025-01-01", periods=200, freq="h")
    frame = pd.DataFrame(moving_signals(graph, 200), times, names)
    pipe = adaptive(Graph(graph, labels=names), max_error=1, prior=SeasonalPrior("1D"))
    rows = frame.iloc[5:9, ::-1]
    packets = Sender(pipe.fit(frame)).send(rows)
    assert list(packets) == [names[node] for node in pipe[0].dominating_set_]
    estimate = Receiver(pipe).receive(packets, rows.index, as_frame=True)[0]
    pd.testing.assert_frame_equal(estimate, pipe.predict(rows, as_frame=True))
    assert np.isinf(Receiver(pipe).receive(packets, times[6:10])[1]).all()
    with pytest.raises(ValueError, match="rows have none"):
        Receiver(pipe).receive(packets, 4)


def test_a_receiver_takes_a_column_of_zoned_times(graph):
    polars = pytest.importorskip("polars")
    times = pd.date_range("2025-06-01", periods=200, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame(moving_signals(graph, 200), times.rename("time"))
    table = polars.from_pandas(frame.add_prefix("s").reset_index())
    pipe = adaptive(graph, max_error=1, prior=SeasonalPrior("1D")).fit(table)
    packets = Sender(pipe).send(table[5:9])
    assert np.isfinite(Receiver(pipe).receive(packets, table["time"][5:9])[1]).all()


def test_any_bytes_decode_to_a_block_that_codes_back(plain, rng):
    """This goes past the check, which would stop nearly all of these."""
    model = sums_of(plain[0].operator_).clusters[0].model
    reader = first_memory(np.zeros(len(model.atoms), int))
    for _ in range(300):
        code = rng.choice([0, 255, *rng.randint(256, size=rng.randint(9))], 200)
        before, code = reader.copy(), code.astype(np.uint8).tobytes()
        block = decode(model, reader, code[: rng.randint(200)], 5)
        assert abs(block.levels).max() <= 8000
        again = encode(model, before.copy(), Block(*map(np.copy, block)))
        for one, other in zip(decode(model, before, again, 5), block, strict=True):
            assert_array_equal(one, other)
