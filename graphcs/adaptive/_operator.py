"""The kind of operator whose rows are a dictionary of sums to choose from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from graphcs._input.tables import Table, refuse_infinity
from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import dense, entry_rows
from graphcs._runtime.parallel import slices
from graphcs._runtime.warn import warn
from graphcs.adaptive._ends import HOLDS, State, receive_sums, send, sent_in
from graphcs.adaptive._model import (
    ARRAYS,
    N_MARKERS,
    Cluster,
    Model,
    Tracking,
    at_phases,
    restore,
    standardize,
    unit_rows,
)
from graphcs.exceptions import DataWarning
from graphcs.priors._season import Season
from graphcs.sensing._operator import SensingOperator, sums_of
from graphcs.sensing._sums import Sums

# Rows are tracked in blocks of about this many sums, which stay in the cache.
_BLOCK = 2**16


@dataclass(frozen=True, eq=False, kw_only=True)
class AdaptiveSums(Sums):
    """Sums of which each instant sends a few, to correct the receiver's estimate."""

    nodes: Array
    tracking: Tracking

    is_linear = False

    @cached_property
    def clusters(self) -> list[Cluster]:
        """Each aggregator's part."""
        tracking, first = self.tracking, self._first_rows().tolist()
        members = self.matrix[self._single_rows()].indices
        blocks = self.matrix[:, members]
        origins = tracking.mean + (tracking.season.table if tracking.season else [[0]])
        clusters, node, entry = [], 0, 0
        for i, c in enumerate(tracking.sizes.tolist()):
            own, rows = slice(node, node := node + c), slice(first[i], first[i + 1])
            square = slice(entry, entry := entry + c * c)
            weights, scale = blocks[rows, own].toarray(), tracking.scale[own]
            atoms, transition = unit_rows(weights * scale), None
            if tracking.transitions is not None:
                transition = tracking.transitions[square].reshape(c, c)
                atoms = atoms[:-N_MARKERS]
            precision = tracking.precisions[square].reshape(c, c)
            share = None if tracking.shares is None else tracking.shares[i]
            offset = (abs(origins[:, own]) / scale).max()
            model = Model.of(atoms, transition, precision, share, offset)
            parts = members[own], rows, weights, origins[:, own], scale, model
            clusters.append(Cluster(int(self.nodes[rows.start]), *parts))
        return clusters

    @cached_property
    def digest(self) -> bytes:
        return bytes.fromhex(self.tracking.fingerprint)  # it covers the model too

    @cached_property
    def fingerprints(self) -> frozenset[str]:
        return frozenset([self.digest[:16].hex()])

    def check_linear(self, owner: str) -> None:
        raise ValueError(
            f"{owner} cannot decode adaptive sums, each of which corrects the estimate "
            "from the rows before it. Use TrackingRecovery."
        )

    def measure(self, signals: Table, start: int | None = None) -> Array:
        """Return each sum of the sender's estimates where it is sent, and else NaN."""
        refuse_infinity(X := dense(signals.values), "X", "node")
        phases = self.tracking.phases(signals.index, len(X))
        Y = np.full((len(X), len(self.nodes)), np.nan)
        for cluster in self.clusters:
            model, state = cluster.model, State.first(cluster.model)
            for rows in slices(len(X), _BLOCK // len(cluster.weights)):
                held = state.predictor[HOLDS]
                Z = standardize(cluster, X[rows], phases[rows], self.labels)
                block, Z = send(model, state, Z)
                times, sums = sent_in(block, held)
                estimates = restore(cluster, Z[times], phases[rows][times])
                values = np.einsum("si,si->s", estimates, cluster.weights[sums])
                Y[rows.start + times, cluster.rows.start + sums] = values
        return Y

    def receipt(self, Y: Array, index: Any) -> Array:
        """Record in a row of bytes which sums each row holds, and at what phase."""
        phases = self.tracking.phases(index, len(Y)).astype(np.uint32)
        return np.c_[np.packbits(np.isnan(Y), axis=1), phases[:, None].view(np.uint8)]

    def recover(
        self, Y: Array, index: Any, in_order: bool = True, receipt: Array | None = None
    ) -> tuple[Array, ...]:
        """Return the estimates that measurements give, and the bound on each.

        Some faults leave sums that fit all the same. The sender's `receipt` shows them.
        """
        phases, n = self.tracking.phases(index, len(Y)), self.matrix.shape[1]
        X, bounds = np.empty((len(Y), n)), np.empty((len(Y), n))
        misfit, confirmed, eps = len(Y), np.zeros(n, int), float(np.finfo(Y.dtype).eps)
        if receipt is not None:
            is_same = self.receipt(Y, index)[: len(receipt)] == receipt[: len(Y)]
            misfit = int(np.append(is_same.all(axis=1), False).argmin())
        for cluster in self.clusters:
            model, state = cluster.model, State.first(cluster.model)
            # Each row of Φ on x less its origin is this multiple of its atom on z.
            lengths = abs(np.hypot.reduce(cluster.weights * cluster.scale, axis=1))
            at_origins = cluster.origins @ cluster.weights.T
            members, verdicts = cluster.members, np.empty(len(Y), int)
            for rows in slices(len(Y), _BLOCK // len(cluster.weights)):
                expected = at_phases(at_origins, phases[rows])
                sums = (Y[rows, cluster.rows] - expected) / lengths
                Z, thresholds, verdicts[rows] = receive_sums(model, state, sums, eps)
                X[rows, members] = restore(cluster, Z, phases[rows])
                bounds[rows, members] = thresholds[:, None] * cluster.scale
            end = int(np.append(verdicts, -1).argmin())
            _refuse_filled(Y[end:, cluster.rows], len(members))
            confirmed[members] = len(np.trim_zeros(verdicts[:end], "b"))
            misfit = min(misfit, end)
        if misfit < len(Y) or not in_order:
            _withdraw(bounds, misfit if misfit < len(Y) else 0, confirmed)
        return X, bounds

    def measure_lazily(self, X: Any, start: int | None = None) -> None:
        return None

    def expected_rates(self) -> Array | None:
        """Tell how often each row is sent in an instant, by the budget or training."""
        tracking = self.tracking
        if tracking.shares is None:
            return tracking.counts / tracking.n_rows if tracking.n_rows else None
        rates = tracking.counts + 1.0
        for cluster, share in zip(self.clusters, tracking.shares, strict=True):
            rates[cluster.rows] *= share / rates[cluster.rows].sum()
        return rates

    def pack(self) -> tuple[dict[str, Any], dict[str, Any]]:
        (header, arrays), (entries, more) = super().pack(), self.tracking.pack()
        return header | entries, arrays | more

    @classmethod
    def unpack(
        cls, parts: dict[str, Any], header: dict[str, Any], arrays: dict[str, Array]
    ) -> Sums | None:
        if "fingerprint" not in header:
            return None
        found: Any = {name: arrays.get(f"tracking_{name}") for name in ARRAYS}
        for name in ("sizes", "counts"):  # NumPy 1 on Windows counts in 32 bits
            if found[name] is not None and found[name].dtype == np.int32:
                found[name] = found[name].astype(np.int64)
        tracking = Tracking(
            fingerprint=bytes.fromhex(header["fingerprint"]).hex(),
            n_rows=int(header["tracking_n_rows"]),
            season=Season.unpack(arrays, header["shape"][1]),
            **found,
        )
        (sums := cls(**parts, tracking=tracking))._check()
        return sums

    def _check(self) -> None:
        """Refuse parts that do not fit together, since the kernels trust them."""
        (m, n), nodes, parts = self.matrix.shape, self.nodes, self.tracking
        heights = np.diff([] if nodes is None else self._first_rows())
        markers = 0 if parts.transitions is None else N_MARKERS
        if not (
            _is_like(sizes := parts.sizes, "i", len(heights), 1)
            and sizes.sum() == n
            and ((sizes + markers <= heights) & (heights <= 4096)).all()
            and _is_like(parts.mean, "f", n)
            and _is_like(parts.scale, "f", n, 5e-324)
            and _is_like(parts.counts, "i", m, 0)
            and (parts.shares is None or _is_like(parts.shares, "f", len(sizes), 1e-9))
            and _is_like(parts.precisions, "f", (sizes**2).sum())
            and (not markers or _is_like(parts.transitions, "f", (sizes**2).sum()))
        ):
            raise ValueError("its tracking model is not valid")
        singles, owner = self.matrix[self._single_rows()], np.full(n, -1)
        if (np.diff(singles.indptr) == 1).all() and (singles.data == 1).all():
            owner[singles.indices] = nodes[self._single_rows()]
        strays = owner[self.matrix.indices] != nodes[entry_rows(self.matrix)]
        if (owner < 0).any() or strays.any():
            raise ValueError("its sums do not keep to their clusters")

    def _first_rows(self) -> Array:
        """Return where each cluster's rows start, and where the last one's end."""
        return np.flatnonzero(np.diff(self.nodes, prepend=-1, append=-1))

    def _single_rows(self) -> Array:
        """Return the rows that read one member each, which lead each cluster."""
        sizes = self.tracking.sizes
        shifts = self._first_rows()[:-1] - (np.cumsum(sizes) - sizes)
        return np.arange(sizes.sum()) + np.repeat(shifts, sizes)


def adaptive_sums(operator: SensingOperator, purpose: str, fix: str) -> AdaptiveSums:
    """Return an operator's adaptive sums, or refuse it in these words."""
    if not isinstance(sums := sums_of(operator), AdaptiveSums):
        raise ValueError(f"{purpose}, and this operator's are fixed. {fix}")
    return sums


def _refuse_filled(sums: Array, n_members: int) -> None:
    """Refuse rows with more than a sum for each member, and a marker."""
    if (np.count_nonzero(~np.isnan(sums), axis=1) > n_members + 1).any():
        raise ValueError(
            "Y has a row with more sums than an aggregator ever sends. A sum that was "
            "not sent must stay NaN: do not fill those, or store them in a sparse "
            "matrix."
        )


def _withdraw(bounds: Array, misfit: int, confirmed: Array) -> None:
    """Make the bounds infinite from the first row that does not fit, and warn.

    A fault shows only when a sum is next sent, so the quiet rows before it lose their
    bound too. `confirmed` counts the rows that each node's cluster has shown good.
    """
    # If no cluster goes on fitting, the fault is in whole rows, and the good rows of
    # one vouch for all. Otherwise it is in single sums, and each must vouch for itself.
    ends = confirmed.max() if confirmed.max() <= misfit else confirmed.clip(max=misfit)
    np.copyto(bounds, np.inf, where=np.arange(len(bounds))[:, None] >= ends)
    warn(
        f"The error bound does not hold from row {misfit} of Y on, so it is infinite. "
        "Each adaptive sum corrects the rows before it, and these do not fit. Most "
        "likely rows were cut, joined, reordered or given another index after "
        "transform, or sums were lost or rounded (to float32, or in a CSV file). "
        "Recover what each transform gave, unchanged. Over a lossy link, send packets.",
        DataWarning,
    )


def _is_like(array: Any, kind: str, size: int, least: float = -np.inf) -> bool:
    fits = array is not None and array.dtype == f"{kind}8" and array.shape == (size,)
    return bool(fits and np.isfinite(array).all() and (array >= least).all())
