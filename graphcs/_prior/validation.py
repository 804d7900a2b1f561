"""Judging a prior on held-out runs of training signals."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from graphcs._input.labels import name_nodes
from graphcs._input.params import check_amount, is_auto
from graphcs._prior.covariance import cholesky, weigh
from graphcs._prior.gaps import fill_gaps, fill_with_means
from graphcs._prior.moments import Prior, estimate_prior
from graphcs._runtime.aliases import Array
from graphcs._runtime.parallel import slices
from graphcs.graph._basis import named_basis
from graphcs.graph._graph import Graph, symmetrized

# Up to this many nodes the stationary part uses every graph frequency. Above, it uses
# the lowest few, and the rest count as white.
_ALL_MODES_UP_TO = 1500
_FEW_MODES = 128
_N_FOLDS = 10
_SHRINKAGES = (0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1.0)


def check_shrinkage(shrinkage: Any) -> float | None:
    """Return the shrinkage, or None if it is to be chosen."""
    if is_auto(shrinkage):
        return None
    return check_amount("shrinkage", shrinkage, 1, "'auto'")


class TrainingSet:
    """Training signals with their gaps filled, and priors fitted to parts of them."""

    def __init__(self, signals: Array, graph: Graph | None) -> None:
        known = ~np.isnan(signals)
        if not known.any():
            raise ValueError("Every training reading is NaN. Pass signals with values.")
        self.known, self.signals = known, fill_with_means(signals)
        self.unseen = ~known.any(axis=0)
        n = signals.shape[1]
        self.modes = np.empty((n, 0))
        if graph is not None:
            count = n if n <= _ALL_MODES_UP_TO else _FEW_MODES
            self.modes = named_basis(graph, n, "combinatorial", count, warn=False)
        if not self.known.all():
            self._impute(graph)

    def _impute(self, graph: Graph | None) -> None:
        unseen = self.unseen
        self._borrow_from_neighbors(unseen, graph)
        # A prior that had seen a signal's own first guesses would only repeat them.
        for _ in range(2):
            for held, prior in self.folds(5):
                fill_gaps(self.signals[held], self.known[held] | unseen, prior)
            self._borrow_from_neighbors(unseen, graph)
        if unseen.any():
            names = name_nodes(np.flatnonzero(unseen), graph.labels if graph else None)
            warnings.warn(
                f"Nodes {names} have no training reading. They are taken to follow "
                "their neighbors, and their error bars mean little. Add readings, or "
                "drop them.",
                stacklevel=2,
            )

    def _borrow_from_neighbors(self, unseen: Array, graph: Graph | None) -> None:
        if not unseen.any():
            return
        overall = self.signals[:, ~unseen].mean(axis=1, keepdims=True)
        self.signals[:, unseen] = overall
        if graph is not None:
            links = symmetrized(graph)[unseen][:, ~unseen]
            degree = links.sum(axis=1)
            local = self.signals[:, ~unseen] @ links.T / np.where(degree > 0, degree, 1)
            self.signals[:, unseen] = np.where(degree > 0, local, overall)

    def __len__(self) -> int:
        return len(self.signals)

    def rows(self, part: slice) -> tuple[Array, Array]:
        """Return some signals with their gaps filled, and the mask of real readings."""
        return self.signals[part], self.known[part]

    def prior(self) -> Prior:
        """Fit the prior to all signals."""
        return estimate_prior(self.signals[self.known.any(axis=1)], self.modes)

    def folds(self, n_folds: int = _N_FOLDS) -> Iterator[tuple[slice, Prior]]:
        """Yield runs of signals, each with the prior of the others; none below three.

        Runs are contiguous because neighbors in time resemble each other, so that
        scattered folds would understate the error.
        """
        count = len(self.signals)
        for held in slices(count, -(-count // n_folds)) if count >= 3 else []:
            others = self.known.any(axis=1)
            others[held] = False
            if others.any():
                yield held, estimate_prior(self.signals[others], self.modes)

    def errors(
        self,
        held: slice,
        prior: Prior,
        matrix: sparse.csr_array,
        noise: float,
        shrinkages: tuple[float, ...],
    ) -> Iterator[Array]:
        """Yield the Wiener errors on held-out signals at each shrinkage; 0 at gaps."""
        deviations = self.signals[held] - prior.mean
        measured = deviations @ matrix.T
        measured += noise * np.random.RandomState(held.start).standard_normal(
            measured.shape
        )
        sample, smooth = prior.sample.seen_by(matrix), prior.stationary.seen_by(matrix)
        for share in shrinkages:
            gram = (1 - share) * sample.gram + share * smooth.gram
            weights = weigh(cholesky(gram, noise), measured)
            estimate = (1 - share) * sample.expand(weights) + share * smooth.expand(
                weights
            )
            yield (estimate - deviations) * self.known[held]

    def best_shrinkage(self, matrix: sparse.csr_array, noise: float) -> float:
        """Choose the shrinkage with the least cross-validated Wiener error."""
        losses = [
            [(e**2).sum() for e in self.errors(held, prior, matrix, noise, _SHRINKAGES)]
            for held, prior in self.folds()
        ]
        return _SHRINKAGES[np.sum(losses, axis=0).argmin()] if losses else 1.0
