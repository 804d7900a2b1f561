"""Taking any library's table apart into values, column labels and a row index."""

from typing import Any, NamedTuple

from graphcs._runtime.aliases import Array, Labels
from graphcs._runtime.optional import require


class Table(NamedTuple):
    """A user's table, behind the door."""

    values: Any  # an array, a sparse matrix, or a Dask array that is yet to be computed
    columns: Labels | None = None
    index: Any = None  # a pandas Index or a 1-D array, such as of times


def labelled(values: Array, columns: Labels | None, index: Any) -> Any:
    """Return a result as a pandas DataFrame."""
    pandas = require("pandas", "as_frame=True")
    return pandas.DataFrame(values, index, columns and list(columns), copy=False)
