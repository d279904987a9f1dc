"""One search in progress: its fits, its best point and its reasons to stop."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from grasp_cvx._arrays import Floats, Indices, ranked, ratio
from grasp_cvx._deadline import GRACE
from grasp_cvx._search.cache import FitCache
from grasp_cvx._search.groups import FREE, Groups
from grasp_cvx._search.protocol import SECOND, Fit, Oracle, Outcome, Quadratic, Stop, WeightedL1
from grasp_cvx._search.rules import Rules, Support
from grasp_cvx._tolerances import NUMERICAL_ZERO, OPTIMAL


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

    Z: Indices  # the candidate directions
    T: Indices  # the merged support
    z: Floats | None = None  # the gradient, over all columns
    b: Fit | None = None  # the minimiser on T, before pruning


class Observer(Protocol):
    """Whoever follows a search: the history, the callback and the progress lines."""

    def iteration(self, fit: Fit, step: Step, again: bool) -> bool:
        """Told of each iteration, and `again` of the last one in a proof. Says whether to stop."""

    def progress(self, search: Search) -> None:
        """Told before each fit."""


@dataclass(eq=False)
class Search:
    """What all methods of one search share. They ask it for fits, and it keeps the best point.

    Any method ends when `check_limits` raises `Stop`, which is tried before each new fit.
    """

    oracle: Oracle
    rules: Rules
    observer: Observer
    cache: FitCache
    max_iter: float
    deadline: float  # on the clock of time.perf_counter
    has_no_objective: bool = False  # so the first feasible point will do
    best: Fit | None = None  # of the points that obey the rules
    bound: float = -np.inf  # no such point has a lower value; only a proof raises it
    is_proving: bool = False
    iterations: int = 0
    has_cycled: bool = False  # the paper's loop came back to an iterate before its last
    finding: Finding = Finding.NOTHING
    _tolerance: tuple[Fit, float] | None = None

    @property
    def groups(self) -> Groups:
        return self.rules.groups

    @cached_property
    def units(self) -> Floats:
        """Each column's unit, or 0 if it has no effect."""
        return ratio(1.0, self.oracle.inverse_unit)

    @property
    def value(self) -> float:
        """Of the best point; infinite until a feasible one is known."""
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
            tolerance = self.oracle.tolerance(self.best) + OPTIMAL * self.best.fixed_cost
            self._tolerance = self.best, tolerance
        return self._tolerance[1]

    @property
    def full_relaxation(self) -> WeightedL1:
        """The weighted l1 problem on all columns."""
        if self.cache.full_relaxation is None:
            labels = self.groups.labels
            self.cache.full_relaxation = self.oracle.weighted_l1(np.arange(len(labels)), labels)
        return self.cache.full_relaxation

    @property
    def sign_bound(self) -> float:
        """What no value can be below, whatever its support."""
        return self.oracle.sign_bound + self.rules.forced_cost

    @property
    def is_at_sign_bound(self) -> bool:
        """Whether the best value is as low as the objective can be with no limit at all."""
        excess = self.value - self.sign_bound
        return self.best is not None and excess <= self.best.error and excess <= self.tolerance

    def fit(self, support: Iterable[int], near: Fit | None = None, cutoff: float = np.inf) -> Fit:
        """The best point on an allowed support. It becomes `best` if it is the best so far."""
        support = frozenset(support)
        fit = self._cached_fit(support, self.rules.has_min_sizes, near, cutoff)
        self.offer(fit)
        if self.rules.has_fixed_costs and fit.feasible and (used := self.support(fit)) < support:
            self.fit(used, fit, cutoff)  # an entry at zero need not be paid for
        return fit

    def with_fixed_cost(self, fit: Fit) -> Fit:
        """The fit with the fixed costs of its groups, unless its loss is a violation."""
        if fit.tier > 0 or not (self.rules.has_fixed_costs or self.rules.forced_cost):
            return fit
        return replace(fit, fixed_cost=self.rules.fixed_cost(self.groups.of(fit.columns)))

    def is_cached(self, support: Support) -> bool:
        return (support, self.rules.has_min_sizes) in self.cache.fits

    def fit_merged(self, groups: Iterable[int], near: Fit | None = None) -> Fit:
        """The best point on any set of groups, such as GraSP's merged one, allowed or not."""
        groups = frozenset(groups)
        if not self.rules.has_min_sizes and self.rules.allows(groups):
            return self.fit(groups, near)
        return self._cached_fit(groups, False, near, np.inf)

    def offer(self, fit: Fit) -> None:
        """Keep this point, which obeys the rules, if it is the best so far."""
        if fit.outcome is Outcome.NOT_CONVEX:
            raise NotConvex(fit.columns)
        if fit.outcome is Outcome.UNBOUNDED:
            raise Stop("unbounded")
        best = self.best
        if (
            best is None
            or (fit.beats(best) and fit.outcome not in (Outcome.CUT_OFF, Outcome.ESTIMATE))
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
        """End an iteration at `fit`, and tell the observer. The sets are of groups or choices."""
        self.offer(fit)
        self.iterations += 1
        Z, T = (np.unique(self.rules.groups_of(part)) for part in (candidates, merged))
        if self.observer.iteration(
            fit, Step(self.groups.members(Z), self.groups.columns(T), z, b), False
        ):
            raise Stop("stopped")

    def check_limits(self) -> None:
        """Raise `Stop` if the search is to end now."""
        if self.best is None:  # a first point is worth being a little late for
            self.oracle.set_deadline(self.deadline + GRACE)
            return
        self.oracle.set_deadline(self.deadline)
        self.observer.progress(self)
        if self.has_no_objective and self.best.feasible:
            raise Stop("converged")
        if self.iterations >= self.max_iter:
            raise Stop("max_iter")
        if time.perf_counter() > self.deadline:
            raise Stop("time_limit")

    def check_time_for(self, work: float) -> None:
        """Raise `Stop` now, rather than begin a step that cannot be cut and would end too late."""
        if time.perf_counter() + work / SECOND > self.deadline + GRACE:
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
        """The norm of each group's entries, with each column in its own unit."""
        scaled = np.nan_to_num(fit.coefficients * self.oracle.inverse_unit[fit.columns])
        return np.sqrt(self.groups.totals(scaled**2, fit.columns))

    def used(self, fit: Fit) -> Indices:
        """The groups that have more than a numerical zero in the fit."""
        labels, sizes = self.groups.labels[fit.columns], np.abs(fit.coefficients)
        scaled = sizes * self.oracle.inverse_unit[fit.columns] * (labels != FREE)
        is_used = scaled > NUMERICAL_ZERO * scaled.max(initial=0)
        if self.rules.has_min_sizes:  # an entry of its minimum size is no zero, however small
            least = self.rules.min_size[fit.columns]
            is_used |= (sizes >= least) & (least > 0)
        return labels[is_used] if self.groups.singletons else np.unique(labels[is_used])

    def largest_first(self, fit: Fit) -> Indices:
        """The same groups, by their scaled sizes."""
        used = self.used(fit)
        return used[ranked(self.scaled_sizes(fit)[used], len(used))]

    def support(self, fit: Fit) -> Support:
        """The same groups as choices, with their signs."""
        return frozenset(self.rules.choices(self.used(fit), fit).tolist())

    def quadratic(self, fit: Fit, members: Indices, pool: Indices | None) -> Quadratic:
        """A quadratic model at the fit, on the columns of `pool` or on all."""
        return self.oracle.quadratic(fit, self.groups.columns(members), pool, 1.0)

    def _cached_fit(
        self, support: Support, has_min_sizes: bool, near: Fit | None, cutoff: float
    ) -> Fit:
        """From the cache, unless it is new, or was cut off at a bound below this cutoff."""
        fit = self.cache.fits.get(key := (support, has_min_sizes))
        cutoff -= self.rules.fixed_cost(support)
        if fit is None or (fit.outcome is Outcome.CUT_OFF and fit.bound <= cutoff):
            self.check_limits()
            columns = self.groups.columns(self.rules.groups_of(support))
            box = self.rules.box(columns, support if has_min_sizes else ())
            fit = self.with_fixed_cost(self.oracle.fit(columns, near, cutoff, box))
            self.cache.add(key, fit)
        return fit
