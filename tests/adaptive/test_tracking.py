"""The adaptive pair among scikit-learn's tools, tables and files."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from graphcs import (
    Graph,
    SensingOperator,
    TrackingRecovery,
    UniformSampler,
    load_recovery,
)
from graphcs.priors import SeasonalPrior
from tests.helpers import RECOVERIES, adaptive, moving_signals

NAMES = [f"s{node:02}" for node in range(60)]


@pytest.fixture(scope="module")
def frame(graph):
    times = pd.date_range("2025-01-01", periods=200, freq="h", name="time")
    return pd.DataFrame(moving_signals(graph, 200), times, NAMES)


@pytest.fixture(scope="module")
def pipe(graph, frame):
    return adaptive(Graph(graph, labels=NAMES), max_error=0.3).fit(frame)


@pytest.mark.parametrize(
    ("name", "values"), [("max_error", [1, 0.1]), ("n_measurements", [3, 12])]
)
def test_a_search_covers_the_threshold_and_the_hops(graph, frame, name, values):
    grid = {f"sampler__{name}": values, "sampler__n_hops": [0, 2]}
    search = GridSearchCV(adaptive(graph), grid, cv=TimeSeriesSplit(2)).fit(frame)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert search.best_params_[f"sampler__{name}"] == values[1]


def test_every_kind_of_table_gives_the_same(pipe, frame):
    polars, dask = pytest.importorskip("polars"), pytest.importorskip("dask.array")
    expected, values = pipe.predict(frame), frame.to_numpy()
    for table in (
        values.tolist(),
        sparse.csr_array(values),
        dask.from_array(values, (30, 60)),
        frame.iloc[:, ::-1],
        frame.to_xarray().to_dataarray("station").T,
        polars.from_pandas(frame),
    ):
        assert_allclose(
            clone(pipe).fit(table).predict(frame, as_frame=True)[NAMES], expected
        )
        assert_array_equal(pipe.predict(table), expected)
    single = values.astype(np.float32)
    assert abs(pipe.predict(single) - single).max() <= 0.3
    Y = clone(pipe[0]).set_output(transform="pandas").fit_transform(frame)
    assert_array_equal(pipe[1].predict(Y), expected)


def test_max_error_follows_labels(graph, frame):
    limits = pd.Series(np.linspace(0.01, 1, 60), NAMES)
    pipe = adaptive(Graph(graph, labels=NAMES), max_error=limits[::-1])
    pipe.fit(frame.sample(frac=1, axis=1, random_state=0))
    estimate, bound = pipe.predict(frame, return_bound=True, as_frame=True)
    assert (bound[NAMES] == limits).all(axis=None)
    assert (abs(estimate - frame) <= limits).all(axis=None)


def test_clipping_widens_the_bound(graph, frame):
    pipe = adaptive(graph, max_error=0.1, bounds=(9, None)).fit(frame)
    estimate, bound = pipe.predict(frame, return_bound=True)
    assert estimate.min() == 9 > frame.min(axis=None) + 1
    assert (abs(estimate - frame) <= bound).all(axis=None)
    assert (bound[estimate > 9] == 0.1).all()


@pytest.mark.parametrize(
    "settings",
    [{"max_error": 0.3, "prior": SeasonalPrior("1D")}, {"n_measurements": 6}],
)
def test_both_files_and_a_pickle_decode_alike(graph, frame, settings, tmp_path):
    pipe = adaptive(graph, bounds=(9, None), **settings).fit(frame)
    Y = pipe[0].transform(frame[5:])
    pipe[0].operator_.save(tmp_path / "operator.npz")
    pipe[1].save(tmp_path / "recovery.npz")
    operator = SensingOperator.load(tmp_path / "operator.npz")
    assert operator == pipe[0].operator_
    for receiver in (
        load_recovery(tmp_path / "recovery.npz"),
        TrackingRecovery(bounds=(9, None), operator=operator).fit(np.array(Y)),
        pickle.loads(pickle.dumps(pipe[1])),
    ):
        assert_array_equal(receiver.predict(Y, True), pipe[1].predict(Y, True))


@pytest.mark.parametrize(
    "name",
    ["sizes", "mean", "scale", "transitions", "precisions", "counts", "matrix_indices"],
)
def test_a_file_whose_parts_do_not_fit_is_refused(pipe, name, tmp_path):
    pipe[0].operator_.save(path := tmp_path / "operator.npz")
    arrays = dict(np.load(path))
    if name in arrays:
        arrays[name][:2] = arrays[name][-1]
    else:
        arrays[f"tracking_{name}"] = arrays[f"tracking_{name}"][1:]
    np.savez(path, **arrays)
    with pytest.raises(ValueError, match="damaged"):
        SensingOperator.load(path)


@pytest.mark.parametrize("kind", RECOVERIES)
def test_another_recovery_names_the_right_one(pipe, frame, kind):
    with pytest.raises(ValueError, match="Use TrackingRecovery"):
        kind().fit(pipe[0].transform(frame), frame)


def test_unsent_sums_that_were_filled_in_are_refused(pipe, frame):
    with pytest.raises(ValueError, match="must stay NaN"):
        pipe[1].predict(np.nan_to_num(pipe[0].transform(frame)))


def test_other_sums_are_refused(pipe, graph, frame):
    with pytest.raises(ValueError, match="this operator's are fixed"):
        TrackingRecovery().fit(UniformSampler(graph, 6).fit_transform(frame))
    # Without a history these two differ only in their threshold, and not in Φ.
    one, other = (adaptive(graph, max_error=e).fit(frame[:1]) for e in (1, 2))
    with pytest.raises(ValueError, match="different operator"):
        one[1].predict(other[0].transform(frame))
