"""When a search ends, unless its gap closes or the user's limits end it first.

It has *stalled* when the work since its last gain is more than its patience, plus the work that it
took to get to that gain. The patience is the most that any method asks for, and at least `PATIENCE`
fits unless the restarts agree. Once the gap is below `TIGHT_GAP`, `LEAST_PATIENCE` alone counts.
It is *spent* when it has done the full budget. `effort` multiplies all these, but the methods that
go first may use one full budget at any effort.

The budget decides where the sequence of steps ends, and never which step is next. So in one search
that nothing else ends, more effort is never worse.
"""

import numpy as np

from grasp_cvx._search.method import Method
from grasp_cvx._search.state import TIGHT_GAP, Search
from grasp_cvx._work import SECOND, Ending

FULL_BUDGET = 4 * SECOND
LARGE_FITS = 12  # a large model's budget, in fits on GraSP's merged support: a few iterations
RANKINGS = 3  # or, if that is more, in so many times as many rankings of all swaps
PATIENCE = 250  # fits, or ...
LEAST_PATIENCE = 0.25 * SECOND  # ... this long, if fits are cheap
RESUMED = 0.01  # the effort that a search from the last answer counts as having spent


def full_budget(search: Search) -> float:
    own = np.arange(len(search.groups.free) + search.expected_size(search.incumbent))
    ranking = search.oracle.quadratic_work(own, None)
    return max(FULL_BUDGET, LARGE_FITS * max(merged_fit_work(search), RANKINGS * ranking))


def merged_fit_work(search: Search) -> float:
    """A forecast for a fit on three times as many groups as a good support has."""
    return typical_fit_work(search, 3 * search.expected_size(search.incumbent))


def typical_fit_work(search: Search, size: int) -> float:
    """A forecast for a fit on this many groups, which are taken evenly from all."""
    known, groups = search.cache.typical_fit_work, search.groups
    if size not in known:
        spread = np.linspace(0, groups.count - 1, min(size, groups.count)).round().astype(np.intp)
        known[size] = search.oracle.fit_work(groups.columns(spread))
    return known[size]


class Budget:
    """The work that one run of the loop may do, and has done."""

    def __init__(self, search: Search, effort: float, methods: list[Method]) -> None:
        self.search, self._effort, self.methods = search, effort, methods
        self._total = 0.0
        self._shared = 0.0  # the part that is not of the methods that go first
        self._idle = 0.0  # that part since the last gain
        self._until_gain = 0.0  # that part until then

    def charge(self, work: float, is_first: bool, has_gained: bool) -> None:
        self._total += work
        if not is_first:
            self._shared += work
            self._idle += work
        if has_gained:
            self._idle, self._until_gain = 0.0, self._shared

    @property
    def effort(self) -> float:
        has_resumed = self.search.settings.is_resumed and self.search.value < np.inf
        return self._effort - RESUMED if has_resumed else self._effort

    @property
    def left(self) -> float:
        """The cap on the next step. No method is exempt from it."""
        return max(self._effort, 1) * full_budget(self.search) - self._total

    @property
    def ending(self) -> Ending | None:
        """Why the search should end as soon as the guarantees are met; or None, to go on."""
        if self._shared >= self.effort * full_budget(self.search):
            return Ending.SPENT
        if self._has_stalled():
            return Ending.AGREED if self.search.agreeing_restarts else Ending.STALLED
        return None

    def _has_stalled(self) -> bool:
        if self.search.value == np.inf:  # there is no point to return yet
            return False
        if self.search.gap <= TIGHT_GAP:
            return self._idle > self.effort * LEAST_PATIENCE
        patience = max(method.patience() for method in self.methods)
        if not self.search.agreeing_restarts:
            patience = max(patience, PATIENCE * self.search.cache.mean_fit_work, LEAST_PATIENCE)
        return self._idle > self.effort * (patience + self._until_gain)
