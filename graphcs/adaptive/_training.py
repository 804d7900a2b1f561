"""Running the sender over a history, and improving each cluster after each run."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs.adaptive._dictionary import (
    error_covariance,
    from_errors,
    precision_of,
    refined,
)
from graphcs.adaptive._ends import State, send, sent_in
from graphcs.adaptive._model import N_MARKERS, Model
from graphcs.adaptive._records import MAX_RATIO
from graphcs.adaptive._transition import learn_transition

_N_REFINEMENTS = 3


@dataclass
class Design:
    """A cluster's parts while they are learned."""

    members: Array
    covariance: Array  # a guess at that of the prediction errors
    precision: Array
    atoms: Array
    transition: Any = None
    counts: Array = field(default_factory=lambda: np.zeros(0, np.int64))

    def start(self, Z: Array) -> int:
        """Learn a predictor and a dictionary from a run of send-on-delta."""
        singles = np.eye(Z.shape[1])
        model = Model.of(singles, None, self.precision, None)
        block, estimates = send(model, State.first(model), Z)
        filled = np.where(np.isnan(Z), estimates, Z)
        self.transition = learn_transition(Z, filled)
        errors = Z[1:] - filled[:-1] @ self.transition
        self.precision = precision_of(error_covariance(errors, self.covariance)[0])
        errors = Z[1:] - estimates[:-1] @ self.transition
        self.atoms = from_errors(errors, self.covariance)
        return int(np.count_nonzero(block.codes[1:])) // 2  # about what these will send

    def refine(self, Z: Array, has_budget: bool) -> int:
        """Track `Z`, turn the sums toward their errors, and count those sent."""
        share = 0.0 if has_budget else None
        model = Model.of(self.atoms, self.transition, self.precision, share)
        block, estimates = send(model, State.first(model), Z)
        times, rows = sent_in(block, held=0)
        # The first row only brings the estimate up from the mean.
        size = len(self.atoms) + N_MARKERS
        self.counts = np.bincount(rows[times > 0], minlength=size)
        times, rows = times[rows < len(self.atoms)], rows[rows < len(self.atoms)]
        sizes = block.codes[times, rows] * model.step
        self.atoms = refined(self.atoms, rows, sizes, Z[times] - estimates[times])
        return self.counts.sum()


def train(designs: list[Design], X: Array, scale: Array, budget: float | None) -> Array:
    """Learn from readings less their mean; return the scale, which a budget moves."""
    parts = [X[:, design.members] for design in designs]
    for run in range(1 + _N_REFINEMENTS):
        count = 0
        for design, part in zip(designs, parts, strict=True):
            with np.errstate(over="ignore"):
                Z = np.divide(part, scale[design.members], order="C")
            Z.clip(-MAX_RATIO, MAX_RATIO, out=Z)
            count += design.refine(Z, budget is not None) if run else design.start(Z)
        if budget is not None:
            # The sums fall about in proportion to the threshold.
            scale = scale * np.clip(count / (len(X) - 1) / budget, 0.25, 4) ** 0.8
    return scale


def first_threshold(X: Array, budget: float) -> float:
    """Guess the threshold that keeps to a budget; 0 if the readings never change."""
    rows = np.arange(0, len(X) - 1, 1 + X.size // 10**6)
    changes = abs(X[rows + 1] - X[rows])
    changes = changes[changes > 0]
    if not changes.size:
        return 0.0
    return float(np.quantile(changes, max(1 - budget * len(rows) / changes.size, 0.1)))


def share_out(designs: list[Design], sizes: Array, budget: float) -> Array:
    """Split a budget half by what each cluster sent in training, and half by size."""
    sent = np.array([design.counts.sum() for design in designs])
    weights = sizes / sizes.sum() + sent / max(sent.sum(), 1)
    return budget * weights / weights.sum()
