"""Choosing sensor sites on wide data, against PySensors."""

from typing import Any

import numpy as np
import pysensors
from scipy import fft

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

    def theirs() -> Any:
        basis = pysensors.basis.SVD(m, random_state=0)
        return pysensors.SSPOR(basis, n_sensors=m).fit(train, quiet=True, seed=0)

    def rmse(model: Any) -> float:
        if isinstance(model, LearnedNodeSampler):
            recovery = WienerRecovery().fit(model.transform(train), train)
            estimate = recovery.predict(model.transform(test))
        else:
            readings = test[:, model.selected_sensors]
            estimate = model.predict(readings, method="unregularized")
        return float(np.sqrt(np.mean((estimate - test) ** 2)))

    contenders = {
        "PySensors (SVD and QR)": theirs,
        "graphcs": lambda: LearnedNodeSampler(n_measurements=m).fit(train),
    }
    peer, ours = rows = report(race(contenders, settings.repeats, False), "RMSE", rmse)
    require(ours["RMSE"] <= peer["RMSE"], "our sites leave more error")
    return rows
