"""Keeping an estimator whole when its fit fails."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def all_or_nothing(estimator: object) -> Iterator[None]:
    """Put the attributes back as they were if the block fails or is interrupted."""
    before = dict(vars(estimator))
    try:
        yield
    except BaseException:
        estimator.__dict__ = before
        raise
