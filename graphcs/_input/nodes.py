"""What users say of each node: selections, values, and rows such as a basis'."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from graphcs._input.cells import as_items, as_numbers
from graphcs._input.labels import (
    arrange,
    check_labels,
    find_labels,
    is_default,
    is_text,
    name_nodes,
    quote,
    warn_if_misnumbered,
)
from graphcs._input.params import is_integer
from graphcs._input.tables import (
    Table,
    axis_labels,
    index_labels,
    read_columns,
    read_table,
)
from graphcs._runtime.aliases import Array, Labels, MatrixLike
from graphcs._runtime.arrays import is_instance, is_lazy
from graphcs._runtime.warn import warn
from graphcs.exceptions import DataWarning


class Nodes(NamedTuple):
    """How the user addresses the nodes: by label, or by position among the columns."""

    n_nodes: int
    labels: Labels | None = None
    column: Array | None = None  # the user's position for each node, if they differ
    # Whether an integer that is both a position and a label means the position.
    indices_first: bool = False

    @property
    def places(self) -> Array:
        """The user's column for each node."""
        return np.arange(self.n_nodes) if self.column is None else self.column

    def select(self, selection: Any, name: str) -> Any:
        """Turn indices, a mask or labels into a mask of nodes; None stays None."""
        if selection is None:
            return None
        mask = np.zeros(self.n_nodes, bool)
        mask[self.find(selection, name)] = True
        return mask

    def find(self, selection: Any, name: str) -> Array:
        """Turn indices, a mask or labels into nodes, in the order given."""
        if isinstance(selection, str) or not isinstance(selection, Iterable):
            raise ValueError(
                f"{name} must be a list of node indices or labels, or a mask; got "
                f"{selection!r}. For one node, pass [{selection!r}]."
            )
        items, keys = _read_vector(selection, name)
        flags = [isinstance(item, bool) for item in items if item is not None]
        if flags and all(flags):
            if None in items:
                raise ValueError(f"{name} is a mask with gaps. Fill them with False.")
            return np.flatnonzero(np.array(items)[self._order(items, keys, name)])
        refuse_integer_mask(items, self.n_nodes, name)
        items = list(selection) if isinstance(selection, Mapping) else items
        nodes = self._look_up(items, name)
        return np.sort(nodes) if isinstance(selection, set | frozenset) else nodes

    def per_node(
        self, values: Any, name: str, fill: Any = None, numeric: bool = True
    ) -> Array:
        """Return one value for each node, from a dict, Series, array or list.

        Nodes that a labelled input leaves out, and gaps, get `fill` if there is one.
        """
        if isinstance(values, str | set) or not isinstance(values, Iterable):
            raise ValueError(
                f"{name} must hold a value for each node, as a dict, Series or array; "
                f"got {values!r}."
            )
        items, keys = _read_vector(values, name)
        by_key = keys is not None and (self.labels or isinstance(values, Mapping))
        if by_key and fill is not None and len(items) < self.n_nodes:
            nodes = self._look_up(list(keys or ()), name)
            if len(set(nodes)) < len(nodes):
                raise ValueError(f"{name} names a node twice. Give one value for each.")
            given = dict(zip(nodes.tolist(), items, strict=True))
            items = [given.get(node) for node in range(self.n_nodes)]
        else:
            labels = self.labels or (tuple(range(self.n_nodes)) if by_key else None)
            order = self._replace(labels=labels)._order(items, keys, name)
            items = [items[i] for i in order]
        items = [fill if item is None else item for item in items]
        if gaps := [node for node, item in enumerate(items) if item is None]:
            raise ValueError(
                f"{name} has no value for nodes {name_nodes(gaps, self.labels)}. Give "
                "one for each node."
            )
        result = as_numbers(items) if numeric else np.fromiter(items, object)
        if result is None:
            raise ValueError(f"{name} must hold numbers; got {quote(items, 3)}.")
        return result

    def rows(self, table: MatrixLike, name: str) -> Any:
        """Return a matrix that has a row for each node, in node order if it fits."""
        values, columns, index = read_table(table, name)
        if is_lazy(values):
            values = read_table(values.compute(), name).values
        keys = index_labels(columns if values.ndim == 1 else index)
        if values.shape[:1] != (self.n_nodes,) and not (keys and self.labels):
            return values
        order = self._order(range(values.shape[0]), keys, name, "rows")
        if (np.diff(order) > 0).all():
            return values
        return (values if isinstance(values, np.ndarray) else values.tocsr())[order]

    def _order(
        self, items: Any, keys: Labels | None, name: str, what: str = "entries"
    ) -> Array:
        """Give the position of each node among `items`."""
        order = arrange(keys, self.labels, f"{what} of {name}")
        if len(items) != self.n_nodes:
            raise ValueError(
                f"{name} has length {len(items)}, but the graph has {self.n_nodes} "
                "nodes. Give one entry for each node."
            )
        if order is not None:
            return order
        by_label = keys and self.labels and (find_labels(keys, self.labels) >= 0).all()
        return np.arange(len(items)) if by_label or self.column is None else self.column

    def _look_up(self, items: list[Any], name: str) -> Array:
        """Find indices or labels; integers are labels where they could be either."""
        indices, labels = range(self.n_nodes), self.labels
        order = indices if self.column is None else np.argsort(self.column)
        nodes = np.array(
            [order[i] if is_integer(i) and i in indices else -1 for i in items], int
        )
        if labels is not None:
            ambiguous = any(is_integer(label) and label in indices for label in labels)
            if (nodes < 0).any() or (ambiguous and not self.indices_first):
                nodes = find_labels(items, labels)
            elif items and set(items) <= set(labels) and not is_default(labels):
                warn(
                    f"{name} holds {quote(items, 3)}, which are taken as positions "
                    "although columns have those labels. To go by label, give the "
                    "graph its labels: Graph(graph, labels=X.columns).",
                    DataWarning,
                )
        if (nodes < 0).any():
            known = "indices" if labels is None else f"labels ({quote(labels, 3)})"
            raise ValueError(
                f"{name} holds {quote([items[i] for i in np.flatnonzero(nodes < 0)])}, "
                f"which the graph lacks. Use the {known} of its {self.n_nodes} nodes, "
                "or a mask."
            )
        return nodes


