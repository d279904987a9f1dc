"""Tabu search over the allowed supports, with restarts around the best one.

A *step* ranks all moves on a quadratic model, fits the best few, and goes to the best of those,
even if that is uphill. A fit that cannot beat the best point is cut off, and compares by its
estimated loss. So there is no aspiration criterion: a tabu move is not tried.

A *round* takes steps until they stop gaining. Its best support is then recombined with the overall
best, and the next round starts from a perturbation of that.
"""

from typing import NamedTuple

import numpy as np

from grasp_cvx._search.groups import as_array
from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.tabu.neighborhood import Neighborhood
from grasp_cvx._search.methods.tabu.pool import Pool
from grasp_cvx._search.methods.tabu.tabu_list import TabuList
from grasp_cvx._search.pruning import prune
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit

TRIALS = 3  # new fits in a step; twice as many if none of those gives a move
MOVES = 15  # to look through in a step, for those that are not visited yet
ROUND = 20  # steps without gain before a restart
KEPT = 0.3, 0.85  # a restart keeps a share of the best support in this range ...
SMALL_RESTART = 0.6  # ... but every third gives up at most this power of its size
DESCENDING = 50.0  # the share of its first descent, which is the most that a low effort can buy
SHARE = 2.0
SMOOTHINGS = 1.0, 3.0, 0.3, 2.0, 5.0  # of the quadratic model, one for each round in turn


class Neighbor(NamedTuple):
    """A support that a move leads to, and its fit."""

    support: Support
    fit: Fit


class Round(NamedTuple):
    """How far one round has got."""

    x: Fit
    best: Fit
    idle: int = 0  # steps since that best point
    is_adapting: bool = False  # whether it still takes only swaps that gain

    def after(self, y: Fit | None) -> "Round":
        """With one more step, to `y`. If there was no move, the round is over."""
        if y is None:
            return self._replace(idle=ROUND)
        return Round(y, y) if y.beats(self.best) else Round(y, self.best, self.idle + 1)


class TabuSearch(Method):
    """It has a point of its own, `x`, and goes over to any incumbent that another method finds."""

    def __init__(self, search: Search, pool: Pool) -> None:
        super().__init__(search)
        self.rng = np.random.default_rng(0)
        self.tabu = TabuList(search.rules, self.rng)
        self.pool, self.restarts = pool, 0
        self._is_descending = True  # whether every step so far was quick, and has gained
        self._round: Round | None = None
        self._known: Fit | None = None  # the incumbent after the last step

    @property
    def best(self) -> Fit:
        assert self.search.incumbent is not None
        return self.search.incumbent

    def applies(self) -> bool:
        return self.search.incumbent is not None and self.search.incumbent.usable

    def share(self) -> float:
        return DESCENDING if self._is_descending else SHARE

    def step(self) -> None:
        was_descending = self._is_descending
        # A step that is cut short ends the descent; except the first, which ranks all columns.
        self._is_descending = self._round is None
        if self._round is None or self.best is not self._known:
            self._round, self._known = Round(self.best, self.best), self.best
        now = self._round
        if now.idle >= ROUND:
            self._round = self._next_round(now.best)
        elif now.is_adapting:
            y = self._improving_swap(now.x)
            self._round = Round(y or now.x, y or now.x, is_adapting=y is not None)
        else:
            self._round = now.after(self._step(now.x))
        self._is_descending = was_descending and self.best is not self._known
        self._known = self.best

    def _next_round(self, best_of_round: Fit) -> Round:
        before = self.best
        self._recombine(best_of_round)
        return Round(self.best, self.best) if self.best.beats(before) else self._restart()

    def _step(self, x: Fit) -> Fit | None:
        """Go to the best of a few neighbours. None if there is none."""
        support = self.search.support(x)
        found = self._best_neighbor(x, support, self._neighborhood(x, support))
        if found is None:
            return None
        self.tabu.note_move(support, found.support)
        return found.fit

    def _improving_swap(self, x: Fit) -> Fit | None:
        """The same among the swaps that gain."""
        support = self.search.support(x)
        neighborhood = self._neighborhood(x, support)
        neighborhood.changes[-1] = neighborhood.changes[:, -1] = np.inf
        neighborhood.changes[neighborhood.changes > 0] = np.inf
        found = self._best_neighbor(x, support, neighborhood)
        if found is None or not found.fit.beats(x):
            return None
        self.tabu.note_move(support, found.support)
        return found.fit

    def _neighborhood(self, x: Fit, support: Support) -> Neighborhood:
        self.search.check_limits()
        self.tabu.tick()
        if x is self.best and support:
            self.tabu.visit(support)
        return self.pool.neighborhood(x, support, SMOOTHINGS[self.restarts % len(SMOOTHINGS)])

    def _best_neighbor(
        self, x: Fit, support: Support, neighborhood: Neighborhood
    ) -> Neighbor | None:
        """Fit the moves in order, until enough are fitted or the rest are predicted to be worse."""
        search, best_before = self.search, self.best
        moves = list(neighborhood.best(MOVES, self.tabu.may_not_enter, self.tabu.may_not_leave))
        found, trials_left = None, TRIALS
        for move in (move for move in moves if not self.tabu.was_visited(move.support)):
            predicted = x.tier, x.merit + move.change + x.error
            if found is not None and (trials_left <= 0 or found.fit.rank <= predicted):
                break
            if not search.is_cached(move.support):
                trials_left -= 1
            fit = search.fit(move.support, x, cutoff=search.value)
            if not fit.usable or search.support(fit) == support:  # what entered stayed at zero
                self.tabu.forbid(move.support - support)
            elif found is None or fit.beats(found.fit):
                found = Neighbor(move.support, fit)
            if self.best is not best_before or trials_left <= -TRIALS:
                break
        return found

    def _recombine(self, other: Fit) -> None:
        """Merge this support with the best one and prune, as GraSP does."""
        search = self.search
        if other is not self.best:
            both = search.groups.of(self.best.columns) | search.groups.of(other.columns)
            prune(search, search.fit_merged(both, self.best))

    def _restart(self) -> Round:
        """Drop a random part of the best support."""
        self.restarts += 1
        self.tabu.release()
        members = self.rng.permutation(as_array(self.search.support(self.best))).tolist()
        count, is_small = restart_size(len(members), self.restarts, self.rng)
        x = self._without(members, count)
        if x is None:
            return Round(self.best, self.best)
        # If the others first adapt to the loss, the free places may go to another region.
        return Round(x, x, is_adapting=is_small)

    def _without(self, members: list[int], count: int) -> Fit | None:
        """The fit without the first `count` members, or without fewer if that is infeasible."""
        search, best = self.search, self.best
        while members:
            x = search.fit(members[count:], best, cutoff=search.value)
            if x.tier <= best.tier or (x.usable and count == 1):
                self.tabu.forbid(frozenset(members[:count]))
                return x
            count = count // 2
            if not count:
                break
        return None


def restart_size(members: int, restarts: int, rng: np.random.Generator) -> tuple[int, bool]:
    """How many members a restart drops: usually many, but sometimes few; and whether few."""
    if restarts % 3 == 1:
        return min(int(members ** rng.uniform(0, SMALL_RESTART)), members), True
    return members - int(rng.uniform(*KEPT) * members), False
