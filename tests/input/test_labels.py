"""Labels are honored, or their loss is reported."""

import io
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from graphcs import (
    AdaptiveLocalAggregationSampler,
    Graph,
    KalmanRecovery,
    LeastSquaresRecovery,
    SmoothRecovery,
    WienerRecovery,
    load_recovery,
)
from graphcs import RandomizedLocalAggregationSampler as Sampler
from graphcs._input.tables import read_rows
from graphcs.datasets import make_sparse_signals
from graphcs.exceptions import DataWarning
from graphcs.metrics import rmse
from graphcs.network import Receiver, Sender
from tests.helpers import RECOVERIES, pipeline

pytestmark = pytest.mark.filterwarnings(
    "ignore::graphcs.exceptions.RecoveryWarning",
    "ignore::sklearn.exceptions.ConvergenceWarning",
)
PATH = np.eye(3, k=1) + np.eye(3, k=-1)
NAMES = [f"s{node}" for node in range(60)]


@pytest.fixture
def named(graph):
    return Graph(graph, labels=NAMES)


@pytest.fixture
def shuffled(X, rng):
    times = pd.date_range("2024-01-01", periods=40, freq="h", tz="UTC", name="time")
    return pd.DataFrame(X, times, NAMES).iloc[:, rng.permutation(60)]


@pytest.mark.parametrize(
    ("labels", "columns"),
    [
        ([1001, 1002, 1010], ["001010", "001001", "001002"]),
        (["001", "002", "010"], [10.0, 1.0, 2.0]),
        (["Roof", "Hall", "Attic"], ["attic ", "\ufeffROOF", "\xa0hall"]),
        (["a", "A", "b"], ["B", " a", "A "]),
        ([b"x", b"y", b"z"], ["z", "x", "y"]),
        ([(0, 0), (0, 1), (1, 1)], ["(1, 1)", "(0, 0)", "(0, 1)"]),
    ],
)
def test_spellings_of_two_files_match(labels, columns):
    sampler = Sampler(Graph(PATH, labels=labels), 2, random_state=0)
    frame = pd.DataFrame([[3.0, 1, 2]], columns=columns)
    assert_allclose(sampler.fit_transform(frame), sampler.fit_transform([[1, 2, 3]]))


@pytest.mark.parametrize(
    ("labels", "columns", "message"),
    [
        (["01", "001", "2"], [1, "001", "2"], "1 could mean any of '01', '001'"),
        ([1, 2, 3], ["01", "001", "3"], "one node twice: '01', '001'"),
        (["a", "b", "c"], ["a", "b"], "Missing nodes: 'c'.*subgraph"),
    ],
)
def test_unclear_labels_are_named(labels, columns, message):
    frame = pd.DataFrame(1.0, [0], columns)
    with pytest.raises(ValueError, match=message):
        Sampler(Graph(PATH, labels=labels)).fit(frame)


@pytest.mark.parametrize("with_graph", [True, False])
@pytest.mark.parametrize(
    "columns",
    [
        NAMES,
        range(60),
        range(700, 760),
        np.arange(60) / 4,
        pd.date_range("2000", periods=60),
        pd.MultiIndex.from_product([["north", "south"], range(30)]),
    ],
    ids=["text", "default", "integer", "float", "date", "tuple"],
)
def test_columns_seen_in_fit_are_honored_ever_after(graph, X, columns, with_graph):
    frame = pd.DataFrame(X, columns=columns)
    pipe = pipeline(graph if with_graph else None, 12, WienerRecovery())
    expected, backward = pipe.fit(frame, frame).predict(frame), frame.iloc[:, ::-1]
    assert_allclose(pipe.predict(backward), expected)
    assert pipe.score(backward, backward) == pytest.approx(pipe.score(frame, frame))
    assert list(pipe.predict(backward, as_frame=True).columns) == list(columns)


def test_a_recovery_on_a_bare_matrix_learns_labels_from_y(shuffled):
    Y = shuffled.to_numpy()[:, :9]
    recovery = WienerRecovery(operator=np.eye(9, 60)).fit(Y, shuffled)
    assert recovery.score(Y, shuffled[NAMES]) == recovery.score(Y, shuffled)
    assert recovery.predict(Y, as_frame=True).columns.equals(shuffled.columns)


