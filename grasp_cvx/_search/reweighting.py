"""Supports from the convex relaxation, by reweighted l1 (Candes, Wakin and Boyd, 2008).

In a network or a truss nothing gains until a whole path is there, so single swaps see nothing.
The relaxation changes many entries at once. It solves

    minimise f(z) + sum(price[g] * size[g] / (last_size[g] + epsilon)),

where `size[g]` is group g's largest entry in its own unit, so that each group in use pays about its
price. Each limit has a price, as in Lagrangian relaxation: it rises while the limit is broken, and
falls while it is not. A group pays the prices of all the limits that count it, and its fixed cost.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Indices, largest
from grasp_cvx._search.protocol import SECOND, Box, Fit, WeightedL1
from grasp_cvx._search.pruning import prune
from grasp_cvx._search.slopes import PASSES
from grasp_cvx._search.state import Search

ZERO = 1e-5  # of the largest size: an interior-point method leaves zeros about this large
EPSILON = 0.05  # of the median size: added to each, so that no weight is infinite
FIRST_PRICE = 0.01  # of what there is to gain, shared among the groups in use
GROWTH = 1.7  # of the price in each round of `first_point`
USUAL_ROUNDS, MOST_ROUNDS = 12, 36  # of those
ROUNDS = 4  # of reweighting at fixed prices; the support seldom changes after these
MOST_FIRST_POINT_WORK = 3 * SECOND  # most of the default's budget
FEW_FITS = 5  # about as many as column generation takes to find a feasible point
BOOKKEEPING = 3e-4 * SECOND  # around each solve


class Relaxed(NamedTuple):
    """A point that meets the constraints, and may break the rules on its support."""

    fit: Fit
    sizes: Floats  # of each group
    surplus: Indices  # the groups that must go, for the rules to hold: the smallest that will do

    @property
    def members(self) -> Indices:
        return np.flatnonzero(self.sizes)

    @property
    def median(self) -> float:
        """Of the members' sizes."""
        return float(np.median(self.sizes[self.members])) if self.sizes.any() else 1.0

    def has_members_of(self, other: "Relaxed") -> bool:
        return np.array_equal(self.members, other.members)


