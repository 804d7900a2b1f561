"""The plots of searches over draws, and names that must stay text."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

from graphcs import (
    AdaptiveLocalAggregationSampler,
    Graph,
    OMPRecovery,
    RandomizedLocalAggregationSampler,
    UniformSampler,
    plotting,
)
from graphcs.datasets import make_sparse_signals
from graphcs.metrics import snr_scorer
from graphcs.model_selection import feasible_grid, fewest_measurements
from tests.helpers import pipeline


@pytest.fixture(scope="module")
def search(graph):
    """Five draws at each of two m: first the pipeline's sampler, then another."""
    [grid] = feasible_grid(graph, [12, 40], [3], n_draws=5)
    rival = grid | {"sampler": [UniformSampler(graph)]}
    del rival["sampler__n_hops"]
    return GridSearchCV(
        pipeline(graph, None, OMPRecovery()),
        [grid, rival],
        scoring=snr_scorer,
        refit=fewest_measurements(30, success=0.8),
        cv=2,
    ).fit(make_sparse_signals(graph, 4, 3, noise=1e-3, random_state=0))


def scores(search, kind="mean"):
    return search.cv_results_[f"{kind}_test_score"].reshape(2, 2, 5)


def test_map_shows_the_median_or_the_share_of_successes(search):
    image = plotting.plot_search(search, y="sampler").images[0]
    assert_allclose(image.get_array(), np.median(scores(search), axis=2))
    image = plotting.plot_search(search, y="sampler", min_score=30).images[0]
    reached = (scores(search, "split0") >= 30) & (scores(search, "split1") >= 30)
    assert 0 < reached.mean() < 1
    assert_allclose(image.get_array(), reached.mean(axis=2))
    assert image.get_clim() == (0, 1)


def test_map_can_show_each_draw(search):
    image = plotting.plot_search(search, y="random_state").images[0]
    assert_allclose(image.get_array(), scores(search).max(axis=0).T)


def test_a_failed_fit_is_a_failed_draw():
    params = [
        {"n_measurements": m, "n_hops": 1, "random_state": seed}
        for m in (5, 10)
        for seed in (0, 1)
    ]
    results = {"params": params, "mean_test_score": [np.nan, np.nan, np.nan, 9]}
    shares = plotting.plot_search(results, min_score=5).images[0].get_array()
    assert_allclose(shares.filled(np.nan), [[np.nan, 0.5]])


def test_each_sampler_gets_a_median_and_a_band(search):
    ax = plotting.plot_tradeoff(search, by="sampler")
    names = ["RandomizedLocalAggregationSampler", "UniformSampler", "chosen"]
    assert [line.get_label() for line in ax.lines] == names
    for line, band, own in zip(
        ax.lines[:2], ax.collections, scores(search), strict=True
    ):
        assert_allclose(line.get_xydata(), np.c_[[12, 40], np.median(own, axis=1)])
        edges = np.unique(band.get_paths()[0].vertices[:, 1])
        assert_allclose(edges, np.unique(np.percentile(own, [10, 90], axis=1)))


def test_samplers_of_one_class_are_named_by_what_differs(graph):
    make = RandomizedLocalAggregationSampler
    params = [
        {"sampler": make(graph, m, weights=weights, random_state=seed)}
        for weights in ("sign", "positive")
        for m in (10, 20)
        for seed in (0, 1)
    ]
    results = {"params": params, "mean_test_score": np.arange(8)}
    sign, positive = plotting.plot_tradeoff(results, by="sampler").lines
    assert sign.get_label() == "RandomizedLocalAggregationSampler(weights=sign)"
    assert_allclose(positive.get_xydata(), [[10, 4.5], [20, 6.5]])


def test_names_with_dollar_signs_are_not_taken_for_mathematics():
    name = "$x^$"
    graph = Graph(np.ones((2, 2)), labels=[name, "b"])
    sampler = AdaptiveLocalAggregationSampler(graph, max_error=1).fit()
    params = [{"n_measurements": 1, "required": name}]
    results = {"params": params, "mean_test_score": [1]}
    for ax in (
        plotting.plot_tracking(sampler, np.eye(2), name),
        plotting.plot_search(results, x="required", y="required"),
        plotting.plot_tradeoff(results, by="required"),
        plotting.plot_comparison(pd.DataFrame({name: [1.0]}, [name])),
    ):
        ax.figure.canvas.draw()  # which would fail to parse the name
        assert ax.figure.findobj(lambda part: name in str(part))


def test_tracking_is_drawn_against_the_times_of_the_rows(graph, X):
    times = pd.date_range("2024-05-01", periods=len(X), freq="h", tz="Asia/Tokyo")
    sampler = AdaptiveLocalAggregationSampler(graph, max_error=1).fit()
    ax = plotting.plot_tracking(sampler, pd.DataFrame(X, times), 3)
    estimate, readings, _ = ax.lines
    assert list(readings.get_xdata()) == list(times)
    assert_allclose(readings.get_ydata(), X[:, 3])
    assert_allclose(estimate.get_ydata(), X[:, 3], rtol=0, atol=1)


def test_names_that_look_like_numbers_each_keep_their_bar():
    ax = plotting.plot_comparison(pd.DataFrame({7: [1.0, 2, 3]}, ["010", 2, "2"]))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["010", "2", "2"]
    assert_allclose([bar.get_center()[1] for bar in ax.patches], [0, 1, 2], atol=1e-9)
