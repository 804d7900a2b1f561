"""Measurements know their signals, so that fit and score need no y."""

import gc
import pickle
import weakref
from functools import partial

import dask.array as da
import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.metrics import make_scorer, mean_absolute_error
from sklearn.model_selection import GridSearchCV, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    MaxAbsScaler,
    MinMaxScaler,
    Normalizer,
    QuantileTransformer,
    RobustScaler,
    StandardScaler,
)

from graphcs import OMPRecovery, SmoothRecovery, UniformSampler, WienerRecovery
from graphcs.datasets import make_sparse_signals
from graphcs.exceptions import DataWarning
from graphcs.metrics import rmse_scorer, snr_scorer
from graphcs.sensing._measurements import signals_of, tag_of
from tests.helpers import pipeline

pytestmark = pytest.mark.filterwarnings("error::graphcs.exceptions.DataWarning")


@pytest.fixture
def X(graph, rng):
    signals = make_sparse_signals(graph, 30, 4, random_state=0)
    return 20 + 30 * signals + rng.normal(0, 0.1, signals.shape)


@pytest.fixture
def sampler(graph):
    return UniformSampler(graph, 12, random_state=0).fit()


@pytest.fixture
def large(X):
    """A batch of over 4 MiB, which measurements do not copy."""
    return np.tile(X, (300, 1))


def named(X):
    times = pd.date_range("2024", periods=len(X), freq="h")
    return pd.DataFrame(X, times).add_prefix("s")


CONTAINERS = [np.asfortranarray, named, pl.DataFrame, sparse.coo_array, da.from_array]


@pytest.mark.parametrize("container", CONTAINERS)
def test_results_equal_those_with_y(sampler, large, container):
    X = container(large)
    pipe = make_pipeline(sampler, WienerRecovery())
    expected = clone(pipe).fit(X, X).score(X, X)
    assert pipe.fit(X).score(X) == expected
    Y = sampler.fit_transform(X)
    assert WienerRecovery().fit(Y).score(Y) == pytest.approx(expected)


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
def test_an_earlier_steps_output_lasts_through_the_pipeline(sampler, large, output):
    X = large
    X[3, 5] = np.nan
    filled = SimpleImputer().fit_transform(X)
    expected = make_pipeline(clone(sampler), WienerRecovery()).fit(filled, filled)
    pipe = make_pipeline(SimpleImputer(), sampler, WienerRecovery())
    score = pipe.set_output(transform=output).fit(X).score(X)
    assert score == pytest.approx(expected.score(filled, filled))


def test_cached_frozen_and_plain_measurements(sampler, X, tmp_path):
    expected = make_pipeline(sampler, WienerRecovery()).fit(X, X).score(X, X)
    cached = make_pipeline(
        SimpleImputer(), sampler, WienerRecovery(), memory=str(tmp_path)
    )
    frozen = make_pipeline(FrozenEstimator(sampler), WienerRecovery())
    told = WienerRecovery(operator=sampler.operator_)
    plain = make_pipeline(sampler, FunctionTransformer(np.array), told)
    for pipe in (cached, cached, frozen, plain):
        assert pipe.fit(X).score(X) == pytest.approx(expected)


def test_a_cached_step_tells_operators_apart(graph, X, tmp_path):
    for adjacency in (np.ones((60, 60)), graph):
        steps = UniformSampler(adjacency, 6, random_state=0), FunctionTransformer()
        pipe = make_pipeline(*steps, SmoothRecovery(), memory=str(tmp_path)).fit(X)
        assert pipe[-1].operator_ == pipe[0].operator_


def test_search_in_worker_processes(sampler, X):
    pipe = make_pipeline(sampler, SmoothRecovery())
    with joblib.parallel_config("loky"):
        scores = cross_val_score(pipe, X, cv=2, n_jobs=2)
        with pytest.raises(ValueError, match="needs y"):
            cross_val_score(pipe, X, scoring="r2", cv=2, n_jobs=2)
    assert_allclose(scores, cross_val_score(pipe, X, X, cv=2))


@pytest.mark.parametrize(
    "pick",
    [
        lambda A: A[5:20:2],
        lambda A: A[[7, 3, 3]][1:],
        lambda A: A[np.arange(len(A)) % 3 == 0],
        lambda A: np.delete(A, [2, 4], axis=0),
        lambda A: np.vstack([A[20:], A[0], A[:5]]),
    ],
)
def test_signals_follow_the_rows(sampler, large, pick):
    X = large
    Y = np.vstack([sampler.transform(X[:9]), sampler.transform(X[9:])])
    assert_array_equal(signals_of(pick(Y.round(1) + 0.5)).values, pick(X))


def test_signals_follow_a_frames_rows_or_are_lost(sampler, X):
    Y = sampler.set_output(transform="pandas").transform(X).sample(9, random_state=0)
    assert_array_equal(signals_of(Y + 0.1).values, X[Y.index])
    assert signals_of(Y.reset_index(drop=True)) is None


