import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV, cross_val_score, cross_validate
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from graphcs import (
    Graph,
    LeastSquaresRecovery,
    OMPRecovery,
    RandomizedLocalAggregationSampler,
    WienerRecovery,
)
from graphcs.datasets import make_sparse_signals
from graphcs.metrics import snr_db, snr_scorer
from tests.helpers import (
    RECOVERIES,
    SAMPLERS,
    geometric_graph,
    grid_adjacency,
    pipeline,
    seeded,
)


@pytest.fixture
def X(graph):
    return make_sparse_signals(graph, 12, 4, random_state=0)


@pytest.fixture
def pipe(graph):
    return pipeline(graph, 30, OMPRecovery())


def test_one_training_signal_is_enough_and_copies_agree(pipe, X):
    pipe.fit(X[:1])
    for copy in (pipe, clone(pipe).fit(X[:1]), pickle.loads(pickle.dumps(pipe))):
        assert_allclose(copy.predict(X), X, atol=1e-10)


@pytest.mark.filterwarnings(
    "ignore::graphcs.exceptions.RecoveryWarning", "ignore:.*ill conditioned"
)
@pytest.mark.parametrize("recovery", RECOVERIES)
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_every_pair_fits_its_measurements(sampler, recovery, graph, X):
    # By default, OMP would take what it cannot explain for noise.
    recovery = OMPRecovery(20) if recovery is OMPRecovery else recovery()
    pipe = make_pipeline(seeded(sampler, graph, 20), recovery).fit(X, X)
    Y = pipe[0].transform(X)
    assert snr_db(Y, pipe[0].transform(pipe.predict(X))) > 30


def test_cached_sampler_still_brings_its_operator(pipe, X, tmp_path):
    pipe.set_params(memory=str(tmp_path))
    for _ in range(2):
        assert_allclose(pipe.fit(X).predict(X), X, atol=1e-10)
    assert len(list(tmp_path.rglob("output.pkl"))) == 1


@pytest.mark.parametrize("globally", [False, True])
def test_pandas_output(pipe, X, globally):
    frame = pd.DataFrame(X, index=range(100, 112)).add_prefix("s")
    with sklearn.config_context(transform_output="pandas" if globally else "default"):
        pipe.set_output(transform=None if globally else "pandas").fit(frame)
        Y = pipe[0].transform(frame)
        assert Y.attrs["operator"] == pipe[0].operator_
        assert list(Y.index) == list(frame.index)
        assert_allclose(pipe.predict(frame), X, atol=1e-10)
        assert_allclose(pipe[1].predict(Y.iloc[:, ::-1]), X, atol=1e-10)


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_noise_step_in_the_middle(graph, X, rng, output):
    pipe = pipeline(graph, 30, LeastSquaresRecovery(n_components=4))
    noise = FunctionTransformer(lambda Y: Y + rng.normal(0, 1e-3, Y.shape))
    pipe.steps.insert(1, ("noise", noise))
    with sklearn.config_context(transform_output=output):
        assert 40 < snr_scorer(pipe.fit(X), X) < 70


def test_cross_validation(pipe, X):
    assert_allclose(cross_val_score(pipe, X, X, cv=3), 1)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_parallel_search_equals_the_serial_one(pipe, X, backend):
    grid = {"sampler__n_measurements": [8, 30], "sampler__n_hops": [2, 3]}
    serial = GridSearchCV(pipe, grid, cv=2).fit(X, X).cv_results_["mean_test_score"]
    with joblib.parallel_config(backend):
        search = GridSearchCV(pipe, grid, cv=2, n_jobs=2).fit(X, X)
    assert_allclose(search.cv_results_["mean_test_score"], serial)
    assert search.best_params_["sampler__n_measurements"] == 30


def test_the_fits_of_a_search_share_one_eigendecomposition():
    adjacency = geometric_graph(400, seed=71).adjacency  # no other test has seen it
    X = np.random.RandomState(0).normal(size=(6, 400))
    pipe = pipeline(adjacency, 40, OMPRecovery(5))  # cloned for each fit
    with joblib.parallel_config("threading"):
        fits = cross_validate(pipe, X, cv=3, n_jobs=2, return_estimator=True)
    first, *others = (fit[-1].basis_ for fit in fits["estimator"])
    assert all(np.shares_memory(first, other) for other in others)


def test_sampler_in_front_of_a_classifier():
    X, y = load_digits(return_X_y=True)
    sampler = RandomizedLocalAggregationSampler(grid_adjacency(8), 32, random_state=0)
    assert (
        cross_val_score(make_pipeline(sampler, KNeighborsClassifier()), X, y).mean()
        > 0.85
    )


def test_mixing_up_signals_and_measurements_is_explained(pipe, X):
    Y = pipe.fit(X)[0].transform(X)
    with pytest.raises(ValueError, match=r"pipe\[-1\].predict"):
        pipe.predict(Y)
    with pytest.raises(ValueError, match="Signals go to the whole pipeline"):
        pipe[1].predict(X)
    with pytest.raises(ValueError, match="one row of zeros"):
        pipe.fit(None)


def test_labels_lost_on_the_way_to_the_sampler_are_noticed(graph, X):
    graph = Graph(graph, labels=[f"s{node}" for node in range(60)])
    frame = pd.DataFrame(X, columns=graph.labels)
    pipe, shuffled = pipeline(graph, 12, WienerRecovery()), frame.iloc[:, ::-1]
    with pytest.raises(ValueError, match="nodes are mixed up"):
        pipe.fit(shuffled.to_numpy(), shuffled)
    assert pipe.fit(X, shuffled).score(X, shuffled) > 0.99
