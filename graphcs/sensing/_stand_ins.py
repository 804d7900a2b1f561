"""The rules by which a network stands in for a missing reading."""

import hashlib
from typing import Any, NamedTuple, Self

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.parallel import slices


class StandIns(NamedTuple):
    """For each node, whose readings of the same instant take the place of its own.

    A *learned* rule takes the expectation given the first `n_used` live sources. Any
    other takes the mean of the live sources one hop away, or else of those two hops
    away. With no live source a rule gives ``means[node, 0]``, or NaN without `means`.
    The rules do not depend on Φ.
    """

    sources: Array  # (n, k), best first; -1 pads
    hops: Array  # (n, k), from each source to the node; 0 pads
    n_used: int
    means: Array | None = None  # (n, 1 + k), of the node and its sources
    covariances: Array | None = None  # among those, of any scale; 0 if not learned

    @property
    def arrays(self) -> dict[str, Array]:
        """The arrays that are there, by name."""
        parts = self._asdict().items()
        return {name: part for name, part in parts if isinstance(part, np.ndarray)}

    def digest(self) -> bytes:
        """Fingerprint the rules."""
        digest = hashlib.sha256(bytes([self.n_used]))
        for array in self.arrays.values():
            digest.update(np.ascontiguousarray(array).data)
        return digest.digest()

    def is_learned(self, nodes: Any) -> Array:
        """Tell for each of `nodes` whether training signals shaped its rule."""
        if self.covariances is None:
            return np.zeros(np.shape(nodes), bool)
        return self.covariances[nodes, 0, 0] > 0

    def choose(self, nodes: Array, live: Array) -> Array:
        """Mark the sources that each gap uses, among those marked `live`."""
        used = live & (live.cumsum(axis=1, dtype=np.uint8) <= self.n_used)
        plain = np.flatnonzero(~self.is_learned(nodes))
        near = live[plain] & (self.hops[nodes[plain]] == 1)
        used[plain] = np.where(near.any(axis=1, keepdims=True), near, live[plain])
        return used

    def estimate(self, nodes: Array, readings: Array, used: Array) -> Array:
        """Return a stand-in for each gap, from the `readings` of its node's sources."""
        # Outages last, so most gaps share their weights with many others.
        keys = nodes.astype(np.int64) << used.shape[1]
        keys += used @ (1 << np.arange(used.shape[1]))
        _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
        weights, offsets = self._weigh(nodes[first], used[first])
        terms = np.where(used, readings, 0)
        return offsets[kind] + np.einsum("ij,ij->i", weights[kind], terms)

    def _weigh(self, nodes: Array, used: Array) -> tuple[Array, Array]:
        """Return each rule as weights on its sources, and a constant."""
        counts = used.sum(axis=1)
        weights = used / np.maximum(counts, 1)[:, None]
        if self.means is None or self.covariances is None:
            return weights, np.where(counts > 0, 0, np.nan)
        learned = self.is_learned(nodes)
        for count in np.unique(counts[learned & (counts > 0)]):
            gaps = np.flatnonzero(learned & (counts == count))
            picks = np.nonzero(used[gaps])[1].reshape(-1, count)
            owners, rows = nodes[gaps, None, None], 1 + picks[:, :, None]
            among = self.covariances[owners, rows, rows.transpose(0, 2, 1)]
            toward = self.covariances[owners, rows, 0].astype(float)
            weights[gaps[:, None], picks] = np.linalg.solve(among, toward)[..., 0]
        means = self.means[nodes]
        offsets = means[:, 0] - np.einsum("ij,ij->i", weights, means[:, 1:])
        return weights, np.where(learned | (counts == 0), offsets, 0)

    def fill(self, signals: Array, gaps: Array) -> None:
        """Put stand-ins at the marked gaps, in place. None is made from another."""
        rows, nodes = np.nonzero(gaps)
        values = np.empty(len(rows))
        for part in slices(len(rows), 2**15):
            sources = self.sources[nodes[part]]
            readings = signals[rows[part, None], sources]
            used = self.choose(nodes[part], (sources >= 0) & ~np.isnan(readings))
            values[part] = self.estimate(nodes[part], readings, used)
        signals[rows, nodes] = values

    def reordered(self, order: Array) -> Self:
        """Return the same rules with node ``order[j]`` as node j."""
        place = np.r_[np.argsort(order), -1].astype(self.sources.dtype)
        means, covariances = (
            None if part is None else part[order]
            for part in (self.means, self.covariances)
        )
        sources = place[self.sources[order]]
        return type(self)(sources, self.hops[order], self.n_used, means, covariances)

    def checked(self, n: int) -> Self:
        """Refuse rules from a file that do not fit n nodes."""
        k = max(np.shape(self.sources)[1:], default=0)
        shapes: dict[str, Any] = {"sources": (n, k), "hops": (n, k)}
        if self.means is not None or self.covariances is not None:
            shapes |= {"means": (n, 1 + k), "covariances": (n, 1 + k, 1 + k)}
        if not (
            {name: array.shape for name, array in self.arrays.items()} == shapes
            and all(np.isfinite(array).all() for array in self.arrays.values())
            and self.sources.dtype.kind == "i"
            and -1 <= self.sources.min() <= self.sources.max() < n
            and self.n_used in range(1, 33)
            and k <= 32  # which sources are live must fit in a key of 64 bits
        ):
            raise ValueError("the stand-ins do not fit the operator")
        return self
