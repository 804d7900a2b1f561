"""The end of a link that takes each gateway's packets as they come: format 2."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from graphcs._input.labels import labelled
from graphcs._runtime.aliases import Array
from graphcs._runtime.optional import require
from graphcs.adaptive._coding import decode_outlined
from graphcs.adaptive._link import HEADER, KEY_HEADER, Channel, End, Link, Packet
from graphcs.adaptive._model import clip
from graphcs.adaptive._ticks import Scale
from graphcs.sensing._archive import File

# A packet may come this many turns early or late. Each turn is one more chance in 2²⁴
# for a bad packet to pass, so the window is small.
_WINDOW = 8
# For each gateway, the server keeps so many chains, packets that cannot be used yet,
# and identities of used packets, which it keeps for as many key frames again.
_CHAINS, _HELD, _SEEN = 4, 16, 256
_Rows = tuple[Array, Array, Array]  # ticks, estimates and bounds


@dataclass(frozen=True, eq=False)
class Report:
    """The rows that one packet made known. ``len(report)`` counts them.

    Attributes
    ----------
    index : pandas Index, or without pandas an array
        The times that the gateway was given, or else its row numbers.
    nodes : list
        The gateway's members.
    estimate, bound : ndarray of shape (n_instants, n_members)
        No reading differs from its estimate by more than its bound. The bound of a
        missing reading is infinite, and its estimate is only a guess.

    Examples
    --------
    >>> from graphcs import AdaptiveLocalAggregationSampler, network
    >>> sampler = AdaptiveLocalAggregationSampler([[0, 1], [1, 0]], max_error=0.5).fit()
    >>> packet = network.Gateway(sampler, 0).send([[3.1, float("nan")]])
    >>> network.Server(sampler).receive(0, packet).bound
    array([[0.5, inf]])
    """

    index: Any
    nodes: list[Hashable]
    estimate: Array
    bound: Array

    def __len__(self) -> int:
        return len(self.estimate)

    def to_frame(self) -> Any:
        """Return a long pandas DataFrame: time, node, estimate and bound.

        Before a gateway's first key frame, its kind of time is not known. So leave out
        the reports without rows when you join frames, as with ``if len(report)``.
        """
        values = np.column_stack([self.estimate.ravel(), self.bound.ravel()])
        frame = labelled(values, ("estimate", "bound"), None)
        # Tiling an index keeps the labels' type, even in a report without rows.
        nodes = require("pandas", "to_frame").Index(self.nodes, tupleize_cols=False)
        frame.insert(0, "node", nodes[np.arange(len(frame)) % len(nodes)])
        frame.insert(0, "time", self.index.repeat(len(self.nodes)))
        return frame


class Server(End):
    """Turn the packets of each `Gateway` into reports, with bounds that are true.

    Packets may come in any order, at any delay, or twice. One that is damaged or made
    with another operator is as if lost. What befalls one gateway costs the others
    nothing, and the server's memory is bounded.

    Parameters
    ----------
    operator : adaptive SensingOperator, or a fitted sampler or pipeline
        The ``bounds`` of a pipeline's recovery apply here too.
    resume : path, optional
        A file that `save` wrote, with the same operator.

    Attributes
    ----------
    aggregators : list
        The name of each gateway: its node's label, or else its number.

    Examples
    --------
    >>> from graphcs import AdaptiveLocalAggregationSampler, network
    >>> sampler = AdaptiveLocalAggregationSampler([[0, 1], [1, 0]], max_error=0.5).fit()
    >>> gateway, server = network.Gateway(sampler, 0), network.Server(sampler)
    >>> first, second = gateway.send([[3.1, 0.2]]), gateway.send([[6.0, 0.2]])
    >>> len(server.receive(0, second)), server.out_of_step
    (0, [0])
    >>> server.receive(0, first).estimate
    array([[3., 0.],
           [6., 0.]])
    """

    _format = "graphcs.Server"

    def __init__(self, operator: Any, *, resume: File | None = None) -> None:
        super().__init__(operator)
        self.aggregators = [link.name for link in self._links]
        self._inboxes = [_Inbox(link) for link in self._links]
        self._resume(resume)

    @property
    def out_of_step(self) -> list[Hashable]:
        """The gateways with a hole in their packets. Ask them to ``refresh``."""
        return [inbox.link.name for inbox in self._inboxes if inbox.has_hole()]

    def receive(self, aggregator: Hashable, packet: bytes) -> Report:
        """Take one packet.

        Parameters
        ----------
        aggregator : label or int
            The gateway that it came from.
        packet : bytes

        Returns
        -------
        report : Report
            It has no rows if the packet is a repeat, early or unusable, and those of
            several blocks if it fills a hole.
        """
        inbox = self._inboxes[self._find(aggregator, "The aggregator is")]
        if not isinstance(packet, bytes | bytearray | memoryview):
            raise ValueError(
                f"The packet must be bytes; got {type(packet).__name__}. Decode any "
                "hexadecimal or base64 first. A packet that was lost needs no call."
            )
        blocks, nodes = inbox.take(bytes(packet)), list(inbox.link.members)
        nothing = np.empty(0, np.int64), *np.empty((2, 0, len(nodes)))
        ticks, X, bounds = map(np.concatenate, zip(nothing, *blocks, strict=True))
        clip(X, bounds, self._limits)
        scale = inbox.chains[-1].scale if inbox.chains else Scale()
        return Report(scale.to_index(ticks), nodes, X, bounds)

    def _export(self) -> dict[str, Any]:
        return {"gateways": [inbox.export() for inbox in self._inboxes]}

    def _restore(self, entries: dict[str, Any]) -> None:
        for inbox, saved in zip(self._inboxes, entries["gateways"], strict=True):
            inbox.restore(saved)

    @property
    def _channels(self) -> list[Channel]:  # type: ignore[override]
        return [chain.channel for inbox in self._inboxes for chain in inbox.chains]


@dataclass(eq=False)
class _Chain:
    """A key frame and the packets that have followed it."""

    channel: Channel
    scale: Scale
    age: int = 0  # the packets that other chains have taken since this one did


@dataclass(eq=False)
class _Held:
    """A packet that no chain could take. It may be early, or of no use."""

    packet: Packet
    age: int = 0
    is_news: bool = True  # until a key frame comes that it does not follow


@dataclass(eq=False)
class _Inbox:
    """All that the server knows of one gateway.

    A key frame is true whenever it comes, but may be stale. So it starts a chain beside
    the others, and the packets that follow show which one the gateway is on.
    """

    link: Link
    chains: list[_Chain] = field(default_factory=list)  # the last one used is last
    held: list[_Held] = field(default_factory=list)
    seen: Array = field(default_factory=lambda: np.zeros((2, _SEEN), np.int64))

    def take(self, data: bytes) -> list[_Rows]:
        """Return the blocks that a packet makes known."""
        packet = Packet.read(self.link.seed, data)
        is_repeat = packet.identity in self.seen
        if len(data) < HEADER or is_repeat or packet in (h.packet for h in self.held):
            return []
        if packet.is_key:
            scale = Scale.unpack(data[KEY_HEADER:])
            chain = scale and _Chain(self.link.first(), scale)
        else:
            newest_first = reversed(self.chains)
            fitting = (c for c in newest_first if packet.continues(c.channel.check))
            chain = next(fitting, None)
        if chain is None or not (block := self._extend(chain, packet)):
            self._hold(packet)
            return []
        if packet.is_key:
            for held in self.held:
                held.is_news &= 0 <= held.packet.lead(chain.channel.check) <= _WINDOW

        blocks = [block, *self._catch_up(chain)]
        others = [other for other in self.chains if other is not chain]
        for kept in others + self.held:
            kept.age += len(blocks)
        self.held = [held for held in self.held if held.age <= _WINDOW]
        self.chains = [*(c for c in others if c.age <= _WINDOW), chain][-_CHAINS:]
        chain.age = 0
        return blocks

    def _catch_up(self, chain: _Chain) -> Iterator[_Rows]:
        """Use up the packets that were waiting for this chain, in their order."""
        for held in sorted(self.held, key=lambda h: h.packet.lead(chain.channel.check)):
            is_due = held.packet.continues(chain.channel.check)
            if is_due and (block := self._extend(chain, held.packet)):
                self.held.remove(held)
                yield block

    def _extend(self, chain: _Chain, packet: Packet) -> _Rows | None:
        """Decode a packet whose stamp fits a chain; None if it is in doubt."""
        link, channel = self.link, chain.channel.copy()
        # A gateway that crashed before saving sends new packets under the old counts.
        # If one of those leads to this stamp too, this packet may follow either.
        if not packet.is_key and any(h.packet.precedes(packet) for h in self.held):
            return None
        start = KEY_HEADER + len(chain.scale.pack()) if packet.is_key else HEADER
        code, n_phases = packet.data[start:], len(link.cluster.origins)
        decoded = decode_outlined(link.model, channel.memory, code, n_phases > 1)
        if decoded is None:
            return None
        block, (series, absent) = decoded
        X, bounds = link.read(channel.state, block, series[-1] % n_phases)
        bounds[absent] = np.inf
        channel.check, chain.channel = packet.next_check(channel.check), channel
        seen = self.seen[int(packet.is_key)]
        seen[:] = np.append(seen[1:], packet.identity)
        return series[0], X, bounds

    def _hold(self, packet: Packet) -> None:
        """Keep a packet. To make room, drop the oldest that is not a little early."""
        # It is no news if it waits on one chain, and a key frame has overtaken it.
        leads = self._leads(packet)
        is_news = not min(leads, default=0) < 0 <= max(leads, default=0)
        self.held.append(_Held(packet, is_news=is_news))
        if len(self.held) > _HELD:
            self.held.remove(min(self.held, key=self._is_early))

    def _leads(self, packet: Packet) -> list[int]:
        leads = (packet.lead(chain.channel.check) for chain in self.chains)
        return [lead for lead in leads if abs(lead) <= _WINDOW]

    def _is_early(self, held: _Held) -> bool:
        return held.is_news and max(self._leads(held.packet), default=-1) >= 0

    def has_hole(self) -> bool:
        """Tell whether the packets that are held seem to be the gateway's own.

        One is, if its count is a little ahead of a chain's. Two are, if one follows the
        other. With no chain yet, the first few get the benefit of the doubt.
        """
        news = [held.packet for held in self.held if held.is_news]
        return (
            any(map(self._is_early, self.held))
            or any(h.packet.precedes(packet) for h in self.held for packet in news)
            or (not self.chains and 0 < len(news) <= 3)
        )

    def export(self) -> dict[str, Any]:
        return {
            "chains": [(chain.scale, chain.age) for chain in self.chains],
            "held": [(h.packet.data.hex(), h.age, h.is_news) for h in self.held],
            "seen": self.seen.astype("<i8").tobytes().hex(),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        link = self.link
        for scale, age in saved["chains"]:
            self.chains.append(_Chain(link.first(), Scale(*scale), age))
        for text, age, is_news in saved["held"]:
            packet = Packet.read(link.seed, bytes.fromhex(text))
            self.held.append(_Held(packet, age, is_news))
        self.seen[:] = np.frombuffer(bytes.fromhex(saved["seen"]), "<i8").reshape(2, -1)
