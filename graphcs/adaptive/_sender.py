"""The aggregators' end of a link."""

import struct
from bisect import bisect_left
from collections.abc import Hashable, Iterable
from typing import Any

from graphcs._input.params import check_count
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.arrays import dense
from graphcs.adaptive._coding import encode
from graphcs.adaptive._ends import send
from graphcs.adaptive._link import WRAP, ClusterState, End, header, next_crc
from graphcs.adaptive._model import Model
from graphcs.adaptive._records import standardize
from graphcs.adaptive._steering import MAX_LEVEL
from graphcs.sensing._archive import File
from graphcs.sensing._lookup import sampled_rows
from graphcs.sensing._operator import clusters_of, tracking_of

# A key frame that only widens the bound always fits in this, as in any LoRaWAN frame.
_LEAST_BYTES = 11


class Sender(End):
    """Turn blocks of readings into one packet for each aggregator.

    It picks the same sums as the sampler's ``transform``, and goes on from one call to
    the next. `Receiver` reads the packets, and docs/packets.md gives their format.

    Parameters
    ----------
    operator : adaptive SensingOperator, or a fitted sampler or pipeline
    max_bytes : int, optional
        The longest packet, at least 11. A block that would take more is sent under a
        wider bound, which the receiver then reports.
    refresh_every : int, optional
        Make every so many packets a *key frame*, which needs no earlier packet. Use it
        where the receiver cannot ask for one.
    resume : path, optional
        A file that `save` wrote, with the same operator.

    Examples
    --------
    >>> from graphcs import AdaptiveLocalAggregationSampler
    >>> from graphcs.network import Sender
    >>> sampler = AdaptiveLocalAggregationSampler([[0, 1], [1, 0]], max_error=0.5).fit()
    >>> sender = Sender(sampler.operator_)
    >>> [len(sender.send([[3.0, 0.2], [3.1, 0.0]])[0]) for _ in range(2)]
    [4, 2]
    """

    _format = "graphcs.Sender"
    _counters = ("_n_rows", "_n_blocks")

    def __init__(
        self,
        operator: Any,
        *,
        max_bytes: int | None = None,
        refresh_every: int | None = None,
        resume: File | None = None,
    ) -> None:
        if max_bytes is not None and check_count("max_bytes", max_bytes) < _LEAST_BYTES:
            raise ValueError(
                f"max_bytes must be at least {_LEAST_BYTES}, to hold a key frame; got "
                f"{max_bytes}."
            )
        if refresh_every is not None:
            check_count("refresh_every", refresh_every, also="None")
        super().__init__(operator)
        self.max_bytes, self.refresh_every = max_bytes, refresh_every
        self._n_rows = self._n_blocks = 0
        if resume is not None:
            self._resume(resume)

    def send(
        self, rows: MatrixLike, refresh: Iterable[Hashable] = ()
    ) -> dict[Hashable, bytes]:
        """Code the next block of instants. After an error, the state is as it was.

        Parameters
        ----------
        rows : array or table of shape (n_instants, n_nodes), or one row
            Gaps (NaN) are allowed.
        refresh : list of aggregators, optional
            Those that are to send a key frame, as in ``receiver.out_of_step``.

        Returns
        -------
        packets : dict
            The bytes of each aggregator, under its label or else its index. One that
            has nothing to say sends two bytes, so a missing packet is always a loss.
        """
        operator, settings = self.operator, {"name": "rows", "single": True}
        values, _, index = sampled_rows(operator, rows, "Sender", **settings)
        if isinstance(refresh, str) or not isinstance(refresh, Iterable):
            raise ValueError(f"refresh must be a list of aggregators; got {refresh!r}.")
        keys, every = set(self._find(refresh, "refresh")), self.refresh_every
        is_due = bool(every and self._n_blocks and self._n_blocks % every == 0)
        X = dense(values)
        phases = tracking_of(operator).phases(index, len(X), self._n_rows)

        packets, channels = {}, []
        for number, cluster in enumerate(clusters_of(operator)):
            Z = standardize(cluster, X, phases, operator.labels)
            channel, place = self._channels[number], b""
            if is_key := is_due or number in keys:
                channel = _restarted(channel, self._first_channel(number))
                place = struct.pack("<I", self._n_rows % WRAP)
            room = None if self.max_bytes is None else self.max_bytes - 2 - len(place)
            code, channel = _fit_block(cluster.model, channel, Z, room)
            crc = next_crc(channel.crc, is_key, self._n_rows, phases, code)
            packets[self._names[number]] = header(crc) + place + code
            channels.append(channel._replace(crc=crc))
        self._channels = channels
        self._n_rows, self._n_blocks = self._n_rows + len(X), self._n_blocks + 1
        return packets


def _restarted(channel: ClusterState, first: ClusterState) -> ClusterState:
    """Forget all that the receiver would have to know, and keep the rest."""
    return first._replace(state=channel.state._replace(z=first.state.z))


def _fit_block(
    model: Model, channel: ClusterState, Z: Array, room: int | None
) -> tuple[bytes, ClusterState]:
    """Code a block, with its threshold raised until it fits; give the new channel."""

    def attempt(floor: int) -> tuple[bytes, ClusterState]:
        after = channel.copy()
        block = send(model, after.state, Z, floor)[0]
        return encode(model, after.memory, block), after

    code, after = attempt(-MAX_LEVEL)
    if room is None or len(code) <= room:
        return code, after
    floors = range(-MAX_LEVEL, MAX_LEVEL)  # at MAX_LEVEL, no sum is ever needed
    least = bisect_left(floors, True, key=lambda floor: len(attempt(floor)[0]) <= room)
    return attempt(least - MAX_LEVEL)
