"""Training signals, screened and cut into blocked folds."""

from itertools import pairwise
from typing import Any

import numpy as np

from graphcs._input.labels import name_nodes
from graphcs._input.lazy import is_lazy
from graphcs._runtime.aliases import Labels
from graphcs._runtime.arrays import dense
from graphcs.graph._graph import Graph, graph_digest, origin_of, reordered
from graphcs.graph._hops import bridged
from graphcs.priors._stuck import find_stuck
from graphcs.priors._survey import Survey, Usable, survey
from graphcs.priors._unseen import Extension

_N_FOLDS = 5


class TrainingSet:
    """Signals that may have gaps and need not fit in memory, in five folds.

    Folds are blocks of consecutive rows, since neighbors in time resemble each other
    and scattered folds would understate the error. Learning sees only the *live* nodes,
    those with usable readings, in the graph's first order. So neither dead nodes nor
    the order of the columns matter, and `extend` takes a result back to all nodes.
    """

    def __init__(self, signals: Any, graph: Graph | None, found: Survey) -> None:
        self.signals, (count, n), (rows, sample) = signals, signals.shape, found[:2]
        origin = None if graph is None else origin_of(graph)
        order = np.arange(n) if origin is None else np.argsort(origin)
        self._silent, self._sums = np.isinf(found.first), found.sums[order]
        self.is_whole = len(rows) == count  # whether the sample is all the signals

        # A stuck stretch may reach as far as the sampled rows on either side of it.
        edges, stuck = np.r_[-1, rows, count], []
        self.stuck_at = np.full(n, np.nan)  # the value at which a node ends stuck
        for node, run, value in find_stuck(sample):
            stuck.append((node, edges[run.start] + 1, edges[run.stop + 1], value))
            if np.isnan(sample[run.stop :, node]).all():
                self.stuck_at[node] = value
        known: Any = ~np.isnan(Usable(np.arange(n), stuck).take(sample, rows))
        live, heard = order[known.any(axis=0)[order]], known.any(axis=1)
        if not heard.all():
            rows, sample = rows[heard], sample[heard]
        self.usable, self.rows = Usable(live, stuck), rows
        self.sample = self.usable.take(sample, rows)
        self.has_gaps = np.isnan(self.sample).any() or (
            found.has_gaps and not self.is_whole
        )

        self.extend = Extension(graph, live, n)
        # From here on, the graph is that of the live nodes.
        self.graph = reordered(graph, order) if graph and origin is not None else graph
        if self.graph is not None and len(live) < n:
            self.graph = bridged(self.graph, np.argsort(order)[live])

        folds = min(_N_FOLDS, len(rows)) if len(rows) >= 3 else 1
        cuts = np.arange(folds + 1) * len(rows) // folds
        # Each fold's rows among all signals, and among the sample.
        self.spans = [
            slice(*p) for p in pairwise([0, *rows[cuts[1:-1]].tolist(), count])
        ]
        self.parts = [slice(*p) for p in pairwise(cuts)]

    def cache_key(self) -> tuple[Any, ...]:
        """Return a value that sets share if the same would be learned from them."""
        rows = self.sample.view(np.uint64).sum(axis=1)
        graph = self.graph and graph_digest(self.graph)
        return len(self.signals), self._sums.tobytes(), rows.tobytes(), graph

    def warnings(self, labels: Labels | None) -> list[str]:
        """Describe the silent and stuck nodes, alike in any order of the columns."""
        key, messages = (lambda node: str(labels[node])) if labels else None, []
        if silent := sorted(np.flatnonzero(self._silent).tolist(), key=key):
            messages.append(
                f"Nodes {name_nodes(silent, labels)} have no training reading. They "
                "are taken to follow their neighbors, with wide error bars, and "
                "learned samplers leave them out. Add readings, or drop them."
            )
        if stuck := sorted({node for node, *_ in self.usable.stuck}, key=key):
            value = min(stretch[1:] for stretch in self.usable.stuck)[2]
            messages.append(
                f"Nodes {name_nodes(stuck, labels)} seem stuck: they repeat one value "
                f"(the first, {value:.6g}) for long stretches of training while the "
                "others vary. Those readings count as missing, and a node that ends "
                "stuck is estimated from the others. Set such readings to NaN, or "
                "drop nodes that are truly constant."
            )
        return messages


def read_training(signals: Any, graph: Graph | None) -> TrainingSet | None:
    """Screen an array, sparse matrix or Dask array; None if it holds no reading."""
    if signals is None or not signals.shape[0]:
        return None
    found = survey(signals := signals if is_lazy(signals) else dense(signals))
    return None if np.isinf(found.first).all() else TrainingSet(signals, graph, found)
