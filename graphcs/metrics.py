"""Recovery errors that leave out gaps, and scorers made of them."""

from typing import Any

import numpy as np

from graphcs._input.labels import find_labels, is_default
from graphcs._input.tables import (
    Table,
    check_pairing,
    labels_to_match,
    read_rows,
    read_table,
)
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.arrays import dense, fill_lost
from graphcs._runtime.warn import scoring
from graphcs.sensing._lookup import fitted_steps
from graphcs.sensing._measurements import signals_of

__all__ = ["mse_db", "rmse", "rmse_scorer", "snr_db", "snr_scorer"]

# A squared relative error below this is rounding; the floor keeps scores finite.
_FLOOR = np.finfo(np.float64).eps ** 2


def _mean_squares(X_true: MatrixLike, X_pred: MatrixLike, average: bool) -> list[Array]:
    """Return the mean squares of the signals and the errors, without the gaps."""
    first = read_rows(X_true, None, "the metric", name="X_true", single=True)
    other, labels = read_table(X_pred, "X_pred"), first.columns
    if labels and other.columns and is_default(labels):
        labels = labels if (find_labels(other.columns, labels) >= 0).all() else None
    other = other if labels else other._replace(columns=None)
    width = first.values.shape[1]
    other = read_rows(
        other, width, "the metric", name="X_pred", labels=labels, single=True
    )
    check_pairing(first, other, ("X_true", "X_pred"))
    truth, estimate = (dense(t.values).astype(float) for t in (first, other))
    known = ~np.isnan(truth)
    axis = None if average else 1
    with np.errstate(invalid="ignore"):
        return [
            np.where(known, values**2, 0).sum(axis) / known.sum(axis)
            for values in (truth, truth - estimate)
        ]


def _powers(X_true: MatrixLike, X_pred: MatrixLike, average: bool) -> tuple[Any, Any]:
    """Return `_mean_squares`, kept above zero."""
    power, error = _mean_squares(X_true, X_pred, average)
    tiny = np.finfo(np.float64).tiny
    return np.maximum(power, tiny), np.maximum(error, np.maximum(_FLOOR * power, tiny))


def rmse(X_true: MatrixLike, X_pred: MatrixLike, *, average: bool = True) -> Any:
    """Return the root mean squared error on the readings that exist.

    It is in the units of the readings. The parameters are those of `mse_db`.

    Examples
    --------
    >>> from graphcs.metrics import rmse
    >>> rmse([1.0, None, 5.0], [4.0, 9.0, 2.0])
    3.0
    """
    error = np.sqrt(_mean_squares(X_true, X_pred, average)[1])
    return float(error) if average else error


def mse_db(X_true: MatrixLike, X_pred: MatrixLike, *, average: bool = True) -> Any:
    """Return the paper's error, 10 log₁₀(‖x − x̂‖² / n). Lower is better.

    Parameters
    ----------
    X_true, X_pred : array or table of shape (n_signals, n_nodes) or (n_nodes,)
        Two labelled tables are compared by label.
        Gaps (NaN) in `X_true` are left out; NaN in `X_pred` gives NaN.
    average : bool, default=True
        Pool the squared errors of all signals before taking the logarithm. If False,
        return one value for each signal.

    Examples
    --------
    >>> from graphcs.metrics import mse_db
    >>> round(mse_db([1.0, 2.0], [1.1, 1.9]))
    -20
    """
    level = 10 * np.log10(_powers(X_true, X_pred, average)[1])
    return float(level) if average else level


def snr_db(X_true: MatrixLike, X_pred: MatrixLike, *, average: bool = True) -> Any:
    """Return 10 log₁₀(‖x‖² / ‖x − x̂‖²). Higher is better.

    Exact recovery gives 313 dB, the precision of float64, so that averages stay
    finite. The parameters are those of `mse_db`.

    Examples
    --------
    >>> from graphcs.metrics import snr_db
    >>> round(snr_db([3.0, 4.0], [3.0, 4.05]))
    40
    """
    power, error = _powers(X_true, X_pred, average)
    level = 10 * (np.log10(power) - np.log10(error))
    return float(level) if average else level


def snr_scorer(estimator: Any, X: MatrixLike, y: MatrixLike = None) -> float:
    """Score a fitted pipeline by `snr_db`, against `y` or else against `X` itself.

    Pass it as ``scoring=``. A row that lost every measurement counts as the mean of
    the other estimates.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from sklearn.pipeline import make_pipeline
    >>> from graphcs import LeastSquaresRecovery, RandomizedLocalAggregationSampler
    >>> from graphcs.datasets import load_minnesota, make_sparse_signals
    >>> from graphcs.metrics import snr_scorer
    >>> graph = load_minnesota()
    >>> pipe = make_pipeline(
    ...     RandomizedLocalAggregationSampler(graph, 100, random_state=0),
    ...     LeastSquaresRecovery(n_components=10),
    ... )
    >>> X = make_sparse_signals(graph, 6, 10, random_state=0)
    >>> bool(cross_val_score(pipe, X, scoring=snr_scorer, cv=2).min() > 200)
    True
    """
    return snr_db(*_truth_and_estimate(estimator, X, y))


def rmse_scorer(estimator: Any, X: MatrixLike, y: MatrixLike = None) -> float:
    """Score a fitted pipeline by minus `rmse`, against `y` or else against `X` itself.

    The sign follows scikit-learn, where a higher score is better. Unlike its own
    scorers, this one leaves out gaps and matches columns by label.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from graphcs import SmoothRecovery, UniformSampler
    >>> from graphcs.metrics import rmse_scorer
    >>> pipe = make_pipeline(UniformSampler([[0, 1], [1, 0]], 1), SmoothRecovery())
    >>> round(rmse_scorer(pipe.fit([[0, 0]]), [[5, 5]], [[7, None]]), 3)
    -2.0
    """
    return -rmse(*_truth_and_estimate(estimator, X, y))


def _truth_and_estimate(estimator: Any, X: MatrixLike, y: MatrixLike) -> list[Array]:
    """Predict, and put the truth in the order of the nodes that predictions follow."""
    steps = list(fitted_steps(estimator))
    is_alone = steps and not any(hasattr(step, "transform") for step in steps)
    if y is None and is_alone and (y := signals_of(X)) is None:
        raise ValueError(
            "A recovery alone takes measurements, and the signals behind these are not "
            "at hand. Pass the signals as y, or score a pipeline that starts with the "
            "sampler."
        )
    with scoring():
        recovered = estimator.predict(X)
    truth = read_table(X if y is None else y, "y")
    labels = steps[-1].operator_.labels if steps else None
    labels = labels and labels_to_match(truth, labels, "the estimator")
    truth = truth if labels else Table(truth.values)
    truth = read_rows(truth, recovered.shape[1], "the scorer", name="y", labels=labels)
    return [truth.values, fill_lost(recovered)]
