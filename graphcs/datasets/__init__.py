"""Your own network from files, and graphs and signals to try things on."""

from graphcs.datasets._network import read_network
from graphcs.datasets._real import load_bunny, load_minnesota, load_weather
from graphcs.datasets._synthetic import make_moving_field, make_sparse_signals

__all__ = [
    "load_bunny",
    "load_minnesota",
    "load_weather",
    "make_moving_field",
    "make_sparse_signals",
    "read_network",
]
