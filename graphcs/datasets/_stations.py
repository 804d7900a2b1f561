"""A file of positions or of edges, as the graph of the stations that have readings."""

from typing import Any

import numpy as np
import pandas as pd

from graphcs._input.labels import find_labels, quote
from graphcs._runtime.aliases import Array, Labels
from graphcs._runtime.warn import warn
from graphcs.datasets._readings import STATION_WORDS
from graphcs.datasets._sheet import Sheet, read_numbers, words_of
from graphcs.exceptions import DataWarning
from graphcs.graph._graph import Graph, components

# The first pair of axes that a file has is used.
_AXES = (
    {
        "latitude": {"lat", "lati", "latitude", "latitud", "xlat", "breite"},
        "longitude": {"lon", "long", "lng", "longitude", "longitud", "xlong", "länge"},
    },
    {"x": {"x", "east", "easting"}, "y": {"y", "north", "northing"}},
)
_ENDS = {"source", "from", "src", "origin"}, {"target", "to", "dst", "destination"}
_EDGE_VALUES = {
    "weight": {"weight", "similarity"},
    "distance": {"distance", "dist", "length", "km", "cost"},
}
HEADER_WORDS = STATION_WORDS.union(*_AXES[0].values(), *_AXES[1].values(), *_ENDS)


def read_graph(sheet: Sheet, labels: Labels, decimal: str | None) -> Graph:
    """Build the graph on those of `labels` that the sheet names, in their order."""
    if not len(sheet.cells) and (find_labels(sheet.names, labels) < 0).all():
        raise ValueError(f"{sheet.file} has no stations below its header.")
    nodes = _match(sheet, labels)
    with_header = np.vstack([find_labels(sheet.names, labels), nodes])
    named = [len(set(column[column >= 0])) for column in with_header.T]
    if max(named) < max(2, len(labels) / 4):
        raise ValueError(
            f"No column of {sheet.file} names the stations that have readings, such "
            f"as {quote(labels, 3)}. Spell them alike in both files."
        )
    ends = [j for words in _ENDS for j in _mentioning(sheet, words)]
    if len(sheet.names) > 2:  # then "source" may say where a position was looked up
        ends = [j for j in ends if named[j]]
    if len(ends) != 2 and (axes := _find_axes(sheet)):
        ids = sheet.named(STATION_WORDS)
        key = max(
            (j for j in range(len(named)) if j not in axes.values()),
            key=lambda j: (named[j], j in ids, bool(sheet.names[j])),
            default=None,
        )
        if key is not None and named[key]:
            return _from_positions(sheet, nodes[:, key], axes, labels, decimal)
    if len(ends) != 2:
        often = (with_header >= 0).mean(axis=0) >= 0.5
        ends = [j for j in np.flatnonzero(often).tolist() if sheet.names[j]]
        if len(ends) != 2 and not (often[:2].all() and len(often) == 3):
            raise ValueError(
                f"{sheet.file} has the columns {quote(sheet.names)}. For positions, "
                "name two of them latitude and longitude, or x and y. For edges, name "
                "two of them source and target."
            )
    return _from_edges(sheet, ends[:2], labels, decimal)


def _find_axes(sheet: Sheet) -> dict[str, int]:
    """Find the columns of coordinates, if there are any."""
    for axes in _AXES:
        found = {axis: _mentioning(sheet, words) for axis, words in axes.items()}
        if all(found.values()):
            if "x" in axes and (height := sheet.named({"z"})):
                found["z"] = height
            if any(len(columns) > 1 for columns in found.values()):
                names = [sheet.names[j] for js in found.values() for j in js]
                raise ValueError(
                    f"{sheet.file} has several columns for one coordinate: "
                    f"{quote(names)}. Keep one for each."
                )
            return {axis: columns[0] for axis, columns in found.items()}
    return {}


