"""Search a smooth stand-in for an objective with kinks, and fit the supports that this finds.

Its steps are cheap, and its landscape is far smoother. It is a source of points, and no more: its
values say nothing of the true ones, so it never gives a bound.
"""

from math import inf

from grasp_cvx._search.loop import Loop
from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.local.search import LocalSearch
from grasp_cvx._search.methods.scaled_grasp import Grasp
from grasp_cvx._search.methods.shares import suits_highs
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search

MOST_COLUMNS = 100_000  # with more, the memory of a second search matters
FIRST_FITS = 3  # after these, it has only its usual share of the work
RUNNER_UP = 0.5  # of the best inner value: a support that is further behind gets no true fit
ROUNDS_PER_FIT = 3  # of the inner search; a true fit takes about as long as one


class StandIn(Method):
    """Its steps are those of an inner search.

    The true local search starts some of its rounds from the fits.
    """

    name = "the smooth stand-in"

    def __init__(self, search: Search, true_local: LocalSearch) -> None:
        super().__init__(search)
        self.true_local = true_local
        self._inner: tuple[Loop, LocalSearch] | None = None
        self._found: dict[Support, float] = {}  # with their inner values; infinite once fitted
        self._fits = 0
        self.is_done = not search.traits.has_kinks or len(search.groups.labels) > MOST_COLUMNS

    def applies(self) -> bool:
        return self.search.value < inf

    @property
    def is_urgent(self) -> bool:  # type: ignore[override]
        """It is urgent until its first finds are fitted, and always if the loss holds a `max`.

        But it is not on a network or a schedule, where HiGHS makes better use of the work.
        """
        is_wanted = self._fits < FIRST_FITS or self.search.traits.has_maxima
        return is_wanted and not suits_highs(self.search)

    def step(self) -> None:
        self._inner = self._inner or self._new_search()
        loop, local = self._inner
        inner = loop.search
        if inner.value < inf and inner.incumbent is not None:
            self._found.setdefault(inner.support(inner.incumbent), inner.value)
        if local.last_round is not None:
            self._found.setdefault(*local.last_round)
        rounds = local.restarts.rounds if local.restarts else 0
        if self._fits * ROUNDS_PER_FIT < rounds:
            self._fit_best_found(inner.value)
            self._fits += 1
        elif inner.agreeing_restarts or (account := loop.next_account()) is None:
            self.is_done, self._inner = True, None
        else:
            loop.step(account)

    def _fit_best_found(self, best: float) -> None:
        """The stand-in's order is only roughly the true one, so its runners-up are fitted too."""
        search, found = self.search, self._found
        support = min(found, key=found.__getitem__, default=None)
        if support is None or not found[support] < best + RUNNER_UP * abs(best):
            return
        fit = search.fit(support, search.incumbent)
        found[support] = inf
        if fit.feasible and fit is not search.incumbent:
            self.true_local.proposals.append(fit)

    def _new_search(self) -> tuple[Loop, LocalSearch]:
        outer = self.search
        assert outer.incumbent is not None
        oracle = outer.oracle.stand_in(outer.incumbent)
        inner = Search(oracle, outer.rules, outer.settings, outer.rng)
        local = LocalSearch(inner)
        return Loop(inner, [Grasp(inner, outer.incumbent), local]), local
