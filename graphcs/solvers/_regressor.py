"""Recovery by any linear model of scikit-learn."""

import json
import warnings
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import get_tags

from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.parallel import slices
from graphcs.sensing._batches import DOUBTED, SHORT, SOLVED, Solve
from graphcs.solvers._base import BasisRecovery
from graphcs.solvers._dictionary import Dictionary


class RegressorRecovery(BasisRecovery):
    """Recover signals with a linear model of scikit-learn, such as the lasso.

    For each signal, a clone of `regressor` is fitted with ΦU as the features and the
    measurements as the target, without an intercept. Its ``coef_`` are the signal's
    coefficients. ``make_pipeline(sampler, Lasso())`` does something else: it learns a
    map from measurements to the training signals, and uses neither Φ nor the graph.

    Parameters
    ----------
    regressor : estimator
        Any with a ``coef_``, such as ``Lasso``, ``ElasticNet`` or ``ARDRegression``. A
        multi-task model is fitted to up to 256 signals at once. `save` takes only the
        classes of ``sklearn.linear_model``, with numbers, text or lists as parameters.
    basis, n_components, operator, verbose
        As in `OMPRecovery`.

    Attributes
    ----------
    operator_ : SensingOperator
    basis_ : array of shape (n_nodes, n_vectors)

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import Lasso
    >>> from graphcs import RegressorRecovery
    >>> Phi = np.random.RandomState(0).standard_normal((10, 30))
    >>> Y = [5 * Phi[:, 4]]
    >>> recovery = RegressorRecovery(Lasso(0.01), basis="identity", operator=Phi)
    >>> np.flatnonzero(recovery.fit(Y).predict(Y))
    array([4])
    """

    _shortfall = (
        "were left unfinished by the regressor, which did not converge. Raise its "
        "max_iter, tol or alpha."
    )
    _doubt = "kept too few measurements for the regressor, so they come back as NaN."

    def __init__(
        self,
        regressor: Any,
        *,
        basis: MatrixLike = "normalized",
        n_components: int | None = None,
        operator: Any = None,
        verbose: bool = False,
    ) -> None:
        self.regressor = regressor
        self.basis = basis
        self.n_components = n_components
        self.operator = operator
        self.verbose = verbose

    def _check_parameters(self) -> None:
        if not isinstance(self.regressor, RegressorMixin):
            raise ValueError(
                "regressor must be a linear model of scikit-learn that has a coef_, "
                f"such as Lasso(alpha=0.01); got {self.regressor!r}."
            )

    def _set_basis(self, basis: Any, support: Array | None) -> None:
        super()._set_basis(basis, support)
        self._model = clone(self.regressor)
        if "fit_intercept" in self._model.get_params():
            self._model.set_params(fit_intercept=False)
        # Only a fitted model shows whether it is linear, so try it on a few atoms.
        features = self._dictionary.atoms[:5].T
        target = 1 + np.abs(features).sum(axis=1)
        model, _ = self._fit_model(features, target[None])
        name = type(model).__name__
        if not hasattr(model, "coef_"):
            raise ValueError(
                f"{name} has no coef_, so it gives no coefficients in the basis. Use a "
                "linear model, such as Lasso, ElasticNet or ARDRegression."
            )
        expected = features @ np.ravel(model.coef_)
        if not np.allclose(np.ravel(model.predict(features)), expected):
            raise ValueError(
                f"{name} has an intercept or a link function that cannot be turned "
                "off, so its coef_ do not explain the sums. Use another, such as Lasso."
            )

    def _is_multi_task(self) -> bool:
        return not get_tags(self._model).target_tags.single_output

    def _fit_model(self, features: Array, Y: Array) -> tuple[Any, bool]:
        """Fit a clone to one row, or all if it is multi-task; tell if it converged."""
        target = Y.T if self._is_multi_task() else Y[0]
        # One warning for each signal would flood the screen.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            # Copies, since a model with copy_X=False may overwrite them.
            model = clone(self._model).fit(features.copy("F"), target.copy())
        others = [w for w in caught if not issubclass(w.category, ConvergenceWarning)]
        for other in others:
            warnings.warn(other.message, stacklevel=2)
        return model, len(others) == len(caught)

    def _solver(
        self, dictionary: Dictionary, n_signals: int, precision: float
    ) -> Solve:
        def solve(Y: Array, out: Array) -> Array:
            outcomes, step = np.empty(len(Y), int), len(Y) if is_multi_task else 1
            for rows in slices(len(Y), step):
                try:
                    model, has_converged = self._fit_model(dictionary.atoms.T, Y[rows])
                except ValueError:
                    if dictionary is self._dictionary:  # no sum is lost
                        raise
                    out[rows], outcomes[rows] = np.nan, DOUBTED
                else:
                    out[rows] = model.coef_
                    outcomes[rows] = SOLVED if has_converged else SHORT
            return outcomes

        is_multi_task = self._is_multi_task()
        return solve

    def _parameters(self) -> dict[str, Any]:
        return super()._parameters() | {"regressor": _describe(self.regressor)}

    def _restore(self, state: dict[str, Any]) -> None:
        name, parameters = json.loads(self.regressor)
        self.regressor = _linear_models()[name](**parameters)
        super()._restore(state)


def _linear_models() -> dict[str, type]:
    """Return the only regressors that a file may name."""
    from sklearn import linear_model  # slow to import

    kinds = {name: getattr(linear_model, name) for name in linear_model.__all__}
    return {
        name: kind
        for name, kind in kinds.items()
        if isinstance(kind, type) and issubclass(kind, RegressorMixin)
    }


def _describe(regressor: Any) -> str:
    """Give the name of a linear model and its changed parameters, as JSON."""
    kind = type(regressor)
    if _linear_models().get(kind.__name__) is not kind:
        raise TypeError(
            f"{kind.__name__} is not in sklearn.linear_model, and a file may name no "
            "other code to run. Pickle the recovery instead."
        )

    def as_plain(value: object) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        raise TypeError(
            f"A file holds no objects, and {kind.__name__} has the parameter "
            f"{value!r}. Give a number instead, or pickle the recovery."
        )

    # Without the defaults, which another release of scikit-learn may not take.
    defaults = kind().get_params()
    parameters = regressor.get_params(deep=False)
    changed = {k: v for k, v in parameters.items() if repr(v) != repr(defaults[k])}
    return json.dumps([kind.__name__, changed], default=as_plain)
