"""A start from the convex relaxation, by reweighted l1 (Candes, Wakin and Boyd, 2008).

In a network or a truss nothing gains until a whole path is there, so single swaps see nothing.
The relaxation changes many entries at once. It solves

    minimise f(z) + sum(price[g] * size_g(z) / (last_size[g] + floor)),

where `size_g` is group g's largest entry in its own units, so that each group in use pays about its
price. Each limit has a price, as in Lagrangian relaxation: it rises while the limit is broken, and
falls while it is not. A group pays the prices of all the limits that count it, and its fee.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Indices, largest
from grasp_cvx._search.protocol import SECOND, Box, Fit
from grasp_cvx._search.slopes import PASSES
from grasp_cvx._search.start import prune
from grasp_cvx._search.state import Search

ZERO = 1e-5  # of the largest size: an interior-point method leaves zeros about this large
EPSILON = 0.05  # of the median size: added to each, so that no weight is infinite
FIRST_PRICE = 0.01  # of what there is to gain, shared among the groups in use
GROWTH = 1.7  # of the price in each round of the start
USUAL_ROUNDS, MOST_ROUNDS = 12, 36  # of the start
ROUNDS = 4  # of reweighting at fixed prices; the support seldom changes after these
MOST_START_WORK = 3 * SECOND  # most of the default's budget
DEAR = 0.1 * SECOND  # a round of the start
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
        self.solver = search.full_relaxation
        self.prices = np.zeros(len(self.rules.capacity))  # the overall limit's comes first
        self._lowest = np.inf  # of the losses seen

    @property
    def start_work(self) -> float:
        return self.solver.first_solve_work + USUAL_ROUNDS * self.solver.solve_work

    @property
    def group_prices(self) -> Floats:
        return self.prices @ self.rules.counts + self.rules.fixed_costs

    def start(self) -> Relaxed | None:
        """Follow the relaxation to the rules, and offer the search its last points, pruned."""
        search = self.search
        points = self._at_fixed_price() if search.any_feasible else self._at_rising_prices()
        for x in points[:-3:-1]:
            if not search.any_feasible or not len(x.surplus):
                prune(search, search.fit_merged(x.members.tolist(), x.fit))
        return (self.refitted(points[-1]) or points[-1]) if points else None

    def _at_fixed_price(self) -> list[Relaxed]:
        """With no objective: the least l1 norm, and then its reweightings."""
        x = self.solve(np.ones(self.rules.groups.count))
        points: list[Relaxed] = []
        while x is not None and not (points and x.has_members_of(points[-1])):
            points.append(x)
            if len(points) > ROUNDS:
                break
            # Outsiders seldom come back, so a dear solve leaves them out.
            box = self.rules.box_on(self.solver.columns, (), x.members)
            weights = 1 / (x.sizes + EPSILON * x.median)
            x = self.solve(weights, box if self.solver.solve_work > DEAR else None)
        return points

    def _at_rising_prices(self) -> list[Relaxed]:
        """From the optimum with no limit, until the rules hold or nothing would be left."""
        if (x := self.solve(np.zeros(self.rules.groups.count))) is None:
            return []
        points, end = [x], self.search.oracle.work + MOST_START_WORK / 2
        self.prices[0] = FIRST_PRICE * self.span(x) / max(len(x.members), 1)
        while self.prices[0] <= self.span(x) and len(points) <= MOST_ROUNDS:
            if not len(x.surplus) and not (self.rules.has_fixed_costs and len(points) <= ROUNDS):
                break
            # An outsider is weighted as a median member is, so that it may still come in.
            sizes = np.where(x.sizes > 0, x.sizes, x.median)
            y = self.solve(self.group_prices / (sizes + EPSILON * x.median))
            if y is None or not y.sizes.any():
                break
            is_far = len(y.surplus) > self.rules.sparsity or len(y.members) >= len(x.members)
            points.append(x := y)
            self.adjust_prices(x, GROWTH**2 if is_far else GROWTH, self.span(x))
            if self.search.oracle.work > end:
                break
        return points

    def solve(self, weights: Floats, box: Box | None = None) -> Relaxed | None:
        """Minimise the loss plus `weights @ sizes`."""
        search = self.search
        search.check_limits()
        search.oracle.spend(BOOKKEEPING + 3 * PASSES * len(weights))
        box = box or self.rules.box(self.solver.columns, ())
        if (fit := self.solver.solve(weights, box)) is None:
            return None
        self._lowest = min(self._lowest, fit.loss)
        return self.measured(fit)

    def measured(self, fit: Fit) -> Relaxed:
        """The point with its groups' sizes. One under half its minimum size counts as surplus."""
        rules, scale = self.rules, self.search.oracle.scale[fit.columns]
        sizes = rules.groups.maxima(np.nan_to_num(np.abs(fit.coefficients)) * scale, fit.columns)
        sizes *= sizes > ZERO * sizes.max()
        least = rules.groups.totals(rules.min_size[fit.columns] * scale, fit.columns)
        members = np.flatnonzero(sizes)
        allowed = rules.first_allowed(largest(sizes * (sizes >= least / 2), len(members)).tolist())
        fit = replace(fit, fixed_cost=rules.fixed_cost(members))
        return Relaxed(fit, sizes, np.array(sorted(set(members.tolist()) - allowed), np.intp))

    def refitted(self, x: Relaxed) -> Relaxed | None:
        """The best point on the same groups, with only the surplus paying. A gain is offered."""
        search, rules = self.search, self.rules
        support = rules.choices(np.setdiff1d(x.members, x.surplus), x.fit).tolist()
        weights = np.zeros(len(x.sizes))
        weights[x.surplus] = self.penalties(x, x.median) / x.sizes[x.surplus] / 2  # their slopes
        y = self.solve(weights, rules.box_on(self.solver.columns, support, x.surplus))
        if y is None or len(y.surplus):
            return y
        if y.fit.value < search.value - ZERO * abs(y.fit.value):
            search.fit(rules.choices(y.members, y.fit).tolist(), y.fit)
        return y

    def penalties(self, x: Relaxed, unit: float) -> Floats:
        """`price * sqrt(size / unit)` for each surplus group: a small one is nearly gone."""
        return self.group_prices[x.surplus] * np.sqrt(x.sizes[x.surplus] / unit)

    def adjust_prices(self, x: Relaxed, factor: float, highest: float) -> None:
        broken = self.rules.counts @ (1.0 * (x.sizes > 0)) > self.rules.capacity
        broken[0] |= len(x.surplus) > 0 and not broken.any()  # by a minimum size
        raised = np.maximum(self.prices * factor, self.prices.max() / 10)  # a zero must rise too
        self.prices = np.where(broken, raised, self.prices / factor).clip(0, highest)

    def span(self, x: Relaxed) -> float:
        """About the most that there is to gain."""
        if self._lowest < self.search.value < np.inf:
            return self.search.value - self._lowest
        return abs(x.fit.value) or 1.0


def reweighted_l1(search: Search) -> None:
    """The start by itself, unless one solve would take seconds."""
    if search.full_relaxation.first_solve_work <= MOST_START_WORK:
        Reweighting(search).start()


def is_quick(search: Search) -> bool:
    """Whether it is the quickest way to a first feasible point, as it costs only a few fits."""
    fit = search.oracle.fit_work(search.groups.free)
    return search.rules.sparsity > 0 and search.full_relaxation.first_solve_work <= FEW_FITS * fit
