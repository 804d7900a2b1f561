import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, sparse
from scipy.sparse.linalg import ArpackNoConvergence

from graphcs import Graph
from graphcs._runtime.optional import quiet_pygsp
from graphcs.graph import _basis, _lowest, compute_basis
from graphcs.graph._graph import reordered
from tests.graded import HARD, hard_graph
from tests.helpers import geometric_graph, grid_adjacency, laplacian, random_adjacency


@pytest.mark.parametrize("kind", ["normalized", "combinatorial", "adjacency"])
def test_basis_diagonalizes_its_matrix_in_order(graph, kind):
    A = graph.adjacency.toarray()
    matrix = -A if kind == "adjacency" else laplacian(A, kind == "normalized")
    U = compute_basis(graph, kind)
    assert_allclose(U.T @ U, np.eye(60), atol=1e-12)
    assert_allclose(U.T @ matrix @ U, np.diag(np.linalg.eigvalsh(matrix)), atol=1e-11)


def test_dct_is_scipys(graph):
    expected = fft.idct(np.eye(60), norm="ortho", axis=0)
    assert_allclose(compute_basis(graph, "dct"), expected, atol=1e-13)


@pytest.mark.parametrize("kind", ["normalized", "combinatorial", "adjacency"])
@pytest.mark.parametrize(
    ("make", "count"),
    [
        (lambda: geometric_graph(600), 12),
        (lambda: nx.barabasi_albert_graph(600, 3, seed=0), 12),
        (lambda: nx.cycle_graph(600), 11),  # every eigenvalue but one is double
        (lambda: sparse.block_diag([geometric_graph(200).adjacency] * 3), 12),
    ],
)
def test_lowest_vectors_are_the_start_of_the_full_basis(make, count, kind):
    graph = Graph(make())
    _basis._cache.clear()
    lowest = compute_basis(graph, kind, count)
    assert_allclose(lowest, compute_basis(graph, kind)[:, :count], atol=1e-6)


def assert_lowest(A, kind, count):
    """Where eigenvalues nearly coincide, any vectors of their span are right."""
    _basis._cache.clear()
    U, A = compute_basis(A, kind, count), A.toarray()
    matrix = -A if kind == "adjacency" else laplacian(A, kind == "normalized")
    matrix /= 1 if kind == "normalized" else A.sum(axis=1).max()
    assert_allclose(U.T @ U, np.eye(count), atol=1e-9)
    assert_allclose(matrix @ U, U * np.linalg.eigvalsh(matrix)[:count], atol=1e-10)


@pytest.mark.filterwarnings("ignore:.*repeated eigenvalue")
@pytest.mark.parametrize("kind", ["normalized", "combinatorial", "adjacency"])
@pytest.mark.parametrize("shape", HARD)
def test_lowest_vectors_of_hard_graphs_are_the_dense_solvers(shape, kind, monkeypatch):
    assert_lowest(hard_graph(shape, 600, 0), kind, 8)
    monkeypatch.setattr(_lowest, "_MAX_DENSE", 0)  # as on a large graph
    assert_lowest(hard_graph(shape, 600, 1), kind, 8)


@pytest.mark.filterwarnings("ignore:.*repeated eigenvalue")
@pytest.mark.parametrize("seed", range(2, 8))
def test_the_block_iteration_does_not_ask_for_less_than_rounding(seed, monkeypatch):
    monkeypatch.setattr(_lowest, "_MAX_DENSE", 0)
    assert_lowest(hard_graph("narrow", 600, seed), "normalized", 8)


def give_up(*_, **__):
    raise ArpackNoConvergence("ARPACK error -1", [], [])


def mislead(operator, count, v0, **_):
    return None, np.linalg.qr(np.c_[v0, np.eye(len(v0), count - 1)])[0]


@pytest.mark.parametrize("max_dense", [0, 1000])
@pytest.mark.parametrize("fault", [give_up, mislead])
def test_a_failure_of_arpack_is_made_good(fault, max_dense, monkeypatch):
    monkeypatch.setattr(_lowest, "eigsh", fault)
    monkeypatch.setattr(_lowest, "_MAX_DENSE", max_dense)
    assert_lowest(geometric_graph(600).adjacency, "normalized", 8)


def test_directed_graph_gets_the_laplacian_of_its_symmetrized_graph():
    A = random_adjacency("directed", 1)
    assert_allclose(compute_basis(A), compute_basis(A + A.T), atol=1e-9)


def test_directed_cycle_has_a_complex_fourier_basis():
    A = np.roll(np.eye(7), 1, axis=1)
    U = compute_basis(A, "adjacency")
    assert_allclose(np.abs(U), 1 / np.sqrt(7))
    assert_allclose(np.abs(U.conj().T @ A @ U), np.eye(7), atol=1e-12)


def test_defective_adjacency_is_refused():
    with pytest.raises(ValueError, match="do not form a basis"):
        compute_basis(np.eye(5, k=1), "adjacency")


def test_cutting_a_repeated_eigenvalue_warns():
    with pytest.warns(UserWarning, match="repeated eigenvalue.*n_components=1"):
        compute_basis(grid_adjacency(5), n_components=2)


def test_full_basis_of_a_huge_graph_is_refused():
    with pytest.raises(ValueError, match="n_components.*SmoothRecovery"):
        compute_basis(sparse.eye_array(20_001, k=1))


def test_cache_is_bounded_in_bytes(monkeypatch):
    monkeypatch.setattr(_basis, "_CACHE_BYTES", 2 * 8 * 30**2)
    for seed in range(4):
        compute_basis(random_adjacency("undirected", 100 + seed))
    assert len(_basis._cache) == 2


def resolved(basis, graph):
    return _basis.resolve_basis(basis, None, None, graph=graph, n_nodes=60)[0]


def test_the_identity_is_sparse_and_needs_no_graph():
    assert_allclose(resolved("identity", None).toarray(), np.eye(60))


def test_a_filter_bank_gives_the_atoms_that_pygsp_synthesizes_from(graph, rng):
    with quiet_pygsp() as pygsp:
        twin = pygsp.graphs.Graph(graph.adjacency.toarray())
        bank = pygsp.filters.MexicanHat(twin, Nf=3)
    coefficients, order = rng.normal(size=(3, 60)), rng.permutation(60)
    signal = bank.synthesize(coefficients.T)
    assert_allclose(resolved(bank, graph) @ coefficients.ravel(), signal)
    moved = resolved(bank, reordered(graph, order))  # as for a table's columns
    assert_allclose(moved @ coefficients.ravel(), signal[order])
    with pytest.raises(ValueError, match="graph of 60 nodes, but the signals have 9"):
        _basis.resolve_basis(bank, None, None, graph=None, n_nodes=9)
