"""The canonical graph and its bases."""

from graphcs.graph._basis import compute_basis
from graphcs.graph._graph import Graph

__all__ = ["Graph", "compute_basis"]
