"""What both ends of a link know about each cluster before anything is sent.

Tracking works on z = (x − mean − season) / scale. Under ``max_error`` the scale is
that bound, so that the threshold on z is 1.
"""

from typing import Any, NamedTuple

import numpy as np

from graphcs._input.labels import name_nodes
from graphcs._runtime.aliases import Array, Labels
from graphcs.priors._season import Season, elapsed

# Coefficients are rounded to this many thresholds. Below 2, a node's own sum can always
# bring it within bounds. 1.3 takes 2% fewer sums, and 1.7 takes 2% fewer bytes.
STEP = 1.5
# A node that stands alone is rounded finely, so that it acts as send-on-delta does.
LONE_STEP = 0.25
# With a history, a cluster ends in two rows that announce "hold" and "predict".
N_MARKERS = 2
# A reading may be this many times max_error. Float64 rounds it by 0.2% of that bound.
MAX_RATIO = 2.0**44
ARRAYS = ("sizes", "mean", "scale", "transitions", "precisions", "shares", "counts")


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
        arrays = {f"tracking_{name}": getattr(self, name) for name in ARRAYS}
        return header, arrays | (self.season.pack() if self.season else {})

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


def at_phases(table: Array, phases: Array) -> Array:
    """Return the table's row for each phase; without a season, one serves for all."""
    return table if len(table) == 1 else table[phases]


def standardize(
    cluster: Cluster, X: Array, phases: Array, labels: Labels | None
) -> Array:
    """Return z for a cluster's readings, or refuse those that cannot be tracked."""
    readings, model = X[:, cluster.members], cluster.model
    with np.errstate(over="ignore"):
        Z = (readings - at_phases(cluster.origins, phases)) / cluster.scale
    beyond = abs(Z) > (2.0**900 if model.has_budget else MAX_RATIO - model.offset)
    bounds = None if model.has_budget else cluster.scale
    refuse_large(readings, beyond, cluster.members, labels, bounds)
    return Z


def refuse_large(
    X: Array, beyond: Array, nodes: Array, labels: Labels | None, bounds: Array | None
) -> None:
    """Refuse the readings marked `beyond` what can be tracked, under any `bounds`."""
    if not beyond.any():
        return
    row, i = np.argwhere(beyond)[0]
    reading, node = X[row, i], name_nodes([nodes[i]], labels)
    if bounds is None or np.isinf(reading):
        raise ValueError(
            f"Node {node} reads {reading:g}, which is too large to track. Use NaN for "
            "a missing value."
        )
    raise ValueError(
        f"max_error={bounds[i]:g} is below the rounding of node {node}'s reading of "
        f"{reading:g}. Use max_error={abs(reading) / MAX_RATIO * 4:.0e} or more, or "
        "put NaN in its place if that reading is a fill value."
    )


def restore(cluster: Cluster, Z: Array, phases: Array) -> Array:
    """Turn z back into readings."""
    return at_phases(cluster.origins, phases) + Z * cluster.scale


def clip(X: Array, bounds: Array, ends: tuple[float, float] | None) -> None:
    """Clip the estimates. A reading may lie outside too, so its bound grows."""
    if ends is not None:
        clipped = X.clip(*ends)
        bounds += abs(clipped - X)
        X[:] = clipped


def unit_rows(rows: Array) -> Array:
    """Scale each row to length 1, in any units."""
    rows = rows / abs(rows).max(axis=1, keepdims=True)
    return rows / np.sqrt((rows**2).sum(axis=1, keepdims=True))
