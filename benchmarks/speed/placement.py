"""Choosing sensor sites on wide data, against PySensors."""

from typing import Any

import numpy as np
from scipy import fft

from benchmarks._pysensors import fit_sspor, least_error
from benchmarks.speed.harness import Settings, race, report, require
from graphcs import LearnedNodeSampler, WienerRecovery


def _fields(count: int, shape: tuple[int, int]) -> np.ndarray:
    """Draw Matérn fields of smoothness 1 on a grid, with a tenth as much noise."""
    rng = np.random.default_rng(0)
    amplitude = 1 / (9 + np.add.outer(*(np.arange(side) ** 2 for side in shape)))
    amplitude /= np.sqrt(np.mean(amplitude**2))
    waves = amplitude * rng.standard_normal((count, *shape))
    waves += 0.1 * rng.standard_normal(waves.shape)
    return fft.idctn(waves, axes=(1, 2), norm="ortho").reshape(count, -1)


def sites(settings: Settings) -> list[dict[str, Any]]:
    """100 sites among 50,000 from 1,000 signals; the RMSE is on 100 more."""
    m, count, shape = (5, 60, (20, 25)) if settings.tiny else (100, 1000, (200, 250))
    train, test = np.split(_fields(count + 100, shape), [count])

    def rmse(model: Any) -> float:
        if not isinstance(model, LearnedNodeSampler):
            return least_error(model, test)
        recovery = WienerRecovery().fit(model.transform(train), train)
        estimate = recovery.predict(model.transform(test))
        return float(np.sqrt(np.mean((estimate - test) ** 2)))

    contenders = {
        "PySensors (SVD and QR)": lambda: fit_sspor(train, m),
        "PySensors, by default": lambda: fit_sspor(train, m, quick=False),
        "graphcs": lambda: LearnedNodeSampler(n_measurements=m).fit(train),
    }
    rows = report(race(contenders, settings.repeats, False), "RMSE", rmse)
    *theirs, ours = (row["RMSE"] for row in rows)
    require(ours <= min(theirs), "our sites leave more error")
    return rows