def _mentioning(sheet: Sheet, words: set[str]) -> list[int]:
    """List the columns that are called one of `words`, or else that mention one."""
    return sheet.named(words) or [
        j for j, name in enumerate(sheet.names) if words_of(name) & words
    ]


def _match(sheet: Sheet, labels: Labels) -> Array:
    """Give the position in `labels` of the station that each cell names, or -1."""
    codes, spellings = pd.factorize(sheet.cells.ravel())
    return find_labels(spellings, labels)[codes].reshape(sheet.cells.shape)


def _from_positions(
    sheet: Sheet,
    nodes: Array,
    axes: dict[str, int],
    labels: Labels,
    decimal: str | None,
) -> Graph:
    sheet, nodes, columns = sheet.rows(nodes >= 0), nodes[nodes >= 0], [*axes.values()]
    if "latitude" in axes:  # degrees have no thousands
        decimal = "," if "," in "".join(sheet.cells[:, columns].flat) else "."
    points = read_numbers(sheet, columns, decimal)
    if np.isnan(points).any():
        row, axis = np.argwhere(np.isnan(points))[0]
        raise ValueError(
            f"{sheet.cite(row, columns[axis])}, so station {labels[nodes[row]]!r} has "
            "no position. Give it one, or delete the line to leave the station out."
        )
    table = pd.DataFrame(points, None, list(axes)).assign(node=nodes).drop_duplicates()
    if (twice := table.index[table.duplicated("node")]).size:
        raise ValueError(
            f"Line {sheet.lines[twice[0]]} of {sheet.file} gives station "
            f"{labels[nodes[twice[0]]]!r} a second position. Keep one."
        )
    table = table.set_index("node").sort_index()
    return Graph.from_coordinates(table, labels=[labels[i] for i in table.index])


def _from_edges(
    sheet: Sheet, ends: list[int], labels: Labels, decimal: str | None
) -> Graph:
    if (find_labels([sheet.names[j] for j in ends], labels) >= 0).all():
        if len(sheet.names) > 2:
            raise ValueError(
                f"{sheet.file} has no header to say what its third column is. Add "
                "one: source, target, and then weight or distance."
            )
        sheet = sheet._replace(
            cells=np.vstack([np.array(sheet.names, dtype=object), sheet.cells]),
            lines=np.r_[sheet.header_line, sheet.lines],
        )
    nodes = _match(sheet, labels)[:, ends]
    is_edge = (nodes >= 0).any(axis=1)  # not units or notes
    sheet, nodes = sheet.rows(is_edge), nodes[is_edge]
    if (blank := np.argwhere(sheet.cells[:, ends] == "")).size:
        raise ValueError(
            f"{sheet.cite(blank[0, 0], ends[blank[0, 1]])}. Give each edge two ends."
        )
    # Nodes without readings are numbered after the others, and dropped at the end.
    nodes[nodes < 0] = len(labels) + pd.factorize(sheet.cells[:, ends][nodes < 0])[0]
    table = {"source": nodes[:, 0], "target": nodes[:, 1]}
    options: dict[str, Any] = {}
    for kind, words in _EDGE_VALUES.items():
        if found := [j for j in _mentioning(sheet, words) if j not in ends]:
            table[kind] = read_numbers(sheet, found[:1], decimal)[:, 0]
            if (bad := np.flatnonzero(~(table[kind] >= 0))).size:
                raise ValueError(
                    f"{sheet.cite(bad[0], found[0])}. Give each edge a {kind} of at "
                    "least 0."
                )
            options = {kind: kind}
            break
    whole = Graph.from_edges(table, **options)
    present = np.unique(nodes)
    kept = present[present < len(labels)]
    adjacency = whole.adjacency[: len(kept), : len(kept)]
    graph = Graph(adjacency, labels=[labels[i] for i in kept])
    if components(graph).max() > components(whole).max():
        warn(
            f"Without the nodes that have no readings, the edges of {sheet.file} fall "
            "into separate parts. To keep such a node, give it an empty column.",
            DataWarning,
        )
    return graph
