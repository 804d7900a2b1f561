"""Samplers that take turns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from graphcs import (
    AdaptiveLocalAggregationSampler,
    Graph,
    KalmanRecovery,
    LearnedLocalAggregationSampler,
    LearnedNodeSampler,
    MinPinvSampler,
    RandomizedLocalAggregationSampler,
    ScheduledSampler,
    UniformSampler,
)
from graphcs.datasets import make_sparse_signals
from graphcs.metrics import rmse
from graphcs.temporal._filter import Filter
from graphcs.temporal._schedule import PeriodError
from tests.helpers import RECOVERIES, SAMPLERS, seeded
from tests.streams import moving_network, random_dynamics


@pytest.fixture(scope="module")
def network():
    return moving_network()


def slots_of(Y, m):
    return np.argmax(~np.isnan(np.asarray(Y)), axis=1) // m


@parametrize_with_checks(
    [ScheduledSampler(RandomizedLocalAggregationSampler(random_state=0), 2)],
    expected_failed_checks=lambda _: dict.fromkeys(
        ["check_methods_sample_order_invariance", "check_methods_subset_invariance"],
        "a row's slot depends on its place",
    ),
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:.*ill conditioned")
@pytest.mark.parametrize("kind", SAMPLERS)
def test_each_row_holds_the_sums_of_its_slot(kind, network):
    inner, X = seeded(kind, network.graph, 4), network.past[:60]
    sampler = ScheduledSampler(inner, 3).fit(X)
    assert not hasattr(inner, "operator_")
    slots = sampler.operator_.slots
    assert_array_equal(slots, np.repeat([0, 1, 2], 4))
    expected = X.to_numpy() @ sampler.components_.toarray().T
    expected[(np.arange(2, 62) % 3)[:, None] != slots] = np.nan
    assert_allclose(sampler.transform(X, start=2), expected, atol=1e-12)
    once = sampler.set_params(period=1).fit(X).components_
    assert_allclose(once.toarray(), clone(inner).fit(X).components_.toarray())


def test_turns_go_on_through_a_gap_in_time(network):
    kept = np.r_[:5, 11:14, 15]
    assert_array_equal(
        slots_of(network.sampler.transform(network.future.iloc[kept]), 4), kept % 4
    )


def test_the_limit_on_weights_counts_all_slots():
    n = 20_000
    star = sparse.coo_array(
        (np.ones(n - 1), (np.zeros(n - 1), np.arange(1, n))), (n, n)
    )
    inner = RandomizedLocalAggregationSampler(star + star.T, 1)
    assert clone(inner).fit().components_.nnz == n
    with pytest.raises(ValueError, match="above the limit"):
        ScheduledSampler(inner, 100_000).fit()


@pytest.mark.parametrize("kind", [UniformSampler, LearnedLocalAggregationSampler])
def test_an_endless_period_is_refused_before_any_slot_is_built(kind, network):
    with pytest.raises(ValueError, match="above the limit"):
        ScheduledSampler(kind(network.graph, 4), 10**12).fit(network.past)


def test_adaptive_sums_cannot_take_turns(graph):
    sampler = AdaptiveLocalAggregationSampler(graph, max_error=1)
    with pytest.raises(ValueError, match="cannot take turns"):
        ScheduledSampler(sampler, 3).fit()


def test_the_recovery_goes_on_from_the_samplers_prior(network):
    sampler = ScheduledSampler(LearnedNodeSampler(network.graph, 2), 3)
    pipe = make_pipeline(sampler, KalmanRecovery()).fit(network.past)
    assert pipe[-1].prior_.shrinkage_ == sampler.prior_.shrinkage_


def test_random_weights_are_drawn_anew(network):
    slots = network.sampler.components_.toarray().reshape(4, 4, 20)
    assert_array_equal(
        slots[0], clone(network.sampler.sampler).fit().components_.toarray()
    )
    assert ((slots != 0) == (slots[0] != 0)).all()
    assert len(np.unique(slots[slots != 0])) == np.count_nonzero(slots)


def test_polling_goes_round(graph):
    nodes = ScheduledSampler(UniformSampler(graph, 8), 9).fit().sampling_nodes_
    assert len(set(nodes[:60])) == 60
    assert_array_equal(nodes[60:], nodes[:12])
    inner = MinPinvSampler(graph, 3, candidates=range(10, 30), required=[5])
    nodes = ScheduledSampler(inner, 4).fit().sampling_nodes_.reshape(4, 3)
    assert (nodes[:, 0] == 5).all()
    assert len(set(nodes[:, 1:].flat) & set(range(10, 30))) == 8


@pytest.mark.parametrize("kind", [LearnedLocalAggregationSampler, LearnedNodeSampler])
def test_learned_turns_beat_one_fixed_operator(kind, network):
    errors = []
    for period in (1, 4):
        sampler = ScheduledSampler(seeded(kind, network.graph, 3), period)
        pipe = make_pipeline(sampler, KalmanRecovery()).fit(network.past, network.past)
        errors.append(rmse(network.future, pipe.predict(network.future)))
    assert errors[1] < 0.9 * errors[0]


def test_learned_nodes_keep_their_constraints_in_every_slot(network):
    inner = LearnedNodeSampler(None, 3, required=[7], candidates=range(12))
    nodes = ScheduledSampler(inner, 4).fit(network.past).sampling_nodes_.reshape(4, 3)
    assert (nodes == 7).any(axis=1).all()
    assert len(np.unique(nodes)) > 3
    assert nodes.max() < 12


@pytest.mark.parametrize("rank", [4, 100])  # the second is carried in blocks
def test_the_error_of_a_period_is_the_filters_and_its_slope_is_true(rank, rng):
    dynamics, weights = random_dynamics(6, rank, rng), rng.standard_normal((3, 2, 6))

    def error(weights):
        # Each call goes on from the one before, so the last has settled.
        function = PeriodError(sparse.csr_array(np.ones((6, 6))), dynamics, 3)
        return [function(weights.ravel(), 0.2) for _ in range(9)][-1]

    kalman = Filter(dynamics, sparse.csr_array(weights.reshape(6, 6)), 0.2, 3)
    Y = np.tile(np.where(np.repeat(np.eye(3), 2, axis=1), 0, np.nan), (50, 1))
    steps = kalman.run(Y, np.ones(150, int), kalman.memo(), kalman.start()).steps
    value, slope = error(weights)
    assert value == pytest.approx(
        sum(kalman.variance(s.gain).sum() for s in steps[-3:]) / 3
    )
    step = 1e-6 * rng.standard_normal(weights.shape)
    change = (error(weights + step)[0] - error(weights - step)[0]) / 2
    assert change == pytest.approx(slope @ step.ravel(), rel=1e-4)


def test_stand_ins_fill_every_sum_that_is_due(network):
    inner = clone(network.sampler.sampler).set_params(missing="estimate")
    gappy = network.future.copy()
    gappy.iloc[:, 3] = np.nan
    Y = ScheduledSampler(inner, 4).fit(network.past).transform(gappy)
    assert_array_equal(np.isnan(Y), np.isnan(network.Y))


@pytest.mark.parametrize("kind", RECOVERIES)
def test_every_recovery_works_behind_a_schedule_without_a_warning(kind, graph):
    X = make_sparse_signals(graph, 30, 3, random_state=0)
    sampler = ScheduledSampler(
        RandomizedLocalAggregationSampler(graph, 30, random_state=0), 3
    )
    recovery = kind()
    if kind.__name__ == "LeastSquaresRecovery":
        recovery.set_params(n_components=3)
    assert make_pipeline(sampler, recovery).fit(X, X).score(X, X) > 0.8


def test_labels_and_times_survive_pandas_output(network, rng):
    names = [f"s{node}" for node in range(20)]
    frame = network.future.set_axis(names, axis=1)
    sampler = clone(network.sampler).set_params(
        sampler__graph=Graph(network.graph, labels=names)
    )
    sampler.set_output(transform="pandas").fit(frame.iloc[:, rng.permutation(20)])
    Y = sampler.transform(frame[1:], start=1)
    assert Y.attrs["operator"] == sampler.operator_
    expected = pd.DataFrame(np.asarray(network.Y), frame.index, Y.columns)
    pd.testing.assert_frame_equal(Y, expected[1:])


def test_bad_settings_are_explained(network):
    with pytest.raises(ValueError, match="period must be an integer"):
        clone(network.sampler).set_params(period=0).fit()
    for inner in (network.graph, UniformSampler, network.sampler):
        with pytest.raises(ValueError, match="sampler must be"):
            ScheduledSampler(inner).fit()
    with pytest.raises(ValueError, match="start must be an integer"):
        network.sampler.transform(network.future, start="2024")
