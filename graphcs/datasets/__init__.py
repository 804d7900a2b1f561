"""Graphs and signals to try things on. Nothing here needs the network."""

from graphcs.datasets._real import load_bunny, load_minnesota, load_weather
from graphcs.datasets._sparse import make_sparse_signals

__all__ = ["load_bunny", "load_minnesota", "load_weather", "make_sparse_signals"]
