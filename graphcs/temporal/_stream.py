"""The Kalman filter, one row at a time."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from graphcs._input.dates import KINDS, MAX_COUNT, Times, show_time
from graphcs._input.tables import read_table
from graphcs._input.times import Clock, Last, OutOfOrder
from graphcs._runtime.aliases import Array, Labels, MatrixLike
from graphcs._runtime.arrays import dense
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning
from graphcs.priors._calibration import Calibration
from graphcs.priors._conditioning import WienerFilter
from graphcs.priors._season import Season
from graphcs.sensing._archive import File, Refused, read_archive, stored, write_archive
from graphcs.sensing._measurements import measurement_names, read_measurements
from graphcs.sensing._operator import SensingOperator
from graphcs.temporal._filter import Filter, Step
from graphcs.temporal._smoother import Innovations, Totals

_KIND, _VERSION = "graphcs.Stream", 2
_TIME_KEYS = "time", "time_kind", "time_offset"
_COUNT_KEYS = "recent_squares", "recent_count", "age", "n_rows", "phase"
_STATES = "", "outlier_"  # the prefixes of their arrays
# A jump of over 5 steps may be a wrong time stamp, until 50 more steps have passed.
_FAR = 5
_CONFIRMED = 50


class KalmanModel(NamedTuple):
    """A filter, with what places its rows in time and calibrates its errors."""

    kalman: Filter
    clock: Clock
    bars: Calibration
    wiener: WienerFilter | None  # does the filter's work if there is no memory

    def fingerprint(self) -> str:
        """Identify the model that gives a state its meaning."""
        arrays = (np.ascontiguousarray(a, "<f8") for a in self.kalman.dynamics[:3])
        return hashlib.sha256(b"".join(a.tobytes() for a in arrays)).hexdigest()


class _Now(NamedTuple):
    """All that a stream carries from one row to the next."""

    state: tuple[Step, ...]
    totals: Totals
    last: Last | None = None
    jump: tuple[float, float] | None = None  # from and to, until it is confirmed
    n_rows: int = 0
    phase: int = 0  # of the next row in a season, counted from the end of training


class KalmanStream:
    """A running filter, from `KalmanRecovery.stream`. Its memory does not grow.

    It is not safe to update from several threads at once.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import KalmanRecovery
    >>> X = np.cos(np.arange(300)[:, None] / 4 - [0, 1, 2])
    >>> stream = KalmanRecovery(operator=[[1, 0, 0]]).fit(X[:, :1], X).stream()
    >>> for y in X[:20, :1]:
    ...     x, std = stream.update(y)
    >>> x, wider = stream.update([np.nan])  # nothing came, so this is a forecast
    >>> bool(np.allclose(x, X[20], atol=0.1) and wider[0] > std[0])
    True
    """

    def __init__(
        self,
        model: KalmanModel,
        operator: SensingOperator,
        season: Season | None,
        columns: Labels | None,
        bounds: tuple[float, float] | None,
        resume: File | None = None,
    ) -> None:
        self._model, self._season, self._bounds = model, season, bounds
        self._operator, self._columns = operator, columns
        self._names = columns or measurement_names(operator)
        self._memo = model.kalman.memo()
        self._recent_slots: list[int] = []
        # Replaced as one, so that an error or Ctrl-C never leaves half an update.
        start = _Now(model.kalman.start(), Totals())
        self._now = start if resume is None else self._load(resume)

    def update(self, y: MatrixLike, time: Any = None) -> tuple[Array, Array]:
        """Take one instant's measurements, and estimate its signal.

        A call that raises an error leaves the stream as it was.

        Parameters
        ----------
        y : array, dict or Series of shape (n_measurements,)
            One row of what ``transform`` returns: NaN where a sum was not due or did
            not arrive. A dict or Series may leave those out, as in
            ``{"measurement4": 1.5, "measurement5": 0.2}``, or ``{4: 1.5, 5: 0.2}`` with
            the numbers of a route plan.
        time : date, duration or number, optional
            Of the same kind as the training index, and later than the last. By default
            the time that the row carries, or else one step has passed.

        Returns
        -------
        x : ndarray of shape (n_nodes,)
        std : ndarray of shape (n_nodes,)
        """
        (row, index), now, season = self._read_row(y), self._now, self._season
        index = index if time is None else self._read_time(time)
        gaps, last, jump = self._elapsed(index)
        self._watch_turns(row[0])
        now = now._replace(last=last, jump=jump, n_rows=now.n_rows + 1)
        offset, sums = 0.0, row
        if season:
            phase = int(season.phases(index, 1, now.phase + gaps[0] - 1)[0])
            offset = season.table[phase]
            sums = row - self._operator.matrix @ offset
            now = now._replace(phase=phase + 1 - season.following)
        x, std, is_outlier, now = self._filter(sums, gaps, now)
        if is_outlier:
            warn(
                f"Row {now.n_rows - 1} of this stream is far beyond anything in the "
                "training signals, so its estimate means little, and it is kept from "
                "those of later good rows. Look for a code such as -999 (use NaN), a "
                "faulty sensor or other units. If the signals have changed, fit again.",
                DataWarning,
            )
        x = np.clip(x + offset, *self._bounds) if self._bounds else x + offset
        self._now = now
        return x.astype(row.dtype, copy=False), std.astype(row.dtype, copy=False)

    def _filter(self, row: Array, gaps: Array, now: _Now) -> tuple[Any, ...]:
        """Return the estimate, its std, whether it is an outlier, and the new state."""
        kalman, _, bars, wiener = self._model
        if wiener:
            return *(part[0] for part in wiener.decode(row, with_std=True)), now
        done = kalman.run(row, gaps, self._memo, now.state, bars)
        X = kalman.signals(steps := done.shown())
        factors, totals = Innovations.of(done, gaps).after(now.totals, bars)
        variance = np.array([kalman.variance(steps[0].gain)])
        std = kalman.std(X, variance, factors, bars)
        now = now._replace(state=done.state, totals=totals)
        return X[0], std[0], done.outliers, now

    def _read_row(self, y: MatrixLike) -> tuple[Array, Any]:
        """Return the measurements as one row, and the index that they carry."""
        names, width = self._names, len(self._names)
        plain = type(y) is np.ndarray and y.shape == (width,) and y.dtype == np.float64
        if plain and not np.isinf(y).any():
            return y[None], None  # reading a table costs more than a step of the filter
        values, labels, _ = read_table(y, "y")
        shape, name = values.shape, getattr(y, "name", None)
        if len(shape) == 1 and labels is not None:  # it may leave sums out
            known = dict(enumerate(names)) | {label: label for label in names}
            keys = [known.get(label) for label in labels]
            if None not in keys and len(set(keys)) == len(keys):
                y, shape = dict.fromkeys(names, np.nan), (width,)
                y.update(zip(keys, values, strict=True))
        if shape not in ((width,), (1, width)):
            raise ValueError(
                f"update takes one instant's {width} measurements, with NaN for those "
                f"that were not due or did not arrive; got shape {shape}. For many "
                "rows, call it once for each, or use predict."
            )
        table = read_measurements(y, self._operator, "the stream", self._columns, True)
        index = table.index
        if index is None and name is not None:  # a row of a DataFrame
            index = self._model.clock.read(_as_index(name), warns=False)
        return dense(table.values), index

    def _watch_turns(self, row: Array) -> None:
        """Warn if sums keep coming, but some slots never have their turn."""
        if (slots := self._operator.slots) is None:
            return
        came, period = slots[row == row], slots.max() + 1
        if not len(came) or came[0] != came[-1]:
            self._recent_slots = []
            return
        self._recent_slots.append(came[0])
        if len(self._recent_slots) >= 8 * period:
            used, self._recent_slots = len(set(self._recent_slots)), []
            if 2 * used <= period:
                warn(
                    f"The last {8 * period} rows came from only {used} of the {period} "
                    "slots, so the sums do not take turns. Give transform the rows' "
                    "times, at the rate of the training rows, or pass it start.",
                    DataWarning,
                )

    def _read_time(self, time: Any) -> Times:
        clock, last = self._model.clock, self._now.last
        times = clock.read(_as_index(time), warns=False)
        if times is None or not np.isfinite(times.values[0]):
            raise ValueError(
                f"time must be a date, a duration or a number; got {time!r}."
            )
        value = times.values[0]
        fits = clock.is_timed or value < MAX_COUNT
        if not (clock.shares_unit(times.kind) and fits):
            raise ValueError(
                f"The training rows had {clock.had()}, so time={time!r} cannot be "
                "counted in steps. Fit on a table with such times as its index, or "
                "leave out time."
            )
        if not clock.is_timed and (last is None or value == last.time + 1):
            times = times._replace(kind="count")  # 0.0, 1.0, 2.0 count rows as well
        return times._replace(numbered=False)

    def _elapsed(self, index: Any) -> tuple[Array, Last | None, Any]:
        """Return the steps since the last row, this row's time, and any open jump."""
        clock, before, jump = self._model.clock, self._now.last, self._now.jump
        try:
            gaps, last = clock.steps(index, 1, before)
        except OutOfOrder:
            gaps, last = clock.steps(index, 1)
            assert last is not None
            if not (jump and jump[0] < last.time < jump[1] - _FAR * clock.step):
                raise
            warn(
                f"This row is at {show_time(*last[:2])}, far before the "
                f"{show_time(jump[1], last.kind)} that the stream had jumped to. That "
                "time is taken to be wrong, and the stream goes on from this row.",
                DataWarning,
            )
            return gaps, last, None
        if last is None:
            return gaps, None, None
        if jump and last.time > jump[1] + _CONFIRMED * clock.step and gaps[0] <= _FAR:
            jump = None
        if before is None:
            jump = -1e300, last.time
        elif gaps[0] > _FAR:
            follows = jump and before.time == jump[1]
            jump = jump[0] if jump and follows else before.time, last.time
        return gaps, last, jump

    def save(self, path: File) -> None:
        """Write the state to one ``.npz`` file, which appears whole or not at all.

        Go on from it with ``recovery.stream(resume=path)``. The model is not in the
        file: save that once, with ``recovery.save``.
        """
        state, totals, last, jump, n_rows, phase = self._now
        header: dict[str, Any] = {"model": self._model.fingerprint(), "jump": jump}
        header |= zip(_TIME_KEYS, last or [None] * 3, strict=False)
        header |= zip(_COUNT_KEYS, (*totals, n_rows, phase), strict=True)
        arrays: dict[str, Array] = {}
        for name, (mean, gain, _) in zip(_STATES, state, strict=False):
            arrays |= {f"{name}mean": mean, f"{name}explained": gain.explained}
        write_archive(path, _KIND, _VERSION, header, arrays)

    def _load(self, path: File) -> _Now:
        k = self._model.kalman.dynamics.rank
        with read_archive(path, _KIND, _VERSION) as (header, arrays):
            if header["model"] != self._model.fingerprint():
                raise Refused(
                    f"{path} holds the state of another fitted model. Resume it from "
                    "the recovery that it came from, or start a new stream."
                )
            header = {"time_offset": 0, "jump": None, "n_rows": 0, "phase": 0} | header
            *totals, n_rows, phase = (float(stored(header, key)) for key in _COUNT_KEYS)
            names = _STATES[: 1 + ("outlier_mean" in arrays)]
            means = [stored(arrays, f"{name}mean", k) for name in names]
            explained = [stored(arrays, f"{name}explained", k, k) for name in names]
            state = tuple(map(Step.silent, means, explained))
            last: Any = None
            if header["time"] is not None:
                if header["time_kind"] not in KINDS:
                    raise ValueError("Its 'time_kind' is not valid.")
                time, offset = (float(stored(header, key)) for key in _TIME_KEYS[::2])
                last = Last(time, header["time_kind"], offset)
            jump = header["jump"] and tuple(stored(header, "jump", 2).tolist())
            return _Now(state, Totals(*totals), last, jump, int(n_rows), int(phase))


def _as_index(time: Any) -> Array:
    return np.fromiter([time], object, 1)
