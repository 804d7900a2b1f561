"""The best few pipelines and their plainest rival, tried on the user's own readings."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline, make_pipeline

from graphcs import recovery, sampling
from graphcs._input.params import check_amount, count_measurements
from graphcs._input.tables import read_rows
from graphcs._runtime.aliases import Array, GraphLike, MatrixLike, Seed
from graphcs._runtime.arrays import dense
from graphcs._runtime.optional import require
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning, RecoveryWarning
from graphcs.graph._graph import Graph, as_graph
from graphcs.network import plan_routes

RIVAL = "send-on-delta"
_COLUMNS = ["RMSE", "largest error", "numbers sent", "local traffic"]


def compare(
    readings: MatrixLike,
    graph: GraphLike,
    n_measurements: int | None = None,
    *,
    max_error: float | None = None,
    return_pipelines: bool = False,
    random_state: Seed = 0,
    verbose: bool = False,
) -> Any:
    """Try the pipelines that suit most networks, and send-on-delta, on your readings.

    Each learns from the first two thirds of the rows, and is scored on the readings
    that exist in the last third. One that cannot run, or that breaks the error bound
    that it states, is left out with a warning. Needs pandas.

    ===================== ==============================================================
    adaptive sums         `AdaptiveLocalAggregationSampler`, `TrackingRecovery`
    adaptive readings     the same with ``n_hops=0``, for a bound: each node on its own
    learned sums          `LearnedLocalAggregationSampler`, `WienerRecovery`
    learned sums in turns that sampler in a `ScheduledSampler`, `KalmanRecovery`
    random sums           `RandomizedLocalAggregationSampler`, `SmoothRecovery`
    random sums, low-pass that sampler, ``LeastSquaresRecovery(n_components="auto")``
    chosen sensors        `LearnedNodeSampler`, `WienerRecovery`
    ===================== ==============================================================

    Under send-on-delta, a node reports whenever its reading is more than δ from its
    last report. For a budget, δ is the smallest that keeps to it on the scored rows.
    That is hindsight, which the pipelines do not get.

    Parameters
    ----------
    readings : array or table of shape (n_times, n_nodes)
        Oldest first, with NaN for gaps.
    graph : graph-like
        The network, as for a sampler.
    n_measurements : int, optional
        The budget of numbers sent at an instant (m). By default a tenth of the nodes,
        and at least 4 if there are 8.
    max_error : float, optional
        A bound on every reading's error, in place of a budget. Only the methods that
        can keep to a bound are then tried.
    return_pipelines : bool, default=False
        Also return the fitted pipelines.
    random_state : int, RandomState or None, default=0
        The seed of the samplers that draw weights.
    verbose : bool, default=False
        Show progress.

    Returns
    -------
    table : pandas DataFrame
        A row for each method, the best first: by RMSE for a budget, and by numbers sent
        for a bound. Errors are in the readings' units. "numbers sent" go to the
        receiver, and "local traffic" counts those that cross an edge of the graph.
        Both are means for an instant.
    pipelines : dict
        With `return_pipelines`, the fitted pipeline of each row but send-on-delta's.

    Examples
    --------
    >>> from graphcs import Graph, datasets, diagnostics
    >>> readings, stations = datasets.load_weather("australia")
    >>> graph = Graph.from_coordinates(stations)
    >>> table = diagnostics.compare(readings, graph, max_error=2)
    >>> table.index[0], bool(table["largest error"].max() <= 2)
    ('adaptive sums', True)
    """
    from tqdm import tqdm  # here, to keep ``import graphcs`` quick

    pandas, graph = require("pandas", "compare"), as_graph(graph)
    rows = read_rows(readings, graph.n_nodes, "compare", labels=graph.labels)
    names = graph.labels or rows.columns
    frame = pandas.DataFrame(dense(rows.values), rows.index, names, dtype=float)
    cut = 2 * len(frame) // 3
    past, future = frame.iloc[:cut], frame.iloc[cut:]
    counts = [part.notna().any(axis=1).sum() for part in (past, future)]
    if min(counts) < 3:
        raise ValueError(
            "A comparison needs at least 3 rows with readings in the first two thirds, "
            f"and 3 in the last third; got {counts[0]} and {counts[1]}. Give more rows."
        )
    m = count_measurements(n_measurements, graph.n_nodes)
    if max_error is None:
        m = m or max(1, min(graph.n_nodes // 2, 4), round(graph.n_nodes / 10))
    elif m is None:
        max_error = check_amount("max_error", max_error, zero=False)
    else:
        raise ValueError("Give n_measurements or max_error, not both.")

    scores, pipelines = {}, {}
    candidates = _candidates(graph, m, max_error, random_state)
    bar = tqdm(candidates.items(), disable=not verbose, leave=False, unit="method")
    for name, pipe in bar:
        bar.set_description(name)
        try:
            scores[name] = _score(pipe.fit(past), future, max_error)
            pipelines[name] = pipe
        except ValueError as error:
            warn(f"The row {name!r} was left out. {error}", DataWarning)
    truth, held = future.to_numpy(), past.ffill().to_numpy()[-1]
    delta = max_error or _smallest_delta(truth, held, m)
    estimate, n_sent = _send_on_delta(truth, held, delta)
    scores[RIVAL] = [*_errors(truth, estimate), n_sent / len(truth), 0.0]

    table = pandas.DataFrame.from_dict(scores, "index", columns=_COLUMNS)
    table = table.sort_values("RMSE" if m else "numbers sent", kind="stable")
    return (table, pipelines) if return_pipelines else table


def short(value: float) -> str:
    """Write a number of the table to three digits, and a large one in full."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _candidates(
    graph: Graph, m: int | None, max_error: float | None, seed: Seed
) -> dict[str, Pipeline]:
    def adaptive(**reach: Any) -> Pipeline:
        sampler = sampling.AdaptiveLocalAggregationSampler
        return make_pipeline(
            sampler(graph, m, max_error=max_error, **reach), recovery.TrackingRecovery()
        )

    def fixed(sampler: Any, **weights: str) -> Any:
        return sampler(graph, m, missing="estimate", random_state=seed, **weights)

    if m is None:
        return {"adaptive sums": adaptive(), "adaptive readings": adaptive(n_hops=0)}
    learned = sampling.LearnedLocalAggregationSampler
    random = partial(
        fixed, sampling.RandomizedLocalAggregationSampler, weights="positive"
    )
    # This basis holds a constant, which readings around a mean need.
    low_pass = recovery.LeastSquaresRecovery(n_components="auto", basis="combinatorial")
    return {
        "adaptive sums": adaptive(),
        "learned sums in turns": make_pipeline(
            sampling.ScheduledSampler(fixed(learned), period=4),
            recovery.KalmanRecovery(),
        ),
        "learned sums": make_pipeline(fixed(learned), recovery.WienerRecovery()),
        "random sums": make_pipeline(random(), recovery.SmoothRecovery()),
        "random sums, low-pass": make_pipeline(random(), low_pass),
        "chosen sensors": make_pipeline(
            sampling.LearnedNodeSampler(graph, m), recovery.WienerRecovery()
        ),
    }


