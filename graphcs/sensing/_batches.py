"""Running a solver over many signals: by loss pattern, in blocks, on threads."""

from collections.abc import Callable, Iterator
from functools import partial
from operator import call
from typing import Any, ClassVar

import numpy as np
from joblib import effective_n_jobs
from sklearn.exceptions import ConvergenceWarning

from graphcs._input.labels import quote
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
# solved, but is in doubt; it lost every measurement; it is rough, which `_reconsider`
# must turn into one of the others.
SOLVED, SHORT, DOUBTED, _EMPTY, ROUGH = range(5)

# Takes a float64 block of kept measurements, one signal a row, and writes the answers
# to its second argument. Returns each signal's outcome, or one for them all.
Solve = Callable[[Array, Array], Array | int]
# Makes a `Solve` from the mask of kept measurements, the number of signals that it
# will serve, and the relative residual that counts as zero for their precision.
Prepare = Callable[[Array, int, float], Solve]

# Values in one temporary array, which bounds memory whatever the number of signals.
_BUFFER = 2**21


class ShortfallWarning(RecoveryWarning, ConvergenceWarning):
    """A solver fell short, so filters on either class apply."""


class BatchMixin:
    """Gives a recovery `_solve`: blocks, threads, progress, and warning once."""

    verbose: bool

    # The most signals solved in one step: few, where each is slow.
    _block_size: ClassVar[int] = 256
    # These complete "n of N signals ...", for those `SHORT` and those `DOUBTED`.
    _shortfall: ClassVar[str] = "stopped short of the solver's tolerance."
    _doubt: ClassVar[str] = "may be wrong."
    _doubt_category: ClassVar[type[Warning]] = RecoveryWarning
    _has_prior_mean: ClassVar[bool] = False

    def _reconsider(self, Y: Any, outcomes: Array) -> str | None:
        """Settle the outcomes as a whole; return a better reason for doubt, if any."""
        return None

    def _explain_doubt(self, out: Array) -> str:
        return self._doubt

    def _solve(
        self, Y: Any, prepare: Prepare, width: int, is_complex: bool = False
    ) -> Array:
        """Solve every row of `Y` into an output `width` wide, and warn once."""
        dtype = np.promote_types(Y.dtype, np.complex64) if is_complex else Y.dtype
        out = np.empty((Y.shape[0], width), dtype)
        outcomes = self._solve_quietly(Y, prepare, out)
        reason = None
        if is_scoring():  # the score will tell how wrong they are
            doubted = np.flatnonzero((outcomes == DOUBTED) | (outcomes == ROUGH))
            outcomes[doubted[np.isfinite(out[doubted]).all(axis=1)]] = SOLVED
        else:
            reason = self._reconsider(Y, outcomes)
        if outcomes.any():
            self._warn(outcomes, reason or self._explain_doubt(out))
        return out

    def _solve_quietly(self, Y: Any, prepare: Prepare, out: Array) -> Array:
        n_jobs = getattr(self, "n_jobs", None)
        # BLAS threads spin after each call, on the cores that our own threads need.
        threaded = len(out) > self._block_size and effective_n_jobs(n_jobs) > 1
        with (
            single_threaded_blas(threaded),
            progress("Recovering", len(out), self.verbose) as advance,
        ):
            return solve_rows(
                Y,
                out,
                prepare,
                block_size=self._block_size,
                solve_empty=self._has_prior_mean,
                n_jobs=n_jobs,
                advance=advance,
            )

    def _warn(self, outcomes: Array, doubt: str) -> None:
        counts = np.bincount(outcomes, minlength=_EMPTY + 1)
        empty = (
            "lost every measurement, so they come back as NaN. WienerRecovery would "
            "give the mean signal instead."
        )
        reasons = [
            (counts[SHORT], self._shortfall),
            (counts[_EMPTY], empty),
            (counts[DOUBTED], doubt),
        ]
        parts = [f"{n} of {len(outcomes)} signals {why}" for n, why in reasons if n]
        rows = np.flatnonzero(outcomes)
        if len(rows) < len(outcomes):
            parts.append(f"This warning's .rows lists them: {quote(rows.tolist())}.")
        category = self._doubt_category if counts[DOUBTED] else RecoveryWarning
        warn(
            " ".join(parts), ShortfallWarning if counts[SHORT] else category, rows=rows
        )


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


def solve_rows(
    Y: Any,
    out: Array,
    prepare: Prepare,
    *,
    block_size: int,
    solve_empty: bool,
    n_jobs: int | None,
    advance: Advance,
) -> Array:
    """Fill `out`, and return the outcome of each row."""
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
