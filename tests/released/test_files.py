"""Receivers and streams that a release saved give the answers that they gave then."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from graphcs import load_recovery
from tests.helpers import RECOVERIES, answers
from tests.released.record import DATA

FOLDER = DATA / "recovery_format1"
SEASONAL = DATA / "recovery_format2"
TIMES = pd.date_range("2025-02-10", periods=12, freq="4h")


def recorded(name, folder=FOLDER, file="answers.npz"):
    with np.load(folder / file) as record:
        return record[f"{name}.Y"], record[f"{name}.answers"]


@pytest.mark.filterwarnings("ignore::graphcs.exceptions.RecoveryWarning")
@pytest.mark.parametrize("kind", RECOVERIES)
def test_recovery_format_1_decodes_as_it_did(kind):
    receiver = load_recovery(FOLDER / f"{kind.__name__}.npz")
    Y, expected = recorded(kind.__name__)
    assert type(receiver) is kind
    assert receiver.operator_.labels == tuple("abcdefgh")
    assert_allclose(answers(receiver, Y), expected, 1e-5)


def test_stream_format_1_goes_on_where_it_stopped():
    receiver = load_recovery(FOLDER / "KalmanRecovery.npz")
    stream = receiver.stream(resume=DATA / "stream_format1.npz")
    Y, expected = recorded("KalmanRecovery")
    with pytest.raises(ValueError, match="late or repeated"):
        stream.update(Y[5], "2025-01-03 02:50")
    found = [stream.update(y) for y in Y[6:]]
    assert_allclose(np.swapaxes(found, 0, 1), expected[:, 6:], 1e-6)


@pytest.mark.filterwarnings("ignore::graphcs.exceptions.RecoveryWarning")
@pytest.mark.parametrize(
    "name", ["wiener", "kalman", "kalman_without_memory", "tracking", "omp"]
)
def test_recovery_format_2_decodes_as_it_did(name):
    receiver = load_recovery(SEASONAL / f"{name}.npz")
    Y, expected = recorded(name, SEASONAL)
    assert_allclose(answers(receiver, pd.DataFrame(Y, TIMES)), expected, 1e-5)


@pytest.mark.parametrize("name", ["wiener", "kalman"])
@pytest.mark.parametrize("version", [3, 4])
def test_later_recovery_formats_decode_as_they_did(name, version):
    Y, expected = recorded(name, folder := DATA / f"recovery_format{version}")
    assert_allclose(answers(load_recovery(folder / f"{name}.npz"), Y), expected, 1e-5)


@pytest.mark.filterwarnings("ignore::graphcs.exceptions.RecoveryWarning")
@pytest.mark.parametrize("name", ["bandwidth", "support", "lasso"])
def test_recoveries_that_find_their_support_decode_as_they_did(name):
    folder = DATA / "recovery_format4"
    receiver = load_recovery(folder / f"{name}.npz")
    Y, expected = recorded(name, folder, "basis_answers.npz")
    assert_allclose(answers(receiver, Y), expected, atol=1e-4)
    assert receiver.failed_rows(Y).tolist() == ([] if name == "lasso" else [5])


@pytest.mark.parametrize("name", ["WienerRecovery", "KalmanRecovery"])
def test_an_old_receiver_that_is_saved_again_keeps_its_error_bars(name, tmp_path):
    load_recovery(FOLDER / f"{name}.npz").save(tmp_path / "again.npz")
    Y, expected = recorded(name)
    assert_allclose(answers(load_recovery(tmp_path / "again.npz"), Y), expected, 1e-5)


def test_stream_format_2_goes_on_where_it_stopped():
    receiver = load_recovery(SEASONAL / "kalman.npz")
    stream = receiver.stream(resume=DATA / "stream_format2.npz")
    Y, expected = recorded("kalman", SEASONAL)
    found = [stream.update(y, time) for y, time in zip(Y[6:], TIMES[6:], strict=True)]
    assert_allclose(np.swapaxes(found, 0, 1), expected[:, 6:], 1e-6)
