"""A file of positions or of edges, as the graph of the stations that have readings."""

from typing import Any

import numpy as np
import pandas as pd

from graphcs._input import headers
from graphcs._input.labels import find_labels, quote
from graphcs._runtime.aliases import Array, Labels
from graphcs.datasets._sheet import Sheet, read_numbers
from graphcs.graph._graph import Graph, components


def read_graph(sheet: Sheet, labels: Labels, given: Any, decimal: Any) -> Graph:
    """Build the graph on those of `labels` that the sheet names, in their order."""
    if not len(sheet.cells) and (find_labels(sheet.names, labels) < 0).all():
        raise ValueError(f"{sheet.file} has no stations below its header.")
    with_header = _match(
        np.vstack([np.array(sheet.names, object), sheet.cells]), labels
    )
    named = [len(set(column[column >= 0])) for column in with_header.T]
    if max(named) < max(2, len(labels) / 4):
        raise ValueError(
            f"No column of {sheet.file} names the stations that have readings, such "
            f"as {quote(labels, 3)}. Spell them alike in both files."
        )
    ends = [j for words in headers.END_WORDS for j in _mentioning(sheet, words)]
    if len(sheet.names) > 2:  # then "source" may say where a position was looked up
        ends = [j for j in ends if named[j]]
    if len(ends) != 2 and (axes := _find_axes(sheet)):
        counts = {j: n for j, n in enumerate(named) if n and j not in axes.values()}
        if counts:
            nodes = with_header[1:, _find_key(sheet, with_header[1:], counts, given)]
            return _from_positions(sheet, nodes, axes, labels, decimal)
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
    axes, names = ["longitude", "latitude"], headers.degree_columns(sheet.names)
    if len(names) < 2:
        axes, names = ["x", "y"], headers.plane_columns(sheet.names)
    if len(names) > 2:
        raise ValueError(
            f"{sheet.file} has several columns for one coordinate: {quote(names)}. "
            "Keep one for each."
        )
    columns = [*map(sheet.names.index, names)]
    columns += sheet.named({"z"}) if names and "x" in axes else []
    return dict(zip([*axes, "z"], columns, strict=False))


def _find_key(sheet: Sheet, nodes: Array, counts: Any, given: Any) -> int:
    """Find the column that names the stations, given how many each column names."""
    # A column that is called like a station's is likelier than one called "No".
    rank = np.array([int(bool(name)) for name in sheet.names])
    rank[sheet.named(headers.KEY_WORDS)] = 2
    rank[sheet.named(headers.COUNTER_WORDS - {"id"})] = 0
    key = max(counts, key=lambda j: (counts[j], rank[j]))
    for j in counts:
        if sheet.names[j] == given and counts[j] >= counts[key] / 2:
            return j
    # Row numbers name many stations by accident, perhaps more than the true names do.
    steps = np.diff(pd.to_numeric(sheet.cells[:, key], errors="coerce"))
    least = counts[key] / (2 if (steps == 1).all() else 1)
    differs = ((nodes != nodes[:, [key]]) & (nodes >= 0)).any(axis=0)
    rivals = [j for j in counts if counts[j] >= least and differs[j]]
    if rivals and rank[rival := rivals[rank[rivals].argmax()]] >= rank[key]:
        raise ValueError(
            f"Two columns of {sheet.file} could name the stations. Pass "
            f"station={sheet.names[key]!r} or station={sheet.names[rival]!r}."
        )
    return key


def _mentioning(sheet: Sheet, words: set[str]) -> list[int]:
    return [*map(sheet.names.index, headers.columns_called(sheet.names, words))]


def _match(cells: Array, labels: Labels) -> Array:
    """Give the position in `labels` of the station that each cell names, or -1."""
    codes, spellings = pd.factorize(cells.ravel())
    return find_labels(spellings, labels)[codes].reshape(cells.shape)


def _from_positions(
    sheet: Sheet, nodes: Array, axes: dict[str, int], labels: Labels, decimal: Any
) -> Graph:
    sheet, nodes = sheet.keep(nodes >= 0, "no readings"), nodes[nodes >= 0]
    columns = [*axes.values()]
    if "latitude" in axes:  # degrees have no thousands
        decimal = "," if "," in "".join(sheet.cells[:, columns].flat) else "."
    points = read_numbers(sheet, columns, decimal)
    if np.isnan(points).any():
        row, axis = np.argwhere(np.isnan(points))[0]
        raise ValueError(
            f"{sheet.cite(row, columns[axis])}, so station {labels[nodes[row]]!r} has "
            "no position. Give it one, or delete the line to leave the station out."
        )
    table = pd.DataFrame(points, None, list(axes)).assign(node=nodes)
    has_moved = table.duplicated("node") & ~table.duplicated()
    sheet.refuse(has_moved, columns[0], "a second position for its station. Keep one.")
    table = table.drop_duplicates().set_index("node").sort_index()
    return Graph.from_coordinates(table, labels=[labels[i] for i in table.index])


def _from_edges(sheet: Sheet, ends: list[int], labels: Labels, decimal: Any) -> Graph:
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
    nodes = _match(sheet.cells[:, ends], labels)
    is_edge = (nodes >= 0).any(axis=1)  # not units or notes
    sheet, nodes = sheet.keep(is_edge, "no readings"), nodes[is_edge]
    for end in ends:
        sheet.refuse(sheet.cells[:, end] == "", end, "but an edge needs two ends.")
    # Nodes without readings are numbered after the others, and dropped at the end.
    nodes[nodes < 0] = len(labels) + pd.factorize(sheet.cells[:, ends][nodes < 0])[0]
    table = {"source": nodes[:, 0], "target": nodes[:, 1]}
    for kind, words in headers.EDGE_WORDS.items():
        if found := [j for j in _mentioning(sheet, words) if j not in ends]:
            table[kind] = read_numbers(sheet, found[:1], decimal)[:, 0]
            sheet.refuse(~(table[kind] >= 0), found[0], f"not a {kind} of 0 or more.")
            break
    named: Any = {kind: kind for kind in headers.EDGE_WORDS if kind in table}
    whole = Graph.from_edges(table, **named)
    present = np.unique(nodes)
    kept = present[present < len(labels)]
    adjacency = whole.adjacency[: len(kept), : len(kept)]
    graph = Graph(adjacency, labels=[labels[i] for i in kept])
    if components(graph).max() > components(whole).max():
        sheet.tell(
            "Without the nodes that lack readings, the edges fall into separate parts",
            "To keep such a node, give it an empty column.",
        )
    return graph
