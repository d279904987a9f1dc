"""One round of the local search: take the best move that is not tabu, even if that is uphill."""

from abc import ABC, abstractmethod

from grasp_cvx._search.methods.local.tabu_list import TabuList
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit


class Walk(ABC):
    """It starts at a fit. Its kinds differ in how they value a move."""

    most_idle: int  # steps without a gain that end it

    def __init__(self, search: Search, x: Fit) -> None:
        self.search, self.tabu = search, TabuList(search)
        self.support = search.support(x)
        self.best_support, self._idle = self.support, 0
        self._is_adapting = False
        self.home: Support | None = None  # it ends if it gets there

    @property
    def has_returned(self) -> bool:
        return self.support == self.home

    @property
    def is_over(self) -> bool:
        return self._idle > self.most_idle or self.has_returned

    def perturb(self, leaving: list[int], adapts: bool) -> None:
        """Drop these members. If it `adapts`, the others swap before the free places are filled,
        which may then go to another region."""
        home = self.support
        self._drop(leaving)
        self.home = None if self.support == home else home
        self.tabu.forbid(leaving, more=len(leaving) // 2)
        self.best_support, self._is_adapting = self.support, adapts

    def step(self) -> None:
        before = self.support
        has_moved = self._move(
            only_downhill=self._is_adapting or self._idle == self.most_idle,
            only_swaps=self._is_adapting,
        )
        if not has_moved:
            self._idle = 0 if self._is_adapting else self.most_idle + 1
            self._is_adapting = False
            return
        self.tabu.note_move(before - self.support, self.support - before)
        self._idle += 1
        if self._keep_if_best():
            self.best_support, self._idle = self.support, 0

    @abstractmethod
    def best_fit(self, to_beat: Fit) -> Fit | None:
        """On the best support so far, unless it is clear without one that it cannot beat that."""

    @abstractmethod
    def _drop(self, leaving: list[int]) -> None:
        """Move to the support without these members, which then counts as the best so far."""

    @abstractmethod
    def _move(self, only_downhill: bool, only_swaps: bool) -> bool:
        """Change `support`. Returns False if there is no move."""

    @abstractmethod
    def _keep_if_best(self) -> bool:
        """Whether the present support is the best so far."""
