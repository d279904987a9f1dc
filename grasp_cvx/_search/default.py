"""The default search, in this order:

1. GraSP in scaled columns (`scaled_grasp.py`);
2. a descent by swaps, the first steps of the tabu search;
3. the simple methods that it must never lose to (`baselines.py`);
4. the tabu search (`tabu`) and reweighted l1 moves (`annealing.py`), in turns.

The last three are generators that pause after each move. In each pause, `fill.py` adds to a new
best point any group that has room and gains. The budget decides only where this sequence ends, so
more effort is never worse.
"""

from collections.abc import Iterator

import numpy as np

from grasp_cvx._search.annealing import Annealing
from grasp_cvx._search.baselines import baselines
from grasp_cvx._search.budget import Budget
from grasp_cvx._search.fill import fill
from grasp_cvx._search.protocol import SECOND, Fit
from grasp_cvx._search.scaled_grasp import scaled_grasp
from grasp_cvx._search.state import Finding, Search
from grasp_cvx._search.tabu.search import TabuSearch

FIRST_DESCENT = 0.1 * SECOND  # the most work for step 2
FAVOR = 3  # times as much work for the method that gained last; squared, if swaps gain again


class DefaultSearch:
    """Runs the methods, and tells the budget and the observer of each gain."""

    def __init__(self, search: Search, budget: Budget) -> None:
        self.search, self.budget = search, budget
        self._recorded: Fit | None = None  # the last best point that the observer was told of
        self._filled: Fit | None = None  # the last one that no single group could improve
        self._descent_gained = False

    def run(self, x: Fit, start: Fit | None, finishes_baselines: bool) -> None:
        """From the first estimate `x`, which comes from the user's `start` if there is one.

        Step 1 is the construction phase, which the budget never cuts short. With
        `finishes_baselines`, that phase includes steps 2 and 3.
        """
        search = self.search
        scaled_grasp(search, x)
        self._recorded = search.best
        self._after_step()
        if not finishes_baselines:
            self.budget.end_construction()

        swaps = _tabu_steps(search)
        l1_moves = Annealing(search).steps(start if search.has_no_objective else None)
        self._follow(self._descent(swaps))
        self._follow(baselines(search))
        self.budget.end_construction()
        self._follow(self._in_turns(swaps, l1_moves))

    def _follow(self, steps: Iterator[None]) -> None:
        """Take these steps, until they or the budget end, or the best point is known."""
        search = self.search
        while search.finding is Finding.NOTHING:
            if search.is_at_sign_bound:
                search.finding = Finding.UNLIMITED
            elif self.budget.is_spent:
                return
            else:
                has_ended = next(steps, StopIteration) is StopIteration
                self._after_step()
                if has_ended:
                    return

    def _descent(self, swaps: Iterator[None]) -> Iterator[None]:
        """Swaps for as long as each gains: the most that a low effort can buy."""
        search, end = self.search, self.search.oracle.work + FIRST_DESCENT
        before = None
        while search.best is not before and search.oracle.work < end:
            before = search.best
            next(swaps)
            self._descent_gained |= before is not None and search.value < before.value < np.inf
            yield

    def _in_turns(self, swaps: Iterator[None], l1_moves: Iterator[float]) -> Iterator[None]:
        """Give the swaps `ratio` times the work of the l1 moves, more for whichever gained last.

        `credit` is the work that the swaps have done beyond that share. `l1_moves` forecasts the
        work of its next step, and an expensive one waits until there is credit for part of it.
        """
        search, oracle = self.search, self.search.oracle
        credit, ratio = 0.0, FAVOR if self._descent_gained else 1.0
        forecast = next(l1_moves)
        while True:
            began, value = oracle.work, search.value
            if credit >= forecast / FAVOR:
                forecast = next(l1_moves)
                credit -= ratio * (oracle.work - began)
                ratio = 1 / FAVOR if search.value < value else ratio
            else:
                next(swaps)
                credit += oracle.work - began
                ratio = min(max(ratio, 1) * FAVOR, FAVOR**2) if search.value < value else ratio
            yield

    def _after_step(self) -> None:
        """A new best point is filled up, and ends an iteration."""
        search, old = self.search, self._recorded
        if search.value == np.inf and not search.has_no_objective:
            self.budget.note_gain()  # with no point to return, it must not give up as stalled
        if search.best is not self._filled:
            fill(search)
            self._filled = search.best
        if (new := search.best) is not None and old is not None and new.beats(old):
            self._recorded = new
            self.budget.note_gain()
            before, after = search.groups.of(old.columns), search.groups.of(new.columns)
            search.record(new, after - before, after | before)


def _tabu_steps(search: Search) -> Iterator[None]:
    """The tabu search, which is set up only when its first step is wanted."""
    yield from TabuSearch(search).steps()
