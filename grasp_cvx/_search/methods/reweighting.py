"""Reweighted l1 (Candes, Wakin and Boyd, 2008), at prices that rise until the rules hold.

It starts from the optimum with no limit. If there is no objective, or if no price that the
objective would justify meets the rules, it reweights on the constraints alone. `l1.py` has the
problem that each step solves.
"""

import numpy as np

from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.l1 import L1Point, L1Relaxation
from grasp_cvx._search.pruning import prune
from grasp_cvx._search.state import Search
from grasp_cvx._work import SECOND

EPSILON = 0.05  # of the median size: added to each, so that no weight is infinite
ROUNDS = 4  # of reweighting at fixed prices; the support seldom changes after these
FIRST_PRICE = 0.01  # of what there is to gain, shared among the groups in use
GROWTH = 1.7  # of the price in each round
USUAL_ROUNDS, MOST_ROUNDS = 12, 36
MOST_WORK = 3 * SECOND  # for the usual rounds; with more, it is not begun
OVERWHELMING = 1e3  # times the objective: a price beside which only the constraints matter


class Reweighting(Method):
    """Each step is one solve. The last one offers the search the last two points, pruned."""

    name = "reweighted l1"

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.l1 = L1Relaxation(search)
        self.goes_first = search.has_only_fixed_costs
        self._points: list[L1Point] = []
        self._settling = 0  # rounds at fixed prices so far
        self._is_over = False  # but for the offer
        self._ignores_objective = not search.traits.has_objective
        self._price_alone = 1.0  # of each group, while it does

    @property
    def is_urgent(self) -> bool:  # type: ignore[override]
        """It is urgent once begun, since it offers nothing until its end."""
        return bool(self._points) and not self.search.traits.is_dense

    def patience(self) -> float:
        return MOST_WORK if self.is_urgent and not self.is_done else 0.0

    def step(self) -> None:
        if not self._is_over:
            x = self._next_point()
            if x is None:
                self._is_over = True
            else:
                self._points.append(x)
            return
        self._offer()
        if self.search.value == np.inf and self._points and not self._ignores_objective:
            self._price_alone = OVERWHELMING * self.l1.possible_gain(self._points[-1])
            self._points, self._is_over, self._ignores_objective = [], False, True
        else:
            self.is_done = True

    def _next_point(self) -> L1Point | None:
        solver = self.l1.solver
        later_solves = 0 if self._ignores_objective else USUAL_ROUNDS
        forecast = solver.first_solve_work + later_solves * solver.solve_work
        if forecast > MOST_WORK:
            return None
        is_sparse_quadratic = self.search.traits.is_quadratic and not self.search.traits.is_dense
        if not (self._points or is_sparse_quadratic):
            self.search.work.require(forecast / 2)  # so that the swaps have their turn first
        return self._on_constraints_alone() if self._ignores_objective else self._at_higher_price()

    def _on_constraints_alone(self) -> L1Point | None:
        """The least l1 norm, and then its reweightings."""
        l1, points, price = self.l1, self._points, self._price_alone
        if not points:
            return l1.solve(np.full(self.search.groups.count, price))
        if len(points) > ROUNDS:
            return None
        x = points[-1]
        y = l1.solve(price / (x.sizes + EPSILON * x.median))
        return None if y is None or y.has_members_of(x) else y

    def _at_higher_price(self) -> L1Point | None:
        """The next point on the way, or None once the rules hold or nothing would be left."""
        l1, points = self.l1, self._points
        if not points:
            x = l1.solve(np.zeros(self.search.groups.count))
            if x is not None:
                l1.set_price(FIRST_PRICE * l1.possible_gain(x) / max(len(x.members), 1))
            return x
        x = points[-1]
        if (settled := self._at_same_price(x)) is not None:
            return settled
        may_save = x.fit.fixed_cost > self.search.rules.forced_cost and len(points) <= ROUNDS
        is_priced_out = l1.price > l1.possible_gain(x) or len(points) > MOST_ROUNDS
        if is_priced_out or not (len(x.surplus) or may_save):
            return None
        # A group at zero is weighted as a median member is, so that it may still come in.
        sizes = np.where(x.sizes > 0, x.sizes, x.median)
        y = l1.solve(l1.group_prices / (sizes + EPSILON * x.median))
        if y is None or not y.sizes.any():
            return None
        is_far = len(y.surplus) > self.search.rules.sparsity or len(y.members) >= len(x.members)
        l1.adjust_prices(y, GROWTH**2 if is_far else GROWTH, l1.possible_gain(y))
        return y

    def _at_same_price(self, x: L1Point) -> L1Point | None:
        """Near the limits, a few rounds at fixed prices clear away the small entries."""
        is_near = 0 < len(x.surplus) <= len(x.members) / 2
        if not is_near or self._settling >= ROUNDS:
            return None
        y = self.l1.solve(self.l1.group_prices / (x.sizes + EPSILON * x.median))
        self._settling = ROUNDS if y is None or y.has_members_of(x) else self._settling + 1
        return y

    def _offer(self) -> None:
        for x in reversed(self._points[-2:]):
            prune(self.search, self.search.fit_merged(x.members.tolist(), x.fit))
