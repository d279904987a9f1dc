"""One search in progress: its fits, its best point, its history and its reasons to stop."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from grasp_cvx._arrays import Floats, Indices, largest, ratio
from grasp_cvx._search.groups import Groups, Support
from grasp_cvx._search.protocol import Backend, Fit, Stop


@dataclass(eq=False)
class Search:
    backend: Backend
    groups: Groups
    sparsity: int
    max_iter: int
    deadline: float  # on the clock of time.perf_counter
    # Told of each iteration's point, candidates and merged set; returns whether to stop.
    observer: Callable[[Fit, Indices, Indices], bool]
    cache: dict[Support, Fit]  # may be shared by searches on the same model
    any_feasible: bool = False  # there is no objective, so the first feasible point will do
    best: Fit | None = None  # of the points within the sparsity limit
    iterations: int = 0
    effort: int = 0  # fits asked for, whether or not the cache had them from another search
    _seen: set[Support] = field(default_factory=set)

    def fit(self, support: Iterable[int], near: Fit | None = None) -> Fit:
        """The best point on these groups."""
        support = frozenset(support)
        if support not in self._seen:
            self.check_limits()
            self._seen.add(support)
            self.effort += 1
        if support not in self.cache:
            self.cache[support] = self.backend.fit(self.groups.columns(support), near)
        fit = self.cache[support]
        if len(support) <= self.sparsity:
            self.offer(fit)
        return fit

    def evaluate(self, columns: Indices, values: Floats) -> Fit:
        self.check_limits()
        return self.backend.evaluate(columns, values)

    def offer(self, fit: Fit) -> None:
        """Keep this point, which is within the sparsity limit, if it is the best so far."""
        best = self.best
        # A new support must win by more than the solver's error; the same one, by any margin.
        same = best is not None and np.array_equal(fit.columns, best.columns)
        if best is None or fit.beats(best) or (same and fit.value < best.value):
            self.best = fit
        if fit.value == -np.inf:
            raise Stop("unbounded")

    def record(self, fit: Fit, candidates: Iterable[int], merged: Iterable[int]) -> None:
        """End an iteration."""
        self.offer(fit)
        self.iterations += 1
        if self.observer(fit, self.groups.members(candidates), self.groups.columns(merged)):
            raise Stop("stopped")

    def check_limits(self) -> None:
        if self.best is None:  # however little time there is, one fit is made
            return
        self.backend.deadline = self.deadline
        if self.any_feasible and self.best.feasible:
            raise Stop("converged")
        if self.iterations >= self.max_iter:
            raise Stop("max_iter")
        if time.perf_counter() > self.deadline:
            raise Stop("time_limit")

    def support(self, fit: Fit) -> Support:
        return self.groups.of(fit.columns)

    def descent(self, fit: Fit) -> Floats:
        """The gradient, less the entries that only a move beyond their bound would improve."""
        gradient, point = self.backend.gradient(fit), np.zeros(len(self.groups.labels))
        point[fit.columns] = fit.values
        blocked = np.where(gradient > 0, point <= self.backend.lower, point >= self.backend.upper)
        return np.where(blocked | (self.backend.scale == 0), 0.0, gradient)

    def steepest(self, fit: Fit, count: int, per_column: bool = False) -> list[int]:
        """The groups outside the fit along which the loss falls fastest, in their own units."""
        scores = self.groups.totals(ratio(self.descent(fit), self.backend.scale) ** 2)
        scores[list(self.support(fit))] = 0
        return largest(scores / self.groups.sizes if per_column else scores, count).tolist()

    def sizes(self, fit: Fit) -> dict[int, float]:
        """The size of each group's effect, largest first."""
        effects = np.nan_to_num(fit.values * self.backend.scale[fit.columns]) ** 2
        totals = np.sqrt(self.groups.totals(effects, fit.columns))
        return {g: totals[g] for g in sorted(self.support(fit), key=lambda g: (-totals[g], g))}
