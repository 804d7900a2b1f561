import numpy as np
import pytest

from graphcs.datasets import load_minnesota
from tests.helpers import geometric_graph, smooth_signals


@pytest.fixture(scope="session")
def minnesota():
    return load_minnesota()


@pytest.fixture(scope="session")
def graph():
    """A connected geometric graph of 60 nodes, with coordinates."""
    return geometric_graph(60)


@pytest.fixture
def X(graph):
    return smooth_signals(graph, 40)


@pytest.fixture
def rng():
    return np.random.RandomState(0)
