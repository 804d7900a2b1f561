"""What the recoveries that hold a prior share."""

from functools import partial
from typing import Any

import numpy as np

from graphcs._gaussian.outliers import warn_of_outliers
from graphcs._input.labels import find_labels
from graphcs._input.nodes import Nodes
from graphcs._input.params import check_amount, is_auto
from graphcs._input.tables import Table
from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import dense
from graphcs._runtime.warn import is_scoring
from graphcs.priors._base import fit_prior, needs_signals
from graphcs.priors._learning.model import SignalModel, check_shrinkage
from graphcs.priors._learning.validation import Channel, choose_shrinkage, read_channel
from graphcs.recovery._base import BaseRecovery
from graphcs.recovery.solvers._wiener import WienerFilter
from graphcs.sensing._season import Season


class PriorRecovery(BaseRecovery):
    """A recovery with the parameters ``prior`` and ``noise``."""

    prior: Any
    noise: float | str

    _season: Season | None = None
    _takes_signals = True

    def _chosen_prior(self) -> Any:
        return self._sampler_prior if self.prior is None else self.prior

    def _needs_signals(self) -> bool:
        return needs_signals(self._chosen_prior())

    def _learn_prior(
        self, Y: Table, signals: Any, shrinkage: float | str = "auto"
    ) -> tuple[SignalModel, Channel]:
        """Fit the prior, with its shrinkage settled, and set ``prior_``."""
        operator, earlier = self.operator_, self._sampler_prior
        own_shrinkage, noise = check_shrinkage(shrinkage), None
        if not is_auto(self.noise):
            noise = check_amount("noise", self.noise, also="'auto'")
        nodes = Nodes(operator.shape[1], labels := operator.labels)
        # The arrays of the sampler's prior are in the order of the sampler's columns.
        before = self.prior is None and earlier and earlier.handover.labels
        if labels and before and set(labels) == set(before):
            nodes = nodes._replace(column=find_labels(labels, before))
        prior, graph = self._chosen_prior(), operator.graph
        model = fit_prior(prior, signals, graph, nodes, Y.index, earlier=earlier)
        model.override_shrinkage(own_shrinkage)
        channel = read_channel(model, operator.matrix, dense(Y.values), noise)
        choose_shrinkage(model, channel, operator.slots)
        model.gaussian()  # so that the mean is that of the imputed signals
        self.prior_, self._season = model.fitted_prior(keep=False), model.season
        return model, channel

    def _less_season(self, Y: Table) -> tuple[Table, Array | None]:
        """Take the season off the measurements; also return what to add back."""
        if self._season is None:
            return Y, None
        values = dense(Y.values)
        sums = self._season.table @ self.operator_.matrix.T
        phases = self._season.phases(Y.index, len(values))
        rest = (values - sums[phases]).astype(values.dtype)
        return Y._replace(values=rest), self._season.table[phases]

    def _decode(
        self, wiener: WienerFilter, Y: Table, with_std: bool = False
    ) -> tuple[Array, ...]:
        """Return the estimates of a filter without memory, then any std."""
        (Y, offsets), count, n = self._less_season(Y), 1 + with_std, len(wiener.mean)
        prepare = partial(wiener.prepare, with_std=with_std)
        out = self._solve(Y.values, prepare, count * n + 1)
        if offsets is not None:
            out[:, :n] += offsets
        if not is_scoring():
            warn_of_outliers(out[:, -1] > 0)
        return tuple(np.hsplit(out[:, :-1], count))
