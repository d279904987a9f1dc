"""What the loop asks of a method."""

from abc import ABC, abstractmethod

from grasp_cvx._search.state import Search


class Method(ABC):
    """One way to find points, or to raise the bound.

    A method finds a point by calling `search.fit` on a support, which keeps the best one. Only
    `step` must be written. The attributes tell the loop how to treat the method, and whatever they
    say, the budget caps it.
    """

    name = "a method"  # as the result's message would call it
    is_done = False  # it has no more steps to take
    goes_first = False  # it has a head start, and the search goes on until it is done
    is_guaranteed = False  # at an effort of 1 or more, the search goes on until it is done
    is_progressing = False  # its last step got somewhere, so the search has not stalled
    is_urgent = False  # it gets the last of its shares in `methods/shares.py`
    proves = False  # it goes on beyond the budget, if a gap was asked for

    def __init__(self, search: Search) -> None:
        self.search = search

    def patience(self) -> float:
        """The work without a gain after which it may still be expected to find one."""
        return 0.0

    def applies(self) -> bool:
        """Whether it has a step to take now. This is asked before every step, so it is quick."""
        return True

    @property
    def is_active(self) -> bool:
        return not self.is_done and self.applies()

    @abstractmethod
    def step(self) -> None:
        """Do a few fits' work.

        Any call of the search or the oracle raises `OutOfWork` if the step's allowance runs out.
        The step is then tried again later with a larger one, so change the method's state last.
        Random draws may simply be made afresh.
        """
