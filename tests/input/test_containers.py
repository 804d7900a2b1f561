"""Every container, reordered and with a gap, through every entry that takes a table."""

import functools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import graphcs
from graphcs import Graph, Measurements, SensingOperator, metrics, plotting
from graphcs.network import plan_routes
from tests.helpers import (
    RECOVERIES,
    SAMPLERS,
    geometric_graph,
    pipeline,
    seeded,
    smooth_signals,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::graphcs.exceptions.RecoveryWarning",
    "ignore::sklearn.exceptions.ConvergenceWarning",
)

NAMES = [f"s{node}" for node in range(9)]
GRAPH = Graph(geometric_graph(9), labels=NAMES)
FULL = smooth_signals(GRAPH, 12).round(2)
X = FULL.copy()
X[0, 2] = np.nan
SAMPLER = graphcs.RandomizedLocalAggregationSampler(GRAPH, 5, random_state=0)


def with_nulls(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


def masked(frame):
    return np.ma.masked_equal(frame.fillna(-999).to_numpy(), -999)


LABELLED = {
    "pandas": lambda frame: frame,
    "pandas-nullable": lambda frame: frame.astype("Float64"),
    "pandas-arrow": lambda frame: frame.astype("float64[pyarrow]"),
    "pandas-object": lambda frame: frame.astype("Float64").astype(object),
    "pandas-misspelled": lambda frame: frame.rename(columns=lambda c: f" {c.upper()}"),
    "polars": lambda frame: pl.from_arrow(with_nulls(frame)),
    "polars-lazy": lambda frame: pl.from_arrow(with_nulls(frame)).lazy(),
    "pyarrow": with_nulls,
    "pyarrow-batch": lambda frame: with_nulls(frame).to_batches()[0],
    "dask-frame": lambda frame: dd.from_pandas(frame, npartitions=2),
    "xarray": xr.DataArray,
    "xarray-dataset": xr.Dataset,
    "xarray-names": lambda frame: xr.DataArray(
        frame.to_numpy(), {"name": ("node", list(frame))}, ("time", "node")
    ),
    "list-of-tuples": lambda frame: list(frame.itertuples(index=False)),
    "records": lambda frame: frame.to_records(index=False),
    "dict-of-columns": lambda frame: frame.to_dict("list"),
    # After the first, each row comes in an order of its own.
    "list-of-series": lambda frame: [
        row.iloc[np.roll(range(len(row)), i)] for i, row in frame.iterrows()
    ],
    "list-of-dicts": lambda frame: frame.to_dict("records"),
    "list-of-xarray": lambda frame: list(xr.DataArray(frame)),
}
UNLABELLED = {
    "masked": masked,
    "list-of-masked": lambda frame: list(masked(frame)),
    "lists-with-none": lambda frame: masked(frame).tolist(),
    "lists-with-masked": lambda frame: [list(row) for row in masked(frame)],
    "lists-with-na": lambda frame: frame.astype("Float64").to_numpy(object).tolist(),
}


def boxer(container):
    """Return a function that puts values with these column names in the container."""

    def box(values, names=NAMES):
        if container is None:
            return np.array(values)
        frame = pd.DataFrame(np.array(values), columns=names)
        if container in UNLABELLED:
            return UNLABELLED[container](frame)
        order = np.random.RandomState(0).permutation(len(names))
        return LABELLED[container](frame.iloc[:, order])

    return box


def in_node_order(values, operator):
    return np.asarray(values)[..., [operator.labels.index(name) for name in NAMES]]


def measure_with(kind, box):
    sampler = seeded(kind, GRAPH, 4)
    fitted_on_box = clone(sampler).fit(box(X))
    Phi = in_node_order(fitted_on_box.components_.toarray(), fitted_on_box.operator_)
    return Phi, fitted_on_box.transform(box(X[1:])), sampler.fit(X).transform(box(X))


def scheduled(graph, m):
    return graphcs.ScheduledSampler(seeded(graphcs.LearnedNodeSampler, graph, m), 2)


def recover_with(kind, box):
    Y = fitted()[0].transform(FULL)
    Y[0, 1] = np.nan
    sums = box(Y, list(fitted()[0].get_feature_names_out()))
    recovery = kind(operator=Y.operator).fit(sums, box(X))
    found = [recovery.predict(sums), recovery.score(sums, box(X))]
    if hasattr(recovery, "coefficients"):
        found.append(recovery.coefficients(sums))
    return found


@functools.cache
def fitted():
    return pipeline(GRAPH, 5, graphcs.WienerRecovery()).fit(FULL, FULL)


def score_with(scorer, box):
    nested = make_pipeline(fitted())
    return scorer(nested, box(X)), scorer(fitted(), X, box(X + 1))


def compare_with(metric, box):
    other = np.nan_to_num(X[::-1])
    first, second = (pd.DataFrame(values, columns=NAMES) for values in (X, other))
    return metric(box(X), second, average=False), metric(first, box(other))


def as_operator(box):
    return SensingOperator(box(X[1:4]), graph=GRAPH).matrix.toarray()


def as_measurements(box):
    names = list(fitted()[0].get_feature_names_out())
    return Measurements(box(X[:, :5], names), fitted()[0].operator_)


def plotted(box):
    axes = plotting.plot_reconstruction(fitted(), box(X[:1]), box(X[1:2]))
    return [ax.collections[0].get_array().filled(np.nan) for ax in axes]


ENTRIES = {
    "ScheduledSampler": functools.partial(measure_with, scheduled),
    **{kind.__name__: functools.partial(measure_with, kind) for kind in SAMPLERS},
    **{kind.__name__: functools.partial(recover_with, kind) for kind in RECOVERIES},
    **{
        name: functools.partial(
            score_with if name.endswith("scorer") else compare_with,
            getattr(metrics, name),
        )
        for name in metrics.__all__
    },
    "SensingOperator": as_operator,
    "Measurements": as_measurements,
    "simulate": lambda box: plan_routes(fitted()).simulate(box(X)),
    "plot_reconstruction": plotted,
    "check_signals": lambda box: [
        graphcs.diagnostics.check_signals(box(X)).missing.to_numpy()
    ],
}


@functools.cache
def expected(entry):
    return ENTRIES[entry](boxer(None))


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("container", LABELLED | UNLABELLED)
def test_container_gives_what_a_clean_array_gives(container, entry):
    found = ENTRIES[entry](boxer(container))
    for ours, clean in zip(found, expected(entry), strict=True):
        assert_allclose(ours, clean, rtol=1e-6, atol=1e-9)


# Tables with a row for each node. Those that have no index keep it in a column.
BY_ROW = {
    "pandas": lambda frame: frame,
    "pandas-nullable": lambda frame: frame.astype("Float64"),
    "polars": lambda frame: pl.from_pandas(frame.reset_index()),
    "pyarrow": pa.Table.from_pandas,
    "dask-frame": lambda frame: dd.from_pandas(frame, npartitions=2, sort=False),
    "xarray": xr.DataArray,
}
ORDER = np.random.RandomState(1).permutation(9)


def by_row(container, values, columns):
    frame = pd.DataFrame(values, pd.Index(NAMES, name="station"), columns)
    return BY_ROW[container](frame.iloc[ORDER])


@pytest.mark.parametrize("container", BY_ROW)
def test_rows_of_adjacency_coordinates_and_bases_go_by_label(container):
    A = GRAPH.adjacency.toarray()
    graph = Graph(by_row(container, A, NAMES))
    assert_allclose(graph.subgraph(NAMES).adjacency.toarray(), A)

    points = by_row(container, GRAPH.coordinates, ["x", "y"])
    assert_allclose(Graph(GRAPH, coordinates=points).coordinates, GRAPH.coordinates)
    built = Graph.from_coordinates(points).subgraph(NAMES)
    assert_allclose(built.coordinates, GRAPH.coordinates)
    plan = plan_routes(fitted())
    assert plan.energy(points, [0, 0]) == plan.energy(None, [0, 0])

    basis = by_row(container, X[1:3].T, ["u", "v"])
    pipe = pipeline(GRAPH, 5, graphcs.LeastSquaresRecovery(basis=basis))
    assert_allclose(pipe.fit(X[1:3]).predict(X[1:3]), X[1:3])


MASK = pd.Series(np.isin(range(9), [1, 7]), NAMES).iloc[ORDER]


@pytest.mark.parametrize(
    "selection",
    [
        MASK,
        MASK.astype("boolean"),
        MASK.to_dict(),
        MASK.to_frame(),
        xr.DataArray(MASK),
        pl.from_pandas(MASK.reset_index(name="mains")),
        pl.Series(MASK[NAMES].tolist()),
        pa.array(MASK[NAMES].tolist()),
        pl.Series(["s7", "s1"]),
        pa.chunked_array([["s7"], ["S1 "]]),
        xr.DataArray(["s7", "s1"]),
        pd.Index(["s7", "s1"]),
        {"s1", "s7"},
        np.array([7, 1]),
    ],
    ids=lambda selection: type(selection).__name__,
)
def test_selections_name_the_same_nodes(selection):
    sampler = clone(SAMPLER).set_params(required=selection).fit()
    assert sampler.sampling_nodes_[:2].tolist() == [1, 7]
    assert set(GRAPH.subgraph(selection).labels) == {"s1", "s7"}
