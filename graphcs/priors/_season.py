"""A mean that repeats, and the phase of each row in its period."""

import json
from typing import Any, NamedTuple

import numpy as np

from graphcs._input.times import Clock
from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import freeze


class Season(NamedTuple):
    """What each node adds to its mean in each of the equal phases of a period.

    A row's phase follows from its time, on the local clock if it is a date. Rows that
    are not timed as the training rows were are taken to follow those.
    """

    table: Array  # of shape (n_phases, n_nodes)
    clock: Clock | None  # of the training rows, if they had an index
    period: float  # in the clock's unit: seconds, for dates
    origin: float | None  # for dates, the wall clock's seconds at phase 0
    following: int  # the phase after that of the last training row

    def phases(self, index: Any, count: int, start: int = 0) -> Array:
        """Give the phase of each row; `start` untimed rows came before these."""
        size, time = len(self.table), elapsed(self.clock, self.origin, index)
        if time is None:
            return (self.following + start + np.arange(count)) % size
        return count_phases(time, self.period, size) % size

    def offsets(self, index: Any, count: int, start: int = 0) -> Array:
        """Return the seasonal part of each row."""
        return self.table[self.phases(index, count, start)]

    def reordered(self, order: Array) -> "Season":
        """Return the same season with node ``order[j]`` as its column j."""
        return self._replace(table=freeze(self.table[:, order]))

    def pack(self) -> dict[str, Array]:
        """Return the arrays of a file: the table, and the rest as JSON in UTF-8."""
        timing = dict(zip(self._fields[2:], self[2:], strict=True))
        text = json.dumps(timing | (self.clock.pack() if self.clock else {}))
        timed = np.frombuffer(text.encode(), np.uint8)
        return {"season_table": self.table, "season_timing": timed}

    @classmethod
    def unpack(cls, arrays: dict[str, Any], n: int) -> "Season | None":
        """Read what `pack` gave for n nodes; None if there is no season."""
        if "season_table" not in arrays:
            return None
        table = np.array(arrays["season_table"], float)
        timing = json.loads(arrays["season_timing"].tobytes())
        period, origin, following = (timing[name] for name in cls._fields[2:])
        if not (
            table.shape[1:] == (n,)
            and np.isfinite(table).all()
            and np.isfinite([period, origin or 0]).all()
            and period > 0
            and following in range(len(table))
        ):
            raise ValueError(f"the season is not that of {n} nodes")
        return cls(freeze(table), Clock.unpack(timing), period, origin, int(following))


def elapsed(clock: Clock | None, origin: float | None, index: Any) -> Array | None:
    """Return each row's time since the first training row; None if it tells none."""
    times = clock and clock.read(index)
    if clock is None or times is None or not clock.shares_unit(times.kind):
        return None
    ticks: Any = clock.ticks(times)  # this also refuses a row without a valid time
    if origin is None:
        return ticks * clock.step
    wall = clock.wall(times)
    return None if wall is None else wall - origin


def count_phases(time: Array, period: float, size: int) -> Array:
    """Round times to whole phases, of which a period has `size`."""
    # The margin makes rows that lie halfway between two phases all round up.
    return np.floor(time * (size / period) + 0.501).astype(np.int64)
