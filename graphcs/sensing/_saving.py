"""A fitted recovery as a file, as docs/files.md describes it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphcs._input.cells import as_items
from graphcs._input.labels import check_labels
from graphcs._runtime.aliases import Array, Labels
from graphcs.sensing._archive import (
    File,
    Refused,
    label_from_json,
    label_to_json,
    pack_sparse,
    read_archive,
    unpack_sparse,
    write_archive,
)
from graphcs.sensing._operator import SensingOperator, operator_of, sums_of, unpack_sums

_FORMAT = "graphcs.Recovery"
_VERSION = 4


class Saved(NamedTuple):
    """What a file holds of a recovery."""

    parameters: dict[str, Any]  # all but the operator
    operator: SensingOperator
    columns: Labels | None  # of the measurements in fit, if the user named them
    node_names: Labels | None  # as the signals in fit spelled them
    state: dict[str, Any]  # what fit has learned: arrays, sparse matrices and scalars


# What rebuilds each of the package's own recoveries. A file can name no other code.
LOADERS: dict[type, Callable[[Saved], Any]] = {}


def save_recovery(path: File, kind: type, saved: Saved) -> None:
    """Write the file of a recovery of this class."""
    if kind not in LOADERS:
        raise TypeError(
            f"{kind.__name__} is not one of graphcs' own recoveries, and a file may "
            "name no other code to run. Pickle it instead, or save its operator_."
        )
    operator, parts = sums_of(saved.operator).pack()
    arrays = {f"operator.{key}": array for key, array in parts.items()}
    scalars, shapes = {}, {}
    for key, value in saved.state.items():
        if sparse.issparse(value):
            shapes[key] = [int(size) for size in value.shape]
            arrays |= pack_sparse(f"state.{key}", sparse.csr_array(value))
        elif isinstance(value, np.ndarray):
            arrays[f"state.{key}"] = value
        else:
            scalars[key] = _to_json(value)
    header = {
        "class": kind.__name__,
        "parameters": {key: _to_json(v) for key, v in saved.parameters.items()},
        "columns": label_to_json(saved.columns),
        "node_names": label_to_json(saved.node_names),
        "operator": operator,
        "state": scalars,
        "sparse": shapes,
    }
    write_archive(path, _FORMAT, _VERSION, header, arrays)


def load_recovery(path: File) -> Any:
    """Read a recovery that ``save`` wrote, in this or any earlier release.

    It needs no `fit` and no training data, and gives the same estimates and error
    bars from plain arrays or tables of measurements.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from graphcs import LeastSquaresRecovery, load_recovery
    >>> recovery = LeastSquaresRecovery([0], basis="dct", operator=[[1.0, 1.0, 0.0]])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     recovery.fit([[6.0]]).save(pathlib.Path(folder, "receiver.npz"))
    ...     receiver = load_recovery(pathlib.Path(folder, "receiver.npz"))
    >>> receiver.predict([[4.0]])
    array([[2., 2., 2.]])
    """
    with read_archive(path, _FORMAT, _VERSION) as (header, arrays):
        loaders = {kind.__name__: load for kind, load in LOADERS.items()}
        if header["class"] not in loaders:
            raise Refused(
                f"{path} holds a {header['class']}, which this graphcs does not have. "
                "Upgrade graphcs."
            )
        operator = operator_of(
            unpack_sums(header["operator"], _section(arrays, "operator."))
        )
        state = _section(arrays, "state.")
        for key, shape in header["sparse"].items():
            state[key] = unpack_sparse(key, state, shape)
        names = label_from_json(header.get("node_names"))
        saved = Saved(
            header["parameters"],
            operator,
            label_from_json(header["columns"]),
            names and check_labels(names, operator.shape[1]),
            header["state"] | state,
        )
        return loaders[header["class"]](saved)


def _section(arrays: dict[str, Array], prefix: str) -> dict[str, Any]:
    return {
        k.removeprefix(prefix): a for k, a in arrays.items() if k.startswith(prefix)
    }


def _to_json(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    return as_items(sorted(value) if isinstance(value, set) else value)