class Reweighting:
    """The weighted l1 problem of one search, and the prices of its limits."""

    def __init__(self, search: Search) -> None:
        self.search, self.rules = search, search.rules
        self._solver = search.full_relaxation
        self._prices = np.zeros(len(self.rules.capacity))  # the overall limit's comes first
        self._lowest_loss = np.inf

    @property
    def solve_work(self) -> float:
        return self._solver.solve_work

    @property
    def first_point_work(self) -> float:
        return self._solver.first_solve_work + USUAL_ROUNDS * self._solver.solve_work

    @property
    def price(self) -> float:
        """Of the overall limit."""
        return float(self._prices[0])

    @property
    def group_prices(self) -> Floats:
        return self._prices @ self.rules.counts + self.rules.fixed_costs

    def set_price(self, price: float) -> None:
        self._prices[0] = price

    def use(self, solver: WeightedL1) -> None:
        """Solve on this solver's columns from now on."""
        self._solver = solver

    def first_point(self) -> Relaxed | None:
        """Reweight until the rules hold, and offer the search the last two points, pruned."""
        search = self.search
        points = self._without_objective() if search.has_no_objective else self._at_rising_prices()
        for x in reversed(points[-2:]):
            if not search.has_no_objective or not len(x.surplus):
                prune(search, search.fit_merged(x.members.tolist(), x.fit))
        return (self.refitted(points[-1]) or points[-1]) if points else None

    def _without_objective(self) -> list[Relaxed]:
        """The least l1 norm, and then its reweightings."""
        x = self.solve(np.ones(self.rules.groups.count))
        points: list[Relaxed] = []
        while x is not None and not (points and x.has_members_of(points[-1])):
            points.append(x)
            if len(points) > ROUNDS:
                break
            x = self.solve(1 / (x.sizes + EPSILON * x.median))
        return points

    def _at_rising_prices(self) -> list[Relaxed]:
        """From the optimum with no limit, until the rules hold or nothing would be left."""
        if (x := self.solve(np.zeros(self.rules.groups.count))) is None:
            return []
        points, end = [x], self.search.oracle.work + MOST_FIRST_POINT_WORK / 2
        self.set_price(FIRST_PRICE * self.possible_gain(x) / max(len(x.members), 1))
        while self.price <= self.possible_gain(x) and len(points) <= MOST_ROUNDS:
            if not len(x.surplus) and not (self.rules.has_fixed_costs and len(points) <= ROUNDS):
                break
            # A group at zero is weighted as a median member is, so that it may still come in.
            sizes = np.where(x.sizes > 0, x.sizes, x.median)
            y = self.solve(self.group_prices / (sizes + EPSILON * x.median))
            if y is None or not y.sizes.any():
                break
            is_far = len(y.surplus) > self.rules.sparsity or len(y.members) >= len(x.members)
            points.append(x := y)
            self.adjust_prices(x, GROWTH**2 if is_far else GROWTH, self.possible_gain(x))
            if self.search.oracle.work > end:
                break
        return points

    def solve(self, weights: Floats, box: Box | None = None) -> Relaxed | None:
        """Minimise the loss plus `weights @ sizes`."""
        search = self.search
        search.check_limits()
        search.oracle.spend(BOOKKEEPING + 3 * PASSES * len(weights))
        box = box or self.rules.box(self._solver.columns, ())
        if (fit := self._solver.solve(weights, box)) is None:
            return None
        self._lowest_loss = min(self._lowest_loss, fit.loss)
        return self.measured(fit)

    def measured(self, fit: Fit) -> Relaxed:
        """The point with its groups' sizes. One under half its minimum size counts as surplus."""
        rules, scale = self.rules, self.search.oracle.inverse_unit[fit.columns]
        sizes = rules.groups.maxima(np.nan_to_num(np.abs(fit.coefficients)) * scale, fit.columns)
        sizes *= sizes > ZERO * sizes.max()
        least = rules.groups.totals(rules.min_size[fit.columns] * scale, fit.columns)
        members = np.flatnonzero(sizes)
        allowed = rules.first_allowed(largest(sizes * (sizes >= least / 2), len(members)).tolist())
        fit = replace(fit, fixed_cost=rules.fixed_cost(members))
        return Relaxed(fit, sizes, np.array(sorted(set(members.tolist()) - allowed), np.intp))

    def refitted(self, x: Relaxed) -> Relaxed | None:
        """The best point on the same groups, with only the surplus paying.

        If no surplus is left and the point looks like the best so far, the search fits its support.
        """
        search, rules = self.search, self.rules
        support = rules.choices(np.setdiff1d(x.members, x.surplus), x.fit).tolist()
        weights = np.zeros(len(x.sizes))
        weights[x.surplus] = self.penalties(x, x.median) / x.sizes[x.surplus] / 2  # their slopes
        y = self.solve(weights, rules.box_on(self._solver.columns, support, x.surplus))
        if y is None or len(y.surplus):
            return y
        if y.fit.value < search.value - ZERO * abs(y.fit.value):
            search.fit(rules.choices(y.members, y.fit).tolist(), y.fit)
        return y

    def penalties(self, x: Relaxed, median: float) -> Floats:
        """`price * sqrt(size / median)` for each surplus group: a small one is nearly gone."""
        return self.group_prices[x.surplus] * np.sqrt(x.sizes[x.surplus] / median)

    def adjust_prices(self, x: Relaxed, factor: float, highest: float) -> None:
        """Multiply the prices of the limits that `x` breaks by this factor; divide the others."""
        is_broken = self.rules.counts @ (1.0 * (x.sizes > 0)) > self.rules.capacity
        is_broken[0] |= len(x.surplus) > 0 and not is_broken.any()  # by a minimum size
        raised = np.maximum(self._prices * factor, self._prices.max() / 10)  # a zero must rise too
        self._prices = np.where(is_broken, raised, self._prices / factor).clip(0, highest)

    def possible_gain(self, x: Relaxed) -> float:
        """About how far the best value is above the optimum with no limit."""
        if self._lowest_loss < self.search.value < np.inf:
            return self.search.value - self._lowest_loss
        return abs(x.fit.value) or 1.0


def reweighted_l1(search: Search) -> None:
    """`Reweighting.first_point` by itself, unless one solve would take seconds."""
    if search.full_relaxation.first_solve_work <= MOST_FIRST_POINT_WORK:
        Reweighting(search).first_point()


def is_quick(search: Search) -> bool:
    """Whether it is the quickest way to a first feasible point, as it costs only a few fits."""
    fit = search.oracle.fit_work(search.groups.free)
    return search.rules.sparsity > 0 and search.full_relaxation.first_solve_work <= FEW_FITS * fit
