"""The weighted l1 relaxation that each step of the reweighting solves.

In a network or a truss nothing gains until a whole path is there, so single swaps see nothing.
The relaxation changes many entries at once. It solves

    minimise f(z) + sum(price[g] * size[g] / (last_size[g] + epsilon)),

where `size[g]` is group g's magnitude in its own units, so that each group in use pays about its
price. Each limit has a price, as in Lagrangian relaxation: it rises while the limit is broken, and
falls while it is not. A group pays the prices of all the limits that count it, and its fixed cost.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Indices, largest
from grasp_cvx._search.oracle import WeightedL1
from grasp_cvx._search.slopes import PASSES
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit
from grasp_cvx._work import SECOND

ZERO = 1e-5  # of the largest size: an interior-point method leaves zeros about this large
BOOKKEEPING = 3e-4 * SECOND  # around each solve


class L1Point(NamedTuple):
    """A point that meets the constraints, and may break the rules on its support."""

    fit: Fit
    sizes: Floats  # of each group
    surplus: Indices  # the groups that must go, for the rules to hold: the smallest that will do

    @property
    def members(self) -> Indices:
        return np.flatnonzero(self.sizes)

    @property
    def median(self) -> float:
        """The median of the members' sizes."""
        return float(np.median(self.sizes[self.members])) if self.sizes.any() else 1.0

    def has_members_of(self, other: "L1Point") -> bool:
        return np.array_equal(self.members, other.members)


class L1Relaxation:
    """The weighted l1 problem of one search, and the prices of its limits."""

    def __init__(self, search: Search) -> None:
        self.search, self.rules = search, search.rules
        self._prices = np.zeros(len(self.rules.packing.most))  # the overall limit's comes first
        self._lowest_loss = np.inf

    @property
    def solver(self) -> WeightedL1:
        return self.search.oracle.relaxations.weighted_l1(self.rules.groups.labels)

    @property
    def price(self) -> float:
        """The price of the overall limit."""
        return float(self._prices[0])

    @property
    def group_prices(self) -> Floats:
        return self._prices @ self.rules.packing.weights + self.rules.fixed_costs

    def set_price(self, price: float) -> None:
        self._prices[0] = price

    def solve(self, weights: Floats) -> L1Point | None:
        """Minimise the loss plus `weights @ sizes`."""
        search = self.search
        search.check_limits()
        search.work.add(BOOKKEEPING + 3 * PASSES * len(weights))
        fit = self.solver.solve(weights, self.rules.box(self.solver.columns, ()))
        if fit is None:
            return None
        self._lowest_loss = min(self._lowest_loss, fit.loss)
        return self._measured(fit)

    def _measured(self, fit: Fit) -> L1Point:
        """The point with its groups' sizes. One under half its minimum size counts as surplus."""
        rules, scale = self.rules, self.search.oracle.inverse_unit[fit.columns]
        sizes = rules.groups.maxima(np.nan_to_num(np.abs(fit.coefficients)) * scale, fit.columns)
        sizes *= sizes > ZERO * sizes.max()
        least = rules.groups.totals(rules.min_size[fit.columns] * scale, fit.columns)
        members = np.flatnonzero(sizes)
        allowed = rules.first_allowed(largest(sizes * (sizes >= least / 2), len(members)).tolist())
        fit = replace(fit, fixed_cost=rules.fixed_cost(members))
        return L1Point(fit, sizes, np.array(sorted(set(members.tolist()) - allowed), np.intp))

    def adjust_prices(self, x: L1Point, factor: float, highest: float) -> None:
        """Multiply the prices of the limits that `x` breaks by this factor; divide the others."""
        is_broken = self.rules.packing.weights @ (1.0 * (x.sizes > 0)) > self.rules.packing.most
        is_broken[0] |= len(x.surplus) > 0 and not is_broken.any()  # by a minimum size
        raised = np.maximum(self._prices * factor, self._prices.max() / 10)  # a zero must rise too
        self._prices = np.where(is_broken, raised, self._prices / factor).clip(0, highest)

    def possible_gain(self, x: L1Point) -> float:
        """About how far the best value is above the optimum with no limit."""
        if self._lowest_loss < self.search.value < np.inf:
            return self.search.value - self._lowest_loss
        return abs(x.fit.value) or 1.0
