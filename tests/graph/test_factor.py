"""Factorizations whose cost is known beforehand."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from graphcs.graph._factor import elimination_order, is_narrow, plan_factor

GRAPHS = {
    "small": lambda: nx.petersen_graph(),
    "mesh": lambda: nx.grid_2d_graph(30, 30),
    "expander": lambda: nx.random_regular_graph(3, 2400, seed=0),
    "hubs": lambda: nx.barabasi_albert_graph(1200, 2, seed=0),
    "star": lambda: nx.star_graph(600),
    "pieces": lambda: nx.gnm_random_graph(500, 450, seed=0),
}


def shifted_laplacian(graph):
    L = sparse.csr_array(nx.laplacian_matrix(graph).astype(float))
    return L + 0.1 * sparse.eye_array(len(graph))


@pytest.mark.parametrize("kind", GRAPHS)
def test_every_plan_solves_the_system(kind, rng):
    A = shifted_laplacian(GRAPHS[kind]())
    solve, X = plan_factor(A, 100, np.inf).build(), rng.normal(size=(A.shape[0], 3))
    assert_allclose(solve(A @ X), X, atol=1e-10)
    assert_allclose(solve(A @ X[:, 0]), X[:, 0], atol=1e-10)


@pytest.mark.parametrize("kind", ["mesh", "hubs", "star", "pieces"])
def test_ordering_bounds_the_entries_of_a_sparse_factor(kind):
    A = shifted_laplacian(GRAPHS[kind]())
    order, fill, _ = elimination_order(A)
    assert sorted(order) == list(range(A.shape[0]))
    entries = np.count_nonzero(np.linalg.cholesky(A.toarray()[np.ix_(order, order)]))
    assert entries - len(order) <= fill <= 2 * entries
    assert entries < 0.05 * len(order) ** 2


def test_a_factor_over_the_limit_is_refused():
    expander = shifted_laplacian(nx.random_regular_graph(6, 5000, seed=0))
    mesh = shifted_laplacian(nx.grid_2d_graph(71, 71))
    assert is_narrow(mesh)
    assert not is_narrow(expander)
    assert plan_factor(mesh, 1, limit=0.2).total(1) <= 0.2
    assert plan_factor(expander, 1, limit=0.2) is None


@pytest.mark.parametrize("n", [4, 2000])
def test_a_singular_matrix_raises(n):
    A = sparse.diags_array(np.arange(n, dtype=float)).tocsr()
    with pytest.raises(np.linalg.LinAlgError):
        plan_factor(A, 1, np.inf).build()