def address_nodes(labels: Labels | None, table: Table, positional: bool) -> Nodes:
    """Settle the labels of the nodes, and each one's place among the table's columns.

    A graph's `labels` come first; without any, the columns name the nodes. If
    `positional`, integers in a selection stay positions in that case.
    """
    n, columns = table.values.shape[1], table.columns
    if labels is not None:
        if columns is None:
            warn_if_misnumbered(labels, "The graph's nodes are")
        return Nodes(n, labels, arrange(columns, labels, "columns of X"))
    if columns is None or (len(set(columns)) < n and not is_text(columns)):
        return Nodes(n)
    return Nodes(n, check_labels(columns), indices_first=positional)


def refuse_integer_mask(items: Any, size: int, name: str) -> None:
    """Refuse a mask of zeros and ones, which would pass for the indices 0 and 1."""
    if len(items) == size > 2 and all(item in (0, 1) for item in items):
        raise ValueError(
            f"{name} holds only zeros and ones, which would be read as indices. For a "
            "mask pass booleans, as in np.asarray(mask, bool)."
        )


def _read_vector(values: Any, name: str) -> tuple[list[Any], Labels | None]:
    """Return the entries of a 1-D input, and their labels if it has any."""
    if is_instance(values, "dask.base", "DaskMethodsMixin"):
        values = values.compute()
    if isinstance(values, Mapping):
        return as_items(values.values()), index_labels(list(values))
    if is_instance(values, "xarray", "DataArray") and values.ndim == 1:
        return as_items(values.values), index_labels(
            axis_labels(values, values.dims[0])
        )
    if is_instance(values, "pandas", "Series"):
        return as_items(values), index_labels(values.index)
    if (table := read_columns(values, name)) is not None:
        columns, index = [as_items(column) for column in table[0].values()], table[1]
        if len(columns) == 1:
            return columns[0], index_labels(index)
        if columns and len(columns[0]) == 1:
            return [column[0] for column in columns], tuple(table[0])
        if len(columns) == 2 and (index is None or is_default(index)):
            return columns[1], tuple(columns[0])
        raise ValueError(f"{name} is a table of {len(columns)} columns. Pass one.")
    if getattr(values, "ndim", 1) != 1:
        raise ValueError(f"{name} has shape {values.shape}. Pass a flat list.")
    return as_items(values), None
