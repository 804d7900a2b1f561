"""Measurements, which bring their operator along."""

import json
import re
from typing import Any, Self

import numpy as np

from graphcs._input.labels import arrange, find_labels, is_default, quote
from graphcs._input.lazy import last_mapped
from graphcs._input.tables import Table, read_rows, read_table
from graphcs._runtime.aliases import Array, Labels, MatrixLike
from graphcs._runtime.arrays import is_frame, is_instance, is_lazy
from graphcs.sensing._carrier import OperatorCarrier, Source, Tag, tag_of_array, tagged
from graphcs.sensing._operator import SensingOperator, sums_of


class Measurements(OperatorCarrier):
    """An array of measurements y = Φx that remembers its operator.

    This is how Φ reaches the recovery step of a plain pipeline. The operator
    survives row selection, elementwise arithmetic and pickling. Whatever reorders,
    drops or reduces columns gives a plain array.

    Those from a sampler also know its fitted prior and the signals they were taken
    from, so `fit` and `score` need no ``y``. They do not keep the signals alive, and
    no pickle or file holds either.

    Parameters
    ----------
    values : array or table of shape (n_signals, n_measurements)
        Masked entries and nulls become NaN, the mark of a lost packet.
    operator : SensingOperator
    index : sequence, optional
        A label for each row, such as its time. By default the table's.

    Attributes
    ----------
    operator : SensingOperator
    index : pandas Index, ndarray or None
        That of the table that was measured. It is sliced with the rows.

    Examples
    --------
    >>> from graphcs import Measurements, SensingOperator
    >>> Y = Measurements([[1.0, 2.0], [3.0, 4.0]], SensingOperator([[1, 0], [1, 1]]))
    >>> (Y[1:] + 0.5).operator
    SensingOperator(2 measurements of 2 nodes)
    >>> Y[:, ::-1]
    array([[2., 1.],
           [4., 3.]])
    """

    def __new__(
        cls, values: MatrixLike, operator: SensingOperator, index: Any = None
    ) -> Self:
        operator = as_operator(operator)
        table = read_table(values, "values")
        array = np.asarray(table.values)
        if _has_own_names(table.columns):
            order = arrange(
                table.columns, measurement_names(operator), "values", "measurement"
            )
            array = array if order is None else array[..., order]
        if array.ndim not in (1, 2) or array.shape[-1] != operator.shape[0]:
            raise ValueError(
                f"values has shape {array.shape}, not (n_signals, "
                f"{operator.shape[0]}). Give one column for each row of the operator."
            )
        index = table.index if index is None else index
        if index is not None:
            index = index if hasattr(index, "get_indexer") else np.asarray(index)
            if index.shape != (n_rows := len(np.atleast_2d(array)),):
                raise ValueError(
                    f"index has shape {index.shape}. Give one entry for each of the "
                    f"{n_rows} rows."
                )
        return tagged(array.view(cls), Tag(operator, index))


class _InAttrs(SensingOperator, dict[str, Any]):  # type: ignore[misc]
    """An operator for ``DataFrame.attrs``, which pandas writes to Parquet as JSON.

    To JSON it is a dict of fingerprints, so a table that is read back still tells
    which Φ it was measured with.
    """

    def __init__(self, tag: Tag, keys: Array | None = None) -> None:
        self._sums = sums_of(tag.operator)
        self.update(fingerprints=sorted(self._sums.fingerprints))
        self.tag, self.row_keys = tag, keys

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __reduce__(self) -> tuple[Any, ...]:
        return _InAttrs, (self.tag.stored()._replace(index=None),)


def as_operator(given: Any) -> SensingOperator:
    """Return the plain operator that an operator, a matrix or an `_InAttrs` is."""
    if isinstance(given, _InAttrs):
        return given.tag.operator
    return given if isinstance(given, SensingOperator) else SensingOperator(given)


