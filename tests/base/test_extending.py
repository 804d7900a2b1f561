"""The sampler and the recovery of the manual, used as someone else's package would."""

import io
import re
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import graphcs
from graphcs.base import BaseRecovery, BaseSampler
from graphcs.exceptions import RecoveryWarning
from tests.helpers import SAMPLERS, seeded, smooth_signals

PAGE = (Path(__file__).parents[2] / "docs/extending.md").read_text(encoding="utf-8")
CODE = "\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL))
MANUAL = {"__name__": "elsewhere"}
exec(CODE, MANUAL)
Hubs, LeastNorm = MANUAL["Hubs"], MANUAL["LeastNorm"]


@pytest.fixture
def X(graph):
    return smooth_signals(graph, 12)


def least_norm(Phi, Y):
    kept = ~np.isnan(Y)
    return [
        np.linalg.lstsq(Phi[k], y[k], rcond=None)[0]
        for y, k in zip(Y, kept, strict=True)
    ]


def test_the_manual_uses_nothing_private():
    words = set(re.findall(r"\b_\w+", CODE))
    assert words == {"__init__"}


def test_labels_follow_the_users_columns(graph, X):
    names = [f"s{node}" for node in range(60)]
    frame = pd.DataFrame(X, pd.date_range("2024", periods=12), names).iloc[:, ::-1]
    pipe = make_pipeline(Hubs(graphcs.Graph(graph, labels=names), 9), LeastNorm())
    estimate = pipe.fit(frame).predict(frame, as_frame=True)
    assert list(estimate.columns) == names[::-1]
    assert estimate.index.equals(frame.index)
    Phi = Hubs().build_operator(graph, 9, None).matrix.toarray()
    assert_allclose(estimate[names], least_norm(Phi, X @ Phi.T), atol=1e-9)


def test_lost_sums_are_left_out(graph, X, rng):
    Y = Hubs(graph, 9).fit_transform(X)
    Y[rng.rand(*Y.shape) < 0.3] = Y[-1] = np.nan
    with pytest.warns(RecoveryWarning, match="lost every measurement"):
        estimate = LeastNorm().fit(Y).predict(Y)
    expected = least_norm(Y.operator.matrix.toarray(), np.array(Y[:-1]))
    assert_allclose(estimate[:-1], expected, atol=1e-9)
    assert np.isnan(estimate[-1]).all()


def test_a_search_needs_no_y(graph, X):
    pipe = make_pipeline(Hubs(graph), LeastNorm())
    search = GridSearchCV(pipe, {"hubs__n_measurements": [3, 0.5]}, cv=2).fit(X)
    assert search.best_estimator_[0].components_.shape == (30, 60)
    expected = r2_score(X, search.predict(X), multioutput="variance_weighted")
    assert search.score(X) == pytest.approx(expected)


def test_a_schedule_draws_each_slot_anew(graph, X):
    class Dense(BaseSampler):
        def __init__(self, graph=None, n_measurements=None, random_state=None):
            self.graph, self.n_measurements = graph, n_measurements
            self.random_state = random_state

        def build_operator(self, graph, n_measurements, signals):
            Phi = self.random_state.normal(size=(n_measurements, graph.n_nodes))
            return graphcs.SensingOperator(Phi, graph=graph)

    schedule = graphcs.ScheduledSampler(Dense(graph, 5, random_state=3), period=2)
    estimate = make_pipeline(schedule, LeastNorm()).fit(X).predict(X)
    for slot, Phi in enumerate(np.random.RandomState(3).normal(size=(2, 5, 60))):
        assert_allclose(estimate[slot::2], least_norm(Phi, X[slot::2] @ Phi.T))


@pytest.mark.parametrize("container", [list, sparse.csr_array, da.from_array])
def test_the_hook_gets_a_graph_a_count_and_an_array(graph, X, container):
    class Curious(Hubs):
        def build_operator(self, *given):
            self.given_ = given
            return super().build_operator(*given)

    network, m, signals = Curious(graph.adjacency).fit(container(X)).given_
    assert isinstance(network, graphcs.Graph)
    assert m == graphcs.diagnostics.dominating_set_sizes(graph, [1])[0]
    assert type(signals) is np.ndarray
    assert_array_equal(signals, X)
    assert Curious(graph).fit().given_[2] is None


@pytest.mark.parametrize("kind", SAMPLERS)
def test_our_samplers_are_extended_by_the_same_hook(graph, X, kind):
    class Doubled(kind):
        def build_operator(self, graph, n_measurements, signals):
            operator = super().build_operator(graph, n_measurements, signals)
            return graphcs.SensingOperator(2 * operator.matrix, operator.nodes, graph)

    ours, theirs = (seeded(k, graph, 6).fit_transform(X) for k in (kind, Doubled))
    assert_allclose(theirs, 2 * np.array(ours))


def test_hooks_that_give_the_wrong_thing_are_named(graph, X):
    class Bare(Hubs):
        def build_operator(self, graph, n_measurements, signals):
            return np.eye(3, 60)

    class Transposed(LeastNorm):
        def solve(self, matrix, Y):
            return super().solve(matrix, Y).T

    class Idle(BaseRecovery):
        pass

    for sampler in (Bare(graph), graphcs.ScheduledSampler(Bare(graph))):
        with pytest.raises(ValueError, match="Bare.build_operator must return Sensing"):
            sampler.fit()
    Y = Hubs(graph, 9).fit_transform(X)
    with pytest.raises(ValueError, match=r"Transposed.solve .* shape \(12, 60\)"):
        Transposed().fit(Y).predict(Y)
    with pytest.raises(NotImplementedError, match="must define solve"):
        Idle().fit(Y).predict(Y)
    with pytest.warns(UserWarning, match="Mine.solve is never called"):
        type("Mine", (graphcs.OMPRecovery,), {"solve": LeastNorm.solve})


@pytest.mark.parametrize("base", [LeastNorm, graphcs.SmoothRecovery])
def test_save_says_why_it_refuses_another_class(graph, X, base):
    recovery = type("SmoothRecovery", (base,), {})()
    recovery.fit(Hubs(graph, 9).fit_transform(X))
    with pytest.raises(TypeError, match="may name no other code to run. Pickle it"):
        recovery.save(file := io.BytesIO())
    assert file.getvalue() == b""
