"""Walks that rank the moves on a new quadratic model at each step, and fit the best few."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from grasp_cvx._arrays import padded
from grasp_cvx._search.methods.local.moves import Move
from grasp_cvx._search.methods.local.pool import Pool
from grasp_cvx._search.methods.local.walk import Walk
from grasp_cvx._search.rules import Support
from grasp_cvx._types import Fit, Outcome

TRIALS = 3  # new fits in a step; twice as many if none of those gives a move
STACK = 8  # approximate fits in a step; more would leave fewer steps, which does worse
MOST_IDLE, MOST_IDLE_IF_SMOOTH = 15, 6  # stacked steps; a smooth loss shows its gains sooner
NEAR = 30  # times its error: an approximate fit that is this near the incumbent gets an exact one


class FittedWalk(Walk):
    """Its `x` is a fit on the present support."""

    shortlist: int  # how many moves it looks at

    def __init__(self, x: Fit, pool: Pool, smoothing: float) -> None:
        super().__init__(pool.search, x)
        self.pool, self.smoothing = pool, smoothing

    def _move(self, only_downhill: bool) -> bool:
        self.search.check_limits()
        moves = self.pool.moves(self.x, self.support, self.smoothing)
        y = self._best_of(moves.best(self.shortlist, self.tabu))
        if y is None or (only_downhill and not y.beats(self.x)):
            return False
        self.x, self.support = y, self.search.support(y)
        return True

    @abstractmethod
    def _best_of(self, moves: list[Move]) -> Fit | None:
        """The fit after the best of these moves."""


class ExactWalk(FittedWalk):
    """It suits any model, as each move that it tries gets an ordinary fit."""

    most_idle, shortlist = 20, 15

    def _drop(self, leaving: list[int]) -> None:
        """Fewer are dropped if the rest would be infeasible."""
        search = self.search
        while leaving:
            x = search.fit(self.support.difference(leaving), self.x)
            if x.tier <= self.x.tier or (x.usable and len(leaving) == 1):
                self.x, self.support = x, search.support(x)
                return
            leaving = leaving[: len(leaving) // 2]

    def _best_of(self, moves: list[Move]) -> Fit | None:
        """Fit the moves in order, until enough are fitted or the rest are predicted to be worse."""
        search, x, incumbent = self.search, self.x, self.search.incumbent
        found, trials_left = None, TRIALS
        for move in moves:
            predicted = x.tier, x.merit + move.change + x.error
            if found is not None and (trials_left <= 0 or found.rank <= predicted):
                break
            support = move.applied_to(self.support)
            trials_left -= (support, search.rules.has_min_sizes) not in search.cache.fits
            fit = search.fit(support, x)
            if not fit.usable or search.support(fit) == self.support:  # what entered stayed at zero
                self.tabu.forbid(move.entering)
            elif found is None or fit.beats(found):
                found = fit
            if search.incumbent is not incumbent or trials_left <= -TRIALS:
                break
        return found


class StackedWalk(FittedWalk):
    """It suits a loss that adds up over rows. Only a possible incumbent gets an exact fit."""

    def __init__(self, x: Fit, pool: Pool, smoothing: float) -> None:
        super().__init__(x, pool, smoothing)
        is_well_ranked = self.search.traits.is_smooth_and_unconstrained
        self.shortlist = TRIALS if is_well_ranked else STACK
        self.most_idle = MOST_IDLE_IF_SMOOTH if is_well_ranked else MOST_IDLE
        self.x = replace(x, outcome=Outcome.APPROXIMATE)

    def best_fit(self, to_beat: Fit) -> Fit | None:
        return self._exact_if_below(self.best, NEAR * self.best.error)

    def _drop(self, leaving: list[int]) -> None:
        x = self._stacked([self.support.difference(leaving)])
        if x is not None:
            self.x, self.support = x, self.search.support(x)

    def _best_of(self, moves: list[Move]) -> Fit | None:
        y = self._stacked([move.applied_to(self.support) for move in moves]) if moves else None
        if y is not None:
            self._exact_if_below(y, -y.error)
            if self.search.support(y) == self.support:  # what entered stayed at zero
                self.tabu.forbid(choice for move in moves for choice in move.entering)
        return y

    def _exact_if_below(self, y: Fit, margin: float) -> Fit:
        if y.feasible or y.merit > self.search.value + margin:
            return y
        exact = self.search.fit(self.search.support(y), y)
        return exact if exact.feasible else y

    def _stacked(self, supports: list[Support]) -> Fit | None:
        search, rules = self.search, self.search.rules
        table, box = rules.stacked(padded([sorted(support) for support in supports], -1))
        costs = np.array([rules.fixed_cost(support) for support in supports])
        return search.oracle.best_of_stack(table, box, costs, self.x, self.best.merit)
