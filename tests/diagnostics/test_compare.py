import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from graphcs import Graph, recovery
from graphcs.datasets import make_moving_field
from graphcs.diagnostics import compare
from graphcs.exceptions import DataWarning
from graphcs.plotting import plot_comparison

GRAPH = Graph(nx.random_geometric_graph(16, 0.45, seed=0))
X = make_moving_field(GRAPH, 150, random_state=0)
X[np.random.RandomState(0).uniform(size=X.shape) < 0.05] = np.nan


@pytest.fixture(scope="module")
def compared():
    return compare(X, GRAPH, return_pipelines=True)


@pytest.mark.filterwarnings("ignore::graphcs.exceptions.RecoveryWarning")
def test_each_row_is_its_pipeline_on_the_last_third(compared):
    table, pipelines = compared
    assert set(table.index) == {*pipelines, "send-on-delta"}
    assert pipelines["random sums, low-pass"][-1].n_components == "auto"
    assert table["RMSE"].is_monotonic_increasing
    for name, pipe in pipelines.items():
        errors = np.abs(pipe.predict(X[100:]) - X[100:])
        expected = np.nanmean(errors**2) ** 0.5, np.nanmax(errors)
        assert_allclose(table.loc[name, ["RMSE", "largest error"]], expected, 1e-5)


def test_all_spend_the_same_budget_and_only_sums_need_local_traffic(compared):
    table, _ = compared
    assert table["numbers sent"].between(3.4, 4.6).all()
    assert 3.9 <= table.loc["send-on-delta", "numbers sent"] <= 4
    assert list(table["local traffic"] > 0) == ["sums" in n for n in table.index]


def test_send_on_delta_reports_a_ramp_at_every_third_step():
    ramp = np.arange(90.0)[:, None] * np.ones(16)
    table = compare(ramp, GRAPH, max_error=2.5)
    # Its errors are 1, 2, 0, 1, 2, 0 and so on.
    assert_allclose(table.loc["send-on-delta"], [(5 / 3) ** 0.5, 2, 16 / 3, 0])
    assert table["largest error"].max() <= 2.5
    assert table["numbers sent"].is_monotonic_increasing


def test_nothing_is_learned_from_the_last_third():
    changed = np.vstack([X[:100], 5 - X[100:]])
    one, other = (
        compare(Z, GRAPH, max_error=0.5, return_pipelines=True)[1]["adaptive sums"]
        for Z in (X, changed)
    )
    assert_allclose(one.predict(X), other.predict(X))


def test_a_method_that_cannot_run_is_named_and_the_rest_go_on():
    with pytest.warns(DataWarning, match="was left out") as caught:
        table = compare(X[:45], nx.empty_graph(16), 2)
    assert any("'random sums'" in str(warning.message) for warning in caught)
    assert "random sums" not in table.index
    assert {"chosen sensors", "send-on-delta"} <= set(table.index)


@pytest.mark.parametrize("setting", [{"max_error": 0.5}, {"n_measurements": 4}])
def test_a_pipeline_that_breaks_its_bound_is_left_out(monkeypatch, setting):
    class Faulty(recovery.TrackingRecovery):
        def predict(self, Y, **options):
            estimate, bound = super().predict(Y, **options)
            estimate.iloc[-1, 0] = X[-1, 0] + 1.01 * bound.iloc[-1, 0]
            return estimate, bound

    monkeypatch.setattr(recovery, "TrackingRecovery", Faulty)
    with pytest.warns(DataWarning, match="left out. It broke its error bound at 1 "):
        table, pipelines = compare(X, GRAPH, return_pipelines=True, **setting)
    assert not any("adaptive" in name for name in [*table.index, *pipelines])


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (5, {}, "Give more rows"),
        (150, {"n_measurements": 3, "max_error": 1}, "not both"),
        (150, {"n_measurements": 17}, "from 1 to 16"),
        (150, {"max_error": 0}, "above 0"),
    ],
)
def test_bad_requests_are_refused(rows, options, message):
    with pytest.raises(ValueError, match=message):
        compare(X[:rows], GRAPH, **options)


def test_the_plot_has_a_bar_for_each_number():
    table = pd.DataFrame({"RMSE": [1, 2.5], "local traffic": 0}, ["a", "send-on-delta"])
    for panel, column in zip(plot_comparison(table), table, strict=True):
        assert [bar.get_width() for bar in panel.patches] == list(table[column])
