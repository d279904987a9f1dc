"""Say which extra to install when an optional package is missing."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str, package: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"This needs {package}, which comes with the extra grasp_cvx[{extra}]. "
            f'In a clone of the project, run: pip install ".[{extra}]"'
        ) from error