def test_integers_stay_positions_on_a_graph_without_labels(graph, X):
    sampler = Sampler(graph, 12, required=[5])
    with pytest.warns(DataWarning, match="taken as positions"):
        sampler.fit(pd.DataFrame(X, columns=range(1, 61)))
    assert sampler.sampling_nodes_[0] == 5


def test_going_by_position_is_announced(named, graph, X, shuffled):
    with pytest.warns(DataWarning, match="fitted without feature names"):
        Sampler(graph).fit(X).transform(shuffled)
    with pytest.warns(DataWarning, match="only numbered"):
        Sampler(named).fit(pl.DataFrame(X))
    with pytest.warns(DataWarning, match="column i is not node i"):
        Sampler(nx.parse_edgelist(["0 2", "2 1"])).fit(np.ones((1, 3)))


@pytest.mark.parametrize("step", [SimpleImputer(), StandardScaler()])
@pytest.mark.parametrize("recovery", RECOVERIES)
def test_every_recovery_notices_labels_that_a_step_dropped(
    recovery, step, named, shuffled
):
    shuffled.iloc[:2, 3] = np.nan
    sampler = Sampler(named, 20, random_state=0)
    for y in (shuffled, None):
        with pytest.raises(ValueError, match="mixed up.*set_output"):
            make_pipeline(step, sampler, recovery()).fit(shuffled, y)


@pytest.mark.parametrize("as_target", [lambda frame: frame, pd.DataFrame.to_numpy])
@pytest.mark.parametrize("recovery", RECOVERIES)
def test_a_frozen_sampler_follows_the_order_given_to_fit(
    recovery, as_target, named, shuffled
):
    signals = make_sparse_signals(named, 8, 2, random_state=0)
    shuffled = pd.DataFrame(signals, columns=NAMES)[shuffled.columns]
    sampler = Sampler(named, 20, random_state=0).fit()
    frozen = make_pipeline(FrozenEstimator(sampler), recovery())
    estimate = frozen.fit(shuffled, as_target(shuffled)).predict(shuffled)
    pipe = pipeline(named, 20, recovery()).fit(shuffled, shuffled)
    assert_allclose(estimate, pipe.predict(shuffled), atol=1e-4)


def test_without_signals_a_fitted_sampler_says_that_its_order_holds(named, shuffled):
    Y = Sampler(named, 20, random_state=0).fit().transform(shuffled)
    estimate = SmoothRecovery().fit(Y).predict(Y, as_frame=True)
    assert list(estimate.columns) == list(shuffled.columns)
    with pytest.warns(DataWarning, match="follow the sampler's"):
        recovery = SmoothRecovery().fit(pickle.loads(pickle.dumps(Y)))
    assert list(recovery.predict(Y, as_frame=True).columns) == NAMES


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
@pytest.mark.parametrize("recovery", RECOVERIES)
def test_frames_come_back_with_labels_and_times(recovery, output, named, shuffled):
    shuffled = shuffled[:6]
    pipe = pipeline(named, 20, recovery()).set_output(transform=output)
    frame = pipe.fit(shuffled, shuffled).predict(shuffled[NAMES], as_frame=True)
    expected = pd.DataFrame(pipe.predict(shuffled), shuffled.index, shuffled.columns)
    pd.testing.assert_frame_equal(frame, expected)


def test_a_column_of_times_is_the_index_of_a_frame_that_has_none(named, shuffled):
    shuffled = shuffled.tz_localize(None)
    table = pl.from_pandas(shuffled.reset_index())
    Y = Sampler(named, 9).fit_transform(table)
    assert_array_equal(Y.index, shuffled.index)


@pytest.mark.parametrize(
    "pick",
    [
        lambda Y: Y[5:20:3],
        lambda Y: Y[[7, 2], :],
        lambda Y: Y[np.arange(40) % 3 == 0],
        lambda Y: Y[4][None],
        lambda Y: np.take(Y, [3, 3, 1], axis=0),
        lambda Y: np.delete(Y, [0, 9], 0),
        lambda Y: np.vstack([Y[30:], Y[:5]]),
        lambda Y: np.concatenate([Y[30:], Y[:5]]),
        lambda Y: pickle.loads(pickle.dumps(Y[9:].copy() * 1)),
    ],
)
def test_the_index_is_sliced_with_the_rows(pick, named, shuffled):
    Y = Sampler(named, 9).fit_transform(shuffled)
    rows = pick(np.arange(40)[:, None]).ravel()
    assert list(pick(Y).index) == list(shuffled.index[rows])


