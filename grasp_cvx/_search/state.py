"""One search in progress: its fits, its best point and its reasons to stop."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from grasp_cvx._arrays import Floats, Indices, largest, ranked, ratio
from grasp_cvx._deadline import GRACE
from grasp_cvx._search.groups import FREE, Groups
from grasp_cvx._search.protocol import Fit, Oracle, Outcome, Quadratic, Stop, WeightedL1
from grasp_cvx._search.rules import Rules, Support
from grasp_cvx._tolerances import NUMERICAL_ZERO, OPTIMAL

PASSES = 0.015  # the work, for each column, of the few passes that score or rank them all
MOST_REMEMBERED = 1_000_000  # numbers in the fits that a search keeps


class NotConvex(Exception):
    """The objective is not convex on an allowed support; the argument is its columns."""


class Finding(Enum):
    """What a search has established, if it ended by itself."""

    NOTHING = auto()
    NO_CHOICE = auto()  # the rules allow only one support, or all columns at once
    UNLIMITED = auto()  # its value is the optimum with no limit
    ENUMERATED = auto()  # every allowed support has a certified fit
    TRIED_ALL = auto()  # every one was tried, but some fits are not certified


class Step(NamedTuple):
    """What led to an iterate, in the paper's notation. The sets are of columns."""

    Z: Indices
    T: Indices
    z: Floats | None = None  # over all columns
    b: Fit | None = None


class Observer(Protocol):
    def iteration(self, fit: Fit, step: Step, again: bool) -> bool:
        """Told of each iteration, and `again` of the last one in a proof. Says whether to stop."""

    def progress(self, search: Search) -> None:
        """Told before each fit."""


@dataclass
class FitCache:
    """The latest fits, which searches on one model may share."""

    fits: dict[tuple[Support, bool], Fit] = field(default_factory=dict)
    size: int = 0
    full_relaxation: WeightedL1 | None = None
    forward: Fit | None = None  # as far as forward selection has got from nothing
    unlimited: Fit | None = None  # and column generation, towards the optimum with no limit ...
    unlimited_work: float = 0.0  # ... for this much work

    def add(self, key: tuple[Support, bool], fit: Fit) -> None:
        self.size += fit.size - (self.fits.pop(key).size if key in self.fits else 0)
        self.fits[key] = fit
        while self.size > MOST_REMEMBERED and len(self.fits) > 1:
            self.size -= self.fits.pop(next(iter(self.fits))).size


