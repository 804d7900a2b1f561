"""Optional and noisy dependencies, imported only on use."""

import contextlib
import importlib
import logging
import sys
import threading
import warnings
from collections.abc import Iterator
from types import ModuleType

_PYGSP_LOCK = threading.RLock()


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional module, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}. Install it with `pip install {package}`."
        ) from error


@contextlib.contextmanager
def quiet_pygsp() -> Iterator[ModuleType]:
    """Yield PyGSP, holding back what it logs and warns about for this thread."""
    thread = threading.get_ident()

    def from_other_thread(record: logging.LogRecord) -> bool:
        return record.thread != thread

    with _PYGSP_LOCK, warnings.catch_warnings():
        # SciPy's deprecations, which only PyGSP can act on.
        warnings.simplefilter("ignore", FutureWarning)
        warnings.simplefilter("ignore", DeprecationWarning)
        import pygsp

        names = [name for name in list(sys.modules) if name.startswith("pygsp.")]
        loggers = [logging.getLogger(name) for name in names]
        for logger in loggers:
            logger.addFilter(from_other_thread)
        try:
            yield pygsp
        finally:
            for logger in loggers:
                logger.removeFilter(from_other_thread)
