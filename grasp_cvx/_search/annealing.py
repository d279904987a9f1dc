"""The large move: reweighted l1 from the current point, with random weights.

A move drives a few members out, puts a price on some of the others, and lets the relaxation find
what replaces them. Its point may break the rules, at a penalty, and is accepted as in simulated
annealing. Only points within the rules are offered to the search.
"""

from collections.abc import Iterator

import numpy as np

from grasp_cvx._arrays import Floats, Indices, largest
from grasp_cvx._search.protocol import SECOND, Fit
from grasp_cvx._search.reweighting import EPSILON, MOST_START_WORK, ROUNDS, Relaxed, Reweighting
from grasp_cvx._search.slopes import PASSES, group_scores, projected_gradient
from grasp_cvx._search.state import Search

PRICE_STEP = 1.1  # the factor on a price after each move
HIGHEST_PRICE = 4  # times what a place is worth: more drowns the objective
MOST_EVICTED, EVICTION = 3, 30.0  # members that a move drives out, and the factor on their weights
PROMOTION = 0.3  # the share of moves that keep a surplus group, and evict what it displaces
TEMPERATURE = 0.3  # of a place's price
DEAREST = 0.01 * SECOND  # a solve in a move; a dearer one gets fewer outsiders
MOST_OUTSIDERS = 8  # for each member, in such a solve
RENEWAL = 5  # moves before those outsiders are chosen again


class Annealing:
    """The chain of large moves of one search."""

    def __init__(self, search: Search) -> None:
        self.search, self.l1 = search, Reweighting(search)
        self.rng = np.random.default_rng(0)
        self._last_sizes = np.zeros(search.groups.count)  # of each group, when it was last in use
        self._incumbent: Fit | None = None

    def steps(self, point: Fit | None) -> Iterator[float]:
        """For ever, pausing before each step with its work, if that is high."""
        l1, moves = self.l1, 0
        x = None if point is None else l1.measured(point)
        if x is None and l1.start_work <= MOST_START_WORK:
            yield l1.start_work
            x = l1.start()
        while True:
            yield 0.0
            x = self._or_incumbent(x)
            if x is None or not x.sizes.any():  # wait for the swaps to find a point
                self.search.oracle.spend(DEAREST)
                continue
            l1.prices[0] = l1.prices[0] or self._worth(x)
            if moves % RENEWAL == 0:
                self._choose_outsiders(x)
                if l1.solver.solve_work > DEAREST:
                    yield ROUNDS * l1.solver.solve_work
            x, moves = self._accepted(x, self._move(x)), moves + 1
            l1.adjust_prices(x, PRICE_STEP, min(l1.span(x), HIGHEST_PRICE * self._worth(x)))

    def _or_incumbent(self, x: Relaxed | None) -> Relaxed | None:
        """Go over to a new best point of the search, if it is better than the chain's own."""
        best = self.search.best
        if best is None or not best.feasible or best is self._incumbent:
            return x
        self._incumbent = best
        if x is None or best.value < x.fit.value + len(x.surplus) * self._worth(x):
            return self.l1.measured(best)
        return x

    def _move(self, x: Relaxed) -> Relaxed | None:
        self.search.oracle.spend(5 * PASSES * len(x.sizes))
        prices, evicted = self._random_prices(x)
        sizes = np.where(self._last_sizes > 0, self._last_sizes, x.median)
        sizes[x.members] = x.sizes[x.members]
        noise = self.rng.lognormal(0, self.rng.random(), len(sizes))
        weights = noise / (sizes + EPSILON * x.median)
        weights[evicted] *= EVICTION
        y = x
        for _ in range(ROUNDS):
            if (found := self.l1.solve(prices * weights)) is None:
                return None
            last, y = y, found
            if y.has_members_of(last) or not (len(y.surplus) or self.search.rules.has_fixed_costs):
                break
            reweighted = np.setdiff1d(y.members, evicted)
            weights[reweighted] = 1 / (y.sizes[reweighted] + EPSILON * x.median)
        return None if y.has_members_of(x) else self.l1.refitted(y)

    def _random_prices(self, x: Relaxed) -> tuple[Floats, Indices]:
        """Each group's price in one move, and the members to drive out. Some members go free."""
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
        if (y := self.l1.solve(weights * self.l1.prices[0] / x.median)) is None:
            return x.surplus[:0]
        odds = (1 - y.sizes[x.members] / x.sizes[x.members]).clip(0) ** 2
        return self.rng.choice(x.members, 1, p=odds / odds.sum()) if odds.any() else x.surplus[:0]

    def _accepted(self, x: Relaxed, y: Relaxed | None) -> Relaxed:
        """Metropolis's rule, on the loss plus the penalties."""
        if y is None or not y.sizes.any():
            return x
        self._last_sizes[y.members] = y.sizes[y.members]
        old, new = (p.fit.value + self.l1.penalties(p, x.median).sum() for p in (x, y))
        price = min(self.l1.prices[0], self._worth(x)) + TEMPERATURE * x.fit.fixed_cost / len(
            x.members
        )
        temperature = TEMPERATURE * price
        return y if new - old <= temperature * self.rng.exponential() else x

    def _worth(self, x: Relaxed) -> float:
        """About what one place in the support is worth: everything, until some point is known."""
        search = self.search
        return self.l1.span(x) / (search.rules.sparsity if search.value < np.inf else 1)

    def _choose_outsiders(self, x: Relaxed) -> None:
        """All, if that is cheap. Else as many as are, drawn from the most promising."""
        search = self.search
        if search.full_relaxation.solve_work <= DEAREST:
            return
        if not (fit := search.fit_merged(x.members.tolist(), x.fit)).usable:
            return
        odds = group_scores(search, projected_gradient(search, fit)) * self.rng.exponential(
            size=len(x.sizes)
        )
        count = MOST_OUTSIDERS * len(x.members)
        while True:
            groups = np.union1d(x.members, largest(odds * (x.sizes == 0), count))
            columns = search.groups.columns(groups)
            self.l1.solver = solver = search.oracle.weighted_l1(columns, search.groups.labels)
            work = solver.solve_work + solver.first_solve_work / (RENEWAL * ROUNDS)
            if work <= DEAREST or count <= len(x.members):
                return
            count //= 2
