"""The time limit while a model is read. A search's deadline is `Work.deadline`."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

GRACE = 0.7  # seconds beyond a time limit, to find a first point and to tidy up the last one

_deadline = ContextVar("deadline", default=float("inf"))  # on the clock of `time.perf_counter`


class OutOfTime(Exception):
    """The time limit passed before the model was read."""


@contextmanager
def until(deadline: float) -> Iterator[None]:
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def check_time() -> None:
    if time.perf_counter() > _deadline.get():
        raise OutOfTime
