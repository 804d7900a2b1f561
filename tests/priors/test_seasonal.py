"""SeasonalPrior, against phase means and the dense Wiener formula."""

import datetime as dt
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from graphcs import (
    LearnedLocalAggregationSampler,
    LearnedNodeSampler,
    WienerRecovery,
    load_recovery,
)
from graphcs.exceptions import DataWarning
from graphcs.priors import FixedPrior, SeasonalPrior
from tests.helpers import pipeline, smooth_signals

DAY = 3 * np.random.RandomState(1).standard_normal((24, 60))
WEEKEND = 3 * np.random.RandomState(2).standard_normal((24, 60))


def hourly(graph, days, weekend=0, start="2024-01-01", tz=None):
    index = pd.date_range(start, periods=24 * days, freq="h", tz=tz)
    rest = weekend * (index.day_of_week > 4)[:, None] * WEEKEND[index.hour]
    return pd.DataFrame(
        smooth_signals(graph, len(index)) + DAY[index.hour] + rest, index
    )


def fit(graph, train, prior):
    return pipeline(graph, 8, WienerRecovery(prior=prior)).fit(train)


def rmse(pipe, test):
    return np.sqrt(np.mean((pipe.predict(test) - np.asarray(test)) ** 2))


@pytest.mark.parametrize("period", ["1D", "24h", dt.timedelta(1), 24])
@pytest.mark.parametrize("gaps", [0, 0.2])
def test_a_strong_cycle_gives_the_mean_of_each_hour(graph, period, gaps, rng):
    X = hourly(graph, 30)
    X = X.mask(rng.uniform(size=X.shape) < gaps)
    found = SeasonalPrior(period).fit(X).phase_means_
    assert_allclose(found, X.groupby(X.index.hour).mean(), atol=0.3)


def test_estimates_are_the_textbook_formula_about_the_mean_of_each_phase(graph):
    X, C = hourly(graph, 10), np.cov(smooth_signals(graph, 200).T)
    pipe = fit(graph, X, SeasonalPrior("1D", FixedPrior(10, C)))
    test, Phi = X.sample(9, random_state=0), pipe[0].components_.toarray()
    mean = pipe[1].prior_.phase_means_[test.index.hour]
    gain = np.linalg.solve(Phi @ C @ Phi.T, Phi @ C)
    expected = mean + (test.to_numpy() - mean) @ Phi.T @ gain
    assert_allclose(pipe.predict(test), expected, atol=1e-7)


@pytest.mark.parametrize("kind", [LearnedLocalAggregationSampler, LearnedNodeSampler])
def test_a_week_beats_a_day_beats_nothing_and_intervals_hold(graph, kind):
    X = hourly(graph, 35, weekend=1)
    train, test, errors = X[:672], X[672:], []
    for prior in (None, SeasonalPrior("1D"), SeasonalPrior("7D")):
        pipe = make_pipeline(kind(graph, 6, prior=prior), WienerRecovery())
        if kind is not LearnedNodeSampler:
            pipe[0].random_state = 0
        errors.append(rmse(pipe.fit(train), test))
    assert errors[2] < 0.7 * errors[1] < 0.5 * errors[0]
    estimate, std = pipe.predict(test, return_std=True)
    assert 0.85 < np.mean(abs(estimate - test.to_numpy()) <= 1.645 * std) < 0.97


@pytest.mark.parametrize("period", [7, 24, 100])
def test_a_period_that_the_signals_lack_costs_nothing(graph, period):
    train, test = np.split(smooth_signals(graph, 500), [240])
    plain, seasonal = (fit(graph, train, p) for p in (None, SeasonalPrior(period)))
    assert rmse(seasonal, test) < 1.01 * rmse(plain, test)


def test_harmonics_that_pass_by_chance_make_no_cycle(rng):
    found = SeasonalPrior(500).fit(rng.normal(size=(2500, 10))).phase_means_
    assert np.ptp(found, axis=0).max() == 0


def test_a_small_cycle_on_a_large_drift_is_kept(rng):
    drift = 30 * np.sin(np.arange(2400)[:, None] / 300 + rng.uniform(0, 6, 60))
    found = SeasonalPrior(24).fit(drift + np.tile(DAY / 3, (100, 1))).phase_means_
    error = found - DAY / 3
    assert error.std(axis=0).mean() < 0.3  # 1 without the cycle


def test_rows_without_times_follow_the_training_rows(graph):
    X = hourly(graph, 12)
    timed = fit(graph, X[:250], SeasonalPrior("1D")).predict(X[250:])
    for train in (X[:250].to_numpy(), da.from_array(X[:250].to_numpy(), (100, 60))):
        pipe = fit(graph, train, SeasonalPrior(24))
        assert_allclose(pipe.predict(X[250:].to_numpy()), timed, atol=1e-6)


def test_the_phase_follows_the_local_clock_across_a_change(graph):
    X = hourly(graph, 30, start="2024-03-10", tz="Europe/Paris")
    pipe, summer = fit(graph, X[:480], SeasonalPrior("1D")), X[-100:]
    assert rmse(pipe, summer) < 1
    assert_allclose(pipe.predict(summer.tz_convert("UTC")), pipe.predict(summer))


def test_a_period_in_rows_allows_for_nights_that_are_left_out(graph):
    X = hourly(graph, 20).between_time("06:00", "21:00")
    assert rmse(fit(graph, X[:250], SeasonalPrior(16)), X[260:]) < 1


def test_files_and_pickles_keep_the_season(graph, tmp_path):
    X = hourly(graph, 10)
    pipe = fit(graph, X[:200], SeasonalPrior("1D"))
    pipe[1].save(tmp_path / "receiver.npz")
    Y = pd.DataFrame(pipe[0].transform(X[207:]), X.index[207:])
    expected = pipe.predict(X[207:], return_std=True)
    for copy in (
        load_recovery(tmp_path / "receiver.npz"),
        pickle.loads(pickle.dumps(pipe[1])),
    ):
        assert_allclose(copy.predict(Y, return_std=True), expected)


def test_too_short_a_history_keeps_the_day_and_says_so(graph):
    X = hourly(graph, 9)
    with pytest.warns(DataWarning, match="at least two periods"):
        assert SeasonalPrior("7D").fit(X).phase_means_.shape == (24, 60)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (SeasonalPrior("1D"), "no dates"),
        (SeasonalPrior("monthly"), "period must be"),
        (SeasonalPrior(2.5), "period must be"),
        (SeasonalPrior(1), "at least two rows"),
        (SeasonalPrior(14, SeasonalPrior(7)), "cannot hold another"),
    ],
)
def test_bad_periods_are_refused(X, prior, message):
    with pytest.raises(ValueError, match=message):
        prior.fit(X)
