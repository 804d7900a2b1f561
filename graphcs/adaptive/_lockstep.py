"""Both ends of a link for all clusters at once, on one count of rows: format 1."""

import struct
import zlib
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from graphcs._input.cells import as_index
from graphcs._input.labels import labelled
from graphcs._input.params import check_count, check_flag
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.arrays import dense
from graphcs._runtime.warn import warn
from graphcs.adaptive._coding import decode
from graphcs.adaptive._ends import HOLDS, Block
from graphcs.adaptive._link import Channel, End, check_sending
from graphcs.adaptive._model import clip, standardize
from graphcs.exceptions import DataWarning
from graphcs.sensing._archive import File
from graphcs.sensing._lookup import sampled_rows

# Rows are counted modulo this, as a key frame gives its place in four bytes.
_WRAP = 2**32
# The CRC of a channel that has missed a packet.
_LOST = -1


def _next_crc(crc: int, is_key: bool, start: int, phases: Array, code: bytes) -> int:
    """Extend a channel's CRC by a packet, and by what both ends know of its block."""
    known = struct.pack("<BII", is_key, start % _WRAP, len(phases))
    return zlib.crc32(known + phases.astype("<u4").tobytes() + code, crc)


def _header(crc: int) -> bytes:
    return struct.pack("<H", crc & 0xFFFF)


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

    _format, _is_timed = "graphcs.Sender", False
    _counters = ("_n_rows", "_n_blocks")

    def __init__(
        self,
        operator: Any,
        *,
        max_bytes: int | None = None,
        refresh_every: int | None = None,
        resume: File | None = None,
    ) -> None:
        check_sending(max_bytes, refresh_every)
        self.max_bytes, self.refresh_every = max_bytes, refresh_every
        self._n_rows = self._n_blocks = 0
        super().__init__(operator)
        self._channels = [link.first() for link in self._links]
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
        keys = {self._find(name, "refresh names") for name in refresh}
        every = self.refresh_every
        is_due = bool(every and self._n_blocks and self._n_blocks % every == 0)
        X = dense(values)
        phases = self._tracking.phases(index, len(X), self._n_rows)

        packets, channels = {}, []
        for number, link in enumerate(self._links):
            Z = standardize(link.cluster, X, phases, operator.labels)
            channel, place = self._channels[number], b""
            if is_key := is_due or number in keys:
                channel = link.restarted(channel)
                place = struct.pack("<I", self._n_rows % _WRAP)
            room = (self.max_bytes or np.inf) - 2 - len(place)
            code, channel = link.write(channel, Z, room)
            channel.check = _next_crc(channel.check, is_key, self._n_rows, phases, code)
            packets[link.name] = _header(channel.check) + place + code
            channels.append(channel)
        self._channels = channels
        self._n_rows, self._n_blocks = self._n_rows + len(X), self._n_blocks + 1
        return packets


