"""The paper's graphs, and what counts as recovery on them."""

import functools
import warnings

import numpy as np

from graphcs import Graph
from graphcs._runtime.optional import quiet_pygsp
from graphcs.datasets import load_minnesota
from graphcs.exceptions import RecoveryWarning

minnesota = functools.cache(load_minnesota)


def sensor(seed: int, n: int = 100) -> Graph:
    with quiet_pygsp() as pygsp:
        return Graph(pygsp.graphs.Sensor(n, seed=seed))


def community(seed: int, n: int = 100) -> Graph:
    with quiet_pygsp() as pygsp:
        return Graph(pygsp.graphs.Community(n, seed=seed))


def recover(
    sampler, recovery, X: np.ndarray, noise: np.ndarray | float = 0.0
) -> np.ndarray:
    """Recover X from a fitted sampler's measurements of X + noise.

    Failures are what is being counted, so their warnings are not shown.
    """
    Y = sampler.transform(X + noise)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RecoveryWarning)
        return recovery.fit(Y).predict(Y)


def relative_errors(X: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    return np.linalg.norm(estimate - X, axis=1) / np.linalg.norm(X, axis=1)


def half_point(budgets: list[int], rates: np.ndarray) -> float:
    """Interpolate the first m at which half the signals are recovered; else NaN."""
    reached = np.flatnonzero(np.asarray(rates) >= 0.5)
    if not reached.size:
        return np.nan
    around = slice(max(0, reached[0] - 1), reached[0] + 1)
    return float(np.interp(0.5, rates[around], budgets[around]))
