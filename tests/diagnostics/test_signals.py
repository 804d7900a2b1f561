import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from graphcs.diagnostics import check_signals


@pytest.fixture
def table(rng):
    days = pd.date_range("2025-01-01", periods=200)
    table = pd.DataFrame(rng.normal(20, 5, (200, 8)), days, list("abcdefgh"))
    table.iloc[[5, 6, 7, 50], 0] = np.nan
    table.iloc[150:, 1] = np.nan
    table["c"] = np.nan
    table.iloc[31:120, 3] = 0.5
    table.iloc[:60, 4] = -9999
    table.iloc[9, 5] = np.inf
    table.iloc[:31, 6] = np.nan
    return table


def test_each_fault_is_named_at_its_node_gravest_first(table):
    before = table.copy()
    report = check_signals(table)
    assert list(report.problem.items()) == [
        ("f", "infinite values"),
        ("e", "code -9999"),
        ("d", "stuck at 0.5 from 2025-02-01 00:00:00 to 2025-04-30 00:00:00"),
        ("c", "silent"),
        ("b", "silent after 2025-05-30 00:00:00"),
        ("g", "silent until 2025-02-01 00:00:00"),
        ("a", "gaps"),
    ]
    assert report.missing.to_dict() == table.isna().mean()[report.index].to_dict()
    assert report.longest_gap.tolist() == [0, 0, 0, 200, 50, 31, 3]
    assert table.equals(before)


@pytest.mark.parametrize(
    "convert", [np.float32, sparse.csr_array, lambda X: pl.DataFrame(X, orient="row")]
)
def test_any_table_gives_the_same_findings(table, convert):
    X = table.to_numpy()
    assert (
        check_signals(convert(X)).problem.tolist() == check_signals(X).problem.tolist()
    )


def test_nights_and_coarse_readings_are_no_faults(rng):
    sun = np.maximum(0, np.sin(np.arange(600) / 30))[:, None]
    assert check_signals(sun * rng.uniform(1, 2, (600, 9))).empty
    assert check_signals(rng.poisson(0.3, (500, 9))).empty
    assert check_signals(np.zeros((1, 3))).empty


def test_an_empty_report_can_be_filtered_like_any_other(rng):
    report = check_signals(rng.normal(size=(20, 3)))
    assert report[report.problem.str.contains("silent")].shape == (0, 3)
