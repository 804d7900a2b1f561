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
    return [_look_up(params, name) for params in candidates]


def _look_up(params: dict[str, Any], name: str) -> Any:
    """Look among the parameters, and then inside those that are whole estimators."""
    found = list(params.items())
    for key, value in params.items():
        if hasattr(value, "get_params"):
            found += [(f"{key}__{k}", v) for k, v in value.get_params().items()]
    return next((v for key, v in found if f"__{key}".endswith(f"__{name}")), None)
