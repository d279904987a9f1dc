"""Iterated tabu search over the allowed supports.

A *round* is one walk, from a *base* that has lost a random part of its members. Its best support
becomes the base if it is better. When the base has stood for some rounds, the search starts afresh
from another. A round *returns* if it comes back to the incumbent's support: when many do, more of
them are unlikely to find anything.
"""

import os

import numpy as np

from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.local.fitted_walk import ExactWalk, StackedWalk
from grasp_cvx._search.methods.local.pool import Pool
from grasp_cvx._search.methods.local.updated_walk import UpdatedWalk, is_close, is_exact, model_at
from grasp_cvx._search.methods.local.walk import Walk
from grasp_cvx._search.state import Search
from grasp_cvx._search.swap_model import SwapModel
from grasp_cvx._types import Fit
from grasp_cvx._work import SECOND

KEPT = 0.3, 0.85  # a restart keeps a share of the base's members in this range ...
SMALL_RESTART = 0.6  # ... but every third gives up at most this power of their number
STALE = 12  # rounds without a better base, after which the search starts afresh
SMOOTHINGS = 1.0, 3.0, 0.5, 2.0  # of the quadratic model, one for each round in turn
SLICE = 0.002 * SECOND  # of work, between two turns of the loop
UPDATES_IF_EXACT, UPDATES = 4.0, 0.3  # the work of walks on updates, over that of the others
ADAPT = True
PROP = 2
LOG = []


class LocalSearch(Method):
    """Each step is a few moves. It goes over to any incumbent that another method finds."""

    name = "the local search"

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.pool = Pool(search)
        self.base: Fit | None = None
        self.proposals: list[Fit] = []  # for fresh starts
        self.rounds = self.returns = 0  # the returns are since the last gain
        self.stale = -1  # rounds since the base last changed; -1 before the first walk from it
        self._walk: Walk | None = None
        self._known: Fit | None = None  # the incumbent after the last step
        self._model: tuple[Fit, SwapModel] | None = None  # at the base
        self._work_on_updates = self._work_on_fits = 0.0
        self._is_descending = True  # whether every step so far has gained

    def applies(self) -> bool:
        return self.search.incumbent is not None and self.search.incumbent.usable

    def share(self) -> float:
        return 50.0 if self._is_descending else 8.0

    def patience(self) -> float:
        return 4 * SECOND

    def step(self) -> None:
        search, began = self.search, self.search.work.done
        was_descending, self._is_descending = self._is_descending, self.base is None
        if search.incumbent is not self._known:
            self._known = search.incumbent
            self._set_base(search.incumbent)
        walk = self._walk = self._walk or self._next_walk()
        try:
            while not self._is_done_with(walk) and search.work.done - began < SLICE:
                walk.step()
            if self._is_done_with(walk):
                self._end_round(walk)
        finally:
            if isinstance(walk, UpdatedWalk):
                self._work_on_updates += search.work.done - began
            else:
                self._work_on_fits += search.work.done - began
            if search.incumbent is not self._known:
                self.returns = 0
            self._is_descending = was_descending and not self.rounds
            self._known = search.incumbent

    def _set_base(self, x: Fit | None) -> None:
        self.base, self.stale, self._walk = x, -1, None

    def _is_done_with(self, walk: Walk) -> bool:
        return walk.is_over or (self.stale >= 0 and walk.support == self._home)

    def _next_walk(self) -> Walk:
        search, rng = self.search, self.search.rng
        if self.stale >= STALE:
            self._start_afresh()
        assert self.base is not None and search.incumbent is not None
        self._home = None
        self._is_large = False
        if self.proposals and self.rounds % PROP == 0 and self.stale >= 0:
            self.proposals.sort(key=lambda fit: fit.rank)
            return self._walk_from(self.proposals.pop(0))
        walk = self._walk_from(self.base)
        if self.stale >= 0:
            members = rng.permutation(sorted(walk.support)).tolist()
            is_small = self.rounds % 3 == 1
            kept = (
                len(members) - int(len(members) ** rng.uniform(0, SMALL_RESTART))
                if is_small
                else int(rng.uniform(*KEPT) * len(members))
            )
            before = walk.support
            walk.perturb(members[max(kept, 0) :], adapts=is_small and ADAPT)
            self._home = before if walk.support != before else None
            self._is_large = not is_small
        return walk

    def _walk_from(self, x: Fit) -> Walk:
        search, rules = self.search, self.search.rules
        smoothing = SMOOTHINGS[self.rounds % len(SMOOTHINGS)]
        has_loss = x.tier == 0 and search.oracle.has_objective
        needs_no_fits = is_exact(search) and not (rules.has_bounds or rules.has_min_sizes)
        ratio = UPDATES_IF_EXACT if is_close(search) else UPDATES
        if has_loss and (
            needs_no_fits
            or self._work_on_updates < ratio * (self._work_on_fits)
            or (is_close(search) and not self.rounds)
        ):
            if (
                self._model is None
                or self._model[0] is not x
                or not (is_close(search) or self.rounds % 3)
            ):
                self._model = x, model_at(x, self.pool, smoothing)
            return UpdatedWalk(search, x, self._model[1])
        width = len(search.groups.free) + search.expected_size(x) * search.groups.sizes.max()
        if has_loss and search.oracle.can_stack(width):
            return StackedWalk(x, self.pool, smoothing)
        return ExactWalk(x, self.pool, smoothing)

    def _end_round(self, walk: Walk) -> None:
        search = self.search
        assert self.base is not None and search.incumbent is not None
        is_home = walk.support == self._home and walk.best_support == self._home
        best = None if is_home else walk.best_fit(self.base)
        if LOG is not None:
            LOG.append(
                (
                    id(self),
                    search.work.done,
                    search.value,
                    walk.best_support == search.support(search.incumbent),
                    self._is_large,
                    self.stale,
                    type(walk).__name__,
                )
            )
        self.rounds += 1
        self.stale += 1
        self._walk = None
        if best is not None and best.usable and best.beats(self.base):
            self.base, self.stale = best, 0

    def _start_afresh(self) -> None:
        search, rules, x = self.search, self.search.rules, self.search.incumbent
        assert x is not None
        order = rules.signed(search.rng.permutation(rules.groups.count), 1.0)
        support = rules.first_allowed(
            order[: max(len(search.support(x)), 1) if rules.has_fixed_costs else None]
        )
        fit = search.fit(support, x)
        self._set_base(fit if fit.tier <= x.tier else x)
