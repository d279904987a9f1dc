"""Tell the user of a doubt, or of a missing package."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the library the doubt arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("grasp_cvx", "cvxpy"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


@contextmanager
def needs_extra(extra: str, package: str) -> Iterator[None]:
    """Say which extra to install, if an import fails."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"This needs {package}, which comes with the extra grasp_cvx[{extra}]. "
            f'In a clone of the project, run: pip install ".[{extra}]"'
        ) from error