@pytest.mark.parametrize("kind", [np.random.default_rng, np.random.RandomState])
@pytest.mark.filterwarnings("ignore:Shuffling|you are shuffling")
def test_rows_shuffled_in_place_lose_their_times_and_signals(sampler, X, kind):
    Y = sampler.fit_transform(named(X))
    Y[3:6] += 1
    assert signals_of(Y) is not None
    with pytest.warns(DataWarning, match="moved in place"):
        kind(0).shuffle(Y)
    assert Y.index is None
    assert signals_of(Y) is None


def test_stacking_rows_without_times_is_told(sampler, X):
    Y = sampler.fit_transform(named(X))
    with pytest.warns(DataWarning, match="have no index"):
        assert np.vstack([Y, np.zeros((2, 12))]).index is None


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
def test_measurements_neither_keep_nor_pickle_the_signals(sampler, X, output):
    archive = np.tile(X, (20, 1))
    alive, size = weakref.ref(archive), archive.nbytes
    sampler.set_output(transform=output).prior_ = bytes(size)
    Y = sampler.transform(archive)
    assert tag_of(Y).prior is sampler.prior_
    assert len(pickle.dumps(Y)) < size / 2
    del archive
    for _ in range(4):
        assert signals_of(Y) is not None
        sampler.transform(X)
    gc.collect()
    assert alive() is None
    assert signals_of(Y) is None


@pytest.mark.parametrize("where", [np.s_[:], np.s_[7], np.s_[:, 7]])
def test_signals_changed_afterwards_are_not_used(sampler, large, where):
    Y = sampler.transform(large)
    large[where] += 1
    with pytest.raises(ValueError, match="not at hand"):
        WienerRecovery().fit(Y)


def own_scorer(estimator, X, y):
    return estimator.score(X, y)


@pytest.mark.parametrize(
    "scoring",
    [
        "r2",
        ["r2"],
        {"snr": snr_scorer, "fit": "r2"},
        make_scorer(mean_absolute_error, greater_is_better=False),
        own_scorer,
    ],
)
def test_a_scorer_that_needs_y_stops_the_search(sampler, X, scoring):
    pipe = make_pipeline(sampler, SmoothRecovery())
    search = GridSearchCV(pipe, {}, scoring=scoring, refit=False, cv=2)
    for run in (search.fit, partial(cross_validate, pipe, scoring=scoring, cv=2)):
        with pytest.raises(ValueError, match=r"needs y. Call fit\(X, X\)"):
            run(X)
        assert run(X, X)


def test_a_scorer_that_needs_no_signals_may_go_without(sampler, X):
    Y = pickle.loads(pickle.dumps(sampler.transform(X)))
    scores = cross_val_score(SmoothRecovery(), Y, scoring=lambda _, Y: len(Y), cv=2)
    assert scores.tolist() == [15, 15]


def test_a_search_without_signals_stops(sampler, X):
    Y, grid = sampler.transform(X), {"alpha": [100.0, 0.01]}
    assert GridSearchCV(SmoothRecovery(), grid, cv=2).fit(Y).best_score_ > 0
    with pytest.raises(ValueError, match="not at hand"):
        GridSearchCV(SmoothRecovery(), grid, cv=2).fit(pickle.loads(pickle.dumps(Y)))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("scoring", [None, snr_scorer, rmse_scorer])
def test_rows_that_lose_every_sum_leave_a_ranking(graph, scoring):
    X = make_sparse_signals(graph, 20, 4, random_state=0)
    X[[0, -1], 1:] = np.nan
    grid = {"sampler__n_measurements": [6, 30]}
    search = GridSearchCV(
        pipeline(graph, 6, OMPRecovery()), grid, cv=2, scoring=scoring
    )
    assert np.isfinite(search.fit(X).cv_results_["mean_test_score"]).all()
    assert search.best_index_ == 1


@pytest.mark.parametrize("with_y", [False, True])
@pytest.mark.parametrize(
    "scaler",
    [
        StandardScaler(with_std=False),
        StandardScaler(with_mean=False),
        MinMaxScaler(),
        MaxAbsScaler(),
        RobustScaler(),
        Normalizer(),
        QuantileTransformer(n_quantiles=10),
        FunctionTransformer(np.cbrt),
    ],
)
def test_a_scaler_before_the_sampler_is_told(sampler, X, scaler, with_y):
    with pytest.warns(DataWarning, match="rescales"):
        make_pipeline(scaler, sampler, SmoothRecovery()).fit(X, X if with_y else None)


def test_a_scaler_is_told_after_a_few_rows_too(sampler, X):
    with pytest.warns(DataWarning, match="rescales"):
        make_pipeline(MaxAbsScaler(), sampler, SmoothRecovery()).fit(X[:2])
    make_pipeline(FunctionTransformer(np.round), sampler, SmoothRecovery()).fit(X[:2])


def test_noise_rounding_and_clipping_are_no_scalers(sampler, X, rng):
    X[::7, 3] = -999
    for step in (np.round, lambda X: rng.normal(X, 20), lambda X: X.clip(-50)):
        pipe = make_pipeline(FunctionTransformer(step), sampler, SmoothRecovery())
        assert pipe.fit(X).predict(X).shape == X.shape
