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
from grasp_cvx._search.methods.local.growth import Growth
from grasp_cvx._search.state import Search
from grasp_cvx._search.variants.choice import run_variant
from grasp_cvx._search.zeros import without_numerical_zeros
from grasp_cvx._types import Fit
from grasp_cvx._work import OutOfWork, Stop

INTERRUPTED = "interrupted", "stopped", "time_limit"  # by Ctrl-C, the callback, or the clock


class Run:
    """A search, its loop, and why it last ended.

    `start` is one more candidate. A `warm` start, as along a path, takes the place of zero.
    """

    def __init__(self, search: Search, start: Fit | None, warm: Fit | None = None) -> None:
        self.search, self.start, self.warm = search, start, warm
        self.ending = "converged"
        self.unfinished: list[str] = []  # the guarantees that the budget could not pay for
        self._polished: Fit | None = None

    @cached_property
    def loop(self) -> Loop:
        return Loop(self.search, default_methods(self.search, self.start, self.warm))

    @property
    def accounts(self) -> list[Account]:
        """Of the methods that have worked."""
        return [each for each in self.loop.accounts if each.work] if "loop" in vars(self) else []

    @property
    def is_interrupted(self) -> bool:
        return self.ending in INTERRUPTED

    @property
    def point(self) -> Fit | None:
        """The incumbent, if it is feasible."""
        x = self.search.incumbent
        return x if x is not None and x.feasible else None

    def improve(self, effort: float, keeps_guarantees: bool) -> None:
        """Search for as long as this effort allows."""
        self._until_stopped(lambda: self._improve(effort, keeps_guarantees))

    def grow(self, growth: Growth, smaller: Fit | None) -> None:
        """Take only the steps of a walk, from the point of a smaller sparsity or from zero."""

        def proceed() -> None:
            x = smaller or self.search.fit(())
            if x.feasible and self.search.oracle.has_objective:
                growth.extend(self.search, x)

        if not self.search.is_solved:
            self._note_ending(proceed)

    def prove(self, gap: float) -> None:
        """Go on until this gap is proven. `max_iter` does not limit that."""
        if not (self.is_interrupted or self.ending == "unbounded" or self.search.bound == np.inf):
            self.search.settings = replace(self.search.settings, gap=gap, max_iter=np.inf)
            self._until_stopped(lambda: self.loop.prove(gap))

    def _improve(self, effort: float, keeps_guarantees: bool) -> None:
        search = self.search
        if search.is_solved:
            return
        if search.rules.leave_no_choice(search.is_feasibility_problem):
            return self._fit_only_support()
        if search.settings.variant != "refined" and not search.has_only_fixed_costs:
            run_variant(search, self.start or self.warm)
            if search.value < np.inf:  # else it gets help, since it has nothing to lose
                return
        self.loop.run(effort, keeps_guarantees)
        if not search.is_solved:
            self.unfinished = [method.name for method in self.loop.unfinished(keeps_guarantees)]

    def _fit_only_support(self) -> None:
        search = self.search
        everything = range(search.groups.count if search.rules.sparsity else 0)
        fit = search.fit(everything, self.start or self.warm, needs_bound=True)
        bound = np.inf if search.breaks_logic(fit) else fit.bound
        search.raise_bound(bound + search.rules.fixed_cost(everything))
        search.is_exhausted = True
        search.record(fit, everything, everything)

    def _until_stopped(self, proceed: Callable[[], None]) -> None:
        """And leave the incumbent fit to be returned."""
        self._note_ending(proceed)
        try:
            self._polish()
        except KeyboardInterrupt:
            self.ending = "interrupted"

    def _note_ending(self, proceed: Callable[[], None]) -> None:
        try:
            proceed()
            self.ending = "converged"
        except Stop as stop:
            self.ending = stop.args[0]
        except KeyboardInterrupt:
            self.ending = "interrupted"
        finally:
            self.search.work.deadline = np.inf
        if self.ending == "unbounded":
            self.search.incumbent = None

    def _polish(self) -> None:
        search, x = self.search, self.point
        if x is None or x is self._polished:
            return
        with overtime(search):
            search.incumbent = x = without_numerical_zeros(search, x)
        with overtime(search):
            search.incumbent = x = search.oracle.polished(x)
        self._polished = x


@contextmanager
def overtime(search: Search) -> Iterator[None]:
    """For work after a search has ended. It is given up a little beyond the deadline or budget."""
    search.work.deadline = search.settings.deadline + GRACE
    try:
        with suppress(Stop, OutOfWork), search.work.capped(full_budget(search) / 2):
            yield
    finally:
        search.work.deadline = np.inf
