"""One aggregator's end of a link, which runs on its own: format 2."""

import zlib
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from graphcs._input.labels import is_default, quote
from graphcs._input.params import check_flag
from graphcs._input.tables import labels_to_match, read_rows, read_table
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.arrays import dense
from graphcs.adaptive._coding import MAX_ROWS, Outline, last_outline
from graphcs.adaptive._link import (
    HEADER,
    KEY_HEADER,
    Channel,
    End,
    Link,
    Packet,
    check_sending,
)
from graphcs.adaptive._model import standardize
from graphcs.adaptive._ticks import INTEGERS, KINDS, Scale, exact_times
from graphcs.sensing._archive import File, Refused


class Gateway(End):
    """Turn one cluster's readings into packets that say when, and who was silent.

    A gateway needs only the operator and its members' readings. `Server` reads its
    packets, and docs/packets.md gives their format. Its first is a *key frame*, which
    needs no earlier packet.

    Parameters
    ----------
    operator : adaptive SensingOperator, or a fitted sampler or pipeline
    aggregator : label or int
        One of ``Server(operator).aggregators``.
    max_bytes : int, optional
        The longest packet, at least 11. A block that would take more is sent under a
        wider bound, which the server then reports. As a last resort that is infinite.
    refresh_every : int, optional
        Make every so many packets a key frame. Use it where the server cannot ask.
    resume : path, optional
        A file that `save` wrote, with the same operator and aggregator.

    Attributes
    ----------
    members : list
        The nodes that it speaks for: their labels, or else their numbers.

    Examples
    --------
    >>> from graphcs import AdaptiveLocalAggregationSampler
    >>> from graphcs.network import Gateway
    >>> sampler = AdaptiveLocalAggregationSampler([[0, 1], [1, 0]], max_error=0.5).fit()
    >>> gateway = Gateway(sampler.operator_, 0)
    >>> gateway.members
    [0, 1]
    >>> [len(gateway.send([[3.0, 0.2], [3.1, 0.0]])) for _ in range(2)]
    [9, 3]
    """

    _format = "graphcs.Gateway"
    _counters = ("_n_rows", "_n_blocks", "_counts_rows")

    def __init__(
        self,
        operator: Any,
        aggregator: Hashable,
        *,
        max_bytes: int | None = None,
        refresh_every: int | None = None,
        resume: File | None = None,
    ) -> None:
        check_sending(max_bytes, refresh_every)
        super().__init__(operator)
        self._number = self._find(aggregator, "The aggregator is")
        self._link = link = Link(self._sums, self._number, self._is_timed)
        self.aggregator, self.members = link.name, list(link.members)
        self.max_bytes, self.refresh_every = max_bytes, refresh_every
        self._channels, self._n_rows, self._n_blocks = [link.first()], 0, 0
        self._scale: Scale | None = None
        self._counts_rows, self._was_resumed = True, resume is not None
        self._resume(resume)

    def send(self, rows: MatrixLike, refresh: bool = False) -> bytes:
        """Code the next block of instants. After an error, the state is as it was.

        Parameters
        ----------
        rows : array or table of shape (n_instants, n_members), or one row
            The readings of `members`, with NaN where one is missing. A table's times
            must increase, and may skip. Without times, the gateway counts the rows.
        refresh : bool, default=False
            Send a key frame, as the server needs when this is in its ``out_of_step``.

        Returns
        -------
        packet : bytes
            With nothing to say it has three, so that silence always means a loss.
        """
        link, (before,), every = self._link, self._channels, self.refresh_every
        is_key = check_flag("refresh", refresh)
        X, index = self._read_rows(rows)
        given = self._read_times(index)
        scale, times = given or (Scale(), self._n_rows + np.arange(len(X)))
        n_last, step, last_tick, phase = last_outline(link.model, before.memory)
        self._check_order(scale, times, last_tick)
        scale, ticks = scale.fitted(times, self._scale)
        phases = self._tracking.phases(index, len(X), self._n_rows)
        own = link.cluster._replace(members=np.arange(X.shape[1]))
        Z = standardize(own, X, phases, tuple(link.members))

        # A gateway that is new, or whose file is older than these rows, may have sent
        # packets that it knows nothing of. It starts afresh, at an unrelated count.
        is_overdue = int(ticks[0]) - last_tick > 1.5 * step or len(X) > n_last
        is_fresh = self._scale is None or (self._was_resumed and is_overdue)
        is_key |= is_fresh or scale != self._scale
        is_key |= bool(every and self._n_blocks % every == 0)
        series = [ticks]
        if (n_phases := len(own.origins)) > 1:
            # Phases count on past the season's end, so that their step stays even.
            phase *= not is_key
            series.append(phase + np.cumsum(np.diff(phases, prepend=phase) % n_phases))
        body, channel = self._write(Z, np.array(series), scale if is_key else None)
        check = zlib.crc32(body) if is_fresh else before.check
        packet = Packet.write(link.seed, body, check, is_key)
        if packet.is_key != is_key:  # by a chance in millions, it would be misread
            return self.send(rows, refresh=True)
        channel.check = packet.next_check(check)

        self._channels, self._scale = [channel], scale
        self._n_rows, self._n_blocks = self._n_rows + len(X), self._n_blocks + 1
        self._counts_rows, self._was_resumed = given is None, False
        return packet.data

    def _read_rows(self, rows: MatrixLike) -> tuple[Array, Any]:
        """Return the members' readings in their order, and the index."""
        table, members = read_table(rows, "rows"), tuple(self._link.members)
        if (shape := table.values.shape)[-1:] != (len(members),):
            raise ValueError(
                f"The gateway {self.aggregator!r} takes a column for each of its "
                f"members, {quote(members)}, but rows has shape {shape}. Pass "
                "rows[gateway.members], with NaN for a missing reading."
            )
        if shape[0] > MAX_ROWS:
            raise ValueError(
                f"A packet holds at most {MAX_ROWS:,} rows; got {shape[0]:,}. Send "
                "them in several blocks."
            )
        settings: Any = {"name": "rows", "unit": "member", "single": True}
        settings["labels"] = labels_to_match(table, members, "Gateway")
        settings["scan"] = False  # standardize refuses infinity, and names the node
        values, _, index = read_rows(table, len(members), "Gateway", **settings)
        return dense(values), index

    def _read_times(self, index: Any) -> tuple[Scale, Array] | None:
        """Return the rows' times, or None if the gateway is to count them."""
        given = exact_times(index)
        if given is None and not self._counts_rows:
            raise ValueError(
                "These rows have no times, but the last had. Pass a table with times."
            )
        # Each new table numbers its rows from 0 again, in an index without a name.
        is_own = not self._counts_rows or getattr(index, "name", None) is not None
        is_numbered = given and given[0].kind == INTEGERS and is_default(index)
        return None if is_numbered and not is_own else given

    def _check_order(self, scale: Scale, times: Array, last_tick: int) -> None:
        if (last := self._scale) is not None:
            if KINDS[last.kind] != KINDS[scale.kind]:
                raise ValueError(
                    f"These rows are timed by {KINDS[scale.kind]}, but the last were "
                    f"by {KINDS[last.kind]}. Keep to one kind, or start a new Gateway."
                )
            times = np.append(last.times(np.array([last_tick])), times)
        if (is_back := times[1:] <= times[:-1]).any():
            at, zone = is_back.argmax(), " UTC" * ("zoned" in KINDS[scale.kind])
            raise ValueError(
                f"Times must increase, but {times[at + 1]}{zone} comes after "
                f"{times[at]}{zone}, so nothing was sent. Sort the rows, and drop "
                "those already sent. Give local times their zone. If the clock was set "
                "back, start a new Gateway without resume."
            )

    def _write(
        self, Z: Array, series: Array, scale: Scale | None
    ) -> tuple[bytes, Channel]:
        """Return a body that fits, and the new channel. A key frame has a `scale`."""
        start, (before,) = scale.pack() if scale else b"", self._channels
        if scale and self._n_blocks:
            before = self._link.restarted(before)
        used = KEY_HEADER + len(start) if scale else HEADER
        room = (self.max_bytes or np.inf) - used
        for values, outline in _ever_shorter(Z, series):
            code, after = self._link.write(before, values, room, outline)
            if len(code) <= room:
                return start + code, after
        raise ValueError(
            f"max_bytes={self.max_bytes} is too little to say when these rows were, "
            f"which takes a packet of {used + len(code)} bytes. Allow more, or give "
            "times in a coarser unit, and in UTC."
        )

    def _export(self) -> dict[str, Any]:
        return super()._export() | {"cluster": self._number, "scale": self._scale}

    def _restore(self, entries: dict[str, Any]) -> None:
        if entries["cluster"] != self._number:
            raise Refused(
                f"The file was saved by the gateway "
                f"{self._links[entries['cluster']].name!r}, and this is "
                f"{self.aggregator!r}. Give each gateway a file of its own."
            )
        super()._restore(entries)
        self._scale = entries["scale"] and Scale(*entries["scale"])


def _ever_shorter(Z: Array, series: Array) -> Iterator[tuple[Array, Outline]]:
    """Yield a block as it is, and then with ever fewer readings that count as there."""
    yield Z, Outline(series, np.isnan(Z, order="C"))
    if (has_gaps := np.isnan(Z).any(axis=0)).any():
        Z = np.where(has_gaps, np.nan, Z)
        yield Z, Outline(series, np.isnan(Z, order="C"))
    for kept in series, series[:, -1:].copy():
        yield Z[:0], Outline(kept, np.isnan(Z[:0], order="C"))