class Receiver(End):
    """Turn the packets of a `Sender` into estimates, each with a bound that is true.

    A packet that is lost, repeated, late, damaged or made with another operator puts
    its cluster *out of step*. The cluster's estimates are then only predictions, and
    their bound is infinite, until a key frame comes. Other clusters go on. The check
    passes a bad packet once in 65,536 times, and then fails at the next.

    Parameters
    ----------
    operator : adaptive SensingOperator, or a fitted sampler or pipeline
        The ``bounds`` of a pipeline's recovery apply here too.
    resume : path, optional
        A file that `save` wrote, with the same operator.

    Examples
    --------
    >>> from graphcs import AdaptiveLocalAggregationSampler
    >>> from graphcs.network import Receiver, Sender
    >>> sampler = AdaptiveLocalAggregationSampler([[0, 1], [1, 0]], max_error=0.5).fit()
    >>> sender, receiver = Sender(sampler), Receiver(sampler)
    >>> lost = sender.send([[1.0, 2.0]])
    >>> receiver.receive({}, 1)
    (array([[0., 0.]]), array([[inf, inf]]))
    >>> packets = sender.send([[3.1, 0.2]], refresh=receiver.out_of_step)
    >>> receiver.receive(packets, 1)
    (array([[3., 0.]]), array([[0.5, 0.5]]))
    """

    _format, _version, _is_timed = "graphcs.Receiver", 2, False
    _counters = ("_n_rows", "_ahead", "_last_call", "_decoded_to")

    def __init__(self, operator: Any, *, resume: File | None = None) -> None:
        self._n_rows = 0
        self._ahead = 0  # the rows by which the last key frames were ahead of that
        self._decoded_to = 0  # the end of the last block of which a packet was used
        self._last_call = 0  # a CRC of its packets
        super().__init__(operator)
        self._channels = [link.first() for link in self._links]
        self._resume(resume)

    def _restore(self, entries: dict[str, Any]) -> None:
        # Files of version 1 lack this entry.
        super()._restore({"decoded_to": entries["n_rows"]} | entries)

    @property
    def out_of_step(self) -> list[Hashable]:
        """The aggregators that need a key frame; pass them to `Sender.send`."""
        pairs = zip(self._links, self._channels, strict=True)
        return [link.name for link, channel in pairs if channel.check == _LOST]

    def receive(
        self, packets: Mapping[Any, bytes], rows: Any, *, as_frame: bool = False
    ) -> tuple[Any, Any]:
        """Decode the next block. After an error, the state is as it was.

        Call it once for each block that was sent, even if no packet came. After too
        few calls or too many, it takes key frames in two calls to find the place again.

        Parameters
        ----------
        packets : dict
            The bytes that arrived from each aggregator.
        rows : int or index
            The block's number of rows, or their times, which a season needs.
        as_frame : bool, default=False
            Return pandas DataFrames, with the node labels and those times.

        Returns
        -------
        X : ndarray of shape (n_instants, n_nodes)
        bound : ndarray of shape (n_instants, n_nodes)
            The most by which each reading that exists can differ from its estimate.
        """
        arrived, (index, count) = self._read(packets), _read_rows(rows)
        check_flag("as_frame", as_frame)
        start = self._n_rows
        phases = self._tracking.phases(index, count, start)
        opened = self._open(arrived, start, phases)
        call = zlib.crc32(repr(sorted(arrived.items())).encode())
        if arrived and not opened and call == self._last_call:
            raise ValueError(
                "These are the packets of the last call again, so they were not used. "
                "If a block went by without packets of its own, pass {} for it."
            )
        ahead = 0 if opened else self._find_sender(arrived, index, count)
        # Key frames of rows that were already decoded are repeats, however many come.
        if ahead and ahead == self._ahead and start + ahead >= self._decoded_to:
            start, ahead = start + ahead, 0
            phases = self._tracking.phases(index, count, start)
            opened = self._open(arrived, start, phases)

        X, bounds, channels = self._decode(opened, phases)
        outputs: Any = X, bounds
        if as_frame:
            outputs = tuple(labelled(a, self.operator.labels, index) for a in outputs)
        surplus = self._n_rows - start
        self._channels, self._n_rows, self._last_call = channels, start + count, call
        if opened:
            self._decoded_to = self._n_rows
        if opened or ahead:
            self._ahead = ahead
        if surplus > 0:
            warn(
                f"The receiver had counted {surplus} rows more than the sender, and "
                "now takes the sender's count. That is right if receive was called too "
                "often. If the packets are late instead, these estimates are of "
                "earlier rows: use Gateway and Server, whose packets say when.",
                DataWarning,
            )
        return outputs

    def _read(self, packets: Any) -> dict[int, bytes]:
        if not isinstance(packets, Mapping):
            raise ValueError(
                "packets must be a dict from aggregator to bytes, as Sender.send "
                f"returns; got {type(packets).__name__}."
            )
        for name, packet in packets.items():
            if not isinstance(packet, bytes | bytearray | memoryview):
                raise ValueError(
                    f"The packet of {name!r} must be bytes; got "
                    f"{type(packet).__name__}. Leave out one that was lost."
                )
        return {self._find(k, "packets names"): bytes(v) for k, v in packets.items()}

    def _open(
        self, arrived: dict[int, bytes], start: int, phases: Array
    ) -> dict[int, tuple[Channel, bytes]]:
        """Give the channel and the code of each packet that passes its check."""
        opened = {}
        for number, packet in arrived.items():
            ways = [(False, self._channels[number], packet[2:])]
            if packet[2:6] == struct.pack("<I", start % _WRAP):
                ways.append((True, self._links[number].first(), packet[6:]))
            for is_key, channel, code in ways:
                crc = _next_crc(channel.check % _WRAP, is_key, start, phases, code)
                if channel.check != _LOST and _header(crc) == packet[:2]:
                    opened[number] = replace(channel.copy(), check=crc), code
        return opened

    def _find_sender(self, arrived: dict[int, bytes], index: Any, count: int) -> int:
        """Return the rows by which a sound key frame is ahead; 0 if there is none.

        One such frame may merely have overtaken others, so it is not trusted alone.
        """
        for number, packet in arrived.items():
            ahead = int.from_bytes(packet[2:6], "little") - self._n_rows
            ahead = (ahead + _WRAP // 2) % _WRAP - _WRAP // 2
            start = self._n_rows + ahead
            phases = self._tracking.phases(index, count, start)
            if self._open({number: packet}, start, phases):
                return ahead
        return 0

    def _decode(
        self, opened: dict[int, tuple[Channel, bytes]], phases: Array
    ) -> tuple[Array, Array, list[Channel]]:
        """Return the estimates, their bounds and the new channels."""
        shape, channels = (len(phases), self.operator.shape[1]), []
        X, bounds = np.empty(shape), np.empty(shape)
        for number, link in enumerate(self._links):
            members = link.cluster.members
            if number in opened:
                channel, code = opened[number]
                block = decode(link.model, channel.memory, code, len(X))
            else:
                channel = replace(self._channels[number].copy(), check=_LOST)
                block = Block.blank(link.model, len(X))
                block.holds[:] = channel.state.predictor[HOLDS]
            channel.state.predictor[HOLDS] = block.holds[-1]
            X[:, members], bound = link.read(channel.state, block, phases)
            bounds[:, members] = bound if number in opened else np.inf
            channels.append(channel)
        clip(X, bounds, self._limits)
        return X, bounds, channels


def _read_rows(rows: Any) -> tuple[Any, int]:
    """Return the index of a block, if it is given, and its number of rows."""
    if np.ndim(rows) == 1 and len(rows):
        return as_index(rows), len(rows)
    if np.ndim(rows):
        raise ValueError(
            "rows must be the block's number of rows, or their times; got shape "
            f"{np.shape(rows)}. From a table, pass len(table) or table.index."
        )
    return None, check_count("rows", rows, _WRAP - 1, "a list of times")
