"""All reading of the call stack.

scikit-learn tells a step neither the pipeline's input, nor the other steps, nor how it
will be scored. Whoever uses these functions must also work if they find nothing.
"""

import inspect
import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any, NamedTuple

from sklearn.pipeline import Pipeline

_LIBRARIES = {"graphcs", "sklearn", "joblib", "contextlib", "functools"}


def _frames() -> Iterator[tuple[str, FrameType]]:
    """Yield each caller's module name and frame, from the innermost out."""
    frame: FrameType | None = sys._getframe(1)
    while frame := frame and frame.f_back:
        yield frame.f_globals.get("__name__", ""), frame


class Callers(NamedTuple):
    """The pipelines that are in `fit` or `score`, and the search around them."""

    pipelines: list[tuple[list[Any], Any]]  # steps and input, the outermost first
    scorers_without_y: list[Any]  # those that a search will call with no ``y``


def find_callers() -> Callers:
    """Go up the stack once, as far as the nearest search."""
    pipelines: list[tuple[list[Any], Any]] = []
    for module, frame in _frames():
        if not module.startswith("sklearn."):
            continue
        names = frame.f_locals
        if frame.f_code.co_name in ("fit", "fit_predict", "score"):
            if isinstance(names.get("self"), Pipeline) and "X" in names:
                pipelines.insert(0, (_steps(names["self"]), names["X"]))
        elif "model_selection" in module and {"scorer", "y"} <= set(names):
            scorers = _scorers(names["scorer"]) if names["y"] is None else []
            return Callers(pipelines, scorers)
    return Callers(pipelines, [])


def _steps(step: Any) -> list[Any]:
    """List the steps of a pipeline, with those of a nested one in its place."""
    if isinstance(step, Pipeline):
        return [leaf for _, inner in step.steps for leaf in _steps(inner)]
    return [] if step is None or isinstance(step, str) else [step]


def _scorers(scorer: Any) -> list[Any]:
    """List the scorers behind the one object that scikit-learn makes of several."""
    for part in vars(scorer).values() if is_scikit_learns(scorer) else ():
        if isinstance(part, dict) and part and all(map(callable, part.values())):
            return list(part.values())
    return [scorer]


def is_scikit_learns(scorer: Any) -> bool:
    """Tell whether scikit-learn made this scorer."""
    return type(scorer).__module__.startswith("sklearn.")


def needs_y(scorer: Any) -> bool:
    """Tell whether ``scorer(estimator, X)`` lacks an argument."""
    try:
        inspect.signature(scorer).bind(None, None)
    except TypeError:
        return True
    return False


def is_called_by(package: str) -> bool:
    """Tell whether this part of scikit-learn calls, with no user code in between."""
    for module, _ in _frames():
        if module.startswith(package):
            return True
        if module.partition(".")[0] not in ("graphcs", "sklearn"):
            break
    return False


def user_level() -> int:
    """Return the ``stacklevel`` of the first caller outside the libraries."""
    level = 0
    for module, _ in _frames():
        level += 1
        if module.partition(".")[0] not in _LIBRARIES:
            break
    return level
