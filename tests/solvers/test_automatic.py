"""Recovery that finds the bandwidth, a shared support or a few events by itself."""

import warnings

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from graphcs import (
    Graph,
    LeastSquaresRecovery,
    OMPRecovery,
    RandomizedLocalAggregationSampler,
    ScheduledSampler,
)
from graphcs.exceptions import RecoveryWarning
from graphcs.graph import compute_basis
from tests.helpers import (
    geometric_graph,
    grid_adjacency,
    laplacian,
    pipeline,
    relative_errors,
)

N = 144
SENSORS = geometric_graph(N)
GRAPHS = {
    "geometric": SENSORS,
    "repeated eigenvalues": Graph(grid_adjacency(12)),
    "disconnected": Graph(sparse.block_diag([geometric_graph(72).adjacency] * 2)),
    "directed": Graph(nx.gnp_random_graph(N, 0.05, seed=0, directed=True)),
}
SUPPORT = [3, 17, 18, 40, 71, 99, 120, 143]
BANDWIDTH, SHARED = {"n_components": "auto"}, {"support": "auto"}
BOTH = pytest.mark.parametrize("setting", [BANDWIDTH, SHARED], ids=str)


def draw(support, rng, count=60, graph=SENSORS):
    return rng.normal(size=(count, len(support))) @ compute_basis(graph)[:, support].T


def fitted(X, m, graph=SENSORS, **setting):
    return pipeline(graph, m, LeastSquaresRecovery(**setting), n_hops=4).fit(X)


def add_noise(X, level, rng):
    return X + level * X.std() * rng.normal(size=X.shape)


@pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
def test_each_rows_bandwidth_is_found_with_five_sums_to_spare(graph, rng):
    X = np.vstack([draw(range(k), rng, 1, graph) for k in range(1, 21)])
    pipe = fitted(X, 25, graph, **BANDWIDTH)
    assert relative_errors(X, pipe.predict(X)).max() < 1e-8
    coefficients = pipe[1].coefficients(pipe[0].transform(X))
    assert_array_equal(np.count_nonzero(coefficients, axis=1), range(1, 21))


@pytest.mark.filterwarnings("ignore:. of 60 signals may be far off")
@pytest.mark.parametrize("kind", ["bandlimited", "diffusion", "large mean"])
@pytest.mark.parametrize("noise", [1e-4, 0.01, 0.1])
def test_the_bandwidth_is_as_good_as_the_best_in_hindsight(kind, noise, rng):
    X, U = draw(range(12), rng), compute_basis(SENSORS)
    if kind == "diffusion":
        heat = linalg.expm(-12 * laplacian(SENSORS.adjacency.toarray(), True))
        X = rng.normal(size=X.shape) @ heat
    mean = 1e3 * U[:, 0] if kind == "large mean" else 0
    X, noisy = X + mean, add_noise(X, noise, rng) + mean
    pipe = fitted(noisy, 40, **BANDWIDTH)
    Phi = pipe[0].components_.toarray()
    fixed = (U[:, :k] @ linalg.pinv(Phi @ U[:, :k]) @ Phi for k in range(1, 41))
    best = min(linalg.norm(noisy @ recover.T - X) for recover in fixed)
    assert linalg.norm(pipe.predict(noisy) - X) < 1.1 * best


def test_no_row_is_taken_for_noiseless_by_rounding_error(rng):
    ring = Graph(nx.cycle_graph(200))  # its local sums make ΦU nearly singular
    X = draw(range(8), rng, 200, ring)
    noisy = add_noise(X, 0.05, rng)
    for seed in range(10):
        Y = RandomizedLocalAggregationSampler(
            ring, 60, random_state=seed
        ).fit_transform(noisy)
        estimate = LeastSquaresRecovery(**BANDWIDTH).fit(Y).predict(Y)
        assert relative_errors(X, estimate).max() < 0.15


def test_rows_that_are_not_smooth_are_doubted(rng):
    X = add_noise(draw(range(8), rng, 20), 0.05, rng)
    X[3], X[7], X[9] = rng.normal(size=N), draw(range(60), rng, 1), 0
    with pytest.warns(RecoveryWarning, match="not smooth") as caught:
        assert not fitted(X, 30, **BANDWIDTH).predict(X)[9].any()
    assert_array_equal(caught[0].message.rows, [3, 7])


@pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
def test_a_shared_support_is_found_with_six_sums_to_spare(graph, rng):
    pipe = fitted(draw(SUPPORT, rng, graph=graph), 14, graph, **SHARED)
    assert_array_equal(pipe[1].support_, SUPPORT)
    X = draw(SUPPORT, rng, graph=graph)
    assert relative_errors(X, pipe.predict(X)).max() < 1e-8


@pytest.mark.parametrize("m", [14, 40])
@pytest.mark.parametrize("noise", [1e-4, 0.01, 0.1])
def test_under_noise_a_found_support_is_as_good_as_a_given_one(m, noise, rng):
    noisy = add_noise(draw(SUPPORT, rng), noise, rng)
    told = fitted(noisy, m, support=SUPPORT).predict(noisy)
    assert_allclose(fitted(noisy, m, **SHARED).predict(noisy), told)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_rows_off_the_support_are_doubted_and_do_not_spoil_it(noise, rng):
    X = draw(SUPPORT, rng)
    X[5], X[31] = (
        50 * draw(range(50, 58), rng, 1),
        X[31] + compute_basis(SENSORS)[:, 60],
    )
    X[10] *= 30
    X = X + noise * X[:5].std() * rng.normal(size=X.shape)
    pipe = fitted(X, 30, **SHARED)
    assert_array_equal(pipe[1].support_, SUPPORT)
    with pytest.warns(RecoveryWarning, match="2 of 60 .* not fit the sup") as caught:
        pipe.predict(X)
    assert_array_equal(caught[0].message.rows, [5, 31])


