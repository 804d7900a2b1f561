"""Samplers, smoothing, bases and routes on large graphs."""

import functools
from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh
from scipy.spatial import KDTree
from sklearn.neighbors import kneighbors_graph

from benchmarks.speed.dense import dense_sampler
from benchmarks.speed.harness import Settings, race, report, require
from graphcs import Graph, SmoothRecovery
from graphcs import RandomizedLocalAggregationSampler as Sampler
from graphcs._runtime.optional import quiet_pygsp
from graphcs.graph import _basis, compute_basis
from graphcs.network import plan_routes

Rows = Iterator[dict[str, Any]]


@functools.cache
def points(n: int, spatial: bool = True) -> np.ndarray:
    """Draw points in the unit square, numbered at random or along a k-d tree."""
    drawn = np.random.RandomState(0).uniform(size=(n, 2))
    return drawn[KDTree(drawn).indices] if spatial else drawn


@functools.cache
def neighbors(n: int, spatial: bool = True) -> sparse.csr_array:
    edges = kneighbors_graph(points(n, spatial), 6)
    return sparse.csr_array(edges.maximum(edges.T))


def fit(graph: Any, m: float, settings: Settings, **more: Any) -> Sampler:
    return Sampler(graph, m, random_state=0, n_jobs=settings.threads, **more).fit()


def sampler(settings: Settings) -> Rows:
    """Sampler fit, 2,000-node community graph, m = 500."""
    n = 200 if settings.tiny else 2000
    with quiet_pygsp() as pygsp:
        W = pygsp.graphs.Community(n, seed=0).W
    A = W.toarray()
    for strategy in ("insert", "repeat"):
        contenders = {
            f"graphcs, {strategy}": lambda s=strategy: fit(
                W, n // 4, settings, strategy=s
            ).sampling_nodes_.tolist(),
            f"dense NumPy, {strategy}": lambda s=strategy: dense_sampler(A, n // 4, s)[
                0
            ],
        }
        runs = race(contenders, settings.repeats)
        ours, theirs = (run.result for run in runs.values())
        require(ours == theirs, "the sampling sets differ")
        yield from report(runs, "aggregators", lambda nodes: len(set(nodes)))


def million(settings: Settings) -> Rows:
    """Sampler fit, 6-nearest-neighbor graph of 1,000,000 points, m = n / 10."""
    n = settings.size(1_000_000)
    for order in ("spatial", "random"):
        where = order == "spatial"
        contenders = {
            f"graphcs, {order} order": functools.partial(
                fit, neighbors(n, where), 0.1, settings
            ),
            "the same at n / 10": functools.partial(
                fit, neighbors(n // 10, where), 0.1, settings
            ),
            "kneighbors_graph": functools.partial(
                kneighbors_graph, points(n, where), 6, n_jobs=settings.threads
            ),
        }
        yield from report(
            race(contenders, settings.repeats),
            "hops",
            lambda fitted: getattr(fitted, "n_hops_", ""),
        )


def scale_free(settings: Settings) -> Rows:
    """Sampler fit, the fast rule, 1,000,000-node scale-free graph, m = 1,000."""
    n = settings.size(1_000_000)
    W = nx.to_scipy_sparse_array(nx.barabasi_albert_graph(n, 3, seed=0))
    contenders = {"graphcs": lambda: fit(W, 0.001, settings, dominating_set="fast")}
    yield from report(
        race(contenders, 1), "weights", lambda s: f"{s.components_.nnz:,}"
    )


def transform(settings: Settings) -> Rows:
    """Transform, 100,000 nodes, m = 10,000, 1,000 signals."""
    n = settings.size(100_000)
    fitted = fit(neighbors(n), 0.1, settings)
    Phi, X = fitted.components_, np.random.RandomState(0).normal(size=(1000, n))
    for layout, signals in (("by rows", X), ("by columns", np.asfortranarray(X))):
        contenders = {
            f"Φ @ X.T, X {layout}": lambda X=signals: (Phi @ X.T).T,
            "graphcs": lambda X=signals: fitted.transform(X),
        }
        runs = race(contenders, settings.repeats)
        require(np.allclose(*(run.result for run in runs.values())), "products differ")
        yield from report(runs, "norm", lambda Y: float(np.linalg.norm(Y)))


def smooth(settings: Settings) -> Rows:
    """SmoothRecovery fit and predict, a smooth field, spatial order, m = n / 10."""

    def task(n: int) -> Any:
        x, y = points(n).T
        field = (np.sin(6 * x) * np.cos(4 * y) + x * y)[None]
        Y = fit(neighbors(n), 0.1, settings, weights="positive").transform(field)
        return lambda: (
            np.linalg.norm(SmoothRecovery().fit(Y).predict(Y) - field)
            / np.linalg.norm(field)
        )

    sizes = settings.size(100_000), settings.size(1_000_000)
    runs = race({f"{n:,} nodes": task(n) for n in sizes}, min(3, settings.repeats))
    yield from report(runs, "relative error", float)


def basis(settings: Settings) -> Rows:
    """The lowest 50 basis vectors, 100,000 nodes."""
    W = neighbors(settings.size(100_000))
    scale = sparse.diags_array(W.sum(axis=1) ** -0.5)

    def ours() -> np.ndarray:
        _basis._cache.clear()
        return compute_basis(W, "normalized", 50)

    def with_scipy() -> np.ndarray:  # PyGSP does not invert, and takes far longer
        L = sparse.csc_array(sparse.eye_array(W.shape[0]) - scale @ W @ scale)
        return eigsh(L, 50, sigma=-1e-9)[1]

    def eigenvalue_sum(U: np.ndarray) -> float:
        return float(np.sum(U * (U - scale @ (W @ (scale @ U)))))

    runs = race({"graphcs": ours, "SciPy": with_scipy}, 1, warm=False)
    rows = report(runs, "sum of eigenvalues", eigenvalue_sum)
    found, theirs = (row["sum of eigenvalues"] for row in rows)
    require(found <= theirs * (1 + 1e-6), "SciPy found lower eigenvalues")
    yield from rows


def routes(settings: Settings) -> Rows:
    """Route planning, 6-nearest-neighbor graphs, m = n / 10."""
    sizes = settings.size(10_000), settings.size(100_000)
    operators = {
        n: fit(Graph(neighbors(n)), 0.1, settings, n_hops=3).operator_ for n in sizes
    }
    for mode in ("forward", "aggregate", "best"):
        contenders = {
            f"{mode}, {n:,} nodes": functools.partial(plan_routes, operator, mode)
            for n, operator in operators.items()
        }
        yield from report(
            race(contenders, settings.repeats),
            "transmissions",
            lambda plan: f"{plan.n_transmissions:,}",
        )
