"""An operator as a header and arrays, as docs/files.md describes them."""

import math
from typing import Any

import numpy as np

from graphcs._input.coordinates import check_coordinates
from graphcs._input.times import Clock
from graphcs._runtime.aliases import Array
from graphcs.adaptive._model import Tracking
from graphcs.graph._graph import assemble, origin_of
from graphcs.sensing._archive import pack_sparse, unpack_sparse
from graphcs.sensing._parts import Parts
from graphcs.sensing._stand_ins import StandIns

FORMAT = "graphcs.SensingOperator"
VERSION = 3


def label_to_json(label: Any) -> Any:
    """Turn a label into JSON data. Tuples become lists, which no label can be."""
    if isinstance(label, tuple):
        return [label_to_json(part) for part in label]
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    finite = isinstance(label, float) and math.isfinite(label)
    if label is None or finite or isinstance(label, str | int):
        return label
    if type(label).__str__ is not object.__str__:
        return str(label)  # such as a date, whose text still matches it
    raise ValueError(
        f"The node label {label!r} cannot be stored. Relabel the nodes with text, "
        "finite numbers or tuples of those."
    )


def label_from_json(label: Any) -> Any:
    return tuple(map(label_from_json, label)) if isinstance(label, list) else label


def pack(parts: Parts) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header and the arrays; an array of None is left out of the file."""
    graph = parts.graph
    header = {
        "shape": [int(size) for size in parts.matrix.shape],
        "n_hops": parts.n_hops,
        "labels": label_to_json(parts.labels),
        "overfit": None if parts.optimism == 1 else parts.optimism,
        "geographic": graph is not None and graph.geographic,
    }
    arrays = pack_sparse("matrix", parts.matrix)
    arrays |= {"nodes": parts.nodes, "slots": parts.slots}
    if graph is not None:
        arrays |= pack_sparse("graph", graph.adjacency)
        arrays |= {"coordinates": graph.coordinates, "origin": origin_of(graph)}
    if parts.clock is not None:
        header |= parts.clock.pack()
    if (rules := parts.stand_ins) is not None:
        header["stand_in_n_used"] = rules.n_used
        arrays |= {f"stand_in_{name}": part for name, part in rules.arrays.items()}
    if parts.tracking is not None:
        entries, more = parts.tracking.pack()
        header, arrays = header | entries, arrays | more
    return header, arrays


def unpack(
    header: dict[str, Any], arrays: dict[str, Array]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the operator's arguments and its other `Parts`, from any version."""
    m, n = header["shape"]
    graph = None
    if "graph_data" in arrays:
        points, origin = arrays.get("coordinates"), arrays.get("origin")
        if origin is not None and not np.array_equal(np.sort(origin), np.arange(n)):
            raise ValueError("origin is not a permutation")
        graph = assemble(
            unpack_sparse("graph", arrays, (n, n)),
            points=None if points is None else check_coordinates(points, n),
            origin=origin,
            geographic=bool(header.get("geographic")),
        )
    arguments = {
        "matrix": unpack_sparse("matrix", arrays, (m, n)),
        "nodes": arrays.get("nodes"),
        "graph": graph,
        "n_hops": header["n_hops"],
        "labels": label_from_json(header["labels"]),
        "slots": arrays.get("slots"),
    }
    parts: dict[str, Any] = {"clock": Clock.unpack(header)}
    parts["tracking"] = Tracking.unpack(header, arrays)
    if header["overfit"] is not None:
        parts["optimism"] = float(header["overfit"])
    if "stand_in_n_used" in header:
        rules: Any = {name: arrays.get(f"stand_in_{name}") for name in StandIns._fields}
        rules["n_used"] = header["stand_in_n_used"]
        parts["stand_ins"] = StandIns(**rules).checked(n)
    return arguments, parts
