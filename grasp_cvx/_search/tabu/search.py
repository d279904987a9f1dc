"""Tabu search over the allowed supports, with restarts around the best one.

A *step* ranks all moves on a quadratic model, fits the best few, and goes to the best of those,
even if that is uphill. A fit that cannot beat the best point is cut off, and compares by its
estimated loss. So there is no aspiration criterion: a tabu move is not tried.

A *round* takes steps until they stop gaining. Its best support is then recombined with the overall
best, and the next round starts from a perturbation of that.
"""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from grasp_cvx._search.groups import as_array
from grasp_cvx._search.protocol import Fit
from grasp_cvx._search.pruning import prune
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._search.tabu.exact import ExactModel
from grasp_cvx._search.tabu.neighborhood import Neighborhood
from grasp_cvx._search.tabu.pool import Pool
from grasp_cvx._search.tabu.tabu_list import TabuList

TRIALS = 3  # new fits in a step; twice as many if none of those gives a move
MOVES = 15  # to look through in a step, for those that are not visited yet
ROUND = 20  # steps without gain before a restart
KEPT = 0.3, 0.85  # a restart keeps a share of the best support in this range ...
NUDGE = 0.6  # ... but every third gives up at most this power of its size
SMOOTHINGS = 1.0, 3.0, 0.3, 2.0, 5.0  # of the quadratic model, one for each round in turn


class Neighbor(NamedTuple):
    """A support that a move leads to, and its fit."""

    support: Support
    fit: Fit


class TabuSearch:
    """The tabu search of one `Search`, which keeps any best point that a fit here finds."""

    def __init__(self, search: Search) -> None:
        self.search, self.rng = search, np.random.default_rng(0)
        self.tabu = TabuList(search.rules, self.rng)
        self.exact = ExactModel.of(search)
        self.pool = Pool(search, self.exact)
        self.restarts = 0

    @property
    def best(self) -> Fit:
        assert self.search.best is not None
        return self.search.best

    def steps(self) -> Iterator[None]:
        """Search for ever, with a pause after each step."""
        x = self.best
        while True:
            best_of_round = yield from self._round(x)
            before = self.best
            self._recombine(best_of_round)
            x = self.best if self.best.beats(before) else (yield from self._restart())

    def _round(self, x: Fit) -> Generator[None, None, Fit]:
        """Step on from `x`. Returns the round's best point."""
        best_of_round, idle = x, 0
        while idle < ROUND:
            y, best = self._step(x), self.best
            yield
            if self.best is not best:  # another method has done better during the pause
                y = self.best
            if y is None:
                break
            x = y
            best_of_round, idle = (x, 0) if x.beats(best_of_round) else (best_of_round, idle + 1)
        return best_of_round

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
            trials_left -= not search.is_cached(move.support)
            fit = self._fit(move.support, x)
            if not fit.usable or search.support(fit) == support:  # what entered stayed at zero
                self.tabu.forbid(move.support - support)
            elif found is None or fit.beats(found.fit):
                found = Neighbor(move.support, fit)
            if self.best is not best_before or trials_left <= -TRIALS:
                break
        return found

    def _fit(self, support: Support, near: Fit) -> Fit:
        """On a quadratic, only a support that may be the best so far is really fitted."""
        search = self.search
        estimate = self.exact.estimate(support) if self.exact else None
        if estimate is None or estimate.merit < search.value - self.best.error:
            return search.fit(support, near, cutoff=search.value)
        return estimate

    def _recombine(self, other: Fit) -> None:
        """Merge this support with the best one and prune, as GraSP does."""
        search = self.search
        if other is not self.best:
            both = search.groups.of(self.best.columns) | search.groups.of(other.columns)
            prune(search, search.fit_merged(both, self.best))

    def _restart(self) -> Generator[None, None, Fit]:
        """Drop a random part of the best support: usually a large one, sometimes a small one."""
        self.restarts += 1
        self.tabu.release()
        members = self.rng.permutation(as_array(self.search.support(self.best))).tolist()
        if self.restarts % 3 != 1:
            kept = int(self.rng.uniform(*KEPT) * len(members))
            return self._without(members, len(members) - kept) or self.best
        if (x := self._without(members, int(len(members) ** self.rng.uniform(0, NUDGE)))) is None:
            return self.best
        # If the others first adapt to the loss, the free places may go to another region.
        while y := self._improving_swap(x):
            x = y
            yield
        return x

    def _without(self, members: list[int], count: int) -> Fit | None:
        """The fit without the first `count` members, or without fewer if that is infeasible."""
        search, best = self.search, self.best
        while members:
            x = search.fit(members[count:], best, cutoff=search.value)
            if x.tier <= best.tier or (x.usable and count == 1):
                self.tabu.forbid(frozenset(members[:count]))
                return x
            if not (count := count // 2):
                break
        return None
