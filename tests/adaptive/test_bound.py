"""A stated bound is never false: on long records, and on sums that were mishandled."""

import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from graphcs import Graph, SensingOperator, TrackingRecovery
from graphcs.exceptions import DataWarning
from graphcs.network import Receiver, Sender
from graphcs.priors import SeasonalPrior
from tests.helpers import adaptive, moving_signals

RELEASED = Path(__file__).parents[1] / "data" / "adaptive_measurements"


def plume(points, t, rng):
    angle = t / rng.uniform(5, 30)
    centers = 0.5 + 0.4 * np.stack([np.cos(angle), np.sin(angle)], axis=-1)
    return 100 * np.exp(-((points - centers) ** 2).sum(axis=-1) / 0.1)


def waves(points, t, rng):
    speeds, shifts = rng.uniform(0.05, 0.6, 3), rng.normal(0, 3, (3, 2)) @ points.T
    return 30 * np.sin(t[..., None] * speeds + shifts.T).sum(axis=-1)


def steps(points, t, rng):
    jumps = rng.normal(0, 40, (len(t), len(points))).round()
    return np.cumsum(jumps * (rng.rand(*jumps.shape) < 0.01), axis=0)


def record(family, rng, n_nodes=30, n_rows=1500):
    """Return a graph and nearly noiseless readings, with any offset and gaps."""
    points = rng.rand(n_nodes, 2)
    X = family(points, np.arange(n_rows)[:, None], rng)
    X += rng.choice([0, 0.01, 0.1]) * rng.normal(size=X.shape)
    X += rng.choice([0, 0, 101_325, -1.5e6, 1e12])
    is_silent = rng.rand(n_rows // 10, n_nodes) < rng.choice([0, 0, 0.2])
    X[is_silent.repeat(10, axis=0)] = np.nan
    return Graph.from_coordinates(points), X


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("has_budget", [False, True])
@pytest.mark.parametrize("history", [1, 500])
@pytest.mark.parametrize("family", [plume, waves, steps])
def test_sums_and_packets_keep_the_same_bound(family, history, has_budget, seed):
    rng = np.random.RandomState([seed, history, has_budget, *family.__name__.encode()])
    graph, X = record(family, rng)
    amount = [4, 8] if has_budget else [0.1, 2]
    setting = {"n_measurements" if has_budget else "max_error": amount[seed % 2]}
    pipe = adaptive(graph, n_hops=["auto", "auto", 9, 0][seed], **setting)
    pipe, X = pipe.fit(X[:history]), X[500:]
    estimate, bound = pipe.predict(X, return_bound=True)
    assert np.isfinite([estimate, bound]).all()
    assert not (abs(estimate - X) > bound).any()
    sender, receiver = Sender(pipe), Receiver(pipe)
    blocks = [receiver.receive(sender.send(b), len(b)) for b in np.split(X, [1, 300])]
    assert_array_equal(np.hstack(blocks), [estimate, bound])


@pytest.mark.parametrize("name", ["plume", "budget", "season"])
def test_measurements_that_an_earlier_release_saved_decode(name):
    operator = SensingOperator.load(RELEASED / f"{name}_operator.npz")
    saved = np.load(RELEASED / f"{name}.npz")
    recovery = TrackingRecovery(operator=operator).fit(saved["sums"])
    estimate, bound = recovery.predict(saved["sums"], return_bound=True)
    assert_allclose([estimate, bound], [saved["estimate"], saved["bound"]], atol=1e-6)
    assert not (abs(estimate - saved["readings"]) > bound).any()


@pytest.fixture(scope="module")
def X(graph):
    cycle = np.sin(np.arange(400)[:, None] * 2 * np.pi / 8 + np.arange(60))
    return moving_signals(graph, 400) + cycle


@pytest.fixture(scope="module", params=range(4))
def pipe(request, graph, X):
    """Under a bound and under a budget, with and without a history."""
    setting = {"n_measurements": 12} if request.param // 2 else {"max_error": 0.3}
    return adaptive(graph, **setting).fit(X[: 200 if request.param % 2 else 1])


def sums_of(pipe, X):
    """Measure, and keep only the numbers, as a file would."""
    return np.array(pipe[0].transform(X))


def rows_with_a_bound(pipe, Y, X):
    """Expect one warning, and bounds that are true until they become infinite."""
    with pytest.warns(DataWarning, match="bound does not hold") as caught:
        estimate, bound = pipe[1].predict(Y, return_bound=True)
    assert len(caught) == 1
    assert not (abs(estimate - X) > bound).any()
    assert np.isinf(bound[-1]).all()
    return np.isfinite(bound).any(axis=1).sum()


@pytest.mark.parametrize(
    ("rows", "n_good"),
    [
        (np.r_[9:100], 0),
        (np.r_[99:-1:-1], 0),
        (np.r_[0:100:2], 1),
        (np.r_[:40, 41:100], 40),
        (np.r_[:40, 39:100], 40),
        (np.r_[:40, 41, 40, 42:100], 40),
    ],
    ids=["cut", "reversed", "thinned", "dropped", "repeated", "swapped"],
)
def test_rows_out_of_order_end_the_bound(pipe, X, rows, n_good):
    # Only a row with sums in it shows that those before it are in order.
    for Y in sums_of(pipe, X), pipe[0].transform(X):
        assert n_good - 1 <= rows_with_a_bound(pipe, Y[rows], X[rows]) <= n_good


def test_joined_calls_end_the_bound(pipe, X):
    Y = np.vstack([sums_of(pipe, X[:40]), sums_of(pipe, X[40:])])
    assert rows_with_a_bound(pipe, Y, X) == 40


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_cut_rows_that_fit_are_known_by_their_origin(graph, output):
    # Lone nodes that are held move by whole steps from any estimate.
    X, pipe = 7 + np.eye(60).cumsum(axis=0), adaptive(graph, max_error=0.5, n_hops=0)
    Y = pipe.set_output(transform=output).fit(0 * X[:1])[0].transform(X)
    assert_allclose(pipe[1].predict(Y[:9]), X[:9])
    assert rows_with_a_bound(pipe, Y[9:], X[9:]) == 0


def test_rows_renumbered_under_a_season_have_no_bound(graph, X):
    frame = pd.DataFrame(X)
    pipe = adaptive(graph, max_error=0.3, prior=SeasonalPrior(8)).fit(frame[:203])
    Y = pipe[0].set_output(transform="pandas").transform(frame[203:])
    assert rows_with_a_bound(pipe, Y.reset_index(drop=True), X[203:]) == 0


@pytest.mark.parametrize("seed", range(5))
def test_a_lost_sum_ends_the_bound_before_it_shows(graph, X, seed):
    pipe, rng = adaptive(graph, max_error=1).fit(X[:200]), np.random.RandomState(seed)
    Y, row = sums_of(pipe, X), rng.randint(50, 300)
    row += np.isfinite(Y[row:]).any(axis=1).argmax()
    Y[row, rng.choice(np.flatnonzero(np.isfinite(Y[row])))] = np.nan
    assert 0 < rows_with_a_bound(pipe, Y, X) <= row + 20


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
@pytest.mark.parametrize("n_hops", ["auto", 0])
@pytest.mark.parametrize("history", [1, 200])
def test_no_lost_sum_escapes_the_samplers_own_output(graph, X, history, n_hops, output):
    pipe = adaptive(graph, max_error=1, n_hops=n_hops).set_output(transform=output)
    sampler, rng = pipe.fit(X[:history])[0], np.random.RandomState(0)
    sent = np.argwhere(np.isfinite(sums_of(pipe, X))).tolist()
    for row, column in [*map(sent.__getitem__, rng.choice(len(sent), 8)), sent[-1]]:
        Y = sampler.transform(X)
        getattr(Y, "iloc", Y)[row, column] = np.nan
        assert rows_with_a_bound(pipe, Y, X) <= row


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_a_pickle_still_knows_what_was_sent(graph, X, output):
    pipe = adaptive(graph, max_error=1, n_hops=0).set_output(transform=output)
    Y = pickle.loads(pickle.dumps(pipe.fit(X[:1])[0].transform(X)))
    assert np.isfinite(pipe[1].predict(Y[:50], return_bound=True)[1]).all()
    assert rows_with_a_bound(pipe, Y[9:], X[9:]) == 0


def test_batches_of_one_call_can_be_joined_again(pipe, X):
    Y = pipe[0].transform(X)
    assert_array_equal(pipe[1].predict(np.vstack([Y[:70], Y[70:]])), pipe.predict(X))


def through_csv(Y, **settings):
    text = pd.DataFrame(Y).to_csv(index=False, header=False, **settings)
    return pd.read_csv(io.StringIO(text), header=None).to_numpy()


def test_slight_rounding_changes_nothing_and_more_ends_the_bound(pipe, X):
    Y = sums_of(pipe, X[:60])
    expected = pipe[1].predict(Y, return_bound=True)
    for stored in through_csv(Y), Y.round(8):
        assert_array_equal(pipe[1].predict(stored, return_bound=True), expected)
    assert rows_with_a_bound(pipe, through_csv(Y, float_format="%.2f"), X[:60]) == 0


def test_float32_is_enough_for_small_readings(graph, X):
    pipe = adaptive(graph, max_error=0.3).fit(X[:200])
    assert_array_equal(pipe[1].predict(np.float32(sums_of(pipe, X))), pipe.predict(X))


@pytest.mark.parametrize("n_hops", ["auto", 0])
def test_float32_is_too_coarse_for_large_readings(graph, X, n_hops):
    # These sums round to multiples of 8, which are whole steps for a single node.
    X = 1e8 + 100 * X[:1]
    pipe = adaptive(graph, max_error=1, n_hops=n_hops).fit(0 * X)
    assert rows_with_a_bound(pipe, np.float32(sums_of(pipe, X)), X) == 0


def test_sums_of_any_size_give_no_other_warning(pipe, X):
    Y = sums_of(pipe, X[:50])
    Y[20:] *= 1e306
    assert rows_with_a_bound(pipe, Y, X[:50]) == 20
