"""What an operator holds, and what it does with that.

Each kind of operator is a class here or in its own feature: it measures, and packs
itself for a file as docs/files.md describes. `SensingOperator` is their public face,
which keeps these methods from becoming promises to users.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from graphcs._input.lazy import map_rows
from graphcs._input.tables import Table, read_rows, refuse_infinity
from graphcs._input.times import Clock
from graphcs._runtime.aliases import Array, Labels
from graphcs._runtime.arrays import dense, freeze, with_values
from graphcs._runtime.parallel import slices
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning
from graphcs.graph._graph import Graph, digest_matrix, origin_of
from graphcs.sensing._archive import label_to_json, pack_sparse
from graphcs.sensing._stand_ins import StandIns


@dataclass(frozen=True, eq=False, kw_only=True)
class Sums:
    """Fixed sums, all of which are sent at every instant. The parts are checked."""

    matrix: sparse.csr_array
    nodes: Array | None = None
    graph: Graph | None = None
    n_hops: int | None = None
    labels: Labels | None = None
    # For learned weights, the squared error on new signals over that in training.
    optimism: float = 1.0
    stand_ins: StandIns | None = None

    # Whether each row of measurements is Φ times its own signal.
    is_linear: ClassVar[bool] = True

    def __post_init__(self) -> None:
        freeze(self.matrix).has_canonical_format = True
        rules = self.stand_ins.arrays.values() if self.stand_ins else ()
        for part in (*self.parts().values(), *rules):
            if isinstance(part, np.ndarray):
                freeze(part)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), self.parts())  # frozen again, with no caches

    def parts(self) -> dict[str, Any]:
        """Return the fields by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def digest(self) -> bytes:
        """Identify the weights."""
        return digest_matrix(self.matrix)

    @cached_property
    def fingerprints(self) -> frozenset[str]:
        """Short digests of Φ as it is, and with its columns sorted by label."""
        digests = [self.digest]
        if self.labels is not None:
            order = np.argsort(list(map(str, self.labels)), kind="stable")
            digests.append(digest_matrix(canonical(self.matrix[:, order])))
        return frozenset(digest[:16].hex() for digest in digests)

    @cached_property
    def multiplicity(self) -> Array:
        """The number of sums that hold each reading (g)."""
        return freeze(np.bincount(self.matrix.indices, minlength=self.matrix.shape[1]))

    @property
    def turns(self) -> list[Array]:
        """The rows of Φ that are sent together."""
        return [np.arange(self.matrix.shape[0])]

    def due(self, signals: Table, start: int | None) -> Array:
        """Give the turn of each signal."""
        return Clock().slots(None, signals.values.shape[0], 1, start)

    def check_linear(self, owner: str) -> None:
        """Tell a recovery that takes the sums to be linear if they are not."""

    def multiply(self, X: Any) -> Array:
        """Compute ``X @ Φ.T`` for checked signals, in their precision."""
        matrix = self.matrix
        if sparse.issparse(X) or X.flags.f_contiguous:
            return dense(matrix @ X.T).T.astype(X.dtype, copy=False)
        Y = np.empty((X.shape[0], matrix.shape[0]), X.dtype)
        # SciPy transposes what it is given; in small blocks that stays in the cache.
        for rows in slices(len(Y), min(max(2**18 // X.shape[1], 8), 128)):
            Y[rows] = (matrix @ X[rows].T).T
        return Y

    def measure(self, signals: Table, start: int | None = None) -> Array:
        """Compute what is sent for signals that are checked, but for infinity."""
        return self._measure(signals.values, True)

    def measure_lazily(self, X: Any, start: int | None = None) -> Any:
        """Measure a Dask array block by block; None if rows depend on each other."""
        # Arrays that are made from these tasks tell their Φ by this name.
        name = "_".join(["graphcs", *sorted(self.fingerprints)])
        shape = self.matrix.shape[::-1]
        return map_rows(self._measure_block, X, shape, "node", self, name)

    def _measure_block(self, X: Array) -> Array:
        return self._measure(read_rows(X, None, "transform", scan=False).values, True)

    def _measure(self, signals: Any, sent: Any) -> Array:
        """Compute all sums, and mend those that the mask `sent` marks."""
        Y = self.multiply(signals)
        # Scanning the signals costs about as much as the product; the sums are fewer.
        whole = np.isfinite(Y).all()
        if not (whole and self.multiplicity.all()):
            refuse_infinity(signals, "X", "node")
        if not whole:
            _mend(self, signals, Y, np.broadcast_to(sent, Y.shape))
        return Y

    def pack(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return a file's header and arrays; an array of None is left out."""
        graph = self.graph
        header = {
            "shape": [int(size) for size in self.matrix.shape],
            "n_hops": self.n_hops,
            "labels": label_to_json(self.labels),
            "overfit": None if self.optimism == 1 else self.optimism,
            "geographic": graph is not None and graph.geographic,
        }
        arrays = pack_sparse("matrix", self.matrix) | {"nodes": self.nodes}
        if graph is not None:
            arrays |= pack_sparse("graph", graph.adjacency)
            arrays |= {"coordinates": graph.coordinates, "origin": origin_of(graph)}
        if (rules := self.stand_ins) is not None:
            header["stand_in_n_used"] = rules.n_used
            arrays |= {f"stand_in_{name}": part for name, part in rules.arrays.items()}
        return header, arrays

    @classmethod
    def unpack(
        cls, parts: dict[str, Any], header: dict[str, Any], arrays: dict[str, Array]
    ) -> "Sums | None":
        """Add a file's entries to the common `parts`; None if it holds another kind."""
        return cls(**parts)


@dataclass(frozen=True, eq=False, kw_only=True)
class ScheduledSums(Sums):
    """Fixed sums that take turns."""

    slots: Array  # the turn of each row
    clock: Clock | None = None  # how long a turn lasts

    @property
    def turns(self) -> list[Array]:
        return [np.flatnonzero(self.slots == s) for s in range(self.slots.max() + 1)]

    def due(self, signals: Table, start: int | None) -> Array:
        """Give the turn of each signal: by its time, unless `start` gives the first."""
        count, period = signals.values.shape[0], int(self.slots.max()) + 1
        return (self.clock or Clock()).slots(signals.index, count, period, start)

    def measure(self, signals: Table, start: int | None = None) -> Array:
        sent = self.due(signals, start)[:, None] == self.slots
        Y = self._measure(signals.values, sent)
        Y[~sent] = np.nan
        return Y

    def measure_lazily(self, X: Any, start: int | None = None) -> Any:
        import dask.array

        # A block does not know where it stands, so the turns are laid over the sums.
        period = self.slots.max() + 1
        first = Clock().slots(None, 1, period, start)[0]
        X = X.copy().compute_chunk_sizes() if np.isnan(X.shape[0]) else X
        Y = super().measure_lazily(X)
        steps = dask.array.arange(len(Y), chunks=Y.chunks[:1]) + first
        due = (steps % period)[:, None] == self.slots
        return dask.array.where(due, Y, Y.dtype.type(np.nan))

    def pack(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = super().pack()
        clock = self.clock.pack() if self.clock else {}
        return header | clock, arrays | {"slots": self.slots}

    @classmethod
    def unpack(
        cls, parts: dict[str, Any], header: dict[str, Any], arrays: dict[str, Array]
    ) -> "Sums | None":
        if "slots" not in arrays:
            return None
        slots = check_slots(arrays["slots"], parts["matrix"].shape[0])
        return cls(**parts, slots=slots, clock=Clock.unpack(header))


def _rebuild(kind: type[Sums], parts: dict[str, Any]) -> Sums:
    return kind(**parts)


def canonical(matrix: Any) -> sparse.csr_array:
    """Copy a real matrix to CSR, with sorted entries and no zeros."""
    matrix = sparse.csr_array(matrix)
    matrix = with_values(matrix, matrix.data.astype(float))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def check_slots(slots: Any, m: int) -> Array:
    """Return the turn of each of `m` rows."""
    slots = np.asarray(slots)
    valid = slots.shape == (m,) and slots.dtype.kind in "iu"
    if not (valid and np.array_equal(np.unique(slots), np.arange(slots.max() + 1))):
        raise ValueError(
            f"slots must give each of the {m} rows its turn, counted from 0 and with "
            f"none left out; got {slots!r}."
        )
    return slots.astype(np.int64)


def _mend(sums: Sums, signals: Any, Y: Array, sent: Array) -> None:
    """Take the voided sums again with stand-ins; warn if many stay void."""
    rules, needed = sums.stand_ins, sums.multiplicity > 0
    members = sums.matrix.astype(bool).astype(np.float32)
    hit = np.flatnonzero((np.isnan(Y) & sent).any(axis=1))
    n_sums, n_void = int(sent.sum()), 0
    for part in slices(len(hit), 2**18 // signals.shape[1]):
        rows = hit[part]
        block, values = dense(signals[rows]), Y[rows]
        gaps = np.isnan(block)
        # Nothing can save a sum with no live reading, so it counts for neither side.
        hopeless = np.isnan(values) & ((members @ ~gaps.T).T == 0)
        if rules is not None:
            rules.fill(block, gaps & needed)
            Y[rows] = values = np.where(hopeless, np.nan, sums.multiply(block))
        n_sums -= (hopeless & sent[rows]).sum()
        n_void += (np.isnan(values) & ~hopeless & sent[rows]).sum()
    if 10 * n_void > n_sums:
        fix = (
            "One missing reading makes a whole sum NaN. Pass missing='estimate' to a "
            "local-aggregation or cluster sampler, and the network stands in for it."
            if rules is None
            else "Those gaps have no live node within two hops. Fit on real signals, "
            "whose means can then stand in."
        )
        share = f"{n_void:,} of {n_sums:,} sums ({n_void / n_sums:.0%})"
        warn(f"Gaps void {share}. {fix}", DataWarning)
