"""Refinements of the public bases that several of the package's features share."""

import math
from typing import Any, Self

import numpy as np

from graphcs._input.params import check_bounds, check_flag
from graphcs._input.tables import Table
from graphcs._runtime.aliases import Array, Labels, MatrixLike
from graphcs.base import BaseRecovery, BaseSampler
from graphcs.sensing._batches import Compute
from graphcs.sensing._operator import SensingOperator
from graphcs.sensing._saving import Saved


class LazySampler(BaseSampler):
    """A sampler that has its own default for m, and loads signals only to learn."""

    _takes_plain_input = False


class BoundedRecovery(BaseRecovery):
    """A recovery with the parameter ``bounds``, to which it clips its estimates."""

    bounds: Any

    def _adopt(
        self, operator: SensingOperator, columns: Labels | None, names: Labels | None
    ) -> None:
        super()._adopt(operator, columns, names)
        self._bounds = check_bounds(self.bounds)

    def _predict_at_once(
        self, Y: MatrixLike, compute: Compute, as_frame: bool
    ) -> tuple[Any, ...]:
        def clipped(table: Table) -> tuple[Array, ...]:
            outputs = compute(table)
            if self._bounds:
                np.clip(outputs[0], *self._bounds, out=outputs[0])
            return outputs

        return super()._predict_at_once(Y, clipped, as_frame)

    def _parameters(self) -> dict[str, Any]:
        ends = self._bounds  # as they were in fit; JSON has no infinity
        bounds = ends and [None if math.isinf(end) else end for end in ends]
        return super()._parameters() | {"bounds": bounds}

    @classmethod
    def _load(cls, saved: Saved) -> Self:
        recovery = super()._load(saved)
        recovery.bounds = recovery.bounds and tuple(recovery.bounds)
        return recovery


class SequentialRecovery(BoundedRecovery):
    """A recovery that needs its rows in order, and so computes a Dask array first."""

    def _predict(
        self, Y: MatrixLike, compute: Compute, as_frame: bool, n_outputs: int = 1
    ) -> tuple[Any, ...]:
        return self._predict_at_once(Y, compute, check_flag("as_frame", as_frame))
