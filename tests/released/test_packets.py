"""A recorded exchange decodes as it did, here and by the reference decoder."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from graphcs import SensingOperator
from graphcs.network import Receiver, Sender, plan_routes
from tests.adaptive.packet_firmware import Decoder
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
    decoder = Decoder(FOLDER / "operator.npz", 0)
    for block in EXCHANGE:
        found = decoder.receive(packets(block)["b"], 12)
        assert_allclose(found, answers(block)[..., decoder.members], atol=1e-3)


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
