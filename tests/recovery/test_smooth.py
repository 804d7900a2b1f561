import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from graphcs import SensingOperator, SmoothRecovery
from tests.helpers import KINDS, laplacian, pipeline, random_adjacency


@pytest.mark.parametrize("factorizes", [True, False])
@pytest.mark.parametrize("alpha", [1e-4, 0.1, 30])
@pytest.mark.parametrize("kind", KINDS)
def test_estimate_solves_the_normal_equations(kind, alpha, factorizes, rng):
    A = random_adjacency(kind, 0) * rng.uniform(0.1, 2, (30, 30))
    X = rng.normal(size=(5, 30))
    pipe = pipeline(A, 18, SmoothRecovery(alpha, tol=1e-11)).fit(X)
    pipe[1]._factorizes = factorizes
    Phi = pipe[0].components_.toarray()
    system = Phi.T @ Phi + alpha * laplacian((A + A.T) / 2)
    assert_allclose(
        pipe.predict(X), np.linalg.solve(system, Phi.T @ Phi @ X.T).T, atol=1e-5
    )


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
