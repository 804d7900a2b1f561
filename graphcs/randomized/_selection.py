"""What the samplers that read single nodes share."""

from typing import Any

import numpy as np

from graphcs._runtime.aliases import Array, MatrixLike
from graphcs.base import BaseSampler
from graphcs.graph._basis import is_pca
from graphcs.placement._gains import reader
from graphcs.sensing import SensingOperator
from graphcs.sensing._problem import Problem


def select(
    problem: Problem, nodes: Array, weights: Array | None = None
) -> SensingOperator:
    """Return the operator whose row i reads ``nodes[i]`` alone."""
    matrix = reader(nodes, problem.n_nodes, weights)
    return SensingOperator(matrix, nodes, problem.graph, n_hops=0)


def read_nodes(problem: Problem, candidates: Any, required: Any) -> tuple[Array, Array]:
    """Return the masks of the nodes that may be read, and that must be."""
    n, m = problem.n_nodes, problem.n_measurements
    must = problem.select([] if required is None else required, "required")
    may = np.ones(n, bool)
    if candidates is not None:
        may = problem.select(candidates, "candidates") | must
    if not may.any():
        raise ValueError("candidates holds no node. Name some, or pass None for all.")
    if m is not None and m < must.sum():
        raise ValueError(
            f"required holds {must.sum()} nodes, more than n_measurements={m}, which "
            "counts them too. Raise n_measurements, or require fewer."
        )
    if m is not None and m > may.sum():
        raise ValueError(
            f"n_measurements={m} is more than the {may.sum()} nodes in candidates"
            f"{' and required' * bool(must.any())}. Lower it, or add candidates."
        )
    return may, must


class SupportSampler(BaseSampler):
    """A sampler that chooses nodes for signals of known support."""

    support: Any
    basis: MatrixLike
    n_components: int | None

    def _support_atoms(self, problem: Problem) -> tuple[Array, int]:
        """Return the basis on the support, and m. Each size defaults to the other."""
        n_components = self.n_components
        is_named = isinstance(self.basis, str) and not is_pca(self.basis)
        if is_named and n_components is None and self.support is None:
            n_components = problem.budget()
        atoms = problem.atoms(self.basis, n_components, self.support)
        if not atoms.any():
            raise ValueError("The basis is zero on the support. Pass other vectors.")
        return atoms, problem.n_measurements or min(atoms.shape)
