"""What a missing reading does to the sums that hold it."""

from typing import Any

import numpy as np

from graphcs._input.arrays import refuse_infinity
from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import dense
from graphcs._runtime.parallel import slices
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning
from graphcs.graph._graph import Graph
from graphcs.sensing._operator import (
    SensingOperator,
    multiplicity,
    multiply,
    replace,
    stand_ins_of,
)
from graphcs.sensing._stand_in_rules import fit_stand_ins


def attach_stand_ins(
    operator: SensingOperator, graph: Graph, signals: Any
) -> SensingOperator:
    """Give the operator rules learned from `signals`, which may be None."""
    return replace(operator, stand_ins=fit_stand_ins(graph, signals))


def measure(operator: SensingOperator, signals: Any, due: Array | None = None) -> Array:
    """Compute the sums of signals that are checked, but for infinity.

    `due` gives each signal's slot; the sums of other slots are then NaN.
    """
    Y = multiply(operator, signals)
    # Scanning the signals costs about as much as the product; the sums are fewer.
    whole = np.isfinite(Y).all()
    if not (whole and multiplicity(operator).all()):
        refuse_infinity(signals, "X", "node")
    sent = None if due is None else due[:, None] == operator.slots
    if not whole:
        _mend(
            operator,
            signals,
            Y,
            np.broadcast_to(True if sent is None else sent, Y.shape),
        )
    if sent is not None:
        Y[~sent] = np.nan
    return Y


def _mend(operator: SensingOperator, signals: Any, Y: Array, sent: Array) -> None:
    """Take the voided sums again with stand-ins; warn if many stay void."""
    rules, needed = stand_ins_of(operator), multiplicity(operator) > 0
    members = operator.matrix.astype(bool).astype(np.float32)
    hit = np.flatnonzero((np.isnan(Y) & sent).any(axis=1))
    n_sums, n_void = int(sent.sum()), 0
    for part in slices(len(hit), 2**18 // signals.shape[1]):
        rows = hit[part]
        block, sums = dense(signals[rows]), Y[rows]
        gaps = np.isnan(block)
        # Nothing can save a sum with no live reading, so it counts for neither side.
        hopeless = np.isnan(sums) & ((members @ ~gaps.T).T == 0)
        if rules is not None:
            rules.fill(block, gaps & needed)
            Y[rows] = sums = np.where(hopeless, np.nan, multiply(operator, block))
        n_sums -= (hopeless & sent[rows]).sum()
        n_void += (np.isnan(sums) & ~hopeless & sent[rows]).sum()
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
