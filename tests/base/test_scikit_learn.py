"""scikit-learn's checks, through subclasses that supply an operator."""

import numpy as np
import pytest
from sklearn.utils import check_array, get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks

from graphcs import SensingOperator, SparseBayesRecovery
from tests.helpers import RECOVERIES


class Supplied:
    """Takes the checks' features as measurements of their targets, a node each.

    The checks pass one target as a 1-D array, which real signals never are.
    """

    def fit(self, X, y=None):
        self._y, self._flat = y, y is not None and np.asarray(y).ndim == 1
        try:
            return super().fit(X, self._as_signals(y))
        finally:
            del self._y

    def _as_signals(self, y):
        return np.asarray(y).reshape(-1, 1) if self._flat else y

    def _choose_operator(self, Y):
        Y = check_array(Y, accept_sparse="csr", ensure_all_finite=False)
        n = 1 if self._y is None or self._flat else np.asarray(self._y).shape[1]
        Phi = np.random.RandomState(0).standard_normal((Y.shape[1], n))
        return SensingOperator(Phi, graph=np.ones((n, n)))

    def predict(self, X):
        signals = super().predict(X)
        return signals[:, 0] if self._flat else signals

    def score(self, X, y):
        flat, signals = self._flat, self._as_signals(y)
        self._flat = False
        try:
            return super().score(X, signals)
        finally:
            self._flat = flat

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # the features are not Φ times the target
        return tags


SUBCLASSES = [
    type(f"Supplied{kind.__name__}", (Supplied, kind), {"__module__": __name__})
    for kind in RECOVERIES
]
globals().update({kind.__name__: kind for kind in SUBCLASSES})  # for pickle


def quick(kind):
    """The checks' data fit no sparse signal, so sparse Bayes would use every sweep."""
    return kind(max_iter=5) if issubclass(kind, SparseBayesRecovery) else kind()


def cannot_apply(estimator):
    reasons = {}
    if not get_tags(estimator).target_tags.required:
        reasons["check_supervised_y_no_nan"] = "fit does not read the values of y"
    if hasattr(estimator, "max_iter"):
        reason = "it iterates in predict, which may not set n_iter_"
        reasons["check_non_transformer_estimators_n_iter"] = reason
    return reasons


@pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning",
    "ignore:The training measurements differ",
)
@parametrize_with_checks(
    [quick(kind) for kind in SUBCLASSES], expected_failed_checks=cannot_apply
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)