@pytest.mark.parametrize("kind", ["each its own", "too large", "dense", "zero"])
def test_a_fit_without_a_shared_support_says_so(kind, rng):
    X = {
        "each its own": np.vstack([draw(rng.choice(N, 8), rng, 1) for _ in range(60)]),
        "too large": draw(range(0, N, 3), rng),
        "dense": rng.normal(size=(2, N)),
        "zero": np.zeros((2, N)),
    }[kind]
    with pytest.warns(RecoveryWarning, match="no shared support"):
        pipe = fitted(X, 30, **SHARED)
    assert_array_equal(pipe[1].failed_rows(pipe[0].transform(X)), X.any(1).nonzero()[0])


@BOTH
def test_vectors_that_the_sums_cannot_tell_apart_are_doubted(setting, rng):
    Phi = rng.normal(size=(12, 30))
    Phi[:, 1] = Phi[:, 0]
    Y = rng.normal(size=(20, 3)) @ Phi[:, :3].T
    recovery = LeastSquaresRecovery(**setting, basis=np.eye(30), operator=Phi).fit(Y)
    assert len(recovery.failed_rows(Y)) > 10


@BOTH
@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_neither_the_scale_nor_repeated_sums_matter(setting, scale, rng):
    Phi = np.tile(rng.normal(size=(20, 50)), (2, 1))
    X = np.c_[rng.normal(size=(30, 6)), np.zeros((30, 44))]
    Y = add_noise(X, 0.01, rng) @ Phi.T
    recovery = LeastSquaresRecovery(**setting, basis=np.eye(50), operator=Phi)
    expected = recovery.fit(Y).predict(Y)
    assert np.median(relative_errors(X, expected)) < 0.02
    assert_allclose(
        recovery.fit(scale * Y).predict(scale * Y) / scale, expected, 0, 1e-8
    )


@BOTH
def test_float32_around_a_large_mean_with_lost_sums(setting, rng):
    X = draw(range(8), rng, 20) + 300 * compute_basis(SENSORS)[:, 0]
    sampler = fitted(X, 30, **BANDWIDTH)[0]
    Y = np.array(sampler.transform(X), np.float32)
    Y[rng.rand(*Y.shape) < 0.2] = np.nan
    recovery = LeastSquaresRecovery(**setting, operator=sampler.operator_)
    estimate = recovery.fit(Y).predict(Y)
    assert estimate.dtype == np.float32
    assert relative_errors(X, estimate).max() < 1e-6


@BOTH
def test_the_complex_basis_of_a_directed_graph(setting, rng):
    graph = GRAPHS["directed"]
    U = compute_basis(graph, "adjacency")[:, :6]
    X = ((rng.normal(size=(30, 6)) + 1j * rng.normal(size=(30, 6))) @ U.T).real
    pipe = fitted(X, 20, graph, basis="adjacency", **setting)
    assert relative_errors(X, pipe.predict(X)).max() < 1e-8


@BOTH
def test_in_a_schedule_and_in_a_search_without_y(setting, rng):
    X = draw(range(8), rng)
    sums = RandomizedLocalAggregationSampler(SENSORS, 16, n_hops=4, random_state=0)
    pipe = make_pipeline(ScheduledSampler(sums, 3), LeastSquaresRecovery(**setting))
    assert relative_errors(X, pipe.fit(X).predict(X)).max() < 1e-8
    grid = {"sampler__n_measurements": [4, 16]}
    search = GridSearchCV(fitted(X, 16, **setting), grid, cv=2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "support='auto' found no")  # from 4 sums
        assert search.fit(X).best_score_ == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::graphcs.exceptions.RecoveryWarning")
@BOTH
@pytest.mark.parametrize("m", [1, 2, 3, N])
def test_any_number_of_sums_gives_a_finite_answer(setting, m, rng):
    X = add_noise(draw(range(2), rng, 10), 0.01, rng)
    pipe = pipeline(SENSORS, m, LeastSquaresRecovery(**setting)).fit(X)
    assert np.median(relative_errors(X, pipe.predict(X))) < (0.02 if m == N else 3)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"n_components": "Auto"}, "an integer of at least 1, or 'auto'; got 'Auto'"),
        ({"support": "all"}, "a mask or 'auto'; got 'all'"),
        (BANDWIDTH | SHARED, "leave out support and alpha"),
        (BANDWIDTH | {"alpha": 0.1}, "leave out support and alpha"),
        (BANDWIDTH | {"basis": "identity"}, "starts with its smoothest"),
    ],
)
def test_bad_values_are_named(setting, message):
    with pytest.raises(ValueError, match=message):
        fitted(np.ones((2, N)), 20, **setting)


def test_events_on_a_graph_too_large_for_a_dense_product(rng):
    n = 200_000
    Phi = sparse.csc_array(
        (rng.normal(size=4 * n), rng.randint(5000, size=4 * n), 4 * np.arange(n + 1))
    )
    X = np.zeros((2, n))
    X[:, rng.choice(n, 10)] = rng.normal(size=(2, 10))
    Y = X @ Phi.T
    assert_allclose(OMPRecovery(basis="identity", operator=Phi).fit(Y).predict(Y), X)
    with pytest.raises(ValueError, match="OMPRecovery counts only the nonzeros"):
        LeastSquaresRecovery("auto", basis="identity", operator=Phi).fit(Y)
