"""What all ends of a link share: one cluster's coding, and the saved state."""

import struct
import zlib
from bisect import bisect_left
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from graphcs._input.labels import find_labels, plain, quote
from graphcs._input.params import check_bounds, check_count
from graphcs._runtime.aliases import Array
from graphcs.adaptive._coding import encode, first_memory
from graphcs.adaptive._ends import Block, State, receive_codes, send
from graphcs.adaptive._model import clusters_of, restore, tracking_of
from graphcs.adaptive._steering import MAX_LEVEL
from graphcs.sensing._archive import File, Refused, read_archive, write_archive
from graphcs.sensing._lookup import find_operator, fitted_steps, steps_before
from graphcs.sensing._operator import SensingOperator

# The smallest LoRaWAN frame holds this, and a key frame that sends no sum fits in it.
_LEAST_BYTES = 11


@dataclass
class Channel:
    """All that an end remembers of one cluster. Its size never changes."""

    state: State
    memory: Array  # the coder's
    check: int  # of all that was sent since the last key frame

    def copy(self) -> "Channel":
        return Channel(self.state.copy(), self.memory.copy(), self.check)


class Link:
    """One cluster of an operator: readings to bytes, and codes to estimates."""

    def __init__(self, operator: SensingOperator, number: int) -> None:
        self.cluster = cluster = clusters_of(operator)[number]
        tracking = tracking_of(operator)
        names = operator.labels or range(operator.shape[1])
        self.model, self.name = cluster.model, names[cluster.aggregator]
        self.members = [names[node] for node in cluster.members]
        # Every check starts from this, so packets of other clusters and models fail.
        self.seed = bytes.fromhex(tracking.fingerprint) + struct.pack("<I", number)
        self._counts = tracking.counts[cluster.rows][: len(self.model.atoms)]

    def first(self) -> Channel:
        """Return the channel as it is at first, and at a receiver for a key frame."""
        memory = first_memory(self._counts)
        return Channel(State.first(self.model), memory, zlib.crc32(self.seed))

    def restarted(self, channel: Channel) -> Channel:
        """Forget, for a key frame, all that the receiver would have to know."""
        first = self.first()
        first.state = channel.state._replace(z=first.state.z)
        return first

    def write(self, channel: Channel, Z: Array, room: float) -> tuple[bytes, Channel]:
        """Code a block, and give the new channel.

        The threshold rises until the code fits in `room` bytes, if any makes it fit.
        """

        def attempt(floor: int) -> tuple[bytes, Channel, int]:
            after = channel.copy()
            block = send(self.model, after.state, Z, floor)[0]
            code = encode(self.model, after.memory, block)
            return code, after, int(block.levels.min())

        code, after, low = attempt(-MAX_LEVEL)
        if len(code) <= room:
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
    """An end of the link. A subclass says what its file holds."""

    _format: ClassVar[str]
    _version: ClassVar[int] = 1

    def __init__(self, source: Any) -> None:
        self.operator = operator = find_operator(source)
        if not operator.is_adaptive:
            raise ValueError(
                "Packets hold adaptive sums, and this operator's are fixed. Fit an "
                "AdaptiveLocalAggregationSampler."
            )
        if earlier := steps_before(source):
            raise ValueError(
                f"The pipeline has {type(earlier[0]).__name__} before its sampler, and "
                "packets would leave that step out. Pass the sampler, and give it rows "
                "that have been through the earlier steps."
            )
        given = [getattr(step, "bounds", None) for step in fitted_steps(source)]
        self._limits = check_bounds(given[-1] if given else None)
        self._links = [Link(operator, i) for i in range(len(clusters_of(operator)))]
        self._numbers = {link.name: i for i, link in enumerate(self._links)}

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

    def _export(self) -> tuple[dict[str, Any], list[Channel]]:
        """Return the entries of the file's header, and the channels."""
        raise NotImplementedError

    def _restore(self, entries: dict[str, Any]) -> list[Channel]:
        """Take those entries back, and return the channels that the arrays fill."""
        raise NotImplementedError

    def save(self, path: File) -> None:
        """Write the state to one ``.npz`` file, to go on from with ``resume=path``.

        The file appears whole or not at all, and does not grow with the rows.
        """
        entries, channels = self._export()
        entries["fingerprint"] = tracking_of(self.operator).fingerprint
        arrays = {name: np.concatenate(parts) for name, parts in _arrays(channels)}
        arrays["crc"] = np.array([channel.check for channel in channels], np.int64)
        write_archive(path, self._format, self._version, entries, arrays)

    def _resume(self, path: File) -> None:
        with read_archive(path, self._format, self._version) as (entries, arrays):
            if entries["fingerprint"] != tracking_of(self.operator).fingerprint:
                raise Refused(
                    f"{path} was saved with another operator. Load the one that it was "
                    "made with, or start afresh without the file."
                )
            channels = self._restore(entries)
            for name, parts in _arrays(channels):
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
