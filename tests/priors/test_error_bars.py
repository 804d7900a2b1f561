"""Error bars hold when they matter."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform
from sklearn.pipeline import make_pipeline

from graphcs import (
    Graph,
    KalmanRecovery,
    LearnedLocalAggregationSampler,
    RandomizedLocalAggregationSampler,
    ScheduledSampler,
    UniformSampler,
    WienerRecovery,
    load_recovery,
)
from graphcs.exceptions import DataWarning
from tests.helpers import moving_signals, smooth_signals

both_weights = pytest.mark.parametrize(
    "kind", [RandomizedLocalAggregationSampler, LearnedLocalAggregationSampler]
)


def fit(graph, train, kind=RandomizedLocalAggregationSampler):
    sampler = kind(graph, 15, missing="estimate", random_state=0)
    return make_pipeline(sampler, WienerRecovery()).fit(train, train)


def inside(pipe, truth, given=None):
    estimate, std = pipe.predict(truth if given is None else given, return_std=True)
    return np.abs(estimate - truth) <= 1.645 * std


def thinned(X, share, rng):
    return np.where(rng.uniform(size=X.shape) < share, np.nan, X)


@both_weights
def test_calm_and_wild_rows_are_both_covered(graph, kind, rng):
    X, spells = smooth_signals(graph, 1500), rng.lognormal(0, 0.6, 1500)
    X = 10 + (X - 10) * spells[:, None]
    hits = inside(fit(graph, X[:500], kind), X[500:])[np.argsort(spells[500:])]
    for fifth in np.split(hits, 5):
        assert 0.8 <= fifth.mean() <= 0.96


@both_weights
@pytest.mark.parametrize("times", [4, 8])
@pytest.mark.parametrize("spike", [0, 30])
@pytest.mark.filterwarnings("ignore:.*far beyond")
def test_signals_far_stronger_than_in_training_are_covered(graph, kind, times, spike):
    train, test = np.split(smooth_signals(graph, 600), 2)
    train[100, 20] += spike  # one wild reading must not make storms seem usual
    pipe = fit(graph, train, kind)
    assert 0.85 <= inside(pipe, test).mean() <= 0.95
    assert 0.8 <= inside(pipe, 10 + times * (test - 10)).mean() <= 0.96


@pytest.mark.filterwarnings("ignore:.*far beyond")
def test_a_filter_a_smoother_and_a_saved_stream_widen_in_a_storm(graph, tmp_path):
    train, test = np.split(moving_signals(graph, 900), [600])
    storm = 10 + 4 * (test - 10)
    sums = RandomizedLocalAggregationSampler(graph, 8, random_state=0)
    pipe = make_pipeline(ScheduledSampler(sums, 4), KalmanRecovery()).fit(train)
    assert pipe[-1].transition_.size
    pipe[-1].save(tmp_path / "receiver.npz")
    stream = load_recovery(tmp_path / "receiver.npz").stream()
    X, std = np.swapaxes([stream.update(y) for y in pipe[0].transform(storm)], 0, 1)
    assert 0.8 <= np.mean(abs(X - storm) <= 1.645 * std) <= 0.96
    for smooth in (False, True):
        pipe.set_params(kalmanrecovery__smooth=smooth)
        assert 0.85 <= inside(pipe, test).mean() <= 0.95
        assert 0.8 <= inside(pipe, storm).mean() <= 0.96


@pytest.mark.parametrize("recovery", [WienerRecovery, KalmanRecovery])
def test_counts_are_covered_where_they_are_low_and_where_high(graph, recovery, rng):
    rates = 20 * np.exp(moving_signals(graph, 1500) - 10)
    train, test = np.split(rng.poisson(rates).astype(float), [1000])
    sampler = UniformSampler(graph, 15, random_state=0)
    pipe = make_pipeline(sampler, recovery()).fit(train)
    unread = np.setdiff1d(np.arange(60), sampler.sampling_nodes_)
    # Within each row, so that no factor of the whole row could do it.
    order = np.argsort(pipe.predict(test)[:, unread], axis=1)
    hits = np.take_along_axis(inside(pipe, test)[:, unread], order, axis=1)
    assert abs(hits[:, :9].mean() - hits[:, -9:].mean()) < 0.1


@both_weights
@pytest.mark.parametrize("share", [0.5, 0.7])
def test_training_with_most_readings_missing(graph, kind, share, rng):
    train, test = np.split(smooth_signals(graph, 600), 2)
    pipe = fit(graph, thinned(train, share, rng), kind)
    assert inside(pipe, test).mean() >= 0.85
    assert 0.85 <= inside(pipe, test, thinned(test, share, rng)).mean() <= 0.97


@pytest.mark.parametrize(("count", "share"), [(150, 0.5), (150, 0.7), (100, 0.85)])
def test_few_signals_hold_any_pair_of_nodes(count, share, rng):
    covered, errors = [], []
    for _ in range(5):
        distance = squareform(pdist(rng.uniform(size=(60, 2))))
        covariance = np.exp(-((distance / 0.3) ** 2)) + 1e-3 * np.eye(60)
        X = rng.standard_normal((count + 300, 60)) @ np.linalg.cholesky(covariance).T
        train, test = thinned(X[:count], share, rng), X[count:]
        sampler = UniformSampler(distance < 0.25, 20, random_state=0)
        pipe = make_pipeline(sampler, WienerRecovery()).fit(train, train)
        covered.append(np.delete(inside(pipe, test), sampler.sampling_nodes_, 1).mean())
        errors.append(np.std(pipe.predict(test) - test) / np.std(test))
    assert 0.85 <= np.mean(covered) <= 0.96
    assert max(errors) < 1  # better than the mean alone


@both_weights
def test_a_sensor_stuck_in_training_is_named_and_not_trusted(graph, kind):
    train, test = np.split(smooth_signals(graph, 600), 2)
    train[:, 7] = 97
    with pytest.warns(DataWarning, match="Nodes 7 seem stuck"):
        pipe = fit(graph, train, kind)
    still_stuck = np.where(np.arange(60) == 7, 97, test)
    for given in (test, still_stuck):
        hits = inside(pipe, test, given)
        assert hits.mean() >= 0.85
        assert hits[:, 7].mean() >= 0.7  # its std is that of a typical node


def test_stations_that_never_reported_do_learned_sums_no_harm(graph):
    train, test = np.split(smooth_signals(graph, 600), 2)
    live, kind = np.arange(60) % 3 == 0, LearnedLocalAggregationSampler
    with pytest.warns(DataWarning, match="no training reading"):
        pipe = fit(graph, np.where(live, train, np.nan), kind)
    assert live[pipe[0].sampling_nodes_].all()
    assert not pipe[0].components_.toarray()[:, ~live].any()
    errors = (pipe.predict(np.where(live, test, np.nan)) - test)[:, live]
    alone = fit(Graph.from_coordinates(graph.coordinates[live]), train[:, live], kind)
    assert errors.std() < 1.15 * (alone.predict(test[:, live]) - test[:, live]).std()
    assert inside(pipe, test, np.where(live, test, np.nan))[:, ~live].mean() >= 0.8


@both_weights
def test_impossible_rows_are_named_and_storms_are_not(graph, kind):
    train, test = np.split(smooth_signals(graph, 320), [300])
    pipe = fit(graph, train, kind)
    test = 10 + 4 * (test - 10)
    pipe.predict(test)
    test[3, 20], test[11] = -999, -999
    with pytest.warns(DataWarning, match="2 of 20 rows.*-999") as caught:
        pipe.predict(test)
    assert caught[0].message.rows.tolist() == [3, 11]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_code_is_named_where_a_reading_of_its_size_is_not(graph, dtype, rng):
    X = rng.normal(0, 100, (400, 60)).astype(dtype)
    pipe = make_pipeline(UniformSampler(graph, 15, random_state=0), WienerRecovery())
    rows, node = X[:3].copy(), pipe.fit(X)[0].sampling_nodes_[0]
    rows[1:, node] = 998, 999
    with pytest.warns(DataWarning, match="1 of 3 rows") as caught:
        pipe.predict(rows)
    assert caught[0].message.rows.tolist() == [2]


def test_a_level_on_the_wrong_side_of_skewed_readings_is_impossible(graph, rng):
    X = (smooth_signals(graph, 400) + 20) * rng.lognormal(0, 1, (400, 1))
    with pytest.warns(DataWarning, match="far beyond"):
        fit(graph, X).predict(np.full((1, 60), -999.0))
