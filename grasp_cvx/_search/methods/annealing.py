"""Simulated annealing with no cooling schedule, whose move is reweighted l1 with random weights.

`l1.py` replaces each limit by a *price*, which every group in use pays. A move drives a
few members out, exempts some others from the price, and lets that relaxation find what replaces
them. The chain's point may break the rules. Its *surplus*, the groups that would have to go, then
pays a penalty. Only points within the rules are offered to the search.

The chain cannot know how long it will run. So its temperature follows the price, or what one place
in the support is *worth* if that is less: the gain that is still possible, over the sparsity.
"""

import numpy as np

from grasp_cvx._arrays import Floats, Indices, largest
from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.l1 import EPSILON, ROUNDS, L1Relaxation, Relaxed
from grasp_cvx._search.slopes import PASSES, group_scores, projected_gradient
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit
from grasp_cvx._work import SECOND

PRICE_STEP = 1.1  # the factor on a price after each move
HIGHEST_PRICE = 4  # times what a place is worth: more drowns the objective
MOST_EVICTED, EVICTION = 3, 30.0  # members that a move drives out, and the factor on their weights
PROMOTION = 0.3  # the share of moves that keep a surplus group, and evict what it displaces
TEMPERATURE = 0.3  # of a place's price

MOST_SOLVE_WORK = 0.01 * SECOND  # in a move; a solve that would take more gets fewer candidates
MOST_CANDIDATES = 8  # for each member, in such a solve
RENEWAL = 5  # moves before those candidates are chosen again


class Annealing(Method):
    """The Markov chain of one search. It goes on from the reweighting's last point."""

    def __init__(self, search: Search, l1: L1Relaxation) -> None:
        super().__init__(search)
        self.l1, self.rng = l1, np.random.default_rng(0)
        self._moves = 0
        self._last_sizes = np.zeros(search.groups.count)  # of each group, when it was last in use
        self._last_best: Fit | None = None  # the incumbent, when it was last looked at

    def applies(self) -> bool:
        search, x = self.search, self.l1.x
        has_point = x is not None and bool(x.sizes.any())
        has_news = search.value < np.inf and search.incumbent is not self._last_best
        return self.l1.is_reweighted and (has_point or has_news)

    def step(self) -> None:
        l1 = self.l1
        x = l1.x = self._or_new_best(l1.x)
        if x is None or not x.sizes.any():
            return
        l1.set_price(l1.price or self._worth(x))
        if self._moves % RENEWAL == 0:
            self._choose_candidates(x)
        x = l1.x = self._accepted(x, self._move(x))
        self._moves += 1
        highest = min(l1.possible_gain(x), HIGHEST_PRICE * self._worth(x))
        l1.adjust_prices(x, PRICE_STEP, highest)

    def _or_new_best(self, x: Relaxed | None) -> Relaxed | None:
        """Go over to a new best point of the search, if it is better than the chain's own."""
        best = self.search.incumbent
        if best is None or not best.feasible or best is self._last_best:
            return x
        self._last_best = best
        if x is None or best.value < x.fit.value + len(x.surplus) * self._worth(x):
            return self.l1.measured(best)
        return x

    def _move(self, x: Relaxed) -> Relaxed | None:
        """The proposal: reweight from random weights, and refit. None if the support stays."""
        self.search.work.add(5 * PASSES * len(x.sizes))
        prices, evicted = self._random_prices(x)
        weights, y = self._random_weights(x, evicted), x
        for _ in range(ROUNDS):
            if (found := self.l1.solve(prices * weights)) is None:
                return None
            last, y = y, found
            if y.has_members_of(last) or not (
                len(y.surplus) or self.search.fixed_costs_at(y.fit).any()
            ):
                break
            reweighted = np.setdiff1d(y.members, evicted)
            weights[reweighted] = 1 / (y.sizes[reweighted] + EPSILON * x.median)
        return None if y.has_members_of(x) else self.l1.refitted(y)

    def _random_weights(self, x: Relaxed, evicted: Indices) -> Floats:
        """About one over the size that each group has, or would have."""
        sizes = np.where(self._last_sizes > 0, self._last_sizes, x.median)
        sizes[x.members] = x.sizes[x.members]
        noise = self.rng.lognormal(0, self.rng.random(), len(sizes))
        weights = noise / (sizes + EPSILON * x.median)
        weights[evicted] *= EVICTION
        return weights

    def _random_prices(self, x: Relaxed) -> tuple[Floats, Indices]:
        """Each group's price in one move, and the members to drive out. Some pay nothing."""
        rng, pays = self.rng, np.ones(len(x.sizes), bool)
        pays[x.members] = rng.random(len(x.members)) < rng.random()
        pays[x.surplus] = True
        evicted = rng.permutation(x.members)[: rng.integers(1, MOST_EVICTED + 1)]
        if len(x.surplus) and rng.random() < PROMOTION:
            pays[promoted := rng.choice(x.surplus)] = False
            evicted = self._displaced(x, promoted)
        pays[evicted] = True
        return self.l1.group_prices * pays * rng.lognormal(), evicted

    def _displaced(self, x: Relaxed, promoted: int) -> Indices:
        """A member that shrinks when this one is made to grow; likelier the more it does."""
        weights = np.where(x.sizes > 0, 0.0, EVICTION**2)
        weights[promoted] = -1
        if (y := self.l1.solve(weights * self.l1.price / x.median)) is None:
            return x.surplus[:0]
        odds = (1 - y.sizes[x.members] / x.sizes[x.members]).clip(0) ** 2
        return self.rng.choice(x.members, 1, p=odds / odds.sum()) if odds.any() else x.surplus[:0]

    def _accepted(self, x: Relaxed, y: Relaxed | None) -> Relaxed:
        """Metropolis's rule, on the loss plus the penalties."""
        if y is None or not y.sizes.any():
            return x
        self._last_sizes[y.members] = y.sizes[y.members]
        old, new = (p.fit.value + self.l1.penalties(p, x.median).sum() for p in (x, y))
        temperature = TEMPERATURE * min(self.l1.price, self._worth(x))
        return y if new - old <= temperature * self.rng.exponential() else x

    def _worth(self, x: Relaxed) -> float:
        """About what one place in the support is worth: everything, until some point is known."""
        search = self.search
        return self.l1.possible_gain(x) / (search.rules.sparsity if search.value < np.inf else 1)

    def _choose_candidates(self, x: Relaxed) -> None:
        """All, if a solve on all is cheap. Else as many as keep it so, drawn from the steepest."""
        search = self.search
        if search.oracle.weighted_l1(None, search.groups.labels).solve_work <= MOST_SOLVE_WORK:
            return
        if not (fit := search.fit_merged(x.members.tolist(), x.fit)).usable:
            return
        scores = group_scores(search, projected_gradient(search, fit))
        odds = scores * self.rng.exponential(size=len(x.sizes)) * (x.sizes == 0)
        count = MOST_CANDIDATES * len(x.members)
        while True:
            columns = search.groups.columns(np.union1d(x.members, largest(odds, count)))
            solver = search.oracle.weighted_l1(columns, search.groups.labels)
            work = solver.solve_work + solver.first_solve_work / (RENEWAL * ROUNDS)
            if work <= MOST_SOLVE_WORK or count <= len(x.members):
                self.l1.solver = solver
                return
            count //= 2
