"""A look at readings before anything is fitted to them."""

from collections import defaultdict
from typing import Any

import numpy as np

from graphcs._input.codes import find_codes
from graphcs._input.tables import read_rows
from graphcs._runtime.aliases import Array, MatrixLike
from graphcs._runtime.arrays import dense
from graphcs._runtime.optional import require
from graphcs._runtime.parallel import slices
from graphcs.priors._training import find_stuck

# A node opened late or closed early if its first or last gap spans this share of the
# rows, and at least this many.
_SILENT_SHARE, _SILENT_ROWS = 0.1, 10


def check_signals(X: MatrixLike) -> Any:
    """Report the nodes whose readings have gaps, fall silent, stick or hold a code.

    Parameters
    ----------
    X : array, sparse matrix or table of shape (n_signals, n_nodes)
        With its rows in the order of time. A Dask array is loaded whole.

    Returns
    -------
    report : pandas DataFrame
        A row for each node with a finding, the gravest first; empty for clean data.

        - ``problem``: the findings in words, such as ``"code -9999"``, ``"infinite
          values"``, ``"stuck at 0.5 from ... to ..."``, ``"silent"`` (no reading at
          all), ``"silent after ..."``, ``"silent until ..."``, or else ``"gaps"``.
        - ``missing``: the share of its readings that are NaN.
        - ``longest_gap``: in rows.

    Examples
    --------
    >>> import numpy as np
    >>> from graphcs import diagnostics
    >>> X = np.random.RandomState(0).normal(20, 5, (100, 6))
    >>> X[:, 1], X[10:15, 2], X[3, 4] = np.nan, np.nan, -9999
    >>> diagnostics.check_signals(X)  # doctest: +NORMALIZE_WHITESPACE
             problem  missing  longest_gap
    node
    4     code -9999     0.00            0
    1         silent     1.00          100
    2           gaps     0.05            5
    """
    pandas = require("pandas", "check_signals")
    values, labels, index = read_rows(X, None, "check_signals", scan=False)
    values = dense(values)
    count, n = values.shape
    times = range(count) if index is None else index
    missing, longest, leading, trailing = _gaps(values)

    # Nodes enter by the gravest of their findings, which is the report's order.
    found: dict[int, list[str]] = defaultdict(list)
    if (infinite := np.isinf(values)).any():
        values = np.where(infinite, np.nan, values)
        for node in np.flatnonzero(infinite.any(axis=0)).tolist():
            found[node].append("infinite values")
    for code, nodes in find_codes(values).items():
        values = np.where(values == values.dtype.type(code), np.nan, values)
        for node in np.flatnonzero(nodes).tolist():
            found[node].append(f"code {code:.10g}")
    for node, rows, value in find_stuck(values):
        span = f"from {times[rows.start]} to {times[rows.stop - 1]}"
        found[node].append(f"stuck at {value:.6g} {span}")
    long = max(_SILENT_ROWS, _SILENT_SHARE * count)
    for node in np.lexsort([-missing, -trailing * (trailing >= long)]).tolist():
        if missing[node] == count:
            found[node].append("silent")
            continue
        if leading[node] >= long:
            found[node].append(f"silent until {times[leading[node]]}")
        if trailing[node] >= long:
            found[node].append(f"silent after {times[count - 1 - trailing[node]]}")
        if missing[node] and node not in found:
            found[node].append("gaps")

    order = list(found)
    report = {
        "problem": np.array(["; ".join(words) for words in found.values()], str),
        "missing": missing[order] / count,
        "longest_gap": longest[order],
    }
    names = [(labels or range(n))[node] for node in order]
    index = pandas.Index(names, name="node", tupleize_cols=False)
    return pandas.DataFrame(report, index)


def _gaps(values: Array) -> Array:
    """Count each node's missing rows: in all, in its longest run, first and last."""
    count, n = values.shape
    counts, rows = np.empty((4, n), int), np.arange(count)[:, None]
    for nodes in slices(n, 2**20 // count):
        gaps = np.isnan(values[:, nodes])
        runs = rows - np.maximum.accumulate(np.where(gaps, -1, rows), axis=0)
        leading = (runs > rows).sum(axis=0)
        counts[:, nodes] = gaps.sum(axis=0), runs.max(axis=0), leading, runs[-1]
    return counts
