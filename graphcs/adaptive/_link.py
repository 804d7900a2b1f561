"""What all ends of a link share: one cluster's coding, its checks, and files."""

import hashlib
import io
import struct
import zlib
from bisect import bisect_left
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from graphcs._input.labels import find_labels, plain, quote
from graphcs._input.params import check_bounds, check_count
from graphcs._runtime.aliases import Array
from graphcs.adaptive._coding import Outline, encode, first_memory, first_outline_memory
from graphcs.adaptive._ends import Block, State, receive_codes, send
from graphcs.adaptive._model import restore
from graphcs.adaptive._operator import AdaptiveSums, adaptive_sums
from graphcs.adaptive._steering import MAX_LEVEL
from graphcs.sensing._archive import File, Refused, read_archive, write_archive
from graphcs.sensing._lookup import find_operator, fitted_steps, steps_before

# The smallest LoRaWAN frame holds this, and a key frame that sends no sum fits in it.
_LEAST_BYTES = 11
HEADER, KEY_HEADER = 3, 5
_STAMPS, _COUNTS = 2**24, 2**12
# Multiplying by this keeps a flipped bit in a header from giving a nearby count.
_SPREAD = 0x9E3779
_UNSPREAD = pow(_SPREAD, -1, _STAMPS)


@dataclass
class Channel:
    """All that an end remembers of one cluster. Its size never changes."""

    state: State
    memory: Array  # the coder's
    check: int  # of all that was sent since the last key frame

    def copy(self) -> "Channel":
        return Channel(self.state.copy(), self.memory.copy(), self.check)


class Packet(NamedTuple):
    """A packet of format 2, with its *stamp*: the history of packets that it continues.

    The stamp's 24 bits are a count (12), a hash of the packet before (8), and a hash of
    all since the last key frame (4). The header is the stamp, masked by a hash of the
    operator and the body. So all 24 bits guard at once against a packet that is
    damaged, foreign, out of turn, or sent by a gateway that lost some of its past.
    A key frame continues nothing: its header is all hash, and its count comes after.
    """

    data: bytes
    stamp: int
    is_key: bool
    identity: int  # 56 bits of its hash, by which a repeat is known

    @classmethod
    def read(cls, seed: bytes, data: bytes) -> "Packet":
        """Take any bytes apart. Those that are no packet have some stamp too."""
        mask, key = _hashes(seed + data[HEADER:], 3, 3)
        stamp = (int.from_bytes(data[:HEADER], "little") ^ mask) * _SPREAD % _STAMPS
        count = int.from_bytes(data[HEADER:KEY_HEADER], "little")
        if is_key := stamp == key and count < _COUNTS:
            stamp = count << 12
        return cls(data, stamp, is_key, *_hashes(seed + data, 7))

    @classmethod
    def write(cls, seed: bytes, body: bytes, check: int, is_key: bool) -> "Packet":
        """Stamp a body to come next on a channel that has this `check`."""
        if is_key:
            body = (check % _STAMPS >> 12).to_bytes(2, "little") + body
        mask, key = _hashes(seed + body, 3, 3)
        header = (key if is_key else check) * _UNSPREAD % _STAMPS ^ mask
        return cls.read(seed, header.to_bytes(HEADER, "little") + body)

    def next_check(self, check: int) -> int:
        """Extend a channel's check, whose low 24 bits are the next packet's stamp."""
        history = self.identity ^ (0 if self.is_key else check)
        older, last = _hashes(history.to_bytes(7, "little"), 4, 1)
        return older << 24 | self._leads_to() << 4 | last % 16

    def _leads_to(self) -> int:
        """Return the top 20 bits of the next stamp, which need no earlier packet."""
        return ((self.stamp >> 12) + 1) % _COUNTS << 8 | self.identity % 256

    def precedes(self, other: "Packet") -> bool:
        return self._leads_to() == other.stamp >> 4

    def continues(self, check: int) -> bool:
        return self.stamp == check % _STAMPS

    def lead(self, check: int) -> int:
        """Tell by how many turns it is early for a channel; below 0 if it is late."""
        half = _COUNTS // 2
        return ((self.stamp >> 12) - (check >> 12) + half) % _COUNTS - half


def _hashes(data: bytes, *sizes: int) -> list[int]:
    """Cut numbers of so many bytes from the start of a SHA-256."""
    digest = io.BytesIO(hashlib.sha256(data).digest())
    return [int.from_bytes(digest.read(size), "little") for size in sizes]


