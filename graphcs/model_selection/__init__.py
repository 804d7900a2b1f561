"""Searching over the measurements m and the hops p."""

from graphcs.model_selection._costs import make_energy_scorer, transmissions_scorer
from graphcs.model_selection._grid import feasible_grid
from graphcs.model_selection._refit import fewest_measurements

__all__ = [
    "feasible_grid",
    "fewest_measurements",
    "make_energy_scorer",
    "transmissions_scorer",
]
