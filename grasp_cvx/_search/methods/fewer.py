"""Look for a feasible point with one nonzero fewer than the incumbent has.

Where only the nonzeros cost anything, a swap changes no value, so it cannot be ranked. Under a
limit that the incumbent breaks, it can: by the violation of the constraints. So each size gets a
search of its own, with no costs, whose steps are this method's.
"""

from dataclasses import replace

import numpy as np

from grasp_cvx._search.cache import FitCache
from grasp_cvx._search.loop import Loop
from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.local.search import LocalSearch
from grasp_cvx._search.methods.scaled_grasp import Grasp
from grasp_cvx._search.state import IterationSets, Search
from grasp_cvx._search.variants.dispatch import run_variant
from grasp_cvx._types import Fit
from grasp_cvx._work import Ending, Stop


class OneFewer(Method):
    """Each step is one of the inner search."""

    name = "the search for one fewer"

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.goes_first = True  # until GraSP fails at some size
        self._inner: Loop | None = None
        self._cache = FitCache()
        self._start: Fit | None = None

    def applies(self) -> bool:
        return self._next_size() >= 0

    def step(self) -> None:
        if self._inner is None or self._inner.search.rules.sparsity != self._next_size():
            self._inner = self._new_loop()
        loop = self._inner
        try:
            self.is_progressing = self._inner_step(loop)
        except Stop as stop:
            if stop.args[0] is not Ending.SOLVED:
                raise
        finally:
            self._pass_on(loop.search.incumbent)
        self.goes_first = loop.search.value < np.inf or bool(loop.unfinished(False))

    def _on_iteration(self, fit: Fit, sets: IterationSets | None) -> bool:
        """Pass on the infeasible iterates. The outer loop records the feasible ones."""
        if fit.feasible:
            return False
        self.search.recorded = self.search.recorded or fit
        return self.search.on_iteration(fit, sets)

    def _next_size(self) -> int:
        search, x = self.search, self.search.incumbent
        if x is None or not x.feasible:
            return search.rules.sparsity
        return len(search.groups.of(x.columns)) - 1

    def _new_loop(self) -> Loop:
        outer = self.search
        rules = replace(outer.rules.without_fixed_costs(), sparsity=self._next_size())
        inner = Search(
            outer.oracle, rules, outer.settings, outer.rng, self._cache, self._on_iteration
        )
        self._start = outer.incumbent if outer.value < np.inf else None
        return Loop(inner, [Grasp(inner, self._start), LocalSearch(inner)])

    def _inner_step(self, loop: Loop) -> bool:
        inner = loop.search
        if inner.incumbent is None and inner.settings.variant != "refined":
            run_variant(inner, self._start)
            return True
        account = loop.next_account()
        assert account is not None  # the swaps never end
        return loop.step(account)

    def _pass_on(self, x: Fit | None) -> None:
        """Offer a point to the outer search, with no entry that is zero paid for."""
        search = self.search
        if x is None:
            return
        search.offer(search.with_fixed_cost(x))
        if x.feasible and len(search.used(x)) < len(search.groups.of(x.columns)):
            search.fit(search.support(x), x)
