"""Recovery by the linear models of scikit-learn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model as lm
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.svm import SVR, LinearSVR
from sklearn.tree import DecisionTreeRegressor

from graphcs import RegressorRecovery, load_recovery
from graphcs.datasets import make_sparse_signals
from graphcs.exceptions import RecoveryWarning
from graphcs.graph import compute_basis
from tests.helpers import pipeline


@pytest.fixture
def X(graph):
    return make_sparse_signals(graph, 6, 3, noise=1e-3, random_state=0)


def fitted(regressor, graph, X):
    return pipeline(graph, 25, RegressorRecovery(regressor)).fit(X)


@pytest.mark.parametrize(
    "regressor",
    [lm.Lasso(1e-3, copy_X=False), lm.BayesianRidge(), lm.RidgeCV(), lm.LassoLarsCV()],
    ids=lambda regressor: type(regressor).__name__,
)
def test_each_row_is_the_regressor_on_its_kept_sums(regressor, graph, X):
    sampler, recovery = fitted(regressor, graph, X)
    Y, U = np.array(sampler.transform(X)), compute_basis(graph)
    Y[1, :4] = np.nan
    for y, estimate in zip(Y, recovery.predict(Y), strict=True):
        kept, model = ~np.isnan(y), clone(regressor).set_params(fit_intercept=False)
        model.fit((sampler.components_ @ U)[kept], y[kept])
        assert_allclose(estimate, U @ model.coef_, atol=1e-6)
    assert regressor.fit_intercept
    assert not hasattr(regressor, "coef_")


def test_a_multi_task_model_gets_the_rows_together(graph, X):
    sampler, recovery = fitted(lm.MultiTaskLasso(1e-3), graph, X)
    Y, atoms = sampler.transform(X), sampler.components_ @ compute_basis(graph)
    model = lm.MultiTaskLasso(1e-3, fit_intercept=False).fit(atoms, np.array(Y).T)
    assert_allclose(recovery.coefficients(Y), model.coef_, atol=1e-8)


def test_its_alpha_is_searched_without_y(graph, X):
    grid = {"recovery__regressor__alpha": [1, 1e-3, 0.03]}
    search = GridSearchCV(fitted(lm.Lasso(), graph, X), grid, cv=2).fit(X)
    assert search.best_params_ == {"recovery__regressor__alpha": 1e-3}
    assert search.best_score_ > 0.98


def test_rows_that_fail_share_one_warning(graph, X):
    pipe = fitted(lm.Lasso(1e-3, max_iter=1), graph, X)
    with pytest.warns(ConvergenceWarning, match="6 of 6 .* max_iter") as caught:
        pipe.predict(X)
    assert len(caught) == 1
    sampler, recovery = fitted(lm.LassoLarsCV(), graph, X)
    Y = np.array(sampler.transform(X))
    Y[2, 3:] = np.nan
    with pytest.warns(RecoveryWarning, match="1 of 6 .* too few"):
        assert np.isnan(recovery.predict(Y)).any(axis=1).nonzero()[0].tolist() == [2]


@pytest.mark.parametrize(
    ("regressor", "message"),
    [
        (DecisionTreeRegressor(), "DecisionTreeRegressor has no coef_"),
        (SVR(kernel="linear"), "SVR has an intercept"),
        (lm.PoissonRegressor(), "link function"),
        (lm.LogisticRegression(), "regressor must be a linear model"),
        (lm.Lasso, "regressor must be a linear model"),
        (lm.Lasso(-1), "'alpha' parameter"),
    ],
)
def test_a_model_that_cannot_serve_is_refused_in_fit(regressor, message, graph, X):
    with pytest.raises(ValueError, match=message):
        fitted(regressor, graph, X)


def test_a_file_holds_only_scikit_learns_linear_models(graph, X, tmp_path):
    path = tmp_path / "receiver.npz"
    sampler, recovery = fitted(lm.RidgeCV(np.array([0.1, 1e-3])), graph, X)
    recovery.save(path)
    Y = sampler.transform(X)
    assert_array_equal(load_recovery(path).predict(Y), recovery.predict(Y))
    for regressor in LinearSVR(), lm.RidgeCV(cv=KFold(2)):
        with pytest.raises(TypeError, match="ickle the recovery"):
            fitted(regressor, graph, X)[1].save(path)
    arrays = dict(np.load(path))
    header = arrays["header"].tobytes().replace(b"RidgeCV", b"lasso_path")
    np.savez(path, **arrays | {"header": np.frombuffer(header, np.uint8)})
    with pytest.raises(ValueError, match=r"damaged.*lasso_path"):
        load_recovery(path)
