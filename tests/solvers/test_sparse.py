"""Recovery in a basis: least squares, OMP, basis pursuit and sparse Bayes."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge, orthogonal_mp
from sklearn.model_selection import cross_val_score

from graphcs import (
    BasisPursuitRecovery,
    LeastSquaresRecovery,
    OMPRecovery,
    SparseBayesRecovery,
)
from graphcs.datasets import make_sparse_signals
from graphcs.graph import compute_basis
from graphcs.solvers import _dictionary
from tests.helpers import geometric_graph, pipeline, relative_errors

SPARSE = [OMPRecovery, BasisPursuitRecovery, SparseBayesRecovery]
quiet = pytest.mark.filterwarnings("ignore::graphcs.exceptions.RecoveryWarning")
# A shortfall comes first in the message, and so stays an error.
may_be_wrong = pytest.mark.filterwarnings(r"ignore:\d+ of \d+ signals are probably")


@pytest.fixture(params=["with Gram", "without Gram"])
def _gram(request, monkeypatch):
    if request.param == "without Gram":
        monkeypatch.setattr(_dictionary, "_MAX_GRAM_BYTES", 0)


def solve(kind, Psi, Y, **settings):
    recovery = kind(basis=np.eye(Psi.shape[1]), operator=Psi, **settings)
    return recovery.fit(Y).coefficients(Y)


def least_l1(Psi, y):
    cost = np.ones(2 * Psi.shape[1])
    return optimize.linprog(cost, A_eq=np.c_[Psi, -Psi], b_eq=y).fun


@pytest.mark.parametrize("strategy", ["insert", "repeat"])
def test_known_support_needs_only_k_measurements(minnesota, strategy):
    X = make_sparse_signals(minnesota, 5, 25, random_state=0)
    pipe = pipeline(
        minnesota, 25, LeastSquaresRecovery(n_components=25), strategy=strategy
    )
    assert relative_errors(X, pipe.fit(X).predict(X)).max() < 1e-9


def test_least_squares_is_ridge_on_the_support(rng):
    Psi, Y, mask = (
        rng.normal(size=(9, 20)),
        rng.normal(size=(4, 9)),
        np.arange(20) % 4 == 1,
    )
    expected = np.zeros((4, 20))
    expected[:, mask] = Ridge(0.7, fit_intercept=False).fit(Psi[:, mask], Y.T).coef_
    for support in (mask, np.flatnonzero(mask)):
        assert_allclose(
            solve(LeastSquaresRecovery, Psi, Y, support=support, alpha=0.7), expected
        )


@pytest.mark.parametrize("settings", [{}, {"n_components": 9}, {"support": range(9)}])
def test_least_squares_warns_if_the_answer_is_open(settings, graph, X):
    pipe = pipeline(graph, 8, LeastSquaresRecovery(**settings)).fit(X)
    with pytest.warns(ConvergenceWarning, match="40 of 40 signals are not determined"):
        pipe.predict(X)
    pipe.set_params(recovery__alpha=1e-6).fit(X).predict(X)


def test_least_squares_doubts_only_the_rows_that_lost_too_much(rng):
    Psi, Y = rng.normal(size=(6, 5)), rng.normal(size=(3, 6))
    Y[1, :1] = Y[2, :2] = np.nan
    recovery = LeastSquaresRecovery(basis="dct", operator=Psi).fit(Y)
    assert recovery.failed_rows(Y).tolist() == [2]


@may_be_wrong
@pytest.mark.parametrize("noise", [1e-5, 1e-3, 1e-1])
@pytest.mark.parametrize("k", [3, 10])
def test_omp_under_noise_is_about_as_good_as_when_told_k(k, noise, rng):
    graph = geometric_graph(150)
    X = make_sparse_signals(graph, 100, k, support="random", random_state=0)
    noisy = X + noise * X.std() * rng.normal(size=X.shape)
    untold, told = (
        np.median(relative_errors(X, pipeline(graph, 70, omp).fit(X).predict(noisy)))
        for omp in (OMPRecovery(), OMPRecovery(k))
    )
    assert untold < 1.25 * told


def test_omp_keeps_the_tiny_coefficients_of_an_exact_fit(rng):
    Psi, C = rng.normal(size=(60, 100)), np.zeros((5, 100))
    C[:, :12] = rng.normal(size=(5, 12)) * np.repeat([1, 1e-6], [3, 9])
    assert_allclose(solve(OMPRecovery, Psi, C @ Psi.T), C, atol=1e-12)


@may_be_wrong
@pytest.mark.parametrize("support", ["bandlimited", "random"])
def test_omp_recovers_minnesota_without_being_told_k(minnesota, support):
    X = make_sparse_signals(minnesota, 200, 25, support=support, random_state=0)
    estimate = pipeline(minnesota, 300, OMPRecovery()).fit(X).predict(X)
    assert np.mean(relative_errors(X, estimate) < 1e-6) >= 0.95


@pytest.mark.usefixtures("_gram")
@pytest.mark.parametrize(("k", "n_signals"), [(1, 9), (7, 9), (30, 9), (30, 70)])
def test_omp_is_scikit_learns_on_unit_columns(k, n_signals, rng):
    Psi, Y = rng.normal(size=(40, 700)), rng.normal(size=(n_signals, 40))
    Psi *= 10 ** rng.uniform(-3, 3, 700)
    norms = np.linalg.norm(Psi, axis=0)
    expected = orthogonal_mp(Psi / norms, Y.T, n_nonzero_coefs=k).T
    assert_allclose(
        solve(OMPRecovery, Psi, Y, n_nonzero_coefs=k) * norms, expected, atol=1e-9
    )


@pytest.mark.parametrize("coherence", [0, 1, 5])
def test_putting_off_updates_changes_no_pick(coherence, rng):
    Psi = rng.normal(size=(120, 500)) + coherence * rng.normal(size=(120, 20)).repeat(
        25, 1
    )
    Psi /= np.linalg.norm(Psi, axis=0)
    C = rng.normal(size=(50, 500)) * (rng.uniform(size=(50, 500)) < 0.05)
    Y = C**3 @ Psi.T + 1e-3 * rng.normal(size=(50, 120))
    expected = orthogonal_mp(Psi, Y.T, n_nonzero_coefs=40).T
    assert_allclose(solve(OMPRecovery, Psi, Y, n_nonzero_coefs=40), expected, atol=1e-8)


@quiet
@pytest.mark.parametrize("k", [None, 12])
@pytest.mark.parametrize("noise", [0, 1e-7, 1e-2])
@pytest.mark.parametrize("kind", ["gaussian", "coherent", "ties", "few atoms"])
def test_a_large_batch_gets_the_answers_of_its_rows_alone(kind, noise, k, rng):
    Psi = rng.normal(size=(60, 150))
    Psi = {
        "gaussian": Psi * 10 ** rng.uniform(-2, 2, 150),
        "coherent": Psi + 3 * rng.normal(size=(60, 50)).repeat(3, axis=1),
        "ties": Psi[:, rng.randint(150, size=150)] * (np.arange(150) % 7 > 0),
        "few atoms": Psi[:, :9],
    }[kind]
    used = rng.uniform(size=(200, Psi.shape[1])) < np.linspace(0, 0.15, 200)[:, None]
    Y = (rng.normal(size=used.shape) * used) @ Psi.T
    Y += noise * rng.normal(size=Y.shape)
    together = solve(OMPRecovery, Psi, Y, n_nonzero_coefs=k)  # compiled
    alone = solve(OMPRecovery, Psi, Y[::14], n_nonzero_coefs=k)  # in NumPy
    assert_allclose(together[::14], alone, atol=1e-10)


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_events_in_a_large_sparse_basis_get_the_fit_on_their_support(noise, rng):
    m, n = 800, 6000  # large enough for ΦU to stay sparse
    rows, columns = rng.randint(m, size=8 * n), np.arange(n).repeat(8)
    Phi = sparse.csr_array((rng.normal(size=8 * n), (rows, columns)), (m, n))
    X = np.zeros((3, n))
    for x, k in zip(X, (5, 70, 5), strict=True):
        x[rng.choice(n, k, replace=False)] = rng.uniform(1, 2, k)
    Y = X @ Phi.T + noise * rng.normal(size=(3, m))
    Y[2, ::9] = np.nan
    recovery = OMPRecovery(basis=sparse.eye_array(n), operator=Phi).fit(Y)
    estimate = recovery.predict(Y)
    for x, y, found in zip(X, Y, estimate, strict=True):
        kept = ~np.isnan(y)
        oracle = np.linalg.lstsq(Phi[kept][:, x != 0].toarray(), y[kept], rcond=None)[0]
        assert_allclose(found[x != 0], oracle, atol=1e-10 + noise)
    assert_allclose(estimate, X, atol=1e-10 + 5 * noise)


def test_omp_stops_at_the_first_fit_within_tol(rng):
    Psi, Y = rng.normal(size=(30, 80)), rng.normal(size=(1, 30))
    c = solve(OMPRecovery, Psi, Y, tol=0.2)
    fewer = solve(OMPRecovery, Psi, Y, n_nonzero_coefs=int(np.count_nonzero(c)) - 1)
    assert relative_errors(Y, c @ Psi.T) <= 0.2 < relative_errors(Y, fewer @ Psi.T)


@may_be_wrong
@pytest.mark.usefixtures("_gram")
@pytest.mark.parametrize(
    "kind", ["gaussian", "scaled", "signs", "binary", "copies", "low rank"]
)
def test_basis_pursuit_reaches_linprogs_objective(kind):
    for seed in range(25):
        rng = np.random.RandomState(seed)
        m, K = rng.randint(2, 25), rng.randint(25, 60)
        Psi = rng.normal(size=(m, K))
        Psi = {
            "gaussian": Psi,
            "scaled": Psi * 10 ** rng.uniform(-2, 2, K),
            "signs": np.sign(Psi),
            "binary": 1.0 * (Psi > 0.7),
            "copies": Psi[:, rng.randint(K // 2, size=K)] * (np.arange(K) % 7 > 0),
            "low rank": Psi[rng.randint(m, size=m)],
        }[kind]
        truth = rng.randint(-2, 3, (4, K)) * (
            rng.uniform(size=(4, K)) < [[0.05], [0.2], [0.5], [1]]
        )
        Y = truth @ Psi.T
        found = solve(BasisPursuitRecovery, Psi, Y)
        assert_allclose(found @ Psi.T, Y, atol=1e-7)
        assert_allclose(
            np.abs(found).sum(axis=1), [least_l1(Psi, y) for y in Y], rtol=1e-6
        )


@may_be_wrong
@pytest.mark.parametrize("m", [15, 40])
def test_basis_pursuit_is_optimal_on_a_graph_also_where_it_fails(graph, m):
    X = make_sparse_signals(graph, 10, 10, support="random", random_state=0)
    pipe = pipeline(graph, m, BasisPursuitRecovery()).fit(X)
    Y, Psi = pipe[0].transform(X), pipe[0].components_ @ pipe[1].basis_
    norms = np.abs(pipe[1].coefficients(Y)).sum(axis=1)
    assert_allclose(norms, [least_l1(Psi, y) for y in Y], rtol=1e-6)
    assert (np.median(relative_errors(X, pipe.predict(X))) < 1e-6) == (m == 40)


@pytest.mark.parametrize("epsilon", [0.01, 1.0, 3.0])
def test_noise_tolerant_basis_pursuit_closes_the_duality_gap(epsilon, rng):
    Psi, Y = rng.normal(size=(30, 80)), rng.normal(size=(6, 30))
    for y, c in zip(
        Y, solve(BasisPursuitRecovery, Psi, Y, epsilon=epsilon), strict=True
    ):
        residual = y - Psi @ c
        dual = residual / np.abs(Psi.T @ residual).max()
        assert np.linalg.norm(residual) == pytest.approx(epsilon)
        assert np.abs(c).sum() == pytest.approx(
            dual @ y - epsilon * np.linalg.norm(dual)
        )


@pytest.mark.parametrize(
    "recovery",
    [
        OMPRecovery(n_components=3),
        OMPRecovery(tol=0.01, n_components=3),
        BasisPursuitRecovery(n_components=3),
        SparseBayesRecovery(max_iter=1),
    ],
)
def test_stopping_short_warns_once(graph, recovery, rng):
    X = rng.normal(size=(40, 60))
    with pytest.warns(ConvergenceWarning, match="40 of 40 signals") as caught:
        pipeline(graph, 20, recovery).fit(X).predict(X)
    assert len(caught) == 1


@quiet
def test_sparse_bayes_succeeds_where_l1_fails():
    graph = geometric_graph(100)
    X = make_sparse_signals(graph, 30, 20, support="random", random_state=0)
    l1, bayes = (
        np.mean(
            relative_errors(X, pipeline(graph, 42, kind()).fit(X).predict(X)) < 1e-6
        )
        for kind in (BasisPursuitRecovery, SparseBayesRecovery)
    )
    assert bayes > l1 + 0.4


@quiet
@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("noise", [1e-4, 1e-3, 1e-2, 1e-1])
def test_sparse_bayes_stays_near_the_oracle_under_noise(noise, known, rng):
    Psi, truth = rng.normal(size=(50, 100)) / 7, np.zeros((12, 100))
    truth[:, :10] = rng.normal(size=(12, 10))
    Y = truth @ Psi.T + rng.normal(0, noise, (12, 50))
    oracle = solve(LeastSquaresRecovery, Psi, Y, support=range(10))
    found = solve(SparseBayesRecovery, Psi, Y, noise=noise if known else "auto")
    assert np.median(relative_errors(truth, found)) < 2.5 * np.median(
        relative_errors(truth, oracle)
    )


@pytest.mark.parametrize("kind", SPARSE)
@pytest.mark.parametrize(
    "name",
    ["normalized", "combinatorial", "adjacency", "dct", "dense", "sparse", "complex"],
)
def test_every_basis_recovers_its_sparse_signals(graph, kind, name, rng):
    basis = {
        "dense": rng.normal(size=(60, 90)),
        "sparse": sparse.eye_array(60) + sparse.eye_array(60, k=7),
        "complex": np.fft.fft(np.eye(60)) / np.sqrt(60),
    }.get(name, name)
    X = make_sparse_signals(graph, 5, 3, support="random", basis=basis, random_state=0)
    pipe = pipeline(graph, 40, kind(basis=basis), n_hops=3).fit(X)
    estimate = pipe.predict(X)
    assert estimate.dtype == float
    assert_allclose(estimate, X, atol=1e-8)
    assert_allclose(
        pipe[1].coefficients(pipe[0].transform(X)) @ pipe[1].basis_.T, X, atol=1e-8
    )


@pytest.mark.parametrize("kind", SPARSE)
def test_complex_eigenvectors_of_a_directed_graph(kind, rng):
    A = (rng.uniform(size=(40, 40)) < 0.2) + np.roll(np.eye(40), 1, axis=1)
    X = (rng.normal(size=(4, 2)) @ compute_basis(A, "adjacency")[:, [5, 11]].T).real
    assert_allclose(
        pipeline(A, 28, kind(basis="adjacency")).fit(X).predict(X), X, atol=1e-8
    )


def test_pca_basis_is_learned_from_y(graph, rng):
    X = rng.normal(size=(30, 4)) @ rng.normal(size=(4, 60))
    pipe = pipeline(graph, 8, LeastSquaresRecovery(basis="pca"))
    assert_allclose(pipe.fit(X[:20], X[:20]).predict(X[20:]), X[20:], atol=1e-9)
    assert_allclose(pipe.fit(X[:20]).predict(X[20:]), X[20:], atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*are not determined")
@pytest.mark.parametrize("kind", [*SPARSE, LeastSquaresRecovery])
def test_zero_columns_and_zero_signals(kind):
    Psi = np.array([[1.0, 0, 0], [0, 0, 2]])
    assert_allclose(
        solve(kind, Psi, [[0, 0], [0, 4]]), [[0, 0, 0], [0, 0, 2]], atol=1e-12
    )


@pytest.mark.parametrize(
    ("recovery", "message"),
    [
        (OMPRecovery(21), "n_nonzero_coefs"),
        (OMPRecovery(tol=2), "relative"),
        (OMPRecovery(basis="fourier"), "'normalized'"),
        (OMPRecovery(basis=np.ones((5, 60))), "basis.T"),
        (OMPRecovery(n_components=61), "n_components"),
        (BasisPursuitRecovery(-1), "epsilon"),
        (SparseBayesRecovery(noise=np.nan), "noise"),
        (LeastSquaresRecovery(5), "n_components=k"),
        (LeastSquaresRecovery([60]), "from 0 to 59"),
        (LeastSquaresRecovery([True, False]), "mask of length 2"),
    ],
)
def test_bad_parameter_is_named(graph, X, recovery, message):
    with pytest.raises(ValueError, match=message):
        pipeline(graph, 20, recovery).fit(X)


@pytest.mark.parametrize("kind", [*SPARSE, LeastSquaresRecovery])
def test_too_large_a_product_is_refused_before_the_basis(kind):
    n = 20_001
    operator, Y = sparse.eye_array(n), np.ones((1, n))
    limit = "limit of 400,000,000 entries"
    with pytest.raises(ValueError, match=limit):
        kind(basis="dct", operator=operator).fit(Y)
    if kind is not OMPRecovery:  # which counts only the nonzeros
        with pytest.raises(ValueError, match=limit):
            kind(basis=sparse.eye_array(n), operator=operator).fit(Y)
    fitted = kind(basis="dct", n_components=2, operator=operator).fit(Y)
    assert fitted.basis_.shape == (n, 2)


@may_be_wrong
def test_one_signal_alone_equals_its_row_of_a_batch_after_any_change(graph, X):
    pipe = pipeline(graph, 20, OMPRecovery()).fit(X)
    for k in (None, 3, 8):
        pipe.set_params(recovery__n_nonzero_coefs=k)
        assert_allclose(pipe.predict(X[:1]), pipe.predict(X)[:1], atol=1e-9)


def test_no_fit_takes_over_the_work_of_one_that_differs(graph):
    X = make_sparse_signals(graph, 9, 2, random_state=0)
    pipe = pipeline(graph, 30, OMPRecovery())
    assert cross_val_score(pipe, X, cv=3).min() > 0.999
    for change in {"sampler__random_state": 1}, {"recovery__n_components": 9}:
        assert pipe.set_params(**change).fit(X).score(X) > 0.999

    basis = np.array(compute_basis(graph), order="F")
    for _ in range(2):  # the user's own array may change in place
        basis[:] = basis[:, ::-1]
        assert pipeline(graph, 30, OMPRecovery(basis=basis)).fit(X).score(X) > 0.999


def test_a_pickle_holds_the_basis_once_and_no_gram_matrix(graph, X):
    recovery = pipeline(graph, 30, OMPRecovery(3)).fit(X)[1]
    Y, size = X @ recovery.operator_.matrix.T, len(pickle.dumps(recovery))
    expected = recovery.predict(Y)
    assert len(pickle.dumps(recovery)) < size + 500
    assert size < len(pickle.dumps(recovery.operator_)) + 1.1 * recovery.basis_.nbytes
    assert_allclose(pickle.loads(pickle.dumps(recovery)).predict(Y), expected)
