import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from graphcs import LearnedLocalAggregationSampler, OMPRecovery, WienerRecovery
from tests.helpers import pipeline, smooth_signals

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("dask.distributed")


@pytest.fixture(scope="module", autouse=True)
def _cluster():
    settings = {"threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, **settings) as cluster,
        distributed.Client(cluster),
    ):
        yield


def test_search_on_workers_and_lazy_archive_equal_the_results_in_memory(graph, X):
    pipe = pipeline(graph, None, OMPRecovery(6))
    grid = {"sampler__n_measurements": [12, 24]}
    local = GridSearchCV(pipe, grid, cv=2).fit(X, X)
    with joblib.parallel_config("dask"):
        remote = GridSearchCV(pipe, grid, cv=2, n_jobs=-1).fit(X, X)
    assert_allclose(*(s.cv_results_["mean_test_score"] for s in (local, remote)))

    for signals in (X, X.astype(np.float32)):
        lazy = local.best_estimator_.predict(da.from_array(signals, chunks=(7, 25)))
        assert lazy.chunks == ((7, 7, 7, 7, 7, 5), (60,))
        assert lazy.dtype == lazy.compute().dtype == signals.dtype
        assert_allclose(lazy.compute(), local.predict(signals), rtol=1e-5)

    pipe = pipeline(graph, 12, WienerRecovery()).fit(X, X)
    lazy = pipe.predict(da.from_array(X, chunks=9), return_std=True)
    assert_allclose(da.compute(*lazy), pipe.predict(X, return_std=True))


@pytest.mark.parametrize("share", [0, 0.1])
def test_a_pipeline_fitted_block_by_block_is_the_same_model(graph, share, rng):
    X = smooth_signals(graph, 400)
    X[rng.uniform(size=X.shape) < share] = np.nan
    sampler = LearnedLocalAggregationSampler(
        graph, 8, missing="estimate", random_state=0
    )
    pipe = make_pipeline(sampler, WienerRecovery())
    expected = pipe.fit(X, X).predict(X, return_std=True)
    lazy = da.from_array(X, chunks=(150, 25))
    assert_allclose(pipe.fit(lazy, lazy).predict(X, return_std=True), expected, 1e-5)


@pytest.mark.filterwarnings("ignore:Running on a single-machine scheduler")
@pytest.mark.parametrize("share", [0, 0.02])
def test_a_long_archive_is_never_held_whole(graph, share, rng, monkeypatch):
    X = smooth_signals(graph, 36_000)
    X[rng.uniform(size=X.shape) < share] = np.nan
    sampler = LearnedLocalAggregationSampler(
        graph, 8, missing="estimate", random_state=0
    )
    pipe, sizes = make_pipeline(sampler, WienerRecovery()), []
    expected, lazy = pipe.fit(X, X).predict(X), da.from_array(X, chunks=10_000)
    compute = da.Array.compute

    def record(array, **settings):
        sizes.append(array.size)
        return compute(array, **settings)

    monkeypatch.setattr(da.Array, "compute", record)
    with dask.config.set(scheduler="sync"):
        pipe.fit(lazy, lazy)
    assert max(sizes) < X.size
    assert_allclose(pipe.predict(X), expected, 1e-5)
