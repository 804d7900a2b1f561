"""The file format of a saved operator, as docs/deployment.md describes it."""

import contextlib
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from graphcs._runtime.aliases import Array, Labels
from graphcs.graph._graph import Graph, assemble, origin_of

_FORMAT = "graphcs.SensingOperator"
_VERSION = 1
_CSR_PARTS = ("data", "indices", "indptr")


def label_to_json(label: Any) -> Any:
    """Turn a label into JSON data. Tuples become lists, which no label can be."""
    if isinstance(label, tuple):
        return [label_to_json(part) for part in label]
    finite = isinstance(label, float) and math.isfinite(label)
    if label is None or finite or isinstance(label, str | int):
        return label
    raise ValueError(
        f"The node label {label!r} cannot be stored. Relabel the nodes with text, "
        "finite numbers or tuples of those."
    )


def _label_from_json(label: Any) -> Any:
    return tuple(map(_label_from_json, label)) if isinstance(label, list) else label


def write(
    path: str | os.PathLike[str],
    matrix: sparse.csr_array,
    nodes: Array | None,
    graph: Graph | None,
    n_hops: int | None,
    labels: Labels | None,
    overfit: tuple[Array, float] | None,
) -> None:
    """Write the parts of an operator beside `path`, then move the file into place."""
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "shape": [int(size) for size in matrix.shape],
        "n_hops": n_hops,
        "labels": label_to_json(labels),
        "overfit": None if overfit is None else overfit[1],
    }
    arrays: dict[str, Any] = {f"matrix_{p}": getattr(matrix, p) for p in _CSR_PARTS}
    arrays |= {"nodes": nodes, "checksums": None if overfit is None else overfit[0]}
    if graph is not None:
        arrays |= {f"graph_{p}": getattr(graph.adjacency, p) for p in _CSR_PARTS}
        arrays |= {"coordinates": graph.coordinates, "origin": origin_of(graph)}
    arrays = {name: array for name, array in arrays.items() if array is not None}
    header["arrays"] = list(arrays)
    arrays["header"] = np.frombuffer(json.dumps(header).encode("ascii"), np.uint8)

    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"No folder {target.parent} to save in. Create it first."
        )
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


class _Refused(ValueError):
    """The file is whole, but not one that this release reads."""


@contextlib.contextmanager
def read(path: str | os.PathLike[str]) -> Iterator[tuple[dict[str, Any], Any]]:
    """Yield the operator's arguments and its overfit record.

    What the caller's checks then raise is reported as damage to the file, too.
    """
    with open(path, "rb") as file:
        try:
            if not b"PK\x03\x04".startswith(file.read(4)):
                raise _Refused(_foreign(path))
            file.seek(0)
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                yield _parse(archive, _read_header(archive, path))
        except _Refused as error:
            raise ValueError(str(error)) from None
        except (
            *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
            *(LookupError, TypeError, ValueError),
        ) as error:
            raise ValueError(
                f"{path} is truncated or damaged ({error}). Copy it again from its "
                "source, or save the operator again."
            ) from error


def _foreign(path: object) -> str:
    return f"{path} is not a graphcs operator file. Pass one from SensingOperator.save."


def _read_header(archive: Any, path: object) -> dict[str, Any]:
    try:
        header = json.loads(archive["header"].tobytes())
    except (KeyError, ValueError, AttributeError):
        header = None
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise _Refused(_foreign(path))
    if header["version"] > _VERSION:
        raise _Refused(
            f"{path} has format version {header['version']}, newer than version "
            f"{_VERSION}, which this graphcs reads. Upgrade graphcs."
        )
    return header


def _parse(archive: Any, header: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    arrays = {name: archive[name] for name in header["arrays"]}
    n_rows, n = header["shape"]

    def csr(prefix: str, height: int) -> sparse.csr_array:
        parts = tuple(arrays[f"{prefix}_{part}"] for part in _CSR_PARTS)
        matrix = sparse.csr_array(parts, shape=(height, n))
        matrix.check_format(full_check=True)  # kernels trust these indices
        return matrix

    graph = None
    if "graph_data" in arrays:
        graph = Graph(csr("graph", n), coordinates=arrays.get("coordinates"))
        origin = arrays.get("origin")
        if origin is not None and not np.array_equal(np.sort(origin), np.arange(n)):
            raise ValueError("origin is not a permutation")
        graph = assemble(graph.adjacency, None, graph.coordinates, origin)
    arguments = {
        "matrix": csr("matrix", n_rows),
        "nodes": arrays.get("nodes"),
        "graph": graph,
        "n_hops": header["n_hops"],
        "labels": _label_from_json(header["labels"]),
    }
    ratio = header["overfit"]
    return arguments, None if ratio is None else (arrays["checksums"], float(ratio))
