import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from graphcs import (
    RandomizedLocalAggregationSampler,
    SensingOperator,
    SmoothRecovery,
    UniformSampler,
)
from tests.graded import HARD, exact_smoothing, hard_graph
from tests.helpers import KINDS, laplacian, pipeline, random_adjacency


@pytest.fixture
def patch(monkeypatch):
    module = "graphcs.solvers._smooth"
    return lambda name, value: monkeypatch.setattr(f"{module}.{name}", value)


@pytest.mark.parametrize("factorizes", [True, False])
@pytest.mark.parametrize("alpha", [1e-4, 0.1, 30])
@pytest.mark.parametrize("kind", KINDS)
def test_estimate_solves_the_normal_equations(kind, alpha, factorizes, rng, patch):
    if not factorizes:
        patch("Smoother._factor", lambda self: None)
    A = random_adjacency(kind, 0) * rng.uniform(0.1, 2, (30, 30))
    X = rng.normal(size=(5, 30))
    pipe = pipeline(A, 18, SmoothRecovery(alpha, tol=1e-11)).fit(X)
    Phi = pipe[0].components_.toarray()
    system = Phi.T @ Phi + alpha * laplacian((A + A.T) / 2)
    assert_allclose(
        pipe.predict(X), np.linalg.solve(system, Phi.T @ Phi @ X.T).T, atol=1e-5
    )


@pytest.mark.filterwarnings(r"ignore:\d+ of \d+ signals have no measurement")
@pytest.mark.parametrize("sampler", [RandomizedLocalAggregationSampler, UniformSampler])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", HARD)
def test_weights_of_any_size_give_the_exact_solution(kind, seed, sampler, rng):
    W = hard_graph(kind, 40, seed)
    Y = sampler(W, 16, random_state=seed).fit_transform(20 + rng.normal(size=(2, 40)))
    recovery = SmoothRecovery().fit(Y)
    estimate = recovery.predict(Y)
    kept = ~np.isnan(estimate[0])
    assert kept.all() or kind == "components"
    Phi, W = Y.operator.matrix.toarray()[:, kept], W.toarray()[kept][:, kept]
    expected = exact_smoothing(Phi, W, recovery.alpha_, np.asarray(Y))
    assert_allclose(estimate[:, kept], expected, rtol=1e-5)


@pytest.mark.parametrize("kind", ["spread", "narrow", "outliers", "duplicates", "tail"])
def test_a_constant_comes_back_on_larger_hard_graphs(kind):
    flat = np.full((1, 1000), 20.0)
    pipe = pipeline(hard_graph(kind, 1000, 0), 250, SmoothRecovery()).fit(flat)
    assert_allclose(pipe.predict(flat), 20, rtol=1e-5)


def test_an_iteration_that_goes_astray_is_caught_and_replaced(graph, X, patch):
    pipe = pipeline(graph, 12, SmoothRecovery()).fit(X)
    expected = pipe.predict(X)

    def astray(self, X, *_):
        X += 5
        return 1

    patch("Smoother._descend", astray)
    assert_allclose(pipe.predict(X), expected, atol=1e-6)


def test_default_ignores_the_units_of_weights(graph, X):
    pipe = pipeline(graph, 12, SmoothRecovery()).fit(X)
    operator = SensingOperator(pipe[0].components_ * 1e6, graph=graph.adjacency * 1e-5)
    Y = X @ operator.matrix.T
    assert_allclose(
        SmoothRecovery(operator=operator).fit(Y).predict(Y), pipe.predict(X), rtol=1e-6
    )


def test_component_that_no_measurement_reaches_is_nan():
    operator = SensingOperator(
        [[1, 1, 0, 0]], graph=np.kron(np.eye(2), np.ones((2, 2)))
    )
    with pytest.warns(UserWarning, match="nodes 2, 3"):
        estimate = SmoothRecovery(operator=operator).fit([[4]]).predict([[4]])
    assert_allclose(estimate, [[2, 2, np.nan, np.nan]])


def test_running_out_of_iterations_warns(graph, X):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        pipeline(graph, 12, SmoothRecovery(max_iter=1)).fit(X).predict(X)


def test_bounds_clip_the_estimate(graph, X):
    free = pipeline(graph, 12, SmoothRecovery()).fit(X).predict(X)
    low, high = np.quantile(free, [0.2, 0.9])
    for bounds in [(low, high), (low, None), (None, high)]:
        pipe = pipeline(graph, 12, SmoothRecovery(bounds=bounds)).fit(X)
        assert_allclose(pipe.predict(X), np.clip(free, *bounds))
    with pytest.raises(ValueError, match="bounds"):
        pipeline(graph, 12, SmoothRecovery(bounds=(high, low))).fit(X)


def test_bare_matrix_is_refused():
    with pytest.raises(ValueError, match="needs a graph"):
        SmoothRecovery(operator=np.eye(2)).fit([[1, 2]])
