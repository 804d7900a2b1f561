"""Warnings that point at the user's own line."""

import sys
import warnings

_LIBRARIES = {"graphcs", "sklearn", "joblib", "contextlib", "functools"}


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first frame outside graphcs and the pipeline around it."""
    frame, level = sys._getframe(), 1
    while frame.f_back:
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
