"""The filter and the smoother, against statsmodels and against dense conditioning."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline

from graphcs import (
    KalmanRecovery,
    LearnedLocalAggregationSampler,
    RandomizedLocalAggregationSampler,
    ScheduledSampler,
    UniformSampler,
    WienerRecovery,
    load_recovery,
)
from graphcs.datasets import make_moving_field
from graphcs.exceptions import DataWarning
from graphcs.metrics import rmse
from graphcs.priors import EmpiricalPrior, FixedPrior, SeasonalPrior
from graphcs.temporal._filter import Filter
from graphcs.temporal._smoother import run_record
from tests.helpers import geometric_graph
from tests.streams import moving_network, random_dynamics


@pytest.fixture(scope="module")
def network():
    return moving_network()


@pytest.fixture
def recovery(network):
    return copy.deepcopy(network.recovery)


# The longer record is smoothed in two blocks.
@pytest.mark.parametrize(("repeats", "lost"), [(21, 0), (1, 0.2)])
def test_agrees_with_statsmodels(network, recovery, repeats, lost, rng):
    peer = pytest.importorskip("statsmodels.tsa.statespace.kalman_smoother")
    Y = np.tile(np.array(network.Y), (repeats, 1))
    Y[rng.uniform(size=Y.shape) < lost] = Y[50:56] = Y[4094:4098] = np.nan
    A, L, Phi = recovery.transition_, recovery.loading_, recovery.operator_.matrix
    k = len(A)
    other = peer.KalmanSmoother(Y.shape[1], k, tolerance=0)
    other.bind(Y - Phi @ recovery.mean_)
    other.design, other.transition, other.selection = Phi @ L, A, np.eye(k)
    other.state_cov = np.eye(k) - A @ A.T
    other.initialize_known(np.zeros(k), np.eye(k))
    found = other.smooth()
    kalman = recovery._kalman
    for smooth, z, P in [
        (False, found.filtered_state, found.filtered_state_cov),
        (True, found.smoothed_state, found.smoothed_state_cov),
    ]:
        X = recovery.set_params(smooth=smooth).predict(Y)
        assert_allclose(X, z.T @ L.T + recovery.mean_, atol=1e-6)
        ours = run_record(kalman, Y, np.ones(len(Y), int), smooth, True)
        assert_allclose(
            ours[1], np.einsum("ij,jkt,ik->ti", L, P, L, optimize=True), atol=1e-6
        )


@pytest.mark.parametrize("triangular", [False, True])
@pytest.mark.parametrize("rank", [0, 3, 6, 100])  # the last is carried in blocks
def test_a_static_part_noise_and_gaps_agree_with_dense_conditioning(
    rank, triangular, rng
):
    dynamics, gaps, n = random_dynamics(6, rank, rng), np.array([1, 1, 3, 1, 7, 1]), 6
    mean, L, A, rest = dynamics[:4]
    Phi, times = rng.standard_normal((2, n)), np.cumsum(gaps)
    Y = rng.standard_normal((6, 2))
    Y[1, 0] = Y[3] = np.nan

    def between(s, t):
        static = (s == t) * rest.dot(np.eye(n))
        return (
            between(t, s).T
            if s < t
            else L @ np.linalg.matrix_power(A, s - t) @ L.T + static
        )

    C, H = (
        np.block([[between(s, t) for t in times] for s in times]),
        np.kron(np.eye(6), Phi),
    )
    dynamics = dynamics.triangular() if triangular and rank else dynamics
    kalman = Filter(dynamics, sparse.csr_array(Phi), 0.3)
    for smooth in (False, True):
        X, variance, _ = run_record(kalman, Y, gaps, smooth, True)
        for row in range(6):
            used = ~np.isnan(Y.ravel()) & (smooth | (np.arange(12) // 2 <= row))
            cross = (C @ H[used].T)[n * row : n * (row + 1)]
            gain = cross @ np.linalg.inv(
                H[used] @ C @ H[used].T + 0.09 * np.eye(used.sum())
            )
            assert_allclose(
                X[row], mean + gain @ (Y - Phi @ mean).ravel()[used], atol=1e-8
            )
            assert_allclose(
                variance[row], np.diag(between(0, 0) - gain @ cross.T), atol=1e-8
            )


def test_recurring_arrivals_compute_their_gains_once(network, recovery):
    kalman, Y = recovery._kalman, np.tile(network.Y, (5, 1))
    done = kalman.run(Y, np.ones(len(Y), int), kalman.memo(), kalman.start())
    assert len({step.gain for step in done.steps[500:]}) == 4


def test_learns_the_true_transition(rng):
    A = np.array([[0.6, 0.35, 0], [0, 0.5, 0.4], [-0.3, 0, 0.7]])
    X = rng.standard_normal((4000, 3))
    for t in range(1, len(X)):
        X[t] += A @ X[t - 1]
    fitted = KalmanRecovery(operator=[[1, 0, 0]]).fit(X[:, :1], X)
    L = fitted.loading_
    assert_allclose(L @ fitted.transition_ @ np.linalg.inv(L), A, atol=0.06)


def test_memory_helps_and_hindsight_helps_more(network, recovery):
    alone = WienerRecovery().fit(network.known, network.past).predict(network.Y)
    filtered = recovery.predict(network.Y)
    smoothed = recovery.set_params(smooth=True).predict(network.Y)
    errors = [rmse(network.future, X) for X in (alone, filtered, smoothed)]
    assert errors[0] > 1.5 * errors[1] > 1.7 * errors[2]


def test_the_filter_never_sees_the_future(network, recovery):
    changed = np.array(network.Y)
    changed[100:] *= -1.5
    for results in zip(
        *(recovery.predict(Y, True) for Y in (network.Y, changed)), strict=True
    ):
        assert_array_equal(results[0][:100], results[1][:100])


@pytest.mark.parametrize("smooth", [False, True])
def test_error_bars_cover_and_grow_in_a_silence(network, recovery, smooth):
    Y = np.array(network.Y)
    Y[100:140] = np.nan
    X, std = recovery.set_params(smooth=smooth).predict(Y, return_std=True)
    assert 0.84 < np.mean(np.abs(X - network.future) < 1.645 * std) < 0.96
    assert (np.diff(std[99:110].mean(axis=1)) > 0).all()
    assert std[120].mean() > 2 * std[:100].mean()


@pytest.mark.parametrize("smooth", [False, True])
def test_a_gap_in_the_times_is_a_silence(network, recovery, smooth):
    Y, kept = network.Y.copy(), np.r_[:30, 37:60, 61:200]
    Y[np.setdiff1d(np.arange(200), kept)] = np.nan
    whole = recovery.set_params(smooth=smooth).predict(Y, True, as_frame=True)
    for part, expected in zip(
        recovery.predict(Y[kept], True, as_frame=True), whole, strict=True
    ):
        pd.testing.assert_frame_equal(part, expected.iloc[kept], atol=1e-6)


def test_after_a_century_nothing_is_remembered(network, recovery):
    times = network.future.index
    later = times[:20].append(times[20:40] + pd.DateOffset(years=100))
    X = recovery.predict(pd.DataFrame(np.array(network.Y[:40]), later))
    assert_allclose(X[20:], recovery.predict(network.Y[20:40]), atol=1e-9)


def test_unsorted_times_are_refused(network, recovery):
    with pytest.raises(ValueError, match="not sorted"):
        recovery.predict(network.Y[::-1])
    with pytest.raises(ValueError, match="not sorted"):
        recovery.fit(network.known[::-1], network.past[::-1])


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("rows", [[40], range(40, 44), range(120), range(41, 200, 4)])
def test_codes_count_as_lost_in_all_other_rows(network, recovery, smooth, rows):
    Y, lost, rows = np.array(network.Y), np.array(network.Y), list(rows)
    Y[rows], lost[rows] = 0 * Y[rows] - 999, np.nan
    with pytest.warns(DataWarning, match=f"{len(rows)} of 200 rows") as caught:
        found = recovery.set_params(smooth=smooth).predict(Y, True)
    assert_array_equal(caught[0].message.rows, rows)
    difference = np.subtract(found, recovery.predict(lost, True))
    assert_allclose(np.delete(difference[0], rows, 0), 0, atol=1e-6)
    assert_allclose(np.delete(difference[1], rows, 0), 0, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*far beyond")
@pytest.mark.parametrize("shift", [3, 8, 30, 500])
def test_a_change_of_level_is_followed_as_by_a_filter_with_no_gate(network, shift):
    shifted, recovery = network.future.copy(), network.recovery
    shifted.iloc[40:] += shift
    Y = np.array(network.sampler.transform(shifted))
    Y[60:64] = 0 * Y[60:64] - 9999  # and codes do no lasting harm to that either
    Y[120] = np.nan  # nor does a lost row
    X = recovery.predict(Y)
    Y[60:64] = np.nan
    plain = run_record(recovery._kalman, Y, np.ones(200, int))[0]
    assert rmse(shifted[80:], X[80:]) < 1.2 * rmse(shifted[80:], plain[80:])
    assert X[80:].mean() > 0.6 * shift


def test_a_code_is_known_by_its_value_where_readings_vary_widely(network):
    sampler = ScheduledSampler(UniformSampler(network.graph, 4, random_state=0), 4)
    past, future = (100 + 200 * X for X in (network.past, network.future))
    recovery = KalmanRecovery().fit(sampler.fit_transform(past), past)
    Y = np.array(sampler.transform(future))
    Y[0, 0] = -998  # one sum, far out, but not so far that the gate is sure
    recovery.predict(Y)
    Y[0, 0] = -999
    with pytest.warns(DataWarning, match="1 of 200 rows"):
        recovery.predict(Y)


def test_a_silence_after_outliers_is_warned_of_only_until_they_fade(network):
    Y = np.array(network.Y)
    Y[5] += 50
    Y[6:] = np.nan
    with pytest.warns(DataWarning, match="first row 5") as caught:
        X = network.recovery.predict(Y)
    after = caught[0].message.rows[-1] + 1
    Y[5] = np.nan
    assert 6 < after < 150
    assert_allclose(X[after:], network.recovery.predict(Y)[after:], atol=1e-6)


def told(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    "prior", [None, SeasonalPrior(5), FixedPrior(0, 0.5 + np.eye(20))]
)
def test_without_memory_it_is_wiener(network, prior, rng, tmp_path):
    past, future = (rng.permutation(X) for X in (network.past, network.future))
    past[:, 3] = np.nan
    inner = LearnedLocalAggregationSampler(network.graph, 4, prior=prior)
    sampler = ScheduledSampler(inner.set_params(missing="estimate", random_state=0), 3)
    pipe = make_pipeline(sampler, KalmanRecovery())
    _, messages = told(lambda: pipe.fit(past))
    assert len(messages) == (not isinstance(prior, FixedPrior))  # of the silent node
    assert pipe[-1].transition_.shape == (0, 0)
    assert len(np.unique(sampler.components_.toarray(), axis=0)) == 4

    wiener = WienerRecovery().fit(sampler.transform(past), past)
    Y = np.array(sampler.transform(future))
    Y[7] -= 999
    Y[rng.uniform(size=Y.shape) < 0.1] = np.nan
    expected, messages = told(lambda: wiener.predict(Y, True))
    assert "first row 7" in messages[0]
    pipe[-1].save(tmp_path / "receiver.npz")
    for recovery in (pipe[-1], load_recovery(tmp_path / "receiver.npz")):
        found, ours = told(lambda r=recovery: r.predict(Y, True))
        assert_allclose(found, expected, atol=1e-9)
        assert ours == messages
    stream = recovery.stream()
    found, ours = told(lambda: [stream.update(y) for y in Y])
    assert_allclose(np.swapaxes(found, 0, 1), expected, atol=1e-9)
    assert [message[:6] for message in ours] == ["Row 7 "]


def test_a_fixed_prior_needs_no_signals():
    prior = FixedPrior(1, [[4.0, 2.0], [2.0, 4.0]])
    recovery = KalmanRecovery(prior=prior, operator=[[1, 0]]).fit([[0.0]])
    assert_allclose(
        recovery.predict([[3.0]], True), [[[3, 2]], [[0, 3**0.5]]], atol=1e-4
    )


@pytest.mark.parametrize("timed", [False, True])
def test_a_season_and_memory_work_together(network, timed, rng, tmp_path):
    X = pd.concat([network.past, network.future])
    X += np.tile(3 * rng.standard_normal((30, 20)), (20, 1))
    past, future = (X[:400], X[400:]) if timed else np.split(X.to_numpy(), [400])
    sampler = ScheduledSampler(UniformSampler(network.graph, 4, random_state=0), 4)
    known, Y = sampler.fit_transform(past), sampler.transform(future)
    plain = KalmanRecovery().fit(known)
    recovery = KalmanRecovery(prior=SeasonalPrior(30)).fit(known)
    assert isinstance(plain.prior_, EmpiricalPrior)
    assert recovery.prior_.phase_means_.shape == (30, 20)
    assert recovery.transition_.size
    expected = np.array(recovery.predict(Y, True))
    assert rmse(future, expected[0]) < 0.7 * rmse(future, plain.predict(Y))

    recovery.save(tmp_path / "receiver.npz")
    stream = recovery.stream()
    found = [stream.update(y) for y in Y[:47]]
    stream.save(tmp_path / "state.npz")
    stream = load_recovery(tmp_path / "receiver.npz").stream(tmp_path / "state.npz")
    found += [stream.update(y) for y in np.array(Y[47:])]  # which have no times
    assert_allclose(np.swapaxes(found, 0, 1), expected, atol=1e-6)


def test_gaps_stand_ins_and_bounds(network, rng):
    X = pd.concat([network.past, network.future])
    gappy = X.mask(np.repeat(rng.uniform(size=(60, 20)) < 0.1, 10, axis=0))
    gappy.iloc[100:110] = np.nan
    sampler = RandomizedLocalAggregationSampler(
        network.graph, 4, missing="estimate", random_state=0
    )
    pipe = make_pipeline(
        ScheduledSampler(sampler, 4), KalmanRecovery(bounds=(-1, None))
    )
    estimate = pipe.fit(gappy[:400], gappy[:400]).predict(gappy[400:])
    assert estimate.min() == -1
    clean = np.maximum(network.recovery.predict(network.Y), -1)
    assert rmse(network.future, estimate) < 1.4 * rmse(network.future, clean)


def test_a_wide_network_gets_a_low_rank_state():
    graph = geometric_graph(320)
    X = make_moving_field(graph, 200, size=0.25, speed=0.03, random_state=0)
    past, future = np.split(X, 2)
    sampler = ScheduledSampler(UniformSampler(graph, 4, random_state=0), 4)
    known, Y = sampler.fit_transform(past), sampler.transform(future)
    recovery = KalmanRecovery(prior=EmpiricalPrior(0)).fit(known, past)
    X, std = recovery.predict(Y, return_std=True)
    assert recovery.loading_.shape == (320, 99)  # the rank of the sample covariance
    alone = WienerRecovery().fit(known, past).predict(Y)
    assert rmse(future, X) < 0.8 * rmse(future, alone)
    assert 0.82 < np.mean(np.abs(X - future) < 1.645 * std) < 0.97


def test_a_dask_array_is_one_record(network, recovery):
    lazy = pytest.importorskip("dask.array").from_array(
        network.future.to_numpy(), (7, 20)
    )
    assert_allclose(
        recovery.predict(network.sampler.transform(lazy)), recovery.predict(network.Y)
    )


def test_a_search_covers_m_p_and_the_period(network):
    sampler = RandomizedLocalAggregationSampler(network.graph, random_state=0)
    grid = {
        "scheduledsampler__sampler__n_measurements": [2, 4],
        "scheduledsampler__sampler__n_hops": [3],
        "scheduledsampler__period": [1, 4],
    }
    pipe = make_pipeline(ScheduledSampler(sampler), KalmanRecovery())
    search = GridSearchCV(pipe, grid, cv=TimeSeriesSplit(2), refit=False)
    best = search.fit(network.past, network.past).best_params_
    assert best == {key: values[-1] for key, values in grid.items()}