def _score(pipe: Pipeline, future: Any, max_error: float | None) -> list[float]:
    """Return a row of the table, or refuse a pipeline that broke its bound."""
    Y, traffic = plan_routes(pipe).simulate(future, return_count=True)
    truth = future.to_numpy()
    if isinstance(pipe[-1], recovery.TrackingRecovery):
        estimate, bound = pipe[-1].predict(Y, return_bound=True, as_frame=True)
        limit = np.minimum(bound.to_numpy(), max_error or np.inf)
        is_kept = abs(estimate.to_numpy() - truth) <= limit
        if n_over := np.count_nonzero(~is_kept & ~np.isnan(truth)):
            raise ValueError(f"It broke its error bound at {n_over:,} of the readings.")
    else:
        with warnings.catch_warnings():  # doubts are needless beside the true error
            warnings.simplefilter("ignore", RecoveryWarning)
            estimate = pipe[-1].predict(Y, as_frame=True)
    # Where a row lost all its sums and came back as NaN, the last estimate stands.
    errors = _errors(truth, estimate.ffill().bfill().to_numpy())
    return [*errors, np.isfinite(np.asarray(Y)).sum() / len(Y), traffic]


def _errors(truth: Array, estimate: Array) -> tuple[float, float]:
    """Return the RMSE and the largest error, on the readings that exist."""
    errors = (estimate - truth)[~np.isnan(truth)]
    return np.sqrt(np.mean(errors**2)), np.abs(errors).max()


def _send_on_delta(X: Array, held: Array, delta: float) -> tuple[Array, int]:
    """Return what the receiver holds at each instant, and the number of reports."""
    estimate, n_sent = np.empty_like(X), 0
    for t, row in enumerate(X):
        reports = ~np.isnan(row) & ~(np.abs(row - held) <= delta)  # held may be NaN
        estimate[t] = held = np.where(reports, row, held)
        n_sent += int(reports.sum())
    return estimate, n_sent


def _smallest_delta(X: Array, held: Array, m: Any) -> float:
    """Bisect, to 0.1%, for the δ that sends m numbers at a mean instant."""

    def is_enough(delta: float) -> bool:
        return _send_on_delta(X, held, delta)[1] <= m * len(X)

    if is_enough(0):
        return 0.0
    low, high = 0.0, 2 * np.nanmax(np.abs(np.vstack([held, X])))
    while high - low > 1e-3 * high:
        middle = (low + high) / 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high