class Link:
    """One cluster of an operator: readings to bytes, and codes to estimates."""

    def __init__(self, sums: AdaptiveSums, number: int, is_timed: bool) -> None:
        self.cluster = cluster = sums.clusters[number]
        names = sums.labels or range(sums.matrix.shape[1])
        self.model, self.name = cluster.model, names[cluster.aggregator]
        self.members = [names[node] for node in cluster.members]
        # Every check starts from this, so packets of other clusters and models fail.
        self.seed = sums.digest + struct.pack("<I", number)
        self._counts = sums.tracking.counts[cluster.rows][: len(self.model.atoms)]
        self._is_timed = is_timed

    def first(self) -> Channel:
        """Return the channel as it is at first, and at a receiver for a key frame."""
        memory = first_memory(self._counts)
        if self._is_timed:
            memory = np.append(memory, first_outline_memory(len(self.members)))
        return Channel(State.first(self.model), memory, zlib.crc32(self.seed))

    def restarted(self, channel: Channel) -> Channel:
        """Forget, for a key frame, all that the receiver would have to know."""
        first = self.first()
        first.state = channel.state._replace(z=first.state.z)
        return first

    def write(
        self, channel: Channel, Z: Array, room: float, outline: Outline | None = None
    ) -> tuple[bytes, Channel]:
        """Code a block, and give the new channel.

        The threshold rises until the code fits in `room` bytes, if any makes it fit.
        """

        def attempt(floor: int) -> tuple[bytes, Channel, int]:
            after = channel.copy()
            block = send(self.model, after.state, Z, floor)[0]
            code = encode(self.model, after.memory, block, outline)
            return code, after, int(block.levels.min(initial=MAX_LEVEL))

        code, after, low = attempt(-MAX_LEVEL)
        if len(code) <= room or low == MAX_LEVEL:
            return code, after
        # Far levels take more bytes to spell out, so the search starts from near ones.
        high = low
        while len(code) > room and high < MAX_LEVEL:
            low, high = high, min(high + 2 * (high - low) + 8, MAX_LEVEL)
            code = attempt(high)[0]
        floors = range(low + 1, high)
        least = bisect_left(floors, True, key=lambda f: len(attempt(f)[0]) <= room)
        return attempt(low + 1 + least)[:2]

    def read(self, state: State, block: Block, phases: Array) -> tuple[Array, Array]:
        """Return a block's estimates and their bounds, and update `state`."""
        Z, thresholds = receive_codes(self.model, state, block)
        # The widest thresholds overflow, and so can damage that passes the check.
        with np.errstate(over="ignore", invalid="ignore"):
            X = restore(self.cluster, Z, phases)
            return X, thresholds[:, None] * self.cluster.scale


class End:
    """An end of the link, with a file of its `_counters` and its `_channels`."""

    _format: ClassVar[str]
    _version: ClassVar[int] = 1
    _is_timed: ClassVar[bool] = True  # as packets are in format 2
    _counters: ClassVar[tuple[str, ...]] = ()
    _channels: list[Channel]

    def __init__(self, source: Any) -> None:
        self.operator = find_operator(source)
        fix = "Fit an AdaptiveLocalAggregationSampler."
        sums = adaptive_sums(self.operator, "Packets hold adaptive sums", fix)
        if earlier := steps_before(source):
            raise ValueError(
                f"The pipeline has {type(earlier[0]).__name__} before its sampler, and "
                "packets would leave that step out. Pass the sampler, and give it rows "
                "that have been through the earlier steps."
            )
        given = [getattr(step, "bounds", None) for step in fitted_steps(source)]
        self._limits = check_bounds(given[-1] if given else None)
        self._sums, self._tracking = sums, sums.tracking
        names = sums.labels or range(sums.matrix.shape[1])
        self._numbers = {names[c.aggregator]: i for i, c in enumerate(sums.clusters)}

    @cached_property
    def _links(self) -> list[Link]:
        return [Link(self._sums, i, self._is_timed) for i in self._numbers.values()]

    def _find(self, aggregator: Hashable, what: str) -> int:
        """Give the number of an aggregator's cluster."""
        number, names = -1, self._numbers
        if isinstance(aggregator, Hashable):
            if aggregator in names:
                return names[aggregator]
            number = find_labels([aggregator], tuple(names))[0]
        if number < 0:
            raise ValueError(
                f"{what} {plain(aggregator)!r}, but this operator's aggregators are "
                f"{quote(list(names))}. Both ends must use the same operator."
            )
        return int(number)

    def _export(self) -> dict[str, Any]:
        """Return the entries of the file's header."""
        return {name[1:]: getattr(self, name) for name in self._counters}

    def _restore(self, entries: dict[str, Any]) -> None:
        """Take those entries back. The channels are then filled in place."""
        for name in self._counters:
            setattr(self, name, int(entries[name[1:]]))

    def save(self, path: File) -> None:
        """Write the state to one ``.npz`` file, to go on from with ``resume=path``.

        The file appears whole or not at all, and does not grow with the rows.
        """
        entries = self._export() | {"fingerprint": self._tracking.fingerprint}
        channels = self._channels
        arrays = {name: np.concatenate(parts) for name, parts in _arrays(channels)}
        arrays["crc"] = np.array([channel.check for channel in channels], np.int64)
        write_archive(path, self._format, self._version, entries, arrays)

    def _resume(self, path: File | None) -> None:
        if path is None:
            return
        with read_archive(path, self._format, self._version) as (entries, arrays):
            if entries["fingerprint"] != self._tracking.fingerprint:
                raise Refused(
                    f"{path} was saved with another operator. Load the one that it was "
                    "made with, or start afresh without the file."
                )
            self._restore(entries)
            for name, parts in _arrays(channels := self._channels):
                ends = np.cumsum([len(part) for part in parts])
                if arrays[name].shape != (ends[-1],):
                    raise ValueError(f"its {name} has the wrong size")
                for part, end in zip(parts, ends, strict=True):
                    part[:] = arrays[name][end - len(part) : end]
            for channel, check in zip(channels, arrays["crc"].tolist(), strict=True):
                channel.check = int(check)


def _arrays(channels: list[Channel]) -> list[tuple[str, Any]]:
    """Pair the name of each array in a file with its part in every channel."""
    parts = zip(*((*c.state, c.memory) for c in channels), strict=True)
    return list(zip((*State._fields, "memory"), parts, strict=bool(channels)))


def check_sending(max_bytes: Any, refresh_every: Any) -> None:
    """Check the settings that `Sender` and `Gateway` share."""
    if max_bytes is not None and check_count("max_bytes", max_bytes) < _LEAST_BYTES:
        raise ValueError(
            f"max_bytes must be at least {_LEAST_BYTES}, to hold a key frame; got "
            f"{max_bytes}."
        )
    if refresh_every is not None:
        check_count("refresh_every", refresh_every, also="None")
