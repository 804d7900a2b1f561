"""A saved recovery decodes alone, here and in every later release."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal
from pandas.testing import assert_frame_equal
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

import graphcs
from graphcs import (
    Graph,
    LearnedLocalAggregationSampler,
    WienerRecovery,
    load_recovery,
)
from tests.helpers import RECOVERIES, answers, pipeline, smooth_signals

# Smooth signals are not sparse, which the sparse recoveries rightly say.
pytestmark = pytest.mark.filterwarnings("ignore::graphcs.exceptions.RecoveryWarning")

NAMES = [f"s{node}" for node in range(60)]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "receiver.npz"


@pytest.fixture
def frame(graph):
    """Signals with times, and columns in another order than the graph's."""
    times = pd.date_range("2020-01-01", periods=80, freq="h")
    return pd.DataFrame(smooth_signals(graph, 80), times, NAMES).iloc[:, ::-1]


@pytest.mark.parametrize("kind", RECOVERIES)
def test_loaded_recovery_gives_the_same_answers(kind, graph, frame, path):
    sampler = LearnedLocalAggregationSampler(
        Graph(graph, labels=NAMES), 12, missing="estimate", random_state=0
    )
    pipe = make_pipeline(sampler, kind()).fit(frame[:70], frame[:70])
    pipe[-1].save(path)
    loaded = load_recovery(path)
    assert type(loaded) is kind
    assert loaded.operator_ == pipe[-1].operator_

    Y = pipe[0].transform(frame[70:]).copy()
    Y[2, 3] = np.nan
    assert_allclose(answers(loaded, np.array(Y)), answers(pipe[-1], np.array(Y)), 1e-9)
    table = pd.DataFrame(np.array(Y), frame.index[70:], sampler.get_feature_names_out())
    assert_frame_equal(
        loaded.predict(table.iloc[:, ::-1], as_frame=True),
        pipe[-1].predict(Y, as_frame=True),
    )


@pytest.mark.parametrize("kind", RECOVERIES)
def test_every_fitted_attribute_comes_back(kind, graph, X, path):
    recovery = pipeline(graph, 20, kind()).fit(X, X)[-1]
    recovery.save(path)
    loaded = load_recovery(path)
    loaded.save(path)  # and it can be handed on
    loaded = load_recovery(path)
    for name in set(dir(recovery)) - {"operator_", "prior_"}:
        if name.endswith("_") and name[0] != "_" and hasattr(recovery, name):
            assert_equal(getattr(loaded, name), getattr(recovery, name), name)


def test_settings_are_saved_with_it(graph, X, path):
    recovery = WienerRecovery(noise=np.float32(0.25), shrinkage=0.3, bounds=(None, 10))
    Y = np.array(pipeline(graph, 20, recovery).fit(X, X)[0].transform(X[:5]))
    recovery.save(path)
    loaded = load_recovery(path)
    assert loaded.get_params() | {"operator": None} == recovery.get_params()
    assert_allclose(answers(loaded, Y), answers(recovery, Y), atol=1e-9)


def test_bounds_are_those_of_the_fit(graph, X, path):
    pipe = pipeline(graph, 20, WienerRecovery(bounds=(10, None))).fit(X, X)
    pipe[-1].set_params(bounds=None).save(path)
    assert load_recovery(path).predict(pipe[0].transform(X)).min() == 10


def test_fresh_process_needs_only_the_file(graph, X, path, tmp_path):
    pipe = pipeline(graph, 10, WienerRecovery()).fit(X, X)
    pipe[-1].save(path)
    Y = pipe[0].transform(X[:2]).tolist()
    script = (
        "import sys, graphcs\n"
        f"both = graphcs.load_recovery(sys.argv[1]).predict({Y}, return_std=True)\n"
        "print([part.tolist() for part in both])"
    )
    output = subprocess.check_output([sys.executable, "-c", script, path])
    assert_allclose(json.loads(output), pipe.predict(X[:2], return_std=True))


def test_sums_of_another_operator_are_refused(graph, X, path):
    pipeline(graph, 10, WienerRecovery()).fit(X, X)[-1].save(path)
    other = graphcs.RandomizedLocalAggregationSampler(graph, 10, random_state=1)
    with pytest.raises(ValueError, match="different operator"):
        load_recovery(path).predict(other.fit_transform(X))


def test_nothing_is_written_for_what_no_file_could_rebuild(graph, X, path):
    class Mine(WienerRecovery):
        pass

    with pytest.raises(NotFittedError):
        WienerRecovery().save(path)
    with pytest.raises(TypeError, match="Mine.*Pickle"):
        pipeline(graph, 10, Mine()).fit(X, X)[-1].save(path)
    assert not path.exists()
