"""The quantities in the paper's theorems, for a fitted sampler."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from graphcs._input.params import check_count, check_seed
from graphcs._runtime.aliases import Array, GraphLike, MatrixLike, Seed
from graphcs._runtime.arrays import dense
from graphcs.graph._basis import resolve_basis
from graphcs.graph._dominating import CoverSearch
from graphcs.graph._graph import as_graph, components
from graphcs.network._plan import mean_count
from graphcs.network._trees import total_hops
from graphcs.sensing._lookup import find_operator
from graphcs.sensing._operator import SensingOperator, sums_of


def basis_vectors(
    operator: SensingOperator,
    basis: MatrixLike,
    n_components: int | None,
    support: Any = None,
) -> Array:
    vectors, indices = resolve_basis(
        basis,
        n_components,
        support,
        graph=operator.graph,
        n_nodes=operator.shape[1],
        labels=operator.labels,
    )
    return dense(vectors if indices is None else vectors[:, indices])


def _support_vectors(
    operator: SensingOperator, basis: MatrixLike, n_components: int | None, support: Any
) -> Array:
    if support is None and n_components is None and isinstance(basis, str):
        raise ValueError(
            "Say which basis vectors the signals are made of: pass support=[...], or "
            "n_components=k for the k lowest."
        )
    return basis_vectors(operator, basis, n_components, support)


def coherence(
    sampler: Any, *, basis: MatrixLike = "normalized", n_components: int | None = None
) -> float:
    """Return the graph-basis coherence, μ = min(√N max|U_ij|, 1).

    N is the most readings in one sum. The lower μ is, the fewer measurements the
    paper's restricted isometry theorem asks for.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import SensingOperator, diagnostics
    >>> diagnostics.coherence(SensingOperator(np.eye(4)), basis=np.full((4, 1), 0.5))
    0.5
    """
    operator = find_operator(sampler)
    vectors = basis_vectors(operator, basis, n_components)
    largest = np.diff(operator.matrix.indptr).max()
    return float(min(np.sqrt(largest) * np.abs(vectors).max(), 1))


def _split_by_slot(operator: SensingOperator) -> list[SensingOperator]:
    """Return the operator of each turn."""
    if operator.slots is None:
        return [operator]
    matrix, nodes = operator.matrix, operator.nodes
    network = operator.graph, operator.n_hops, operator.labels
    return [
        SensingOperator(matrix[rows], None if nodes is None else nodes[rows], *network)
        for rows in sums_of(operator).turns
    ]


def min_multiplicity(sampler: Any) -> int:
    """Return the least number of sums that any reading is in (g_min).

    Examples
    --------
    >>> from graphcs import SensingOperator, diagnostics
    >>> diagnostics.min_multiplicity(SensingOperator([[1, 2], [0, 3]]))
    1
    """
    turns = _split_by_slot(find_operator(sampler))
    return int(min(sums_of(turn).multiplicity.min() for turn in turns))


def condition_number(
    sampler: Any,
    support: Any = None,
    *,
    basis: MatrixLike = "normalized",
    n_components: int | None = None,
) -> float:
    """Return the condition number of ΦU on a support; infinite if m < k.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import SensingOperator, diagnostics
    >>> operator = SensingOperator(np.diag([1, 2, 8]))
    >>> diagnostics.condition_number(operator, [1, 2], basis=np.eye(3))
    4.0
    """
    operator = find_operator(sampler)
    vectors = _support_vectors(operator, basis, n_components, support)
    return max(
        float(np.linalg.cond(seen)) if seen.shape[0] >= seen.shape[1] else np.inf
        for seen in (turn.matrix @ vectors for turn in _split_by_slot(operator))
    )


def rip_lower_bound(
    sampler: Any,
    n_nonzero_coefs: int,
    *,
    basis: MatrixLike = "normalized",
    n_components: int | None = None,
    n_trials: int = 1000,
    random_state: Seed = 0,
) -> float:
    """Return a lower bound on the restricted isometry constant δ_k of ΦU.

    δ_k is the largest ``|σ² − 1|`` over all supports of k = `n_nonzero_coefs` vectors.
    This is the largest over `n_trials` random ones. So a value of 1 or more rules the
    property out, and a small one proves nothing.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import SensingOperator, diagnostics
    >>> operator = SensingOperator(np.diag([1, 1, 0.5]))
    >>> diagnostics.rip_lower_bound(operator, 2, basis=np.eye(3))
    0.75
    """
    operator = find_operator(sampler)
    vectors = basis_vectors(operator, basis, n_components)
    turns = [(turn.matrix @ vectors).T for turn in _split_by_slot(operator)]
    k = check_count("n_nonzero_coefs", n_nonzero_coefs, vectors.shape[1])
    rng, worst = check_seed(random_state), 0.0
    for _ in range(check_count("n_trials", n_trials)):
        support = rng.choice(vectors.shape[1], k, replace=False)
        for atoms in turns:
            squares = np.linalg.eigvalsh(atoms[support].conj() @ atoms[support].T)
            worst = max(worst, float(np.abs(squares - 1).max()))
    return worst


def known_support_guarantee(
    sampler: Any,
    support: Any = None,
    *,
    basis: MatrixLike = "normalized",
    n_components: int | None = None,
    per_component: bool = False,
) -> Any:
    """Tell whether the paper's condition for exact recovery, g_min ≥ k, holds.

    It is judged on each component of the graph, where k is the number of independent
    signals that the support has there. The theorem is about random weights, so the
    answer is also False where other weights meet the condition and still lose rank. The
    condition is far from necessary: `condition_number` tells how a given Φ really does.

    Returns
    -------
    holds : bool, or with `per_component` an array of bool
        Components are in the order of their first nodes.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import RandomizedLocalAggregationSampler, diagnostics
    >>> sampler = RandomizedLocalAggregationSampler(np.ones((8, 8)), 3).fit()
    >>> diagnostics.known_support_guarantee(sampler, basis="dct", n_components=3)
    True
    """
    operator = find_operator(sampler)
    vectors = _support_vectors(operator, basis, n_components, support)
    holds = np.all([_guarantee(t, vectors) for t in _split_by_slot(operator)], axis=0)
    return holds if per_component else bool(holds.all())


def _guarantee(operator: SensingOperator, vectors: Array) -> list[bool]:
    g, graph = sums_of(operator).multiplicity, operator.graph
    parts = np.zeros(len(g), int) if graph is None else components(graph)
    order, ends = np.argsort(parts, kind="stable"), np.bincount(parts).cumsum()
    columns, tol = operator.matrix.tocsc(), 1e-9 * np.abs(vectors).max()

    def holds_on(part: Array) -> bool:
        k = np.linalg.matrix_rank(vectors[part], tol)
        if k == 0 or g[part].min() < k:
            return bool(k == 0)
        return bool(np.linalg.matrix_rank(columns[:, part] @ vectors[part]) >= k)

    return [holds_on(part) for part in np.split(order, ends[:-1])]


def transmission_bound(sampler: Any) -> int | float:
    """Return the paper's upper bound on transmissions, for the sampler's strategy.

    It adds up the hops from every member to each distinct aggregator: to all m under
    ``"insert"``, and to the dominating set alone under ``"repeat"``.
    `graphcs.network.plan_routes` gives the number really needed.

    Examples
    --------
    >>> from graphcs import RandomizedLocalAggregationSampler, diagnostics
    >>> from graphcs.datasets import load_minnesota
    >>> sampler = RandomizedLocalAggregationSampler(load_minnesota(), 65)
    >>> diagnostics.transmission_bound(sampler.fit())
    32364
    """
    turns = _split_by_slot(find_operator(sampler))
    return mean_count(sum(map(total_hops, turns)), len(turns))


def dominating_set_sizes(
    graph: GraphLike, n_hops: Iterable[int], *, dominating_set: str = "degree"
) -> Array:
    """Return the size of the dominating set, the least m, for each p in `n_hops`.

    Examples
    --------
    >>> from graphcs import diagnostics
    >>> from graphcs.datasets import load_minnesota
    >>> diagnostics.dominating_set_sizes(load_minnesota(), [1, 2, 3]).tolist()
    [938, 493, 332]
    """
    search = CoverSearch(as_graph(graph), dominating_set)
    radii = n_hops if isinstance(n_hops, Iterable) else [n_hops]
    return np.array([len(search.at(check_count("n_hops", p)).nodes) for p in radii])
