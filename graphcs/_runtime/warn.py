"""Warnings that point at the user's own line."""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

from graphcs._runtime.callers import is_called_by, user_level

_SCORING = ContextVar("scoring", default=False)


@contextlib.contextmanager
def scoring() -> Iterator[None]:
    """Mark this thread as measuring an error, which makes guesses at it needless."""
    token = _SCORING.set(True)
    try:
        yield
    finally:
        _SCORING.reset(token)


def is_scoring() -> bool:
    """Tell whether the caller is inside `scoring`, or a scorer of scikit-learn's."""
    return _SCORING.get() or is_called_by("sklearn.metrics")


def warn(message: str, category: type[Warning], **details: object) -> None:
    """Warn from the first frame outside graphcs and the pipeline around it.

    The `details` become attributes of the warning.
    """
    warning = category(message)
    vars(warning).update(details)
    warnings.warn(warning, stacklevel=user_level())
