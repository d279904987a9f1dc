"""One search in progress: its fits, its incumbent and its bound."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Indices, ranked, ratio
from grasp_cvx._deadline import GRACE
from grasp_cvx._search.cache import FitCache
from grasp_cvx._search.groups import FREE, Groups
from grasp_cvx._search.oracle import Oracle, RelaxedBooleans
from grasp_cvx._search.repair import fit_repaired, within_logic
from grasp_cvx._search.rules import Rules, Support
from grasp_cvx._tolerances import NUMERICAL_ZERO
from grasp_cvx._types import Fit, Outcome, Traits
from grasp_cvx._work import Ending, Stop, Work

TIGHT_GAP = 1e-4  # once this is proven, a search could hardly do better
FEW = 3  # groups: the least by which a support of unknown size is expected to grow


class NotConvex(Exception):
    """The objective is not convex on an allowed support. The argument is its columns."""


class IterationSets(NamedTuple):
    """What led to an iterate, in the paper's notation. The sets are of columns."""

    Z: Indices  # the candidate directions
    T: Indices  # the merged support
    z: Floats | None = None  # the gradient, over all columns
    b: Fit | None = None  # the minimiser on T, before pruning


@dataclass(frozen=True)
class Settings:
    """What the user asked of a search."""

    variant: str = "refined"
    step: float | None = None
    gap: float | None = None
    is_resumed: bool = False  # its warm start is the answer to a problem with nearly the same data
    max_iter: float = np.inf
    deadline: float = np.inf  # on the clock of `time.perf_counter`


