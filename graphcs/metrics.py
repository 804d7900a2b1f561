"""Recovery errors in decibels."""

from typing import Any

import numpy as np

from graphcs._input.arrays import check_rows, shape_of
from graphcs._input.labels import check_labels
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.arrays import dense
from graphcs._runtime.optional import is_frame

__all__ = ["mse_db", "snr_db", "snr_scorer"]

# A squared relative error below this is rounding; the floor keeps scores finite.
_FLOOR = np.finfo(np.float64).eps ** 2


def _powers(X_true: MatrixLike, X_pred: MatrixLike, average: bool) -> tuple[Any, Any]:
    """Return the mean squares of the signals and the errors, without the gaps."""
    labels = check_labels(X_true.columns) if is_frame(X_true) else None

    def rows(X: MatrixLike, width: int | None, name: str) -> Array:
        X = np.reshape(np.asarray(X), (1, -1)) if len(shape_of(X)) == 1 else X
        X = check_rows(X, width, "the metric", name=name, labels=labels)
        return dense(X).astype(np.float64)

    truth = rows(X_true, None, "X_true")
    estimate = rows(X_pred, truth.shape[1], "X_pred")
    if truth.shape != estimate.shape:
        raise ValueError(
            f"X_true has shape {truth.shape} and X_pred {estimate.shape}. Give one row "
            "of each for every signal."
        )
    known = ~np.isnan(truth)
    axis = None if average else 1
    with np.errstate(invalid="ignore"):
        power, error = (
            np.where(known, values**2, 0).sum(axis) / known.sum(axis)
            for values in (truth, truth - estimate)
        )
    tiny = np.finfo(np.float64).tiny
    return np.maximum(power, tiny), np.maximum(error, np.maximum(_FLOOR * power, tiny))


def mse_db(X_true: MatrixLike, X_pred: MatrixLike, *, average: bool = True) -> Any:
    """Return the paper's error, 10 log₁₀(‖x − x̂‖² / n). Lower is better.

    Parameters
    ----------
    X_true, X_pred : array of shape (n_signals, n_nodes) or (n_nodes,)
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

    Pass it as ``scoring=``, and a search needs no ``y``.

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
    recovered = estimator.predict(X)
    model = getattr(estimator, "best_estimator_", estimator)
    recovery = model.steps[-1][1] if hasattr(model, "steps") else model
    labels = getattr(getattr(recovery, "operator_", None), "labels", None)
    if y is None and recovery is model and hasattr(model, "operator_"):
        raise ValueError(
            "A recovery alone takes measurements, which cannot serve as the truth. "
            "Pass the signals as y, or score a pipeline that starts with the sampler."
        )
    truth = X if y is None else y
    truth = check_rows(truth, recovered.shape[1], "snr_scorer", name="y", labels=labels)
    return snr_db(truth, recovered)
