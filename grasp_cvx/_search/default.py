"""The default search: a greedy start, the simple methods that it must not lose to, and then a tabu
search and the relaxation's large moves, in turns.

The budget decides only when this sequence ends, so more effort is never worse.
"""

from collections.abc import Iterator

import numpy as np

from grasp_cvx._search.annealing import Annealing
from grasp_cvx._search.baselines import baselines
from grasp_cvx._search.budget import Budget
from grasp_cvx._search.forward import fill
from grasp_cvx._search.protocol import SECOND, Fit
from grasp_cvx._search.start import pursue
from grasp_cvx._search.state import Finding, Search
from grasp_cvx._search.tabu.search import TabuSearch

FIRST_DESCENT = 0.1 * SECOND  # the most work for the swaps that come before all else
FAVOUR = 3  # times as much work for the kind of move that gained last; squared, if swaps go on


class DefaultSearch:
    """Runs the parts in order, and tells the budget and the observer of each gain."""

    def __init__(self, search: Search, budget: Budget) -> None:
        self.search, self.budget = search, budget
        self._recorded: Fit | None = None  # the last best point that the observer was told of
        self._filled: Fit | None = None  # the last one that no single group could improve
        self._swaps_gained = False  # in the first descent

    def run(self, x: Fit, start: Fit | None, runs_baselines: bool) -> None:
        """With `runs_baselines`, the simple methods are part of the start."""
        search = self.search
        # Next to a start, as along a path, the exact swaps of a quadratic do the same for less.
        room = search.rules.sparsity - len(search.used(x))
        if start is not None and x.feasible and search.oracle.is_quadratic and room <= 1:
            search.record(x, (), search.groups.of(x.columns))
        else:
            pursue(search, x)
        self._recorded = search.best
        self._note_gain()
        if not runs_baselines:
            self.budget.end_start()
        swaps = TabuSearch(search).steps()
        large_moves = Annealing(search).steps(start if search.any_feasible else None)
        self._follow(self._descent(swaps), not runs_baselines)
        self._follow(baselines(search), not runs_baselines)
        self.budget.end_start()
        self._follow(self._in_turns(swaps, large_moves), True)

    def _follow(self, steps: Iterator[None], is_budgeted: bool) -> None:
        """Take these steps, until they or the budget end, or the best point is known."""
        search = self.search
        while search.finding is Finding.NOTHING:
            if search.is_at_sign_bound:
                search.finding = Finding.UNLIMITED
            elif is_budgeted and self.budget.is_spent:
                return
            else:
                has_ended = next(steps, StopIteration) is StopIteration
                self._note_gain()
                if has_ended:
                    return

    def _descent(self, swaps: Iterator[None]) -> Iterator[None]:
        """Swaps for as long as each gains: the most that a low effort can buy."""
        search, end = self.search, self.search.oracle.work + FIRST_DESCENT
        before = None
        while search.best is not before and search.oracle.work < end:
            before = search.best
            next(swaps)
            self._swaps_gained |= before is not None and search.value < before.value < np.inf
            yield

    def _in_turns(self, swaps: Iterator[None], large_moves: Iterator[float]) -> Iterator[None]:
        """Share the work out, with more for the kind of move that made the last gains.

        `large_moves` names the price of its next step, which waits for the swaps' share of that.
        """
        search, oracle = self.search, self.search.oracle
        lead, ratio = 0.0, FAVOUR if self._swaps_gained else 1.0  # of the swaps over large moves
        price = next(large_moves)
        while True:
            began, value, is_large = oracle.work, search.value, lead >= price / FAVOUR
            if is_large:
                price = next(large_moves)
            else:
                next(swaps)
            lead += (oracle.work - began) * (-ratio if is_large else 1)
            if search.value < value:
                ratio = 1 / FAVOUR if is_large else min(max(ratio, 1) * FAVOUR, FAVOUR**2)
            yield

    def _note_gain(self) -> None:
        """A new best point is filled up, and ends an iteration."""
        search, old = self.search, self._recorded
        if search.value == np.inf and not search.any_feasible:
            self.budget.note_gain()  # with no point to return, only the limit on all work applies
        if search.best is not self._filled:
            fill(search)
            self._filled = search.best
        if (new := search.best) is not None and old is not None and new.beats(old):
            self._recorded = new
            self.budget.note_gain()
            before, after = search.groups.of(old.columns), search.groups.of(new.columns)
            search.record(new, after - before, after | before)
