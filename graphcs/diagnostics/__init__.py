"""The quantities in the paper's theorems, for a fitted sampler.

Wherever a ``sampler`` is asked for, a fitted pipeline or a `SensingOperator` will do.
``support``, ``basis`` and ``n_components`` are as in `graphcs.LeastSquaresRecovery`.
"""

from graphcs.diagnostics._summary import summary
from graphcs.diagnostics._theory import (
    coherence,
    condition_number,
    dominating_set_sizes,
    known_support_guarantee,
    min_multiplicity,
    rip_lower_bound,
    transmission_bound,
)

__all__ = [
    "coherence",
    "condition_number",
    "dominating_set_sizes",
    "known_support_guarantee",
    "min_multiplicity",
    "rip_lower_bound",
    "summary",
    "transmission_bound",
]
