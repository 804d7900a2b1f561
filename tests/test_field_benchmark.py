"""The yardstick of the accuracy benchmark must itself be right."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA

from benchmarks._field import Field, _fill, dense_pca, load_folders
from tests.helpers import smooth_signals


@pytest.fixture
def field(graph):
    return Field.split("smooth", graph, pd.DataFrame(smooth_signals(graph, 300)))


def test_dense_pca_without_gaps_is_scikit_learns(field):
    pca = PCA(field.m, svd_solver="full").fit(field.train)
    errors = pca.inverse_transform(pca.transform(field.test)) - field.test
    assert dense_pca(field) == pytest.approx(np.sqrt(np.mean(errors.to_numpy() ** 2)))


def test_a_gap_is_filled_with_its_conditional_mean(rng):
    C, mean = np.cov(rng.normal(size=(6, 20))), rng.normal(size=6)
    X = np.where(rng.uniform(size=(30, 6)) < 0.4, np.nan, rng.normal(size=(30, 6)))
    for x, filled in zip(X, _fill(X, mean, C)[0], strict=True):
        has = ~np.isnan(x)
        pull = np.linalg.solve(C[has][:, has], (x - mean)[has])
        assert_allclose(filled, mean + C[:, has] @ pull)


def test_only_readings_that_exist_at_stations_seen_in_training_are_scored(field):
    train, test, estimate = field.train.copy(), field.test.copy(), field.test + 2
    train[3], test.iloc[:9, 4] = np.nan, np.nan
    estimate[3], estimate.iloc[:9, 4] = 1e6, 1e6
    assert field._replace(train=train, test=test).rmse(estimate) == pytest.approx(2)


def test_a_folder_is_read_as_published(tmp_path):
    (tmp_path / "a").mkdir()
    days = "time,02,01\n2025-01-01,1,\n2025-01-02,3,4\n2025-01-03,5,6\n"
    (tmp_path / "a/readings.csv").write_text(days)
    (tmp_path / "a/edges.csv").write_text("source,target\n01,02\n02,03\n")
    [field] = load_folders(tmp_path)
    assert sorted(field.graph.labels) == ["01", "02"]
    assert_allclose(field.train, [[1, np.nan], [3, 4]])
    with pytest.raises(SystemExit, match=r"readings\.csv"):
        load_folders(tmp_path / "b")
