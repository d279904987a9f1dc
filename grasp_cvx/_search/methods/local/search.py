"""Iterated tabu search over the allowed supports: walks, each from a restart.

A quadratic with no inequalities needs only walks on updates. Those overlook inequalities, so with
any they take turns with walks on fits. Other losses get only fits, stacked if the model allows.
"""

from collections import defaultdict
from math import inf

from grasp_cvx._search.budget import FULL_BUDGET
from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.local.fitted_walk import ExactWalk, StackedWalk
from grasp_cvx._search.methods.local.pool import Pool
from grasp_cvx._search.methods.local.restart import Restarts
from grasp_cvx._search.methods.local.updated_walk import (
    UpdatedWalk,
    model_at,
)
from grasp_cvx._search.methods.local.walk import Walk
from grasp_cvx._search.methods.shares import EXACT, UPDATES, can_stack
from grasp_cvx._search.repair import within_logic
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._search.swap_model import SwapModel
from grasp_cvx._types import Fit
from grasp_cvx._work import SECOND

SMOOTHINGS = 1.0, 3.0, 0.5, 2.0  # of the quadratic model, one for each round in turn
FIRST_UPDATES = 0.15 * SECOND  # of work on updates, before the first walk on fits
SLICE = 0.002 * SECOND  # of work, between two turns of the loop
MOST_UPDATES = 32  # columns of a group; beyond about this, a new model costs less
MANY_SWAPS = 400  # from one support; with fewer, the walks soon have seen all that is near
PATIENCE = 30  # rounds on updates


class LocalSearch(Method):
    """Each step is a few moves. It goes over to any incumbent that another method finds."""

    name = "the local search"

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.pool = Pool(search)
        self.restarts: Restarts | None = None
        self.proposals: list[Fit] = []  # other methods' points; every other round starts at one
        self.is_urgent = True  # until its first walk stops gaining: a low effort buys no more
        self.last_round: tuple[Support, float] | None = None  # its best support, and the value
        self._walk: Walk | None = None
        self._has_gained = True  # in the last step
        self._known: Fit | None = None  # the incumbent after the last step
        self._model: tuple[Fit, SwapModel] | None = None  # at the last start
        self._work: dict[type[Walk], float] = defaultdict(float)  # of each kind
        self._work_to_agree = 0.0

    def applies(self) -> bool:
        return self.search.incumbent is not None and self.search.incumbent.usable

    def patience(self) -> float:
        """With kinks or slacks, a better support may come long after the last one."""
        search = self.search
        if search.agreeing_restarts:
            return self._work_to_agree
        if search.traits.has_slacks or (search.traits.has_kinks and can_stack(search)):
            swaps = search.groups.count * search.expected_size(search.incumbent)
            return FULL_BUDGET * min(swaps / MANY_SWAPS, 1) ** 2
        rounds = self.restarts.rounds if self.restarts else 0
        return PATIENCE * self._work[UpdatedWalk] / max(rounds, 1)

    def step(self) -> None:
        search, began = self.search, self.search.work.done
        assert search.incumbent is not None
        restarts = self.restarts = self.restarts or Restarts(search, search.incumbent)
        # A step that is cut short ends the urgency; unless it is the first, or follows a gain.
        was_urgent, before = self.is_urgent, search.incumbent
        self.is_urgent = was_urgent and self._has_gained
        self._has_gained = False
        if search.incumbent is not self._known:
            self._note_gain(restarts)
            restarts.rebase(search.incumbent)
            self._walk = None
        walk = self._walk = self._walk or self._next_walk(restarts)
        try:
            while not walk.is_over and search.work.done - began < SLICE:
                walk.step()
            if walk.is_over:
                best = walk.best_fit(restarts.base)
                if best is not None:
                    best = within_logic(search, best)
                if search.incumbent is not self._known:
                    self._note_gain(restarts)
                restarts.note_round(best, walk.has_returned)
                self.last_round = walk.best_support, inf if walk.best.tier else walk.best.merit
                self._walk = None
        finally:
            self._charge(walk, search.work.done - began)
            if search.incumbent is not self._known:
                self._note_gain(restarts)
        self._has_gained = search.incumbent is not before
        self.is_urgent = was_urgent and not restarts.rounds and not walk.idle
        # A walk on updates makes no fit until its end, so the first one must not be given up on.
        self.is_progressing = not restarts.rounds and walk.best.beats(search.incumbent)
        returns = restarts.returns + restarts.rediscoveries
        search.agreeing_restarts = returns if restarts.agree else 0

    def _note_gain(self, restarts: Restarts) -> None:
        restarts.note_gain()
        self._known, self._work_to_agree = self.search.incumbent, 0.0

    def _charge(self, walk: Walk, work: float) -> None:
        self._work[type(walk)] += work
        if not self.search.agreeing_restarts:
            self._work_to_agree += work

    def _next_walk(self, restarts: Restarts) -> Walk:
        if restarts.is_stale:
            restarts.start_afresh()
        if self.proposals and restarts.stale >= 0 and restarts.rounds % 2:
            self.proposals.sort(key=lambda fit: fit.rank)
            return self._walk_from(self.proposals.pop(0), restarts)
        if self.search.traits.has_slacks and restarts.stale >= 0 and restarts.rounds % 2:
            return self._walk_from(restarts.loosened(), restarts)
        walk = self._walk_from(restarts.base, restarts)
        if restarts.stale >= 0:
            walk.perturb(restarts.leaving(walk.support))
        elif (incumbent := self.search.incumbent) and restarts.base is not incumbent:
            walk.home = self.search.support(incumbent)
        return walk

    def _walk_from(self, x: Fit, restarts: Restarts) -> Walk:
        search = self.search
        smoothing = SMOOTHINGS[restarts.rounds % len(SMOOTHINGS)]
        has_loss = x.tier == 0 and search.traits.has_objective
        if has_loss and self._is_turn_of_updates:
            if self._model is None or self._model[0] is not x:
                self._model = None  # so that two are never held at once
                self._model = x, model_at(x, self.pool, smoothing)
            return UpdatedWalk(search, x, self._model[1])
        is_stacked = has_loss and can_stack(search) and not self._is_turn_of_exact_fits
        return (StackedWalk if is_stacked else ExactWalk)(x, self.pool, smoothing)

    @property
    def _is_turn_of_exact_fits(self) -> bool:
        """A stack blurs a maximum, so that it may miss a small gain."""
        is_behind = self._work[ExactWalk] < EXACT * self._work[StackedWalk]
        return self.search.traits.has_maxima and is_behind

    @property
    def _is_turn_of_updates(self) -> bool:
        """Updates need a quadratic loss, and groups that are not large."""
        search, rules = self.search, self.search.rules
        if search.groups.largest > MOST_UPDATES or not search.traits.has_quadratic_loss:
            return False
        if search.traits.is_quadratic and not (rules.has_bounds or rules.has_min_sizes):
            return True
        on_fits = self._work[ExactWalk] + self._work[StackedWalk]
        return self._work[UpdatedWalk] <= FIRST_UPDATES + UPDATES * on_fits