def choose_operator(given: Any, carried: Any, owner: str) -> SensingOperator:
    """Return a recovery's ``operator`` parameter, or else the one that is carried."""
    if given is None and carried is None:
        raise ValueError(
            f"{owner} does not know the sampling matrix. Either fit it on the "
            "Measurements that a sampler's transform returns (a step in between may "
            "have made them a plain array), or pass operator=sampler.operator_, or any "
            "matrix."
        )
    operator = carried if given is None else as_operator(given)
    # A bare matrix gives way to the same Φ that knows its graph.
    may_yield = carried and not isinstance(given, SensingOperator)
    return carried if may_yield and _same_matrix(operator, carried) else operator


def tag_frame(frame: Any, tag: Tag) -> Any:
    """Let a table or Dask array of measurements carry `tag`, and return it."""
    if is_frame(frame):
        if tag.index is not None:
            frame.index = tag.index
        tag = tag._replace(index=frame.index)
        frame.attrs["operator"] = _InAttrs(tag, _row_keys(frame))
    else:
        frame.graphcs_tag = tag  # polars and Dask have no place for metadata
    return frame


def tag_of(Y: Any) -> Tag:
    """Return what rides on an array or table of measurements."""
    if isinstance(Y, OperatorCarrier):
        return tag_of_array(Y)
    if isinstance(Y, list) and Y and all(isinstance(y, OperatorCarrier) for y in Y):
        return tag_of(np.vstack(Y)) if len({y.shape for y in Y}) == 1 else Tag()
    if is_instance(Y, "xarray", "DataArray") and "operator" not in Y.attrs:
        # Coordinates may reorder the values in ways that only xarray follows.
        return tag_of(Y.data)._replace(index=None, source=None)
    if "graphcs_tag" in getattr(Y, "__dict__", ()):
        return Y.graphcs_tag
    found = _attrs(Y).get("operator")
    if isinstance(found, _InAttrs):
        return found.tag._replace(index=None, source=None)  # rows may have moved
    return Tag(found) if isinstance(found, SensingOperator) else Tag()


def signals_of(Y: Any) -> Table | None:
    """Return the signals that `Y` was taken from, if they are still at hand."""
    source = _source_of(Y)
    return source and source.read()


def is_rearranged(Y: Any) -> bool:
    """Tell whether `Y` is known to be other than the first rows of one `transform`."""
    source = _source_of(Y)
    return source is not None and not source.is_run()


def _source_of(Y: Any) -> Source | None:
    found = Y.attrs.get("operator") if is_frame(Y) else None
    return _follow_rows(Y, found) if isinstance(found, _InAttrs) else tag_of(Y).source


def _follow_rows(frame: Any, found: _InAttrs) -> Source | None:
    """Find a frame's rows by their index: pandas keeps ``attrs`` whatever they do."""
    index, source, keys = found.tag.index, found.tag.source, found.row_keys
    if source is None or keys is None:
        return None
    if frame.index.equals(index):
        rows = np.arange(len(index))
    elif index.is_unique and frame.index.is_unique:
        rows = index.get_indexer(frame.index)
    else:
        return None
    # A row that has exactly another one's values has moved, and was numbered anew.
    now = _row_keys(frame)
    moved = (now != keys[rows]) & np.isin(now, keys) & (now != 0)
    return None if (rows < 0).any() or moved.any() else source.take(rows)


def _row_keys(frame: Any) -> Array:
    """Hash each row of measurements; a row that was all lost gives 0."""
    values = read_table(frame, "Y").values.astype(float)
    values[np.isnan(values)] = 0
    bits = values.view(np.uint64)
    odd = 1 + 2 * np.arange(bits.shape[1], dtype=np.uint64)
    return ((bits ^ (bits >> np.uint64(32))) * odd**7).sum(axis=1)


