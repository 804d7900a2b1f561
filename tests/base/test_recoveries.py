"""What every recovery must do."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import r2_score

from graphcs import (
    Graph,
    KalmanRecovery,
    LeastSquaresRecovery,
    RandomizedLocalAggregationSampler,
    SensingOperator,
    WienerRecovery,
)
from graphcs.datasets import make_sparse_signals
from tests.helpers import RECOVERIES, pipeline

# Least squares is given every basis vector here.
pytestmark = pytest.mark.filterwarnings("ignore:.*are not determined by their")


@pytest.fixture(params=RECOVERIES)
def recovery(request):
    return request.param()


@pytest.fixture
def X(graph):
    return make_sparse_signals(graph, 20, 3, random_state=0)


@pytest.fixture
def Y(graph, X):
    return RandomizedLocalAggregationSampler(graph, 30, random_state=0).fit_transform(X)


def test_operator_can_come_either_way(recovery, X, Y):
    expected = recovery.fit(Y, X).predict(Y)
    given = clone(recovery).set_params(operator=Y.operator).fit(np.asarray(Y), X)
    assert_array_equal(given.predict(Y.tolist()), expected)
    assert_allclose(pickle.loads(pickle.dumps(given)).predict(Y), expected, atol=1e-12)


def test_missing_operator_explains_both_ways(recovery, X, Y):
    with pytest.raises(ValueError, match="Measurements.*operator=sampler.operator_"):
        recovery.fit(np.asarray(Y), X)


def test_measurements_of_another_operator_are_refused(recovery, graph, X, Y):
    other = RandomizedLocalAggregationSampler(graph, 30, random_state=1).fit_transform(
        X
    )
    with pytest.raises(ValueError, match="different operator"):
        recovery.fit(Y, X).predict(other)
    with pytest.raises(ValueError, match="different operator"):
        recovery.set_params(operator=Y.operator).fit(other, X)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(recovery, X, Y, unit):
    expected = recovery.fit(Y, X).predict(Y)
    assert_allclose(
        recovery.fit(Y * unit, X * unit).predict(Y * unit) / unit, expected, atol=1e-6
    )


def test_float32_stays_float32(recovery, X, Y):
    single = recovery.fit(Y, X).predict(Y.astype(np.float32))
    assert single.dtype == np.float32
    assert_allclose(single, recovery.predict(Y), atol=1e-4)


def test_lost_packets_are_as_if_never_measured(recovery, graph, X, Y):
    if isinstance(recovery, KalmanRecovery):
        pytest.skip("its model is tuned to Φ; test_kalman.py checks lost packets")
    settings = {"shrinkage": 0.1} if isinstance(recovery, WienerRecovery) else {}
    if "alpha" in recovery.get_params():
        settings["alpha"] = 0.01
    recovery.set_params(**settings).fit(Y, X)
    received = np.array(Y)
    received[[1, 7], :3] = received[4, 20] = np.nan
    estimate = recovery.predict(received)
    for row in (0, 1, 4, 7):
        kept = ~np.isnan(received[row])
        fewer = SensingOperator(Y.operator.matrix[kept], graph=graph)
        alone = clone(recovery).set_params(operator=fewer).fit(Y[:, kept].tolist(), X)
        assert_allclose(
            estimate[row], alone.predict([received[row, kept]])[0], atol=1e-6
        )


def test_a_row_with_nothing_left(recovery, X, Y):
    recovery.fit(Y, X)
    Y[3] = np.nan
    if isinstance(recovery, WienerRecovery | KalmanRecovery):
        assert_allclose(recovery.predict(Y)[3], X.mean(axis=0))
        return
    with pytest.warns(UserWarning, match="1 of 20 signals lost every measurement"):
        assert_array_equal(
            np.isnan(recovery.predict(Y)).all(axis=1), np.arange(20) == 3
        )


def test_threads_and_blocks_change_nothing(recovery, X, Y):
    recovery.fit(Y, X)
    Y[::3, 2] = np.nan
    expected = recovery.predict(Y)
    if "n_jobs" in recovery.get_params():
        recovery.set_params(n_jobs=2)
    copies = 1 + 400 // len(Y)  # more than a block of rows that lost nothing
    many = recovery.predict(np.tile(Y, (copies, 1)))
    assert_allclose(many, np.tile(expected, (copies, 1)), atol=1e-7)


def test_memory_beyond_the_output_does_not_grow(Y):
    recovery, extra = LeastSquaresRecovery(n_components=5).fit(Y), []
    for count in (200_000, 600_000):
        many = np.resize(Y, (count, Y.shape[1])).astype(np.float32)
        tracemalloc.start()
        size = recovery.predict(many).nbytes
        extra.append(tracemalloc.get_traced_memory()[1] - size)
        tracemalloc.stop()
    assert extra[1] < 1.5 * extra[0]


def test_score_is_variance_weighted_r2(recovery, X, Y, rng):
    truth, weight = X + rng.normal(0, 0.1, X.shape), rng.uniform(size=20)
    estimate = recovery.fit(Y, X).predict(Y)
    expected = r2_score(
        truth, estimate, sample_weight=weight, multioutput="variance_weighted"
    )
    assert recovery.score(Y, truth, weight) == pytest.approx(expected)
    with pytest.raises(ValueError, match="y is None"):
        recovery.score(np.array(Y))


def test_predictions_follow_the_columns_given_to_fit(recovery, graph, X, rng):
    names = [f"s{node}" for node in range(60)]
    pipe = pipeline(Graph(graph, labels=names), 30, recovery)
    frame, order = pd.DataFrame(X, columns=names), rng.permutation(60)
    expected, score = pipe.fit(frame, frame).predict(frame), pipe.score(frame, frame)
    pipe.fit(frame.iloc[:, order], frame.iloc[:, ::-1])
    assert_allclose(pipe.predict(frame), expected[:, order], atol=1e-6)
    assert pipe.score(frame, frame) == pytest.approx(score)


def test_bad_measurements_are_explained(recovery, X, Y):
    recovery.fit(Y, X)
    with pytest.raises(ValueError, match=r"pass Y\.T"):
        recovery.predict(Y.T)
    with pytest.raises(ValueError, match="infinity"):
        recovery.predict(Y + np.inf)


def test_progress_shows_only_if_verbose(recovery, X, Y, capsys):
    recovery.fit(Y, X).predict(Y)
    assert capsys.readouterr() == ("", "")
    recovery.set_params(verbose=True).predict(Y)
    assert "20/20" in capsys.readouterr().err
