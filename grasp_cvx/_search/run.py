"""Run one search from start to finish: its variant, and then the proof if one is wanted."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from grasp_cvx._deadline import GRACE
from grasp_cvx._search.budget import full_budget
from grasp_cvx._search.loop import Account, Loop
from grasp_cvx._search.methods.default import default_methods
from grasp_cvx._search.methods.unlimited import look_for_infeasibility
from grasp_cvx._search.state import Search
from grasp_cvx._search.variants.dispatch import run_variant
from grasp_cvx._search.zeros import without_numerical_zeros
from grasp_cvx._types import Fit
from grasp_cvx._work import Ending, OutOfWork, Stop


class Run:
    """A search, its loop, and how it last ended.

    `start` is one more candidate. A `warm` start, as along a path, takes the place of zero.
    """

    def __init__(self, search: Search, start: Fit | None, warm: Fit | None) -> None:
        self.search = search
        self.start = start
        self.warm = warm
        self.ending = Ending.SPENT
        self.unfinished: list[str] = []  # the guarantees that the budget could not pay for
        self.has_fallen_back = False  # from another variant, on the default search
        self._polished: Fit | None = None

    @cached_property
    def loop(self) -> Loop:
        return Loop(self.search, default_methods(self.search, self.start, self.warm))

    @property
    def accounts(self) -> list[Account]:
        """The accounts of the methods that have worked."""
        return [each for each in self.loop.accounts if each.work] if "loop" in vars(self) else []

    @property
    def point(self) -> Fit | None:
        """The incumbent, if it is feasible."""
        x = self.search.incumbent
        return x if x is not None and x.feasible else None

    def solve(self, effort: float, keeps_guarantees: bool, gap: float | None = None) -> None:
        """Search for as long as this effort allows, and then prove any gap."""
        self.search.settings = replace(self.search.settings, gap=gap)
        with self.search.cleanup:  # HiGHS stays paused in between, and so keeps its tree
            self.until_stopped(lambda: self._search(effort, keeps_guarantees))
            self._tidy_up()
            if gap is not None:
                self.prove(gap)

    def prove(self, gap: float) -> None:
        """Go on until this gap is proven. `max_iter` does not limit that."""
        search = self.search
        if self.ending.is_interruption or self.ending is Ending.UNBOUNDED or search.bound == np.inf:
            return
        search.settings = replace(search.settings, gap=gap, max_iter=np.inf)
        with search.cleanup:
            self.until_stopped(lambda: self.loop.prove(gap))
        self._tidy_up()

    def until_stopped(self, proceed: Callable[[], Ending]) -> None:
        """Run a part of the search, and take note of how it ends."""
        try:
            self.ending = proceed()
        except Stop as stop:
            self.ending = stop.args[0]
        except KeyboardInterrupt:
            self.ending = Ending.CTRL_C
        finally:
            self.search.work.deadline = np.inf
        if self.ending is Ending.UNBOUNDED:
            self.search.incumbent = None

    def _search(self, effort: float, keeps_guarantees: bool) -> Ending:
        search = self.search
        if search.is_solved:
            return Ending.SOLVED
        if search.rules.leave_no_choice(search.is_feasibility_problem):
            return self._fit_only_support()
        if search.settings.variant != "refined" and not search.has_only_fixed_costs:
            ending = run_variant(search, self.start or self.warm)
            if search.value < np.inf:  # with no feasible point, it falls back on the default search
                return ending
            self.has_fallen_back = True
        ending = self.loop.run(effort, keeps_guarantees)
        if not search.is_solved:
            self.unfinished = [method.name for method in self.loop.unfinished(keeps_guarantees)]
        return ending

    def _fit_only_support(self) -> Ending:
        search = self.search
        everything = range(search.groups.count if search.rules.sparsity else 0)
        fit = search.fit(everything, self.start or self.warm, needs_bound=True)
        bound = np.inf if search.rules.are_broken_by(fit) else fit.bound
        search.raise_bound(bound + search.rules.fixed_cost(everything))
        search.is_exhausted = True
        search.record(fit, everything, everything)
        return Ending.SOLVED

    def _tidy_up(self) -> None:
        """Polish the point. If there is none, find out whether the constraints are to blame."""
        search = self.search
        has_tried = self.ending.is_converged or self.ending is Ending.MAX_ITER
        try:
            if self.point is None and has_tried and search.unlimited_bound < np.inf:
                with overtime(search):
                    look_for_infeasibility(search)
            if (x := self.point) is not None and x is not self._polished:
                with overtime(search):
                    search.incumbent = x = without_numerical_zeros(search, x)
                with overtime(search):
                    search.incumbent = x = search.oracle.polished(x)
                self._polished = x
        except KeyboardInterrupt:
            self.ending = Ending.CTRL_C


@contextmanager
def overtime(search: Search, effort: float = 1.0) -> Iterator[None]:
    """Allow some work after a search has ended: half a budget, until a little past the deadline."""
    settings = search.settings
    search.settings = replace(settings, max_iter=np.inf)
    search.work.deadline = settings.deadline + GRACE
    try:
        with suppress(Stop, OutOfWork), search.work.capped(effort * full_budget(search) / 2):
            yield
    finally:
        search.settings = settings
        search.work.deadline = np.inf
