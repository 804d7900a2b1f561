"""The kind of operator whose rows are a dictionary of sums to choose from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from graphcs._input.arrays import refuse_infinity
from graphcs._input.tables import Table
from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import dense
from graphcs._runtime.parallel import single_threaded_blas
from graphcs.adaptive._model import Cluster, Tracking, split
from graphcs.adaptive._records import measure
from graphcs.sensing._operator import SensingOperator, operator_of, sums_of
from graphcs.sensing._sums import Sums


@dataclass(frozen=True, eq=False, kw_only=True)
class AdaptiveSums(Sums):
    """Sums of which each instant sends a few, to correct the receiver's estimate."""

    nodes: Array
    tracking: Tracking

    is_linear = False

    @cached_property
    def clusters(self) -> list[Cluster]:
        """Each aggregator's part."""
        return split(self.matrix, self.nodes, self.tracking)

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
        X = dense(signals.values)
        refuse_infinity(X, "X", "node")
        with single_threaded_blas():
            return measure(operator_of(self), X, signals.index)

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
        if (tracking := Tracking.unpack(header, arrays)) is None:
            return None
        tracking.check(parts["matrix"], parts["nodes"])
        return cls(**parts, tracking=tracking)


def adaptive_sums(operator: SensingOperator, purpose: str, fix: str) -> AdaptiveSums:
    """Return an operator's adaptive sums, or refuse it in these words."""
    if not isinstance(sums := sums_of(operator), AdaptiveSums):
        raise ValueError(f"{purpose}, and this operator's are fixed. {fix}")
    return sums
