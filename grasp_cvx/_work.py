"""The count of work, by which a search has a budget and yet repeats exactly.

The unit is roughly a microsecond of one core. It comes from operation counts, and not from a clock.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from math import inf

SECOND = 1e6  # about this much work


class Ending(Enum):
    """How a search ended. The first six are its own stopping rules."""

    SOLVED = auto()  # no method had anything left to find
    AGREED = auto()  # the restarts came back to the same point
    STALLED = auto()  # nothing was gained for long
    SPENT = auto()  # the budget ran out
    SETTLED = auto()  # a variant could move no further
    CYCLED = auto()  # a variant came back to an earlier iterate
    UNBOUNDED = auto()
    DIVERGED = auto()  # a fixed step was too long
    MAX_ITER = auto()
    TIME_LIMIT = auto()
    CALLBACK = auto()
    CTRL_C = auto()

    @property
    def is_converged(self) -> bool:
        return self.value <= Ending.CYCLED.value

    @property
    def is_interruption(self) -> bool:
        """Whether the whole call must end, and not only this search."""
        return self in (Ending.TIME_LIMIT, Ending.CALLBACK, Ending.CTRL_C)


class Stop(Exception):
    """Ends a search from wherever it is. The argument is the `Ending`."""


class OutOfWork(Exception):
    """An operation would pass the cap on work."""

    def __init__(self, needed: float) -> None:
        self.needed = needed


class Work:
    """The work done so far. All of it is charged here, so here the cap and the deadline hold.

    `rate` is what one unit of work counts for.
    """

    def __init__(self, rate: float = 1.0) -> None:
        self.rate = rate
        self.done = 0.0
        self.cap = inf  # on `done`
        self.deadline = inf  # on the clock of `time.perf_counter`

    @property
    def left(self) -> float:
        """How much more the cap allows."""
        return (self.cap - self.done) / self.rate

    def require(self, amount: float) -> None:
        """Raise `OutOfWork`, rather than begin what the cap would cut short."""
        if amount > self.left:
            raise OutOfWork(amount * self.rate)

    def add(self, amount: float) -> None:
        """Charge for an operation that is about to begin, if the cap allows it."""
        self.require(amount)
        self.add_done(amount)

    def add_done(self, amount: float) -> None:
        """Charge for the steps that a solver has taken, under a cap of its own."""
        assert amount >= 0
        self.done += amount * self.rate
        if time.perf_counter() > self.deadline:
            raise Stop(Ending.TIME_LIMIT)

    @contextmanager
    def capped(self, allowance: float) -> Iterator[None]:
        """Let `done` grow by at most this much, or by less if an outer cap says so."""
        outer = self.cap
        self.cap = min(outer, self.done + allowance)
        token = _capped_work.set(self)
        try:
            yield
        finally:
            self.cap = outer
            _capped_work.reset(token)


_capped_work: ContextVar[Work | None] = ContextVar("capped work", default=None)


def charge_unforeseen(amount: float) -> None:
    """Charge the step that is running for what no forecast can know, such as a factor's fill-in."""
    work = _capped_work.get()
    if work is not None:
        work.add_done(amount)
        work.require(0.0)
