"""Measurements are refused by another Φ's recovery, wherever they keep their own."""

import dask.array as da
import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from graphcs import SmoothRecovery, UniformSampler

PROBE = pd.DataFrame({"a": [1]})
PROBE.attrs["kept"] = True
NEW_ARROW = pytest.mark.skipif(
    not pa.Table.from_pandas(PROBE).to_pandas().attrs, reason="pyarrow drops attrs"
)


def frame(sampler, X):
    return sampler.set_output(transform="pandas").transform(X)


def lazy(sampler, X):
    return sampler.transform(da.from_array(X, chunks=7))


def check(graph, X, measure):
    ours, other = (UniformSampler(graph, 9, random_state=s).fit() for s in (0, 1))
    right, wrong = (SmoothRecovery().fit(s.transform(X)) for s in (ours, other))
    expected, Y = right.predict(ours.transform(X)), measure(ours, X)
    assert_allclose(right.predict(Y), expected)
    with pytest.raises(ValueError, match="different operator"):
        wrong.predict(Y)


@pytest.mark.parametrize(
    "measure",
    [
        lambda sampler, X: list(sampler.transform(X)),
        lambda sampler, X: xr.DataArray(sampler.transform(X)),
        lambda sampler, X: xr.DataArray(Y := frame(sampler, X), attrs=Y.attrs),
        lambda sampler, X: xr.DataArray(lazy(sampler, X) * 1.0),
        lambda sampler, X: lazy(sampler, X).rechunk(11) + 0.0,
        lambda sampler, X: dd.from_pandas(frame(sampler, X), npartitions=2),
        pytest.param(
            lambda sampler, X: pa.Table.from_pandas(frame(sampler, X)), marks=NEW_ARROW
        ),
    ],
)
def test_in_memory(graph, X, measure):
    check(graph, X, measure)


@pytest.mark.parametrize(
    "read",
    [
        pd.read_parquet,
        pytest.param(dd.read_parquet, marks=NEW_ARROW),
        pq.read_table,
        lambda path: pq.read_table(path).to_batches()[0],
    ],
)
def test_from_parquet(graph, X, read, tmp_path):
    def measure(sampler, X):
        frame(sampler, X).to_parquet(tmp_path / "sums.parquet")
        return read(tmp_path / "sums.parquet")

    check(graph, X, measure)
