"""Your own network from files, and graphs and signals to try things on."""

from graphcs.datasets._examples import (
    load_bunny,
    load_minnesota,
    load_weather,
    make_moving_field,
    make_sparse_signals,
)
from graphcs.datasets._network import read_network

__all__ = [
    "load_bunny",
    "load_minnesota",
    "load_weather",
    "make_moving_field",
    "make_sparse_signals",
    "read_network",
]
