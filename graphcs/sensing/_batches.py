"""Running a solver over many signals: by loss pattern, in blocks, on threads."""

from collections.abc import Callable, Iterator
from functools import partial
from operator import call
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn.exceptions import ConvergenceWarning

from graphcs._input.labels import quote
from graphcs._input.tables import Table
from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import dense
from graphcs._runtime.parallel import (
    Advance,
    map_threads,
    progress,
    single_threaded_blas,
    slices,
)
from graphcs._runtime.warn import is_scoring, warn
from graphcs.exceptions import RecoveryWarning

# What became of a signal: it is fine; its solver fell short of a tolerance; it was
# solved, but is in doubt; it lost every measurement.
SOLVED, SHORT, DOUBTED, _EMPTY = range(4)

# Takes a float64 block of kept measurements, one signal a row, and writes the answers
# to its second argument. Returns each signal's outcome, or one for them all.
Solve = Callable[[Array, Array], Array | int]
# Makes a `Solve` from the mask of kept measurements, the number of signals that it
# will serve, and the relative residual that counts as zero for their precision.
Prepare = Callable[[Array, int, float], Solve]
# Turns measurements into the estimates, and any more arrays of their shape.
Compute = Callable[[Table], tuple[Array, ...]]

# Values in one temporary array, which bounds memory whatever the number of signals.
_BUFFER = 2**21


class ShortfallWarning(RecoveryWarning, ConvergenceWarning):
    """A solver fell short, so filters on either class apply."""


def solve_rows(
    Y: Any,
    out: Array,
    prepare: Prepare,
    *,
    block_size: int = 256,
    solve_empty: bool = False,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Array:
    """Fill `out` with the answer to each row of `Y`, and return each row's outcome.

    At most `block_size` rows are solved in one step. A row that lost every measurement
    comes back as NaN, unless `solve_empty`.
    """
    # BLAS threads spin after each call, on the cores that our own threads need.
    threaded = len(out) > block_size and effective_n_jobs(n_jobs) > 1
    with (
        single_threaded_blas(threaded),
        progress("Recovering", len(out), verbose) as advance,
    ):
        return _solve_rows(Y, out, prepare, block_size, solve_empty, n_jobs, advance)


def prepare_plain(
    solve: Callable[[Any, Array], Array], matrix: Any, kept: Array, *_: Any
) -> Solve:
    """Turn a recovery's public ``solve(matrix, Y)`` into a `Solve` for these sums."""

    def checked(Y: Array, out: Array) -> int:
        X = dense(solve(matrix[kept], Y))
        if X.shape != out.shape or X.dtype.kind not in "biuf":
            raise ValueError(
                f"{solve.__qualname__} must return real signals of shape {out.shape}, "
                f"one a row; got {X.dtype} of shape {X.shape}."
            )
        out[:] = X
        return SOLVED

    return checked


def warn_of_outcomes(
    outcomes: Array,
    out: Array,
    shortfall: str = "",
    doubt: str = "",
    category: type[Warning] = RecoveryWarning,
    advice: str = "",
) -> None:
    """Warn once of all the signals that are not `SOLVED`, if there are any.

    `shortfall` and `doubt` complete the sentence "n of N signals ...", for those that
    are `SHORT` and `DOUBTED`. `category` is that of the doubt, and `advice` follows
    either.
    """
    doubted = np.flatnonzero(outcomes == DOUBTED)
    if doubted.size and is_scoring():  # the score will tell how wrong they are
        outcomes = outcomes.copy()
        outcomes[doubted[np.isfinite(out[doubted]).all(axis=1)]] = SOLVED
    if not outcomes.any():
        return
    counts = np.bincount(outcomes, minlength=_EMPTY + 1)
    empty = (
        "lost every measurement, so they come back as NaN. WienerRecovery would give "
        "the mean signal instead."
    )
    reasons = zip(
        counts[[SHORT, _EMPTY, DOUBTED]], (shortfall, empty, doubt), strict=True
    )
    parts = [f"{n} of {len(outcomes)} signals {why}" for n, why in reasons if n]
    if counts[SHORT] or counts[DOUBTED]:
        parts[-1] += advice
    rows = np.flatnonzero(outcomes)
    if len(rows) < len(outcomes):
        parts.append(f"This warning's .rows lists them: {quote(rows.tolist())}.")
    category = category if counts[DOUBTED] else RecoveryWarning
    warn(" ".join(parts), ShortfallWarning if counts[SHORT] else category, rows=rows)


def _group_by_loss(values: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each mask of kept measurements, with the rows that have it."""
    kept = ~np.isnan(values)
    if kept.all():
        yield kept[0], np.arange(len(kept))
        return
    groups: dict[bytes, list[int]] = {}
    for row, pattern in enumerate(np.packbits(kept, axis=1)):
        groups.setdefault(pattern.tobytes(), []).append(row)
    for rows in groups.values():
        yield kept[rows[0]], np.array(rows)


def _solve_rows(
    Y: Any,
    out: Array,
    prepare: Prepare,
    block_size: int,
    solve_empty: bool,
    n_jobs: int | None,
    advance: Advance,
) -> Array:
    outcomes = np.zeros(len(out), np.int8)
    precision = 1e-6 if Y.dtype == np.float32 else 1e-10
    block_size = min(block_size, max(1, _BUFFER // out.shape[1]))
    wide = np.promote_types(out.dtype, np.float64)

    def run(solve: Solve | None, kept: Array, rows: Array) -> None:
        solve = solve or prepare(kept, len(rows), precision)
        block = np.ascontiguousarray(dense(Y[rows])[:, kept], np.float64)
        if out.dtype == wide and rows[-1] - rows[0] < len(rows):
            outcomes[rows] = solve(block, out[rows[0] : rows[-1] + 1])
        else:
            result = np.empty((len(rows), out.shape[1]), wide)
            outcomes[rows] = solve(block, result)
            out[rows] = result
        advance(len(rows))

    lossless: Solve | None = None
    for chunk in slices(len(out), _BUFFER // Y.shape[1]):
        rare = []  # patterns of one block, each prepared on the thread that solves it
        for kept, rows in _group_by_loss(dense(Y[chunk])):
            rows = rows + chunk.start
            if not (kept.any() or solve_empty):
                out[rows], outcomes[rows] = np.nan, _EMPTY
                advance(len(rows))
            elif len(rows) <= block_size and not (kept.all() and lossless):
                rare.append(partial(run, None, kept, rows))
            else:
                if kept.all():
                    solve = lossless = lossless or prepare(kept, len(out), precision)
                else:
                    solve = prepare(kept, len(rows), precision)
                blocks = slices(len(rows), block_size)
                tasks = [partial(run, solve, kept, rows[block]) for block in blocks]
                map_threads(call, tasks, n_jobs)
        map_threads(call, rare, n_jobs)
    return outcomes