@pytest.mark.parametrize("read", [pd.read_parquet, pl.read_parquet])
def test_measurements_go_to_parquet_and_back(read, named, shuffled, tmp_path):
    pipe = pipeline(named, 12, SmoothRecovery()).set_output(transform="pandas")
    pipe.fit(shuffled)[0].transform(shuffled)[5:].to_parquet(tmp_path / "y.parquet")
    estimate = pipe[1].predict(read(tmp_path / "y.parquet"))
    assert_allclose(estimate, pipe.predict(shuffled[5:]))


def test_a_parquet_file_still_knows_its_operator(named, shuffled, tmp_path):
    pipe = pipeline(named, 12, SmoothRecovery()).set_output(transform="pandas")
    Y = pipe.fit(shuffled)[0].transform(shuffled)
    Y.to_parquet(tmp_path / "y.parquet")
    again = SmoothRecovery(operator=pickle.loads(pickle.dumps(Y)).attrs["operator"])
    assert again.fit(Y.to_numpy()).operator_ == pipe[0].operator_
    pipe.set_params(sampler__random_state=1).fit(shuffled)
    with pytest.raises(ValueError, match="different operator"):
        pipe[1].predict(pd.read_parquet(tmp_path / "y.parquet"))


@pytest.mark.parametrize("names", [["measurement0", "measurement1"], [0, 1]])
def test_a_row_index_is_not_a_measurement(names):
    recovery = LeastSquaresRecovery(basis="dct", operator=np.eye(3)).fit(np.eye(3))
    text = pd.DataFrame([[1.0, 2.0]], columns=names).to_csv()
    with pytest.raises(ValueError, match="Unnamed: 0"):
        recovery.predict(pd.read_csv(io.StringIO(text)))


def test_own_names_for_measurements_are_honored():
    Y = pd.DataFrame([[1.0, 2, 3]], columns=[30, 10, 20])
    recovery = LeastSquaresRecovery(basis="dct", operator=np.eye(3)).fit(Y)
    assert_allclose(recovery.predict(Y[[10, 20, 30]]), Y)


def test_nodes_along_the_rows_are_noticed_even_in_a_square_table():
    table = xr.DataArray(np.eye(3), {"station": list("abc"), "day": [1, 2, 3]})
    with pytest.raises(ValueError, match="transposed"):
        Sampler(Graph(PATH, labels="abc")).fit(table)


def test_rows_in_two_orders_are_noticed(shuffled):
    with pytest.warns(DataWarning, match="same index in two orders"):
        rmse(shuffled, shuffled[::-1])


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        ([0, 0, 1], "only zeros and ones"),
        (np.ma.array([True, False, True], mask=[0, 1, 0]), "gaps"),
        (pd.Series([True, None, False], dtype="boolean"), "gaps"),
        ([True, False], "length 2"),
    ],
)
def test_unclear_masks_are_refused(mask, message):
    with pytest.raises(ValueError, match=message):
        Sampler(PATH, 2, required=mask).fit()


def test_a_support_of_zeros_and_ones_is_refused():
    recovery = LeastSquaresRecovery([0, 0, 1], basis="dct", operator=np.eye(3))
    with pytest.raises(ValueError, match="only zeros and ones"):
        recovery.fit(np.eye(3))


def test_readings_that_a_stray_word_made_text_are_no_index():
    table = pl.DataFrame({"a": ["1.5", "n/a", "2"], "b": [1, 2, 3], "c": [3, 1, 2]})
    with pytest.raises(ValueError, match="do not hold numbers: 'a'"):
        Sampler().fit(table)


def test_an_adjacency_table_with_only_its_columns_reordered_warns():
    with pytest.warns(DataWarning, match="two orders"):
        Graph(pl.DataFrame(PATH, list("abc"))[["b", "a", "c"]])


def test_a_cell_of_only_spaces_is_a_gap():
    table = pd.read_csv(io.StringIO("a, b, c\n1, , 3\n4, 5, 6"))
    truth = pd.DataFrame({"c": [3, 6], "b": [99, 5], "a": [1, 6]})
    assert rmse(table, truth) == pytest.approx(np.sqrt(4 / 5))