def read_measurements(
    Y: MatrixLike,
    operator: SensingOperator,
    owner: str,
    seen: Labels | None = None,
    single: bool = False,
) -> Table:
    """Read measurements, in the order of Φ's rows.

    Columns go by the names that a sampler gives them, or else by those `seen` in fit.
    The result has ``columns`` only if they are the user's own.
    """
    if is_instance(Y, "dask.dataframe", "DataFrame"):
        Y = Y.compute()  # which brings its attrs back
    tag, table = tag_of(Y), read_table(Y, "Y")
    refuse_other_operator(Y, operator)
    labels, columns, m = seen, table.columns, operator.shape[0]
    if own := _has_own_names(columns):
        labels = measurement_names(operator)
    elif columns and (len(columns) != m or seen is None or is_default(seen)):
        _refuse_index(columns)
        matched = seen and len(columns) == m and (find_labels(columns, seen) >= 0).any()
        labels = seen if matched else None
    settings: Any = {"name": "Y", "unit": "measurement", "single": single}
    values, _, index = read_rows(table, m, owner, labels=labels, **settings)
    return Table(
        values, None if own else columns, tag.index if index is None else index
    )


def measurement_names(operator: SensingOperator) -> Labels:
    """Name the rows of Φ, as the columns of a table of measurements."""
    return tuple(f"measurement{row}" for row in range(operator.shape[0]))


def _same_matrix(one: SensingOperator, other: SensingOperator) -> bool:
    """Tell whether two operators have the same weights, by position or by label."""
    ours, theirs = sums_of(one), sums_of(other)
    if ours is theirs or ours.digest == theirs.digest:
        return True
    return bool(ours.fingerprints & theirs.fingerprints)


def _has_own_names(columns: Labels | None) -> bool:
    """Tell whether these are the names from `measurement_names`, or some of them."""
    names = [str(column).strip().lower() for column in columns or ()]
    return "measurement0" in names or (
        bool(names)
        and all(re.fullmatch("measurement[0-9]+", name) for name in names)
        and set(names) != {f"measurement{i + 1}" for i in range(len(names))}
    )


def _refuse_index(columns: Labels) -> None:
    written = r"Unnamed: \d+|__index_level_\d+__|index|"
    if strays := [c for c in columns if re.fullmatch(written, str(c))]:
        raise ValueError(
            f"The column {quote(strays)} of Y is a row index, not a measurement. Read "
            "the file with index_col=0, or drop that column."
        )


def _stored_fingerprints(Y: Any) -> list[str] | None:
    """Return the fingerprints of Φ that a container has kept, in place of Φ."""
    if is_lazy(Y):
        return last_mapped(Y).split("_")[1:] or None
    if is_instance(Y, "xarray", "DataArray") and is_lazy(Y.data):
        return _stored_fingerprints(Y.data)
    attrs = _attrs(Y)
    if any(is_instance(Y, "pyarrow", kind) for kind in ("Table", "RecordBatch")):
        # pandas and pyarrow each have their own place for a frame's attrs.
        written = (Y.schema.metadata or {}).get(b"PANDAS_ATTRS", "{}")
        parsed = (Y.schema.pandas_metadata or {}).get("attributes")
        attrs = parsed or json.loads(written)
    stored = attrs.get("operator")
    return stored.get("fingerprints") if isinstance(stored, dict) else None


def _attrs(Y: Any) -> Any:
    """Return the metadata of a pandas or xarray container."""
    return Y.attrs if isinstance(getattr(Y, "attrs", None), dict) else {}


def refuse_other_operator(Y: Any, ours: SensingOperator) -> None:
    """Refuse measurements that are known to come from another Φ."""
    if (carried := tag_of(Y).operator) is not None:
        differs = not _same_matrix(carried, ours)
    else:
        prints = _stored_fingerprints(Y)
        differs = prints is not None and not sums_of(ours).fingerprints & set(prints)
    if differs:
        raise ValueError(
            f"These measurements were taken with a different operator than this "
            f"recovery's {ours}. Fit it on measurements from the same fitted sampler; "
            "an integer random_state makes refits agree."
        )
