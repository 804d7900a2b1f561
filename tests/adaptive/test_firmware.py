"""The formats as docs/packets.md gives them, by code that shares nothing with ours."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from graphcs.network import Gateway, Sender, Server
from graphcs.priors import SeasonalPrior
from tests.adaptive.packet_firmware import Decoder, Encoder, Format1Decoder
from tests.helpers import adaptive, geometric_graph, moving_signals

GRAPH = geometric_graph(5)
SETTINGS = [
    ({"max_error": 0.8}, 500),
    ({"max_error": 0.8}, 1),
    ({"n_measurements": 1}, 1),
    ({"n_measurements": 1, "n_hops": 0}, 500),
]
SEASONAL = {"max_error": 0.8, "prior": SeasonalPrior(7)}, 500


def pressure(count):
    """Readings far from 0 for their bound, with a shift and gaps."""
    X = 101_325 + moving_signals(GRAPH, count)
    X[count // 2 : count // 2 + 300] += 40
    X[100:200, 0] = X[600:603] = np.nan
    X[700:900][np.random.RandomState(0).rand(200, 5) < 0.2] = np.nan
    return X


def last_cluster(settings, X, folder):
    """Fit a sampler; give its last aggregator, and where the firmware finds it."""
    sampler = adaptive(GRAPH, **settings)[0].fit(X)
    sampler.operator_.save(folder / "operator.npz")
    names = Server(sampler).aggregators
    return sampler, names[-1], (folder / "operator.npz", len(names) - 1)


@pytest.mark.parametrize(("settings", "history"), SETTINGS)
def test_the_decoder_of_format_1_keeps_the_bound(settings, history, tmp_path):
    X = pressure(20_000 if "max_error" in settings else 2000)
    sampler, name, place = last_cluster(settings, X[:history], tmp_path)
    sender = Sender(sampler, max_bytes=None if "max_error" in settings else 80)
    decoder = Format1Decoder(*place)
    for number, rows in enumerate(np.split(X, len(X) // 250)):
        packet = sender.send(rows, refresh=[name] * (number == 2))[name]
        estimate, bound = decoder.receive(packet, len(rows))
        assert not (abs(estimate - rows[:, decoder.members]) > bound).any()
        assert bound.max() == settings.get("max_error", bound.max())
    assert decoder.receive(packet, len(rows)) is None


@pytest.mark.parametrize("max_bytes", [None, 16])
@pytest.mark.parametrize(("settings", "history"), [*SETTINGS, SEASONAL])
def test_the_decoder_reads_what_a_server_does(settings, history, max_bytes, tmp_path):
    X, rng = pressure(1200), np.random.RandomState(0)
    sampler, name, place = last_cluster(settings, X[:history], tmp_path)
    gateway = Gateway(sampler, name, max_bytes=max_bytes, refresh_every=9)
    server, decoder = Server(sampler), Decoder(*place)
    times = np.cumsum(rng.choice([5, 5, 5, 5, 5, 5, 3, 1000], len(X))) - 2000
    table = pd.DataFrame(X, pd.Index(times, name="time"))[gateway.members]
    for start, stop in pairwise([0, *np.unique(rng.randint(1, 1200, 60)), 1200]):
        packet = gateway.send(table.iloc[start:stop])
        report = server.receive(name, packet)
        ticks, estimate, bound = decoder.receive(packet)
        assert_array_equal(ticks, report.index)
        assert_allclose([estimate, bound], [report.estimate, report.bound], 1e-12)
        assert not (abs(estimate - table.loc[ticks]) > bound).any(axis=None)


@pytest.mark.parametrize(("settings", "history"), [*SETTINGS[:2], SEASONAL])
def test_a_server_takes_the_simplest_encoder(settings, history, tmp_path):
    X = pressure(1200)
    sampler, name, place = last_cluster(settings, X[:history], tmp_path)
    server, encoder = Server(sampler), Encoder(*place)
    for row in range(690, 720):
        second, readings = 1_750_000_000 + row, X[row, encoder.members]
        report = server.receive(name, encoder.send(second, readings))
        assert report.index[0] == pd.Timestamp(second, unit="s", tz="UTC")
        assert_array_equal(report.bound[0], np.where(np.isnan(readings), np.inf, 0.8))
        assert not (abs(report.estimate - readings) > 0.8).any()
