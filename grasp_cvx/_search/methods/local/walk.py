"""One round of the local search: take the best move that is not tabu, even if that is uphill."""

from abc import ABC, abstractmethod

from grasp_cvx._search.methods.local.tabu_list import TabuList
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit


class Walk(ABC):
    """It starts at a fit. Its kinds differ in how they value a move."""

    lowest: float  # the value of its best support, as far as it knows
    most_idle: int  # steps without a gain that end it

    def __init__(self, search: Search, x: Fit) -> None:
        self.search, self.tabu = search, TabuList(search)
        self.support = search.support(x)
        self.best_support, self._idle = self.support, 0
        self.home: Support | None = None  # it ends if it gets there

    @property
    def has_returned(self) -> bool:
        return self.support == self.home

    @property
    def is_gaining(self) -> bool:
        return not self._idle

    @property
    def is_over(self) -> bool:
        return self._idle > self.most_idle or self.has_returned

    def perturb(self, leaving: list[int]) -> None:
        """Drop these members. They stay tabu until most of their places are filled."""
        home = self.support
        self._drop(leaving)
        self.tabu.forbid(leaving, more=len(leaving) // 2)
        self.best_support, self.home = self.support, None if self.support == home else home

    def step(self) -> None:
        before = self.support
        if not self._move(only_downhill=self._idle == self.most_idle):
            self._idle = self.most_idle + 1
            return
        self.tabu.note_move(before - self.support, self.support - before)
        self._idle += 1
        if self._is_best():
            self._keep()
            self.best_support, self._idle = self.support, 0

    def _is_best(self) -> bool:
        """Whether the present support is the best so far. The logic comes before the value."""
        rules = self.search.rules
        if not rules.has_binding_logic:
            return self._has_lower_value()
        violation, least = rules.violation(self.support), rules.violation(self.best_support)
        return self._has_lower_value() if violation == least else violation < least

    @abstractmethod
    def best_fit(self, to_beat: Fit) -> Fit | None:
        """On the best support so far, unless it is clear without one that it cannot beat that."""

    @abstractmethod
    def _drop(self, leaving: list[int]) -> None:
        """Move to the support without these members, which then counts as the best so far."""

    @abstractmethod
    def _move(self, only_downhill: bool) -> bool:
        """Change `support`. Returns False if there is no move."""

    @abstractmethod
    def _has_lower_value(self) -> bool:
        """Whether the present support has a lower value than the best one."""

    @abstractmethod
    def _keep(self) -> None:
        """Take note that the present support is the best one."""
