"""Small things that users do, each of which crosses several parts of the package."""

import warnings

import numpy as np
import polars as pl
import xarray as xr
from numpy.testing import assert_allclose

from graphcs import (
    LeastSquaresRecovery,
    OMPRecovery,
    WienerRecovery,
    load_recovery,
)
from graphcs.datasets import make_sparse_signals
from tests.helpers import pipeline, relative_errors


def test_a_pipeline_with_polars_output_gives_the_same_estimates(graph, X):
    expected = pipeline(graph, 12, WienerRecovery()).fit(X).predict(X)
    pipe = pipeline(graph, 12, WienerRecovery()).set_output(transform="polars")
    assert_allclose(pipe.fit(X, X).predict(X), expected)
    assert isinstance(pipe[0].transform(X), pl.DataFrame)


def test_names_that_netcdf_keeps_as_bytes_match_text_after_saving(X, tmp_path):
    names = np.array([f"site{node}" for node in range(60)])
    stored = xr.DataArray(X, {"site": names.astype("S")}, ("time", "site"))
    pipe = pipeline(None, 12, WienerRecovery()).fit(stored, stored)
    pipe[-1].save(tmp_path / "receiver.npz")
    receiver = load_recovery(tmp_path / "receiver.npz")
    Y = np.asarray(pipe[0].transform(stored))
    backward = pl.DataFrame(X[:, ::-1], names[::-1].tolist())
    assert_allclose(receiver.score(Y, backward), pipe.score(stored, stored))


def test_least_squares_without_settings_is_never_silently_wrong(graph):
    X = make_sparse_signals(graph, 20, 5, random_state=0)
    pipe = pipeline(graph, 20, LeastSquaresRecovery()).fit(X)
    with warnings.catch_warnings(record=True, action="always") as caught:
        errors = relative_errors(X, pipe.predict(X))
    assert caught or errors.max() < 0.1


def test_scoring_raises_no_doubts_although_a_row_is_empty(graph, X):
    X[3] = np.nan
    pipe = pipeline(graph, 12, OMPRecovery(), missing="estimate").fit(X)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert np.isfinite(pipe.score(X, X))
    assert not [warning for warning in caught if "wrong" in str(warning.message)]
