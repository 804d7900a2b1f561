"""The generated field has the size, speed and lifetime that were asked for."""

import numpy as np
import pytest

from graphcs import Graph
from graphcs.datasets import make_moving_field

LINE = Graph.from_coordinates(np.c_[np.linspace(0, 50, 101), np.zeros(101)])


def correlation(X, steps, nodes):
    return np.mean(X[steps:, nodes:] * X[: len(X) - steps, : 101 - nodes])


def test_blobs_have_their_size_speed_and_lifetime():
    X = make_moving_field(
        LINE, 2000, size=0.05, speed=0.02, lifetime=10, noise=0, random_state=0
    )
    assert correlation(X, 0, 0) == pytest.approx(1, abs=0.05)
    assert correlation(X, 0, 5) == pytest.approx(np.exp(-1 / 2), abs=0.08)
    assert correlation(X, 10, 20) == pytest.approx(np.exp(-1), abs=0.05)
    assert correlation(X, 10, 0) == pytest.approx(0, abs=0.08)


def test_a_graph_without_positions_is_refused():
    with pytest.raises(ValueError, match="needs the nodes' positions"):
        make_moving_field(np.ones((3, 3)))
