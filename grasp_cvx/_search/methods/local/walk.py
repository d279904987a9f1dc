"""One round of the local search: take the best move that is not tabu, even if that is uphill."""

from abc import ABC, abstractmethod

from grasp_cvx._search.methods.local.tabu_list import TabuList
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit


class Walk(ABC):
    """It starts at a fit. Its kinds differ in how they value a move.

    `x` is what it knows of the present support, and `best` of the best one so far.
    """

    most_idle: int  # steps without a gain that end it

    def __init__(self, search: Search, x: Fit) -> None:
        self.search = search
        self.tabu = TabuList(search)
        self.x = self.best = x
        self.support = self.best_support = search.support(x)
        self.home: Support | None = None  # it ends if it gets there
        self.idle = 0

    @property
    def has_returned(self) -> bool:
        return self.support == self.home

    @property
    def is_over(self) -> bool:
        return self.idle > self.most_idle or self.has_returned

    def perturb(self, leaving: list[int]) -> None:
        """Drop these members. They stay tabu until most of their places are filled."""
        home = self.support
        self._drop(leaving)
        self.tabu.forbid(leaving, more=len(leaving) // 2)
        self.home = None if self.support == home else home
        self._keep()

    def step(self) -> None:
        before = self.support
        if not self._move(only_downhill=self.idle == self.most_idle):
            self.idle = self.most_idle + 1
            return
        self.tabu.note_move(before - self.support, self.support - before)
        self.idle += 1
        if self._is_best():
            self._keep()

    def _keep(self) -> None:
        self.best, self.best_support = self.x, self.support
        self.idle = 0

    def _is_best(self) -> bool:
        """Whether the present support is the best so far. The logic comes before the value."""
        rules = self.search.rules
        if not rules.has_binding_logic:
            return self.x.beats(self.best)
        violation, least = rules.violation(self.support), rules.violation(self.best_support)
        return self.x.beats(self.best) if violation == least else violation < least

    def best_fit(self, to_beat: Fit) -> Fit | None:
        """The fit on the best support so far, or None if it clearly cannot beat that one."""
        return self.best

    @abstractmethod
    def _drop(self, leaving: list[int]) -> None:
        """Move to the support without these members."""

    @abstractmethod
    def _move(self, only_downhill: bool) -> bool:
        """Change `support` and `x`. Returns False if there is no move."""