@dataclass(eq=False)
class Search:
    oracle: Oracle
    rules: Rules
    observer: Observer
    cache: FitCache
    max_iter: float
    deadline: float  # on the clock of time.perf_counter
    any_feasible: bool = False  # there is no objective, so the first feasible point will do
    best: Fit | None = None  # of the points that obey the rules
    bound: float = -np.inf  # no such point has a lower loss; only a proof raises it
    is_proving: bool = False
    iterations: int = 0
    has_cycled: bool = False  # the paper's loop came back to an iterate before its last
    finding: Finding = Finding.NOTHING
    _tolerance: tuple[Fit, float] | None = None

    @property
    def groups(self) -> Groups:
        return self.rules.groups

    @cached_property
    def _units(self) -> Floats:
        return ratio(1.0, self.oracle.scale)

    @property
    def value(self) -> float:
        return np.inf if self.best is None else self.best.value

    @property
    def gap(self) -> float:
        """How far the bound is from the best value, relative to it; 0 within the tolerance."""
        if self.best is None or not self.best.feasible or self.bound == -np.inf:
            return np.inf
        distance = self.value - self.bound
        if distance <= self.tolerance:
            return 0.0
        return distance / abs(self.value) if self.value else np.inf

    @property
    def tolerance(self) -> float:
        """How far the bound may be below the best value, with the gap counting as closed."""
        if self.best is None or not self.best.feasible:
            return 0.0
        if self._tolerance is None or self._tolerance[0] is not self.best:
            self._tolerance = (
                self.best,
                self.oracle.tolerance(self.best) + OPTIMAL * self.best.fixed_cost,
            )
        return self._tolerance[1]

    @property
    def full_relaxation(self) -> WeightedL1:
        """The relaxation on all columns."""
        if self.cache.full_relaxation is None:
            labels = self.groups.labels
            self.cache.full_relaxation = self.oracle.weighted_l1(np.arange(len(labels)), labels)
        return self.cache.full_relaxation

    @property
    def is_at_sign_bound(self) -> bool:
        """Whether the best value is as low as the objective can be with no limit at all."""
        excess = self.value - self.oracle.sign_bound
        return self.best is not None and excess <= self.best.error and excess <= self.tolerance

    def fit(self, support: Iterable[int], near: Fit | None = None, cutoff: float = np.inf) -> Fit:
        """The best point on an allowed support."""
        fit = self._recall(support := frozenset(support), True, near, cutoff)
        self.offer(fit)
        if self.rules.has_fixed_costs and fit.feasible and (used := self.support(fit)) < support:
            self.fit(used, fit, cutoff)  # an entry at zero need not be paid for
        return fit

    def with_fixed_cost(self, fit: Fit) -> Fit:
        """With the fees of its groups, unless its loss is a violation."""
        is_free = not (self.rules.has_fixed_costs or self.rules.forced_cost) or fit.rank[0] > 0
        return (
            fit
            if is_free
            else replace(fit, fixed_cost=self.rules.fixed_cost(self.groups.of(fit.columns)))
        )

    def remembers(self, support: Support) -> bool:
        return (support, self.rules.has_min_sizes) in self.cache.fits

    def merged(self, groups: Iterable[int], near: Fit | None = None) -> Fit:
        """The best point on any set of groups, whatever the rules say."""
        groups = frozenset(groups)
        if not self.rules.has_min_sizes and self.rules.allows(groups):
            return self.fit(groups, near)
        return self._recall(groups, False, near, np.inf)

    def offer(self, fit: Fit) -> None:
        """Keep this point, which obeys the rules, if it is the best so far."""
        if fit.outcome is Outcome.NOT_CONVEX:
            raise NotConvex(fit.columns)
        if fit.outcome is Outcome.UNBOUNDED:
            raise Stop("unbounded")
        best = self.best
        if (
            best is None
            or (fit.beats(best) and fit.outcome is not Outcome.CUT_OFF)
            or (fit.value < best.value and np.array_equal(fit.columns, best.columns))
        ):
            self.best = fit

    def record(
        self,
        fit: Fit,
        candidates: Iterable[int],
        merged: Iterable[int],
        z: Floats | None = None,
        b: Fit | None = None,
    ) -> None:
        """End an iteration. The sets are of groups or choices."""
        self.offer(fit)
        self.iterations += 1
        Z, T = (np.unique(self.rules.groups_of(part)) for part in (candidates, merged))
        if self.observer.iteration(
            fit, Step(self.groups.members(Z), self.groups.columns(T), z, b), False
        ):
            raise Stop("stopped")

    def check_limits(self) -> None:
        if self.best is None:  # a first point is worth being a little late for
            self.oracle.set_deadline(self.deadline + GRACE)
            return
        self.oracle.set_deadline(self.deadline)
        self.observer.progress(self)
        if self.any_feasible and self.best.feasible:
            raise Stop("converged")
        if self.iterations >= self.max_iter:
            raise Stop("max_iter")
        if time.perf_counter() > self.deadline:
            raise Stop("time_limit")

    @contextmanager
    def if_there_is_time(self) -> Iterator[None]:
        """For work after the search has ended, which is given up a little beyond the deadline."""
        self.oracle.set_deadline(self.deadline + GRACE)
        try:
            with suppress(Stop):
                yield
        finally:
            self.oracle.set_deadline(np.inf)

    def scaled_sizes(self, fit: Fit) -> Floats:
        """How much each group does in a fit, whatever its units."""
        scaled_sizes = np.nan_to_num(fit.coefficients * self.oracle.scale[fit.columns])
        return np.sqrt(self.groups.totals(scaled_sizes**2, fit.columns))

    def used(self, fit: Fit) -> Indices:
        """The groups that a fit makes use of."""
        labels, sizes = self.groups.labels[fit.columns], np.abs(fit.coefficients)
        scaled_sizes = sizes * self.oracle.scale[fit.columns] * (labels != FREE)
        used = scaled_sizes > NUMERICAL_ZERO * scaled_sizes.max(initial=0)
        if (
            self.rules.has_min_sizes
        ):  # however small, an entry of its minimum size is no rounding error
            used |= (sizes >= self.rules.min_size[fit.columns]) & (
                self.rules.min_size[fit.columns] > 0
            )
        return labels[used] if self.groups.singletons else np.unique(labels[used])

    def strongest(self, fit: Fit) -> Indices:
        """The same groups, by the size of their effects."""
        used = self.used(fit)
        return used[ranked(self.scaled_sizes(fit)[used], len(used))]

    def support(self, fit: Fit) -> Support:
        return frozenset(self.rules.choices(self.used(fit), fit).tolist())

    def descent(self, fit: Fit, alone: bool = True) -> Floats:
        """The gradient, less what a bound forbids, and a kink costs a column that moves `alone`."""
        gradient, rules = self.oracle.gradient(fit), self.rules
        self.oracle.spend(PASSES * len(gradient))
        if alone and np.any(kink_radius := self.oracle.kink_radius(fit)):
            gradient = gradient - gradient.clip(-kink_radius, kink_radius)
        if not rules.has_bounds:
            return gradient
        point = np.zeros(len(gradient))
        point[fit.columns] = fit.coefficients
        return np.where(
            np.where(gradient > 0, point <= rules.lower, point >= rules.upper), 0.0, gradient
        )

    def quadratic(self, fit: Fit, members: Indices, pool: Indices | None) -> Quadratic:
        return self.oracle.quadratic(fit, self.groups.columns(members), pool, 1.0)

    def slope_scores(self, fit: Fit, alone: bool = True) -> Floats:
        """The squared slope of the loss along each group, in its own units."""
        scores = self.groups.totals((self.descent(fit, alone) * self._units) ** 2)
        if self.groups.singletons:
            return scores
        return scores / np.sqrt(self.groups.sizes)  # alike columns add less than their number

    def steepest(
        self, fit: Fit, count: int, among: Indices | None = None, alone: bool = True
    ) -> Indices:
        """The groups outside the fit along which the loss falls fastest, in their own units."""
        scores = self.slope_scores(fit, alone)
        scores[list(self.groups.of(fit.columns))] = 0
        return largest(scores, count) if among is None else among[largest(scores[among], count)]

    def _recall(self, support: Support, strict: bool, near: Fit | None, cutoff: float) -> Fit:
        fit = self.cache.fits.get(key := (support, strict and self.rules.has_min_sizes))
        cutoff -= self.rules.fixed_cost(support)
        if fit is None or (fit.outcome is Outcome.CUT_OFF and fit.bound <= cutoff):
            self.check_limits()
            columns = self.groups.columns(self.rules.groups_of(support))
            fit = self.oracle.fit(
                columns, near, cutoff, self.rules.box(columns, support if strict else ())
            )
            self.cache.add(key, fit := self.with_fixed_cost(fit))
        return fit
