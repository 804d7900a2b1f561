"""What the recoveries of unknown support share: when to doubt, and what to advise."""

from typing import Any

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import dense
from graphcs._runtime.warn import is_scoring
from graphcs.graph._basis import GRAPH_BASES, named_basis
from graphcs.sensing._batches import DOUBTED, ROUGH, SHORT, SOLVED
from graphcs.solvers._base import BasisRecovery
from graphcs.solvers._dictionary import Dictionary
from graphcs.solvers._noise import expected_errors, pursue_to_the_noise
from graphcs.solvers._pursuit import Pursuit

# Expected relative errors. Above the first an answer is doubted, which catches 97% of
# those off by 30%. Above the second, another basis may be worth a try.
_FAR_OFF, _ROUGH = 0.25, 0.02
# The most nodes on which other bases are tried: whole for rough answers (which takes
# under a second), whole for doubted ones (a few seconds, once), and in part.
_WHOLE_IF_ROUGH, _WHOLE, _IN_PART = 1000, 3000, 5000


def judge(
    dictionary: Dictionary, Y: Array, out: Array, rows: Array, trimmed: bool = False
) -> Array:
    """Give each signal's outcome; those outside the mask `rows` are proven."""
    errors = np.zeros(len(Y))
    if rows.any() and not is_scoring():
        errors[rows] = expected_errors(dictionary, Y[rows], out[rows], trimmed)
    return np.select([errors <= _ROUGH, errors <= _FAR_OFF], [SOLVED, ROUGH], DOUBTED)


class SparseRecovery(BasisRecovery):
    """Gives the warning of a sparse recovery the name of a basis that would fit."""

    _doubt = (
        "are probably wrong: they have too few measurements for their sparsity and "
        "noise, or are not sparse in this basis. Use more measurements, or "
        "SparseBayesRecovery, which needs fewer. For fields that are smooth rather "
        "than sparse, use SmoothRecovery or WienerRecovery."
    )

    def _reconsider(self, Y: Any, outcomes: Array) -> str | None:
        """Try other bases if most fits are poor; a wrong basis spoils nearly all."""
        poor, better = np.flatnonzero(np.isin(outcomes, [SHORT, DOUBTED, ROUGH])), None
        # Noisy signals that come one at a time should not each pay for the try.
        is_routine = outcomes.tolist() == [ROUGH] and self._dictionary.is_best
        if 2 * len(poor) > len(outcomes) and not is_routine:
            sample = poor[:: -(-len(poor) // 3)]
            most = _WHOLE_IF_ROUGH if (outcomes[sample] == ROUGH).any() else _WHOLE
            better = self._better_basis(dense(Y[sample]).astype(float), most)
            self._dictionary.is_best = not better
        if not better:
            outcomes[outcomes == ROUGH] = SOLVED
            return None
        outcomes[poor] = DOUBTED
        return (
            "are probably wrong, as they are not sparse in this basis. Another fits "
            f"their measurements far better: use {better}. For fields that are smooth "
            "rather than sparse, use SmoothRecovery."
        )

    def _better_basis(self, Y: Array, most: int) -> str | None:
        """Return the parameters of a named basis that suits `Y` far better, if any.

        Above `most` nodes, only the smoothest vectors of each are tried.
        """
        operator, graph = self.operator_, self.operator_.graph
        n, kept = operator.shape[1], ~np.isnan(Y.sum(axis=0))
        m, Y = int(kept.sum()), Y.compress(kept, axis=1)
        if graph is None or n > _IN_PART or m < 2:
            return None
        count = min(self.n_components or n, n if n <= most else min(m // 2, 100))
        own = self.basis if isinstance(self.basis, str) else None
        names = [name for name in (*GRAPH_BASES, "dct") if name != own]
        if graph.directed and "adjacency" in names:
            names.remove("adjacency")  # its eigenvectors may be no basis

        # Fewer vectors are easier to choose from, so a named basis is cut alike.
        error = _typical_error(self._dictionary.part(kept, count if own else None), Y)
        best, least = None, min(error / 3, _FAR_OFF)
        for name in names:
            vectors = named_basis(graph, n, name, count, warn=False).T
            other = Dictionary.of(operator.matrix, vectors).part(kept)
            if (error := _typical_error(other, Y)) < least:
                best, least = name, error / 2  # the likelier names come first
            if least == 0:
                break
        cut = "" if count == (self.n_components or n) else f" with n_components={count}"
        return best and f"basis={best!r}{cut}"


def _typical_error(dictionary: Dictionary, Y: Array) -> float:
    """Return the median expected error of OMP with this dictionary."""
    out, errors = np.empty((len(Y), len(dictionary.atoms))), np.zeros(len(Y))
    noisy = pursue_to_the_noise(Pursuit(dictionary, len(Y), 1e-6), Y, out)
    errors[noisy] = expected_errors(dictionary, Y[noisy], out[noisy], trimmed=True)
    return float(np.median(errors))
