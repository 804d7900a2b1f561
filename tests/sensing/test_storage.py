import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from graphcs import (
    AdaptiveLocalAggregationSampler,
    Graph,
    LearnedLocalAggregationSampler,
    OMPRecovery,
    RandomizedLocalAggregationSampler,
    ScheduledSampler,
    SensingOperator,
    WienerRecovery,
)
from graphcs.datasets import make_sparse_signals
from graphcs.graph._graph import origin_of
from graphcs.sensing._operator import sums_of
from tests.helpers import SAMPLERS, pipeline, seeded

FORMAT_1 = Path(__file__).parents[1] / "data/operator_format1.npz"
FORMAT_2 = FORMAT_1.with_name("operator_format2.npz")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "operator.npz"


def test_format_1_opens_whole():
    operator = SensingOperator.load(FORMAT_1)
    assert_array_equal(
        operator.matrix.toarray(), [[0.1, -1 / 3, 0, 0], [0, 1e-300, np.pi, 2]]
    )
    assert operator.labels == operator.graph.labels == ("Zürich", "東京", 7, ("row", 2))
    assert (operator.nodes.tolist(), operator.n_hops) == ([0, 2], 1)
    edges = [[0, 1.5, 0, 0], [1.5, 0, 2, 0], [0, 0, 0, 1], [0, 0, 1, 0]]
    assert_array_equal(operator.graph.adjacency.toarray(), edges)
    assert_array_equal(operator.graph.coordinates, [[0, 0], [1, 0], [1, 1], [0, 1]])


def test_format_2_opens_whole():
    operator = SensingOperator.load(FORMAT_2)
    assert_array_equal(operator.matrix.toarray(), [[1, 2, 0, 0], [0, 0.5, -1, 4]])
    assert operator.labels == ("Zürich", "東京", 7, ("row", 2))
    assert (operator.nodes.tolist(), operator.slots.tolist()) == ([0, 2], [1, 0])
    assert (operator.n_hops, operator.graph.geographic) == (1, True)
    assert_array_equal(operator.graph.coordinates[1], [139.7, 35.7])
    assert_array_equal(origin_of(operator.graph), [3, 2, 1, 0])
    assert sums_of(operator).optimism == 1.25
    rows = np.full((3, 4), np.nan)
    rows[0, 1], rows[1, [0, 2]], rows[2, 3] = 22, [14, 26], 5
    sums_of(operator).stand_ins.fill(rows, np.isnan(rows))
    assert_allclose(rows, [[11, 22, 22, 22], [14, 22, 26, 26], [10, 20, 5, 5]])


@pytest.mark.parametrize(
    "change",
    [
        {"stand_in_sources": np.full((4, 2), 4)},
        {"stand_in_sources": np.zeros(4, int)},
        {"stand_in_means": np.full((4, 3), np.nan)},
        {"stand_in_covariances": np.ones((4, 2, 2))},
    ],
)
def test_stand_ins_that_do_not_fit_are_refused(change, path):
    with np.load(FORMAT_2) as archive:
        np.savez(path, **dict(archive) | change)
    with pytest.raises(ValueError, match="damaged.*stand-ins"):
        SensingOperator.load(path)


@pytest.mark.parametrize("kind", SAMPLERS)
def test_round_trip_is_exact(kind, graph, X, path):
    labels = ["é", "Ω", "7", 7, (1, ("a", 2.5)), None, *range(100, 154)]
    operator = seeded(kind, Graph(graph, labels=labels), 6).fit(X).operator_
    operator.save(path)
    loaded = SensingOperator.load(str(path))
    assert loaded == operator
    assert loaded.labels == tuple(labels)
    assert loaded.matrix.data.tobytes() == operator.matrix.data.tobytes()


def test_bare_matrix_round_trips_under_any_name(tmp_path):
    SensingOperator([[1, 2]]).save(tmp_path / "phi")
    assert SensingOperator.load(tmp_path / "phi") == SensingOperator([[1, 2]])


def test_error_bars_of_learned_weights_survive(graph, X, path):
    Y = LearnedLocalAggregationSampler(graph, 8).fit_transform(X)
    Y.operator.save(path)
    here, there = WienerRecovery(), WienerRecovery(operator=SensingOperator.load(path))
    assert_allclose(*(r.fit(Y, X).predict(Y, return_std=True) for r in (here, there)))


@pytest.mark.parametrize("kind", ["stand-ins", "schedule", "adaptive"])
def test_a_file_whose_integers_have_32_bits_opens(graph, X, path, kind):
    names = [f"s{node}" for node in range(60)]
    graph = Graph(graph, labels=names)
    local = RandomizedLocalAggregationSampler(graph, 8, missing="estimate")
    sampler = {
        "stand-ins": local,
        "schedule": ScheduledSampler(local, 3),
        "adaptive": AdaptiveLocalAggregationSampler(graph, max_error=0.5),
    }[kind]
    operator = sampler.fit(pd.DataFrame(X, columns=names).iloc[:, ::-1]).operator_
    operator.save(path)
    with np.load(path) as file:
        arrays = {
            name: array.astype(np.int32) if array.dtype == np.int64 else array
            for name, array in file.items()
        }
    with path.open("wb") as file:
        np.savez(file, **arrays)
    assert SensingOperator.load(path) == operator


def test_fresh_process_decodes_plain_arrays(graph, path, tmp_path):
    names = [f"s{node}" for node in range(60)]
    frame = pd.DataFrame(
        make_sparse_signals(graph, 4, 5, random_state=0), columns=names
    ).iloc[:, ::-1]
    pipe = pipeline(Graph(graph, labels=names), 25, OMPRecovery()).fit(frame)
    pipe[0].operator_.save(path)
    np.save(tmp_path / "Y.npy", pipe[0].transform(frame))
    script = """
import sys, numpy as np
from graphcs import OMPRecovery, SensingOperator
Y = np.load(sys.argv[2])
recovery = OMPRecovery(operator=SensingOperator.load(sys.argv[1]))
print(recovery.fit(Y).predict(Y).tolist())
"""
    output = subprocess.check_output(
        [sys.executable, "-c", script, path, tmp_path / "Y.npy"]
    )
    assert_allclose(json.loads(output), pipe.predict(frame), atol=1e-12)


def test_label_that_cannot_be_stored_leaves_the_old_file(path):
    path.write_bytes(b"old")
    with pytest.raises(ValueError, match="cannot be stored"):
        SensingOperator([[1]], labels=[frozenset()]).save(path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"old"]
