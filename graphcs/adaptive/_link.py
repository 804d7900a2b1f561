"""What `Sender` and `Receiver` share: each cluster's channel, its check, and files."""

import struct
import zlib
from collections.abc import Hashable, Iterable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from graphcs._input.labels import find_labels, plain, quote
from graphcs._runtime.aliases import Array
from graphcs.adaptive._coding import first_memory
from graphcs.adaptive._ends import State
from graphcs.sensing._archive import File, Refused, read_archive, write_archive
from graphcs.sensing._lookup import find_operator, steps_before
from graphcs.sensing._operator import clusters_of, tracking_of

# Rows are counted modulo this, as a key frame gives its place in four bytes.
WRAP = 2**32


class ClusterState(NamedTuple):
    """All that an end remembers of one cluster. Its size never changes."""

    state: State
    memory: Array  # the coder's
    crc: int  # of all that was sent since the last key frame

    def copy(self) -> "ClusterState":
        return ClusterState(self.state.copy(), self.memory.copy(), self.crc)


def next_crc(crc: int, is_key: bool, start: int, phases: Array, body: bytes) -> int:
    """Extend a channel's CRC by a packet, and by what both ends know of its block."""
    known = struct.pack("<BII", is_key, start % WRAP, len(phases))
    return zlib.crc32(known + phases.astype("<u4").tobytes() + body, crc)


def header(crc: int) -> bytes:
    """Return the two bytes that a packet starts with."""
    return struct.pack("<H", crc & 0xFFFF)


class End:
    """An end of the link."""

    _format: ClassVar[str]
    _version: ClassVar[int] = 1
    # The integer attributes that a file holds beside the channels.
    _counters: ClassVar[tuple[str, ...]]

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
        names = operator.labels or range(operator.shape[1])
        self._names = [names[cluster.aggregator] for cluster in clusters_of(operator)]
        self._channels = [self._first_channel(i) for i in range(len(self._names))]

    def _first_channel(self, number: int) -> ClusterState:
        """Return a cluster's channel as it is at first, and before each key frame."""
        cluster, tracking = (
            clusters_of(self.operator)[number],
            tracking_of(self.operator),
        )
        counts = tracking.counts[cluster.rows][: len(cluster.model.atoms)]
        seed = bytes.fromhex(tracking.fingerprint) + struct.pack("<I", number)
        return ClusterState(
            State.first(cluster.model), first_memory(counts), zlib.crc32(seed)
        )

    def _find(self, aggregators: Iterable[Hashable], what: str) -> list[int]:
        """Give the number of each aggregator's cluster."""
        given = tuple(map(plain, aggregators))
        found = find_labels(given, tuple(self._names)).tolist() if given else []
        if strays := [name for name, i in zip(given, found, strict=True) if i < 0]:
            raise ValueError(
                f"{what} names {quote(strays)}, but this operator's aggregators are "
                f"{quote(self._names)}. Both ends must use the same operator."
            )
        return found

    def _arrays(self) -> dict[str, list[Array]]:
        parts = zip(*((*c.state, c.memory) for c in self._channels), strict=True)
        return dict(zip((*State._fields, "memory"), map(list, parts), strict=True))

    def save(self, path: File) -> None:
        """Write the state to one ``.npz`` file, to go on from with ``resume=path``.

        The file appears whole or not at all, and does not grow with the rows.
        """
        entries = {name[1:]: getattr(self, name) for name in self._counters}
        entries["fingerprint"] = tracking_of(self.operator).fingerprint
        arrays = {name: np.concatenate(parts) for name, parts in self._arrays().items()}
        arrays["crc"] = np.array([channel.crc for channel in self._channels])
        write_archive(path, self._format, self._version, entries, arrays)

    def _resume(self, path: File) -> None:
        with read_archive(path, self._format, self._version) as (entries, arrays):
            if entries["fingerprint"] != tracking_of(self.operator).fingerprint:
                raise Refused(
                    f"{path} was saved with another operator. Load the one that it was "
                    "made with, or start both ends afresh."
                )
            entries.setdefault("decoded_to", entries["n_rows"])  # new in version 2
            for name in self._counters:
                setattr(self, name, int(entries[name[1:]]))
            for name, parts in self._arrays().items():
                ends = np.cumsum([len(part) for part in parts])
                if arrays[name].shape != (ends[-1],):
                    raise ValueError(f"its {name} has the wrong size")
                for part, end in zip(parts, ends, strict=True):
                    part[:] = arrays[name][end - len(part) : end]
            pairs = zip(self._channels, arrays["crc"].tolist(), strict=True)
            self._channels = [channel._replace(crc=int(crc)) for channel, crc in pairs]
