"""A fitted recovery as a file, as docs/files.md describes it."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from graphcs._input.cells import as_items
from graphcs._input.labels import check_labels, record_feature_names
from graphcs._input.params import check_bounds
from graphcs._runtime.aliases import Array, Labels
from graphcs.sensing._archive import (
    File,
    Refused,
    pack_sparse,
    read_archive,
    unpack_sparse,
    write_archive,
)
from graphcs.sensing._operator import SensingOperator, pack_operator, unpack_operator
from graphcs.sensing._storage import label_from_json, label_to_json

_FORMAT = "graphcs.Recovery"
_VERSION = 3
# The package's own recoveries by name. A file can name no other code to run.
_KINDS: dict[str, Any] = {}


class SavingMixin:
    """Gives a recovery `save`; the recovery supplies `_export` and `_restore`."""

    operator_: SensingOperator
    n_features_in_: int
    _bounds: tuple[float, float] | None
    _columns: Labels | None  # of the measurements in fit, if the user named them
    _node_names: Labels | None = None  # as the signals in fit spelled them

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__module__.startswith("graphcs."):
            _KINDS[cls.__name__] = cls

    def _export(self) -> dict[str, Any]:
        """Return what `fit` has learned, as arrays, sparse matrices and scalars."""
        raise NotImplementedError

    def _restore(self, state: dict[str, Any]) -> None:
        """Take up what `_export` gave; the parameters and ``operator_`` are ready."""
        raise NotImplementedError

    def _adopt(self, operator: SensingOperator, columns: Labels | None) -> None:
        """Set what every fitted recovery has."""
        self._bounds = check_bounds(getattr(self, "bounds", None))
        self.operator_, self._columns = operator, columns
        self.n_features_in_ = operator.shape[0]
        record_feature_names(self, columns)

    def save(self, path: File) -> None:
        """Write all that decoding needs to `path`, for `graphcs.load_recovery`.

        It is one ``.npz`` file without pickles, which appears whole or not at all and
        opens in every later release. `path` may also be an open binary file.
        """
        check_is_fitted(self)
        name = type(self).__name__
        if _KINDS.get(name) is not type(self):
            raise TypeError(
                f"{name} is not one of graphcs' own recoveries, so no file could "
                "rebuild it. Pickle it instead."
            )
        operator, parts = pack_operator(self.operator_)
        arrays = {f"operator.{key}": array for key, array in parts.items()}
        scalars, shapes = {}, {}
        for key, value in self._export().items():
            if sparse.issparse(value):
                shapes[key] = [int(size) for size in value.shape]
                arrays |= pack_sparse(f"state.{key}", sparse.csr_array(value))
            elif isinstance(value, np.ndarray):
                arrays[f"state.{key}"] = value
            else:
                scalars[key] = _to_json(value)
        header = {
            "class": name,
            "parameters": self._parameters(),
            "columns": label_to_json(self._columns),
            "node_names": label_to_json(self._node_names),
            "operator": operator,
            "state": scalars,
            "sparse": shapes,
        }
        write_archive(path, _FORMAT, _VERSION, header, arrays)

    def _parameters(self) -> dict[str, Any]:
        """Leave out the large ones, which the file holds in their fitted form."""
        parameters = self.get_params(deep=False)  # type: ignore[attr-defined]
        del parameters["operator"]
        parameters.pop("prior", None)
        if not isinstance(parameters.get("basis", ""), str):
            parameters["basis"] = None
        if "bounds" in parameters:  # as they were in fit; JSON has no infinity
            ends = self._bounds
            parameters["bounds"] = ends and [None if math.isinf(e) else e for e in ends]
        return {key: _to_json(value) for key, value in parameters.items()}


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
        if header["class"] not in _KINDS:
            raise Refused(
                f"{path} holds a {header['class']}, which this graphcs does not have. "
                "Upgrade graphcs."
            )
        operator = unpack_operator(header["operator"], _section(arrays, "operator."))
        state = _section(arrays, "state.")
        for key, shape in header["sparse"].items():
            state[key] = unpack_sparse(key, state, shape)
        parameters = header["parameters"]
        if parameters.get("bounds"):
            parameters["bounds"] = tuple(parameters["bounds"])
        recovery = _KINDS[header["class"]](**parameters, operator=operator)
        recovery._adopt(operator, label_from_json(header["columns"]))
        names = label_from_json(header.get("node_names"))
        recovery._node_names = names and check_labels(names, operator.shape[1])
        recovery._restore(header["state"] | state)
        if parameters.get("basis", "") is None:
            recovery.basis = recovery.basis_
        return recovery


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