@pytest.mark.parametrize("index_col", [None, 0])
@pytest.mark.parametrize("read", [Sampler().fit, Graph.from_coordinates])
def test_a_file_with_another_separator_is_named(read, index_col):
    table = pd.read_csv(io.StringIO("name;x;y\na;1;2\nb;3;4"), index_col=index_col)
    with pytest.raises(ValueError, match="one field, 'name;x;y'.*sep=';'"):
        read(table)


@pytest.mark.parametrize("recovery", [SmoothRecovery, WienerRecovery, KalmanRecovery])
def test_results_spell_the_labels_as_the_readings_do(recovery, graph, X, rng, tmp_path):
    padded = [f"{node:06}" for node in range(1001, 1061)]
    readings = pd.DataFrame(X, columns=padded).iloc[:, rng.permutation(60)]
    pipe = pipeline(Graph(graph, labels=range(1001, 1061)), 20, recovery())
    pipe.fit(readings)[-1].save(tmp_path / "recovery.npz")
    plain = np.asarray(pipe[0].transform(readings))
    for estimate in (
        pipe.predict(readings, as_frame=True),
        load_recovery(tmp_path / "recovery.npz").predict(plain, as_frame=True),
    ):
        assert estimate.columns.equals(readings.columns)
        assert_allclose(estimate, pipe.predict(readings))


def test_results_follow_a_spelling_that_fit_did_not_see(named, shuffled):
    pipe = pipeline(named, 20, SmoothRecovery()).fit(shuffled)
    upper = shuffled.rename(columns=str.upper).iloc[:, ::-1]
    expected = pipe.predict(shuffled, as_frame=True).rename(columns=str.upper)
    pd.testing.assert_frame_equal(pipe.predict(upper, as_frame=True), expected)


@pytest.mark.parametrize(
    "container",
    [
        lambda frame: xr.DataArray(
            frame.to_numpy(),
            {"time": ("obs", frame.index), "obs": range(40), "node": list(frame)},
            ("obs", "node"),
        ),
        lambda frame: xr.Dataset(
            {name: ("obs", frame[name].to_numpy()) for name in frame},
            {"when": ("obs", frame.index)},
        ),
        lambda frame: xr.DataArray(frame).chunk(time=7),
        lambda frame: (
            xr.DataArray(frame)
            .rename(time="obs")
            .assign_coords(obs=range(40), Date=("obs", frame.index.astype(str)))
        ),
        lambda frame: [row for _, row in frame.iterrows()],
        lambda frame: list(frame.itertuples()),
        lambda frame: frame.reset_index().to_dict("records"),
        lambda frame: frame.reset_index().to_dict("list"),
    ],
)
def test_rows_keep_their_times(container, named, shuffled):
    frame = shuffled.tz_localize(None)
    pipe = pipeline(named, 20, SmoothRecovery()).fit(frame)
    estimate = pipe.predict(container(frame), as_frame=True)
    assert list(pd.to_datetime(estimate.index)) == list(frame.index)
    assert_allclose(estimate, pipe.predict(frame))


@pytest.mark.parametrize("container", [pl.from_pandas, pa.Table.from_pandas])
def test_a_column_of_times_keeps_its_zone(container, named, shuffled):
    frame = shuffled.tz_convert("Asia/Tokyo")
    pipe = pipeline(named, 20, SmoothRecovery()).fit(frame)
    index = pipe.predict(container(frame.reset_index()), as_frame=True).index
    assert list(index.hour) == list(frame.index.hour)


@pytest.mark.parametrize("pick", [lambda X: X.iloc[3], lambda X: xr.DataArray(X)[3]])
def test_a_single_row_keeps_its_time(pick, shuffled):
    frame = shuffled.tz_localize(None)
    (time,) = read_rows(pick(frame), 60, "test", single=True).index
    assert pd.Timestamp(time) == frame.index[3]


def test_a_receiver_spells_the_labels_as_the_readings_do(graph, X):
    readings = pd.DataFrame(X, columns=[f"{node:06}" for node in range(1001, 1061)])
    numbered = Graph(graph, labels=range(1001, 1061))
    sampler = AdaptiveLocalAggregationSampler(numbered, max_error=1).fit(readings[:1])
    packets = Sender(sampler.operator_).send(readings)
    estimate, _ = Receiver(sampler.operator_).receive(packets, 40, as_frame=True)
    assert (abs(estimate - readings) <= 1).all(axis=None)
