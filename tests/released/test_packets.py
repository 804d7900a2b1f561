"""A recorded exchange decodes as it did, here and by the reference decoder."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from graphcs import SensingOperator
from graphcs.network import Gateway, Receiver, Sender, Server, plan_routes
from tests.adaptive.packet_firmware import Decoder, Format1Decoder
from tests.released.record import DATA

FOLDER = DATA / "packets_format1"
OPERATOR = SensingOperator.load(FOLDER / "operator.npz")
EXCHANGE = json.loads((FOLDER / "exchange.json").read_text())


def packets(block):
    return {name: bytes.fromhex(text) for name, text in block["packets"].items()}


def answers(block):
    estimates, bounds = np.array([block["estimates"], block["bounds"]], float)
    return np.array([estimates, np.nan_to_num(bounds, nan=np.inf)])


@pytest.mark.parametrize("file", [None, "receiver.npz", "receiver_version2.npz"])
def test_the_receiver_decodes_as_it_did(file):
    receiver = Receiver(OPERATOR, resume=file and FOLDER / file)
    for block in EXCHANGE[4 if file else 0 :]:
        assert_allclose(receiver.receive(packets(block), 12), answers(block), atol=1e-6)


def test_the_reference_decoder_agrees():
    decoder = Format1Decoder(FOLDER / "operator.npz", 0)
    for block in EXCHANGE:
        found = decoder.receive(packets(block)["b"], 12)
        assert_allclose(found, answers(block)[..., decoder.members], atol=1e-6)


def test_a_saved_sender_goes_on_in_step():
    """It may pick other sums than it did, so only the bound is checked."""
    sender = Sender(OPERATOR, resume=FOLDER / "sender.npz")
    receiver = Receiver(OPERATOR, resume=FOLDER / "receiver.npz")
    rows = np.array(EXCHANGE[4]["readings"])
    estimate, bound = receiver.receive(sender.send(rows), 12)
    assert np.isfinite(bound).all()
    assert (abs(estimate - rows) <= bound).all()


def test_the_route_plan_is_as_it_was():
    recorded = json.loads((DATA / "route_plan_format3.json").read_text())
    found = plan_routes(OPERATOR, sink="a").to_dict()
    assert found.pop("n_transmissions") == pytest.approx(
        recorded.pop("n_transmissions")
    )
    assert found == recorded


TIMED = DATA / "packets_format2"
SEASONAL = SensingOperator.load(TIMED / "operator.npz")
TIMED_EXCHANGE = json.loads((TIMED / "exchange.json").read_text())


@pytest.mark.parametrize(("resume", "start"), [(None, 0), (TIMED / "server.npz", 4)])
def test_the_server_decodes_as_it_did(resume, start):
    server = Server(SEASONAL, resume=resume)
    for block in TIMED_EXCHANGE[start:]:
        report = server.receive("a", bytes.fromhex(block["packet"]))
        assert [time.isoformat() for time in report.index] == block["times"]
        assert_allclose([report.estimate, report.bound], answers(block), atol=1e-6)


def test_the_reference_decoder_agrees_on_format_2():
    decoder = Decoder(TIMED / "operator.npz", 0)
    for block in TIMED_EXCHANGE:
        ticks, *found = decoder.receive(bytes.fromhex(block["packet"]))
        times = [pd.Timestamp(tick * decoder.unit, tz="UTC") for tick in ticks]
        assert times == list(map(pd.Timestamp, block["times"]))
        assert_allclose(found, answers(block)[..., decoder.members], atol=1e-6)


def test_a_saved_gateway_goes_on_in_step():
    gateway = Gateway(SEASONAL, "a", resume=TIMED / "gateway.npz")
    server, block = Server(SEASONAL, resume=TIMED / "server.npz"), TIMED_EXCHANGE[4]
    times = pd.to_datetime(block["times"], utc=True).tz_convert("Europe/Berlin")
    rows = pd.DataFrame(block["readings"], times.as_unit("us"), list("abcde"))
    packet = gateway.send(rows[:4])
    assert len(Server(SEASONAL).receive("a", packet)) == 0  # it is no key frame
    assert (abs(server.receive("a", packet).estimate - rows[:4]) <= 0.25).all(axis=None)


def test_gateways_start_from_an_operator_older_than_their_format():
    rows = pd.DataFrame(EXCHANGE[4]["readings"], columns=list(OPERATOR.labels))
    server = Server(OPERATOR)
    for name in server.aggregators:
        gateway = Gateway(OPERATOR, name)
        report = server.receive(name, gateway.send(rows[gateway.members]))
        assert np.isfinite(report.bound).all()
        assert (abs(report.estimate - rows[report.nodes]) <= report.bound).all(
            axis=None
        )
