import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

from graphcs import OMPRecovery, WienerRecovery
from tests.helpers import pipeline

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
