"""Iterated local search, whose local search is a `Walk` on the quadratic model at a fit.

Only the best support of a walk is fitted. If the loss is quadratic, one model serves all walks.
Otherwise a new one is made at that fit, for as long as the fits improve.
"""

import numpy as np

from grasp_cvx._search.groups import as_array
from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.tabu.pool import Pool
from grasp_cvx._search.methods.tabu.search import SMOOTHINGS, restart_size
from grasp_cvx._search.methods.tabu.walk import Walk
from grasp_cvx._search.state import Search
from grasp_cvx._search.swap_model import SwapModel
from grasp_cvx._types import Fit
from grasp_cvx._work import SECOND

IDLE_IF_EXACT, IDLE = 25, 6  # steps without a gain that end a walk
MOST_MODEL_WORK = 0.02 * SECOND  # for an exact model on all columns; beyond that, it is on a pool
IF_EXACT, OTHERWISE = 8.0, 1.5  # its shares
RENEWAL = 3  # restarts before a model that is not exact is made again, with other smoothing


class Walks(Method):
    """Each step is one walk."""

    def __init__(self, search: Search, pool: Pool) -> None:
        super().__init__(search)
        self.rng, self.pool = np.random.default_rng(0), pool
        self._at_best: tuple[Fit, Walk] | None = None  # the incumbent, and a walk that starts there
        self._last: Fit | None = None  # where the last walk ended, if the next goes on from there
        self._restarts = 0

    def applies(self) -> bool:
        x = self.search.incumbent
        return x is not None and x.feasible and self.search.oracle.has_objective

    def share(self) -> float:
        return IF_EXACT if is_exact(self.search) else OTHERWISE

    def step(self) -> None:
        search, x, last = self.search, self.search.incumbent, self._last
        assert x is not None
        search.check_limits()
        if self._at_best is None or self._at_best[0] is not x:
            self._at_best, last = (x, self._walk_from(x)), None
            walk = self._at_best[1].copy()
        else:
            walk = self._restart(x) if last is None else self._walk_from(last)
        end = walk.best(self.rng, IDLE_IF_EXACT if is_exact(search) else IDLE)
        self._last = self._fit(end, x, last)

    def _walk_from(self, x: Fit) -> Walk:
        return walk_from(x, self.pool, SMOOTHINGS[self._restarts % len(SMOOTHINGS)])

    def _restart(self, x: Fit) -> Walk:
        """From the incumbent, without a random part of its members."""
        self._restarts += 1
        if self._at_best is None or not (is_exact(self.search) or self._restarts % RENEWAL):
            self._at_best = x, self._walk_from(x)
        walk = self._at_best[1].copy()
        count, is_small = restart_size(len(walk.members), self._restarts, self.rng)
        for _ in range(count):
            walk.drop(int(self.rng.integers(len(walk.members))), self.rng)
        for _ in range(len(walk.members) if is_small else 0):  # the others adapt to the loss first
            if not walk.step(self.rng, only_downhill=True, may_add=False):
                break
        return walk

    def _fit(self, end: Walk, x: Fit, last: Fit | None) -> Fit | None:
        """The fit at the end of a walk, if it is worth walking on from."""
        search = self.search
        if search.is_cached(end.support) or (is_exact(search) and end.value >= x.value - x.error):
            return None
        fit = search.fit(end.support, x, cutoff=np.inf if last is None else last.value)
        is_new = fit.feasible and (last is None or fit.beats(last))
        return fit if is_new and not is_exact(search) else None


def is_exact(search: Search) -> bool:
    return search.oracle.is_quadratic and search.oracle.has_exact_norms


def walk_from(x: Fit, pool: Pool, smoothing: float = 1.0) -> Walk:
    search = pool.search
    support = search.support(x)
    members = as_array(support)
    groups = search.rules.groups_of(members)
    if is_exact(search) and search.oracle.quadratic_work(x.columns, None) <= MOST_MODEL_WORK:
        model = SwapModel(search, search.quadratic(x, groups, None), groups)
    else:
        model = pool.model(x, support, smoothing)
    return Walk(search, model, members, x)
