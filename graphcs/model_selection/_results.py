"""Reading a search's ``cv_results_``."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from graphcs._runtime.aliases import Array


def mean_scores(results: Any) -> dict[str, Array]:
    """Return each scorer's mean test scores, by its name."""
    return {
        key.removeprefix("mean_test_"): np.asarray(values, float)
        for key, values in results.items()
        if key.startswith("mean_test_")
    }


def parameter_values(candidates: Iterable[dict[str, Any]], name: str) -> list[Any]:
    """Return each candidate's value of a parameter, in whatever step; else None."""
    return [
        next((v for key, v in params.items() if f"__{key}".endswith(f"__{name}")), None)
        for params in candidates
    ]
