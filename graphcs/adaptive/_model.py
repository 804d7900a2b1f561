"""What both ends of a link know about each cluster before anything is sent.

Tracking works on z = (x − mean − season) / scale. Under ``max_error`` the scale is
that bound, so that the threshold on z is 1.
"""

from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import entry_rows
from graphcs.priors._season import Season, elapsed
from graphcs.sensing._operator import SensingOperator, sums_of

# Coefficients are rounded to this many thresholds. A step below 2 lets a single node
# always be put right. 1.3 takes 2% fewer sums, and 1.7 takes 2% fewer bytes.
STEP = 1.5
# A node that stands alone is rounded finely, so that it acts as send-on-delta does.
LONE_STEP = 0.25
# With a history, a cluster ends in two rows that announce "hold" and "predict".
N_MARKERS = 2


class Tracking(NamedTuple):
    """What an adaptive operator holds besides Φ.

    Φ's rows come cluster by cluster, and a cluster's first rows read one member each.
    Arrays over nodes follow that order, so the order of Φ's columns does not matter.
    """

    fingerprint: str
    sizes: Array  # the members of each cluster
    mean: Array
    scale: Array
    transitions: Array | None  # each cluster's Aᵀ, flattened; None without a history
    precisions: Array  # likewise, the inverse covariance of its prediction errors
    shares: Array | None  # each cluster's budget; None under max_error
    counts: Array  # how often each row of Φ was sent in training
    n_rows: int  # of that training
    season: Season | None

    def pack(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the entries of a file's header, and its arrays."""
        header = {"fingerprint": self.fingerprint, "tracking_n_rows": self.n_rows}
        arrays = {f"tracking_{name}": getattr(self, name) for name in _ARRAYS}
        return header, arrays | (self.season.pack() if self.season else {})

    @classmethod
    def unpack(
        cls, header: dict[str, Any], arrays: dict[str, Any]
    ) -> "Tracking | None":
        """Read what `pack` gave, or None. `check` must follow."""
        if "fingerprint" not in header:
            return None
        parts: Any = {name: arrays.get(f"tracking_{name}") for name in _ARRAYS}
        for name in ("sizes", "counts"):  # NumPy 1 on Windows counts in 32 bits
            if parts[name] is not None and parts[name].dtype == np.int32:
                parts[name] = parts[name].astype(np.int64)
        return cls(
            fingerprint=bytes.fromhex(header["fingerprint"]).hex(),
            n_rows=int(header["tracking_n_rows"]),
            season=Season.unpack(arrays, header["shape"][1]),
            **parts,
        )

    def check(self, matrix: sparse.csr_array, nodes: Array | None) -> None:
        """Refuse parts that do not fit together, since the kernels trust them."""
        (m, n), sizes = matrix.shape, self.sizes
        if nodes is None or not _is_like(sizes, "i", len(_first_rows(nodes)) - 1, 1):
            raise ValueError("its clusters are not valid")
        markers = 0 if self.transitions is None else N_MARKERS
        if not (
            sizes.sum() == n
            and (np.diff(_first_rows(nodes)) >= sizes + markers).all()
            and np.diff(_first_rows(nodes)).max() <= 4096
            and _is_like(self.mean, "f", n)
            and _is_like(self.scale, "f", n, 5e-324)
            and _is_like(self.counts, "i", m, 0)
            and (self.shares is None or _is_like(self.shares, "f", len(sizes), 1e-9))
            and _is_like(self.precisions, "f", (sizes**2).sum())
            and (not markers or _is_like(self.transitions, "f", (sizes**2).sum()))
        ):
            raise ValueError("its tracking model is not valid")
        singles = matrix[_single_rows(nodes, sizes)]
        owner = np.full(n, -1)
        if (np.diff(singles.indptr) == 1).all() and (singles.data == 1).all():
            owner[singles.indices] = nodes[_single_rows(nodes, sizes)]
        rows = np.repeat(nodes, np.diff(matrix.indptr))
        if (owner < 0).any() or (owner[matrix.indices] != rows).any():
            raise ValueError("its sums do not keep to their clusters")

    def phases(self, index: Any, count: int, start: int = 0) -> Array:
        """Give each row's phase in the season, on which both ends must agree."""
        season = self.season
        if season is None:
            return np.zeros(count, np.int64)
        if season.clock and elapsed(season.clock, season.origin, index) is None:
            raise ValueError(
                "The season was learned from rows with times, and these rows have "
                "none, so the two ends could disagree on its phase. Index the rows as "
                "in training."
            )
        return season.phases(index, count, start)


_ARRAYS = ("sizes", "mean", "scale", "transitions", "precisions", "shares", "counts")


class Model(NamedTuple):
    """All that the kernels need of a cluster of c members and k sums."""

    atoms: Array  # (k, c): the sums on z, of length 1; the first c are the identity
    columns: Array  # the same, transposed, to rank them by: in float32, and padded
    transition: Array  # (c, c): z is predicted as z @ transition; (0, c) if never
    precision: Array  # (c, c): what the sender guesses missing readings by
    step: float
    has_budget: bool
    share: float  # the sums for each instant to steer toward; 0 to keep the threshold
    offset: float  # the largest |mean + season| / scale, which adds to the rounding

    @classmethod
    def of(
        cls,
        atoms: Array,
        transition: Array | None,
        precision: Array,
        share: float | None,
        offset: float = 0.0,
    ) -> "Model":
        """Copy the parts to the one form that the kernels are compiled for."""
        k, c = atoms.shape
        # Zeros up to whole SIMD vectors spare each loop over the sums a scalar tail.
        columns = np.zeros((c, k + -k % 32), np.float32)
        columns[:, :k] = atoms.T
        return cls(
            np.array(atoms, float, order="C"),
            columns,
            np.empty((0, c)) if transition is None else np.array(transition, order="C"),
            np.array(precision, order="C"),
            STEP if c > 1 else LONE_STEP,
            share is not None,
            float(share or 0),
            float(offset),
        )


class Cluster(NamedTuple):
    """An aggregator's part of an operator."""

    aggregator: int
    members: Array
    rows: slice  # of Φ, with the markers
    weights: Array  # those rows at the members, dense
    origins: Array  # mean + season, for each phase
    scale: Array
    model: Model


def split(matrix: sparse.csr_array, nodes: Array, tracking: Tracking) -> list[Cluster]:
    """Take an operator apart into its clusters."""
    sizes, first = tracking.sizes, _first_rows(nodes).tolist()
    members = matrix.indices[matrix.indptr[_single_rows(nodes, sizes)]]
    place = np.argsort(members)
    row_of = entry_rows(matrix)
    origins = tracking.mean + (tracking.season.table if tracking.season else [[0.0]])
    clusters, node, entry = [], 0, 0
    for i, c in enumerate(sizes.tolist()):
        own, rows = slice(node, node + c), slice(first[i], first[i + 1])
        span = slice(matrix.indptr[rows.start], matrix.indptr[rows.stop])
        weights = np.zeros((rows.stop - rows.start, c))
        where = row_of[span] - rows.start, place[matrix.indices[span]] - node
        weights[where] = matrix.data[span]
        scale, sums, transition = tracking.scale[own], weights, None
        if tracking.transitions is not None:
            transition = tracking.transitions[entry : entry + c * c].reshape(c, c)
            sums = weights[:-N_MARKERS]
        precision = tracking.precisions[entry : entry + c * c].reshape(c, c)
        share = None if tracking.shares is None else tracking.shares[i]
        offset = (abs(origins[:, own]) / scale).max()
        model = Model.of(unit_rows(sums * scale), transition, precision, share, offset)
        parts = members[own], rows, weights, origins[:, own], scale, model
        clusters.append(Cluster(int(nodes[rows.start]), *parts))
        node, entry = node + c, entry + c * c
    return clusters


def unit_rows(rows: Array) -> Array:
    """Scale each row to length 1, in any units."""
    rows = rows / abs(rows).max(axis=1, keepdims=True)
    return rows / np.sqrt((rows**2).sum(axis=1, keepdims=True))


def _first_rows(nodes: Array) -> Array:
    """Return where each cluster's rows start, and where the last one's end."""
    return np.flatnonzero(np.diff(nodes, prepend=-1, append=-1))


def _single_rows(nodes: Array, sizes: Array) -> Array:
    shifts = _first_rows(nodes)[:-1] - (np.cumsum(sizes) - sizes)
    return np.arange(sizes.sum()) + np.repeat(shifts, sizes)


def _is_like(array: Any, kind: str, size: int, least: float = -np.inf) -> bool:
    fits = array is not None and array.dtype == f"{kind}8" and array.shape == (size,)
    return bool(fits and np.isfinite(array).all() and (array >= least).all())


def tracking_of(operator: SensingOperator) -> Tracking:
    """Return what an adaptive operator holds besides Φ."""
    return cast(Any, sums_of(operator)).tracking


def clusters_of(operator: SensingOperator) -> list[Cluster]:
    """Return each aggregator's part of an adaptive operator."""
    return cast(Any, sums_of(operator)).clusters
