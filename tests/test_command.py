import gzip
import re

import matplotlib.image
import networkx as nx
import numba
import pandas as pd
import pytest

from graphcs.__main__ import _main
from graphcs.datasets import make_moving_field
from graphcs.metrics import rmse


def test_compiling_is_announced_once(monkeypatch, capsys):
    def demo(*_):
        assert numba.njit(lambda: 1)() + numba.njit(lambda: 2)() == 3

    monkeypatch.setattr("graphcs.__main__.run_demo", demo)
    _main([])
    assert capsys.readouterr().err.count("Compiling") == 1


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Write a network whose dates and gaps both need a setting."""
    monkeypatch.chdir(tmp_path)
    graph = nx.random_geometric_graph(12, 0.5, seed=0)
    times = pd.date_range("2024-05-02", periods=90, freq="h")
    readings = pd.DataFrame(make_moving_field(graph, 90, random_state=0), times)
    readings.iloc[70, 3] = None
    readings.to_csv("readings.csv", date_format="%d/%m/%Y %H:%M", na_rep="out of order")
    nx.to_pandas_edgelist(graph).to_csv("edges.csv", index=False)
    (tmp_path / "cut.csv.gz").write_bytes(gzip.compress(b"a,b\n1,2")[:-9])
    return ["readings.csv", "edges.csv", "dayfirst=True", "na_values=[out of order]"]


@pytest.mark.parametrize("goal", [["-m", "3"], ["--max-error", "0.5"]])
def test_the_printed_lines_rebuild_the_best_row(files, goal, capsys):
    _main([*files, *goal, "--plot", "table.png"])
    out, scope = capsys.readouterr().out, {}
    assert "read as '%d %m %Y'" in out
    assert "2024-05-05 17:00" in out
    exec(out[out.index("from sklearn") :], scope)
    best = re.search(r"the best pipeline, (.*):", out)[1]
    printed = float(re.search(rf"\n{best} +([\d.]+)", out)[1])
    assert rmse(scope["future"], scope["estimate"]) == pytest.approx(printed, rel=5e-3)
    assert matplotlib.image.imread("table.png").std() > 0.1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--plot demo.txt", ".png"),
        ("--plot nowhere/demo.png", "Create it"),
        ("--seed -1", "from 0"),
        ("--max-error 2", "Name its files"),
        ("absent.csv", "absent.csv"),
        ("readings.csv", "Pass dayfirst=True"),
        ("readings.csv timezone=Europe/Berln", "timezone must be"),
        ("readings.csv timezone=2", "timezone must be"),
        ("readings.csv time=when", "time='when' is no column"),
        ("readings.csv date_format=%d%d", "date_format"),
        ("readings.csv na_values=... dayfirst=True", "na_values="),
        ("cut.csv.gz", "damaged"),
        ("readings.csv day_first=True", "none of the settings"),
        ("readings.csv edges.csv edges.csv", "no more"),
    ],
)
@pytest.mark.usefixtures("files")
def test_a_mistake_ends_in_a_message_before_any_work(capsys, words, message):
    with pytest.raises(SystemExit, match="2"):
        _main(words.split())
    out, err = capsys.readouterr()
    assert not out
    assert message in err
