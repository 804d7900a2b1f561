"""The plots of a learned choice of nodes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from graphcs import Graph, LearnedNodeSampler, UniformSampler, WienerRecovery
from graphcs.plotting import plot_error_curve, plot_sites


def test_curves_share_an_axes(graph, X):
    pipe = make_pipeline(LearnedNodeSampler(graph, 5), WienerRecovery()).fit(X, X)
    ax = plot_error_curve(pipe, label="free")
    plot_error_curve(LearnedNodeSampler(graph, 3).fit(X), label="few", ax=ax)
    assert_array_equal(ax.lines[0].get_xydata(), np.c_[1:6, pipe[0].error_curve_])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["free", "few"]
    assert ax.get_ylim()[0] == 0


def test_map_follows_the_columns_and_agrees_with_the_curve(graph, X, rng):
    names = [f"s{node}" for node in range(60)]
    order = rng.permutation(60)
    frame = pd.DataFrame(X, columns=names).iloc[:, order]
    sampler = LearnedNodeSampler(Graph(graph, labels=names), 5).fit(frame)
    ax, nodes = plot_sites(sampler), sampler.sampling_nodes_
    sites, sensors = ax.collections
    assert_allclose(sensors.get_offsets(), graph.coordinates[order][nodes])
    assert [text.get_text() for text in ax.texts] == list("12345")
    assert sites.get_array()[nodes].max() < 1e-3
    assert_allclose(np.mean(sites.get_array() ** 2), sampler.error_curve_[-1] ** 2)


def test_what_cannot_be_drawn_is_explained(graph, X):
    with pytest.raises(ValueError, match="got UniformSampler"):
        plot_sites(UniformSampler(graph).fit())
    with pytest.raises(NotFittedError):
        plot_error_curve(LearnedNodeSampler())
    with pytest.raises(ValueError, match="three training signals"):
        plot_error_curve(LearnedNodeSampler().fit(X[:2]))
    with pytest.raises(ValueError, match="Pass coordinates"):
        plot_sites(LearnedNodeSampler().fit(X))
