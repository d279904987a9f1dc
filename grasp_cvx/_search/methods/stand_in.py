"""Search a smooth stand-in for an objective with kinks, and fit the supports that this finds.

Its steps are cheap, and its landscape is far smoother. It is a source of points, and no more: its
values say nothing of the true ones, so it never gives a bound.
"""

from math import inf

from grasp_cvx._search.cache import FitCache
from grasp_cvx._search.loop import Loop
from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.grasp import Grasp
from grasp_cvx._search.methods.local.search import LocalSearch
from grasp_cvx._search.state import IterationSets, Search
from grasp_cvx._types import Fit


class StandIn(Method):
    """Its steps are those of an inner search, whose observer it is.

    The true local search starts some of its rounds from the fits.
    """

    name = "the smooth stand-in"

    def __init__(self, search: Search, true_local: LocalSearch) -> None:
        super().__init__(search)
        self.true_local = true_local
        self._inner: tuple[Loop, LocalSearch] | None = None
        self._is_done = not search.oracle.has_kinks
        self.is_urgent = search.oracle.has_maxima

    def applies(self) -> bool:
        return not self._is_done and self.search.value < inf

    def step(self) -> None:
        self._inner = self._inner or self._new_search()
        loop, local = self._inner
        restarts = local.restarts  # its incumbents are fitted, and the best of each fresh start
        if restarts and (restarts.base is loop.search.incumbent or restarts.is_stale):
            self._fit(loop.search, restarts.base)
            self._is_done = loop.search.agreeing_restarts > 0
        account = loop.next_account()
        if account is not None:
            loop.step(account)

    def _fit(self, inner: Search, found: Fit) -> None:
        search, support = self.search, inner.support(found)
        if found.tier == 0 and not search.is_cached(support):
            fit = search.fit(support, search.incumbent)
            if fit.feasible and fit is not search.incumbent:
                self.true_local.proposals.append(fit)

    def _new_search(self) -> tuple[Loop, LocalSearch]:
        outer = self.search
        assert outer.incumbent is not None
        oracle = outer.oracle.stand_in(outer.incumbent)
        inner = Search(oracle, outer.rules, self, FitCache(), outer.settings, outer.rng)
        local = LocalSearch(inner)
        return Loop(inner, [Grasp(inner, outer.incumbent), local]), local

    def iteration(self, fit: Fit, step: IterationSets, again: bool) -> bool:
        return False

    def progress(self, search: Search) -> None:
        self.search.observer.progress(self.search)