@dataclass(eq=False)
class Search:
    """What all methods of one search share. They ask it for fits, and it keeps the best point.

    `check_limits` runs before each new fit, and raises `Stop` to end the search.

    `on_iteration` is told of each iterate and its sets, and says whether to stop. A long proof
    shows it the incumbent again, with no sets. `on_progress` is called before each fit.
    """

    oracle: Oracle
    rules: Rules
    settings: Settings
    rng: np.random.Generator  # the one source of randomness
    cache: FitCache = field(default_factory=FitCache)
    on_iteration: Callable[[Fit, IterationSets | None], bool] = lambda fit, sets: False
    on_progress: Callable[[Search], None] = lambda search: None
    relaxed_booleans: Callable[[], RelaxedBooleans] | None = None  # of a model with logic
    incumbent: Fit | None = None  # the best of the points that obey the rules; may be infeasible
    is_exhausted: bool = False  # no support is left that could be better
    iterations: int = 0
    recorded: Fit | None = None  # the point of the last iteration
    agreeing_restarts: int = 0  # how many came back to the incumbent, if that is enough to stop
    bound_solver: str | None = None  # the one that the bound rests on, if it is not certified
    cleanup: ExitStack = field(default_factory=ExitStack)  # ends the solvers that are paused
    _bound: float = -np.inf
    _tolerance: tuple[Fit, float] | None = None

    @property
    def groups(self) -> Groups:
        return self.rules.groups

    @property
    def work(self) -> Work:
        return self.oracle.work

    @property
    def traits(self) -> Traits:
        return self.oracle.traits

    @cached_property
    def units(self) -> Floats:
        """Each column's unit, or 0 if it has no effect."""
        return ratio(1.0, self.oracle.inverse_unit)

    @property
    def is_feasibility_problem(self) -> bool:
        """Whether any feasible point will do."""
        return not self.traits.has_objective and not self.rules.has_fixed_costs

    @property
    def has_only_fixed_costs(self) -> bool:
        """Whether the objective is nothing but the costs of the nonzeros, as in `sparsest`."""
        return not self.traits.has_objective and self.rules.has_fixed_costs

    # The value and the bound.

    @property
    def value(self) -> float:
        """The incumbent's value, which is infinite until a feasible point is known."""
        return np.inf if self.incumbent is None else self.incumbent.value

    @property
    def bound(self) -> float:
        """No point that obeys the rules has a lower value."""
        return max(self._bound, self.sign_bound, self.unlimited_bound)

    @property
    def sign_bound(self) -> float:
        """What the signs of the objective's terms show."""
        return self.traits.sign_bound + self.rules.forced_cost

    @property
    def unlimited_bound(self) -> float:
        """What the optimum with no limit shows, once it is known."""
        return self.cache.unlimited.bound + self.rules.forced_cost

    def raise_bound(self, bound: float, solver: str | None = None) -> None:
        """`solver` names the one on whose word it rests, if the library has not certified it."""
        if bound > self.bound or (bound == self.bound and solver is None):
            self.bound_solver = solver
        self._bound = max(self._bound, bound)

    @property
    def gap(self) -> float:
        """The distance from the value to the bound, relative to the value; 0 within `tolerance`."""
        distance = self.value - self.bound
        if not distance < np.inf:
            return np.inf
        if distance <= self.tolerance:
            return 0.0
        return distance / abs(self.value) if self.value else np.inf

    @property
    def tolerance(self) -> float:
        """How far the bound may be below the incumbent, with the gap counting as closed."""
        x = self.incumbent
        if x is None or not x.feasible:
            return 0.0
        if self._tolerance is None or self._tolerance[0] is not x:
            self._tolerance = x, self.oracle.tolerance(x)
        return self._tolerance[1]

    @property
    def is_solved(self) -> bool:
        """Whether no method has anything left to find."""
        if self.is_exhausted or self.bound == np.inf:
            return True
        if self.incumbent is None:
            return False
        # A near-exact fit is within the tolerance of zero long before it is the best one.
        if self.bound == self.sign_bound and self.value - self.bound > self.incumbent.error:
            return False
        return self.gap <= min(self.settings.gap or 0.0, TIGHT_GAP)

    def may_pay(self, support: Iterable[int]) -> bool:
        """False if the fixed costs of this support alone rule out a gain."""
        return self.traits.sign_bound + self.rules.fixed_cost(support) < self.value

    # Fits.

    def fit(
        self, support: Iterable[int], near: Fit | None = None, needs_bound: bool = False
    ) -> Fit:
        """Find the best point on an allowed support, starting from `near`, and offer it.

        It is sure to be certified only if it may beat the incumbent, or the caller `needs_bound`.
        """
        support = frozenset(support)
        certify_below = None if needs_bound else self.value - self.rules.fixed_cost(support)
        fit = self._cached_fit(support, self.rules.has_min_sizes, near, certify_below)
        self.offer(fit)
        if self.rules.has_fixed_costs and fit.feasible and self.support(fit) < support:
            self.fit(self.support(fit), fit)  # an entry at zero need not be paid for
        if self.rules.has_fixed_costs and self.rules.logic and fit is self.incumbent:
            fit_repaired(self, fit)  # nor one that nothing needs any longer
        return fit

    def fit_merged(
        self, groups: Iterable[int], near: Fit | None = None, needs_bound: bool = False
    ) -> Fit:
        """The best point on any set of groups, such as GraSP's merged one, allowed or not."""
        groups = frozenset(self.rules.groups_of(frozenset(groups)).tolist())
        if not self.rules.has_min_sizes and self.rules.allows(groups):
            return self.fit(groups, near, needs_bound=needs_bound)
        return self._cached_fit(groups, False, near, None if needs_bound else -np.inf)

    def with_fixed_cost(self, fit: Fit) -> Fit:
        """The fit with the fixed costs of its groups, unless its loss is a violation."""
        if fit.tier > 0 or not (self.rules.has_fixed_costs or self.rules.forced_cost):
            return fit
        return replace(fit, fixed_cost=self.rules.fixed_cost(self.groups.of(fit.columns)))

    def fixed_costs_at(self, fit: Fit) -> Floats:
        """Each group's fixed cost, or zeros while the fit's loss is a violation."""
        return self.rules.fixed_costs * (fit.tier == 0)

    def offer(self, fit: Fit) -> None:
        """Keep this point, which obeys the rules but for the logic, if it is the best so far."""
        if self.rules.are_broken_by(fit):
            if self.incumbent is None or fit.beats(self.incumbent):
                within_logic(self, fit)
            return
        if fit.outcome is Outcome.NOT_CONVEX:
            raise NotConvex(fit.columns)
        if fit.outcome is Outcome.UNBOUNDED:
            raise Stop(Ending.UNBOUNDED)
        best = self.incumbent
        if best is not None and fit.outcome is Outcome.UNCERTIFIED:
            return
        is_same_support = best is not None and np.array_equal(fit.columns, best.columns)
        if best is None or fit.beats(best) or (is_same_support and fit.value < best.value):
            self.incumbent, self.agreeing_restarts = fit, 0

    def _cached_fit(
        self, support: Support, has_min_sizes: bool, near: Fit | None, certify_below: float | None
    ) -> Fit:
        """Look the fit up, unless it is new, or less is known of it than is wanted now."""
        key = support, has_min_sizes
        fit = self.cache.fits.get(key)
        if self.settings.variant != "refined":  # the paper's iterates are all shown to the user
            certify_below = None
        if fit is None or _falls_short(fit, certify_below):
            self.check_limits()
            columns = self.groups.columns(self.rules.groups_of(support))
            box = self.rules.box(columns, support if has_min_sizes else ())
            began = self.work.done
            fit = self.with_fixed_cost(self.oracle.fit(columns, near, box, certify_below))
            if len(support) <= self.rules.sparsity and self.may_pay(support):
                self.cache.note_fit(self.work.done - began)
            self.cache.add(key, fit)
        return fit

    # The groups of a fit.

    def scaled_sizes(self, fit: Fit) -> Floats:
        """The norm of each group's entries, with each column in its own unit."""
        scaled = np.nan_to_num(fit.coefficients * self.oracle.inverse_unit[fit.columns])
        return np.sqrt(self.groups.totals(scaled**2, fit.columns))

    def used(self, fit: Fit) -> Indices:
        """The groups that have more than a numerical zero in the fit."""
        labels = self.groups.labels[fit.columns]
        sizes = np.fmax(np.abs(fit.coefficients), 0)  # a start has NaN where it says nothing
        scaled = sizes * self.oracle.inverse_unit[fit.columns] * (labels != FREE)
        is_used = scaled > NUMERICAL_ZERO * scaled.max(initial=0)
        if self.rules.has_min_sizes:  # an entry of its minimum size is no zero, however small
            least = self.rules.min_size[fit.columns]
            is_used |= (sizes >= least) & (least > 0)
        return labels[is_used] if self.groups.singletons else np.unique(labels[is_used])

    def largest_first(self, fit: Fit) -> Indices:
        """The groups in use, in descending order of their scaled sizes."""
        used = self.used(fit)
        return used[ranked(self.scaled_sizes(fit)[used], len(used))]

    def support(self, fit: Fit) -> Support:
        """The groups in use as choices, with their signs, and any at zero that the logic needs."""
        groups, logic = self.used(fit), self.rules.logic
        if logic.violation(groups):
            fitted = self.rules.groups_of(self.groups.of(fit.columns))
            groups = np.union1d(groups, fitted[logic.holds[fitted]])
        return frozenset(self.rules.choices(groups, fit).tolist())

    def expected_size(self, x: Fit | None) -> int:
        """The size of a good support: the sparsity or, if that is no guide, a few more than `x`."""
        sparsity = max(self.rules.sparsity, 0)
        is_unlimited = sparsity == self.groups.count and self.is_feasibility_problem
        if not (self.rules.has_fixed_costs or is_unlimited):
            return sparsity
        return min(sparsity, FEW + (0 if x is None else len(self.groups.of(x.columns))))

    # The user's limits.

    def record(
        self,
        fit: Fit,
        candidates: Iterable[int],
        merged: Iterable[int],
        z: Floats | None = None,
        b: Fit | None = None,
    ) -> None:
        """End an iteration at `fit`, and report it. The sets are of groups or choices."""
        fit = within_logic(self, fit)
        self.offer(fit)
        self.iterations += 1
        self.recorded = fit
        Z, T = (np.unique(self.rules.groups_of(part)) for part in (candidates, merged))
        if self.on_iteration(
            fit, IterationSets(self.groups.members(Z), self.groups.columns(T), z, b)
        ):
            raise Stop(Ending.CALLBACK)

    def check_limits(self) -> None:
        """Raise `Stop` if the search is to end now."""
        settings = self.settings
        if self.incumbent is None:  # a first point is worth being a little late for
            self.work.deadline = settings.deadline + GRACE
            return
        self.work.deadline = settings.deadline
        self.on_progress(self)
        if self.is_feasibility_problem and self.incumbent.feasible:
            raise Stop(Ending.SOLVED)
        # A search for the fewest nonzeros applies `max_iter` to each size that it tries.
        if self.iterations >= settings.max_iter and not self.has_only_fixed_costs:
            raise Stop(Ending.MAX_ITER)
        if time.perf_counter() > settings.deadline:
            raise Stop(Ending.TIME_LIMIT)


def _falls_short(fit: Fit, certify_below: float | None) -> bool:
    """Whether a cached fit lacks a certificate that is wanted now."""
    if fit.outcome is Outcome.UNCERTIFIED:
        return certify_below is None or fit.loss < certify_below
    return fit.outcome is Outcome.INFEASIBLE and fit.bound < np.inf and certify_below is None
