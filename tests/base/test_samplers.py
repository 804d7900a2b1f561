"""What every sampler must do."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.utils import estimator_checks

from graphcs import (
    AdaptiveLocalAggregationSampler,
    Graph,
    Measurements,
    RandomizedLocalAggregationSampler,
)
from tests.helpers import SAMPLERS, seeded

pytestmark = pytest.mark.filterwarnings("ignore:.*ill conditioned")


DEFAULTS = [kind() for kind in SAMPLERS] + [
    AdaptiveLocalAggregationSampler(max_error=0.1),
    AdaptiveLocalAggregationSampler(n_measurements=1),
]


@pytest.fixture(params=[*SAMPLERS, AdaptiveLocalAggregationSampler])
def sampler(request, graph):
    return seeded(request.param, graph, 8)


def cannot_apply(estimator):
    checks = (
        "check_methods_sample_order_invariance",
        "check_methods_subset_invariance",
    )
    is_adaptive = isinstance(estimator, AdaptiveLocalAggregationSampler)
    return dict.fromkeys(checks * is_adaptive, "each row depends on those before")


@pytest.mark.filterwarnings("ignore:.*repeated eigenvalue")
@estimator_checks.parametrize_with_checks(DEFAULTS, expected_failed_checks=cannot_apply)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:.*repeated eigenvalue", "ignore:X .* feature names")
@pytest.mark.parametrize("estimator", DEFAULTS, ids=str)
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_set_output_transform_pandas,
        estimator_checks.check_global_output_transform_pandas,
        estimator_checks.check_transformer_get_feature_names_out,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
    ],
)
def test_scikit_learn_dataframe_checks(estimator, check):
    check(type(estimator).__name__, estimator)


@pytest.mark.parametrize("kind", SAMPLERS)
def test_transform_is_the_product_with_phi(kind, graph, X):
    sampler = seeded(kind, graph, 8)
    Y = sampler.fit_transform(X)
    assert isinstance(Y, Measurements)
    assert Y.operator is sampler.operator_
    assert sampler.components_.shape == (8, 60)
    assert len(sampler.sampling_nodes_) == len(sampler.get_feature_names_out()) == 8
    assert_allclose(Y, X @ sampler.components_.toarray().T)
    assert_array_equal(pickle.loads(pickle.dumps(sampler)).transform(X), Y)


def test_only_learned_weights_need_signals(sampler, X):
    if type(sampler).__name__.startswith("Learned"):
        with pytest.raises(ValueError, match=r"Call fit\(X\)"):
            sampler.fit()
    elif not sampler.fit().operator_.is_adaptive:
        assert sampler.operator_ == sampler.fit(X).operator_


def test_weights_follow_labels_not_column_order(sampler, graph, X, rng):
    sampler.set_params(graph=Graph(graph, labels=range(100, 160)))
    frame = pd.DataFrame(X, columns=[str(label) for label in range(100, 160)])
    Y = sampler.fit_transform(frame)
    Phi, nodes = sampler.components_.toarray(), sampler.sampling_nodes_
    order = rng.permutation(60)
    sampler.fit(frame.iloc[:, order])
    assert_allclose(sampler.components_.toarray(), Phi[:, order], atol=1e-12)
    assert_array_equal(order[sampler.sampling_nodes_], nodes)
    for signals in (frame, frame.iloc[:, ::-1], X[:, order]):
        assert_allclose(sampler.transform(signals), Y)


def test_failed_fit_leaves_the_last_one_whole(sampler, X):
    Y = sampler.fit_transform(X)
    with pytest.raises(ValueError, match="n_measurements"):
        sampler.set_params(n_measurements=0).fit(X)
    assert_array_equal(sampler.transform(X), Y)


def test_fit_is_silent_and_changes_no_input(sampler, graph, X, capfd):
    A, before = sparse.csr_matrix(graph.adjacency, copy=True), X.copy()
    sampler.set_params(graph=Graph(A, coordinates=graph.coordinates)).fit_transform(X)
    assert_array_equal(X, before)
    assert (graph.adjacency != A).nnz == 0
    assert capfd.readouterr() == ("", "")


@pytest.fixture
def fitted(graph):
    return RandomizedLocalAggregationSampler(graph, 12, random_state=0).fit()


@pytest.mark.parametrize(
    ("convert", "dtype"),
    [
        (np.ndarray.tolist, float),
        (lambda X: X.astype(np.int16), float),
        (lambda X: X.astype(np.float32), np.float32),
        (lambda X: np.broadcast_to(X, X.shape), float),  # read-only
        (np.asfortranarray, float),
        (sparse.coo_array, float),
        (sparse.csc_matrix, float),
        (pd.DataFrame, float),
    ],
)
def test_signals_in_any_container(fitted, X, convert, dtype):
    Y = fitted.transform(convert(X.round()))
    assert Y.dtype == dtype
    assert_allclose(Y, X.round() @ fitted.components_.toarray().T, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (np.transpose, r"\(60, 40\).*\(n_signals, 60\).*pass X.T"),
        (lambda X: X[0], r"\(60,\).*\(n_signals, 60\).*reshape"),
        (lambda X: X[:, 1:], r"\(40, 59\).*\(n_signals, 60\)"),
        (lambda X: X + np.where(np.arange(60) == 3, np.inf, 0), "infinity.*node 3"),
        (lambda X: pd.DataFrame(X).assign(day="Monday"), "numbers: 'day'"),
    ],
)
def test_bad_signals_are_explained(fitted, X, change, message):
    for method in (fitted.transform, fitted.fit):
        with pytest.raises(ValueError, match=message):
            method(change(X))


@pytest.mark.parametrize("hide", [np.asarray, np.ma.masked_invalid, sparse.csr_array])
def test_a_gap_spoils_exactly_the_sums_that_hold_it(fitted, X, hide):
    X[2, 5] = np.nan
    expected = np.zeros((40, 12), bool)
    expected[2] = fitted.components_.toarray()[:, 5] != 0
    assert_array_equal(np.isnan(fitted.transform(hide(X))), expected)


def test_unmatched_labels_are_named(graph, X):
    names = [f"s{node}" for node in range(60)]
    sampler = RandomizedLocalAggregationSampler(Graph(graph, labels=names))
    frame = pd.DataFrame(X, columns=names)
    with pytest.raises(ValueError, match="Not nodes: 'oops'. Missing nodes: 's7'"):
        sampler.fit(frame.rename(columns={"s7": "oops"}))
    with pytest.raises(ValueError, match="pass X.T"):
        sampler.fit(frame.T)


def test_array_on_a_graph_numbered_out_of_order_warns(graph, X):
    backward = Graph(graph, labels=range(59, -1, -1))
    with pytest.warns(UserWarning, match="column i is not node i"):
        RandomizedLocalAggregationSampler(backward).fit(X)


def test_without_a_graph_similar_columns_are_joined(rng):
    X = np.repeat(rng.normal(size=(20, 2)), 7, axis=1) + rng.normal(0, 0.01, (20, 14))
    edges = RandomizedLocalAggregationSampler().fit(X).operator_.graph.adjacency
    assert_array_equal(edges.toarray(), np.kron(np.eye(2), 1 - np.eye(7)))
