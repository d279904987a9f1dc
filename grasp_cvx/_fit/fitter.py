"""The one door from the search to the model: fits, their derivatives, and relaxations."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from grasp_cvx._arrays import Floats, Indices
from grasp_cvx._fit import domain
from grasp_cvx._fit.backends import Backends
from grasp_cvx._fit.derivatives.central_path import on_central_path
from grasp_cvx._fit.derivatives.derivatives import Derivatives
from grasp_cvx._fit.derivatives.reweighted import reweighted
from grasp_cvx._fit.footprint import check_cones
from grasp_cvx._fit.outcomes import RestrictedSolver
from grasp_cvx._fit.polish import nearer_minimizer, strictly_feasible, with_exact_zeros
from grasp_cvx._fit.relaxed.relaxations import Relaxations
from grasp_cvx._fit.restriction import Restriction
from grasp_cvx._fit.stack.fits import Stack, widest_stack, with_maxima_as_kinks
from grasp_cvx._fit.traits import traits_of
from grasp_cvx._fit.verify.closed_gap import gap_tolerance
from grasp_cvx._fit.work import gradient_work, quickest_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.model import Model
from grasp_cvx._types import Box, Fit, Outcome, Quadratic, Traits
from grasp_cvx._work import OutOfWork, Stop, Work

NAMED_RATE = 0.25  # a named solver's fits take longer, so their work counts for less


class Fitter:
    """Implements `_search.oracle.Oracle`, which documents its methods. It passes each call on."""

    def __init__(
        self,
        model: Model,
        solver: str | None = None,
        options: Mapping[str, Any] | None = None,
        work: Work | None = None,
        has_logic: bool = False,
    ) -> None:
        check_cones(model, solver)
        self.model, self.work = model, work or Work(NAMED_RATE if solver else 1.0)
        self.backends = Backends(solver, options, self.work)
        self.derivatives = Derivatives(model, self.work)
        self._solver = RestrictedSolver(model, self.backends, self.work)
        self.outcomes: Counter[Outcome] = Counter()  # of all fits so far
        self.inverse_unit: Floats = model.inverse_unit
        self._has_logic = has_logic

    @cached_property
    def traits(self) -> Traits:
        return traits_of(self.model, self._has_logic)

    @cached_property
    def relaxations(self) -> Relaxations:
        return Relaxations(self.model, self.traits, self.backends, self.derivatives, self._counted)

    # Work.

    def fit_work(self, columns: Indices) -> float:
        return quickest_work(self.model.problem.shape(columns))

    def quadratic_work(self, own: Indices, pool: Indices | None) -> float:
        return self.derivatives.quadratic_work(self.model.problem, own, pool)

    # Fits.

    def fit(
        self,
        columns: Indices,
        near: Fit | None,
        box: Box | None = None,
        certify_below: float | None = None,
    ) -> Fit:
        start = np.zeros(len(columns)) if near is None else np.nan_to_num(near.on(columns))
        return self._counted(Restriction(columns, box), start, certify_below)

    def evaluate(self, columns: Indices, values: Floats) -> Fit:
        problem = self.model.problem
        if np.any((values < problem.lower[columns]) | (values > problem.upper[columns])):
            return Fit(Outcome.FAILED, columns, values)
        values = np.where(self.model.is_auxiliary[columns], np.nan, values)
        is_unknown, restriction = np.isnan(values), Restriction(columns, values=values)
        fit = self._solver.solve(restriction, np.zeros(is_unknown.sum()), None)
        values[is_unknown] = fit.coefficients
        outcome = Outcome.FEASIBLE if fit.feasible else fit.outcome
        return replace(fit, outcome=outcome, coefficients=values)

    def can_stack(self, width: int) -> bool:
        return width <= self._widest_stack

    @cached_property
    def _widest_stack(self) -> int:
        model = self.model
        return widest_stack(self._for_stacks) if model.is_convex and not model.has_domains else -1

    def best_of_stack(
        self, table: Indices, box: Box, fixed_costs: Floats, near: Fit, refine_below: float
    ) -> Fit | None:
        maxima = np.array([maximum.column for maximum in self.model.maxima], np.intp)
        stack = Stack(self._for_stacks, maxima, table, box, near, self.work)
        return stack.best(fixed_costs, refine_below)

    @cached_property
    def _for_stacks(self) -> Problem:
        return with_maxima_as_kinks(self.model)

    def stand_in(self, fit: Fit) -> "Fitter":
        self.work.add(gradient_work(self.model.problem, 5))
        z = fit.on(np.arange(len(self.inverse_unit)))
        return Fitter(self.model.smoothed(z), work=self.work)

    def _counted(self, restriction: Restriction, start: Floats, certify_below: float | None) -> Fit:
        fit = self._solver.solve(restriction, start, certify_below)
        self.outcomes[fit.outcome] += 1
        return fit

    # Derivatives.

    def gradient(self, fit: Fit) -> Floats:
        return self.derivatives.gradient(fit)

    def kink_radius(self, fit: Fit) -> Floats | float:
        return self.derivatives.kink_radius(fit)

    def hessian(self, fit: Fit, columns: Indices) -> Floats:
        return self.derivatives.hessian(fit, columns)

    def quadratic(
        self, fit: Fit, own: Indices, pool: Indices | None, smoothing: float
    ) -> Quadratic:
        if fit.outcome is Outcome.APPROXIMATE:
            center = reweighted(fit, self._for_stacks, smoothing)
        else:
            center = on_central_path(fit, own, smoothing, self.work) or fit
        return self.derivatives.quadratic(center, own, pool, smoothing)

    # The point that is returned.

    def problem_of(self, fit: Fit) -> Problem:
        """The restricted problem that the fit solves."""
        problem = Restriction(fit.columns, fit.primal_dual.box).of(self.model.problem)
        return domain.with_implied_equalities(problem)

    def polished(self, fit: Fit) -> Fit:
        problem = self.problem_of(fit)
        if fit.outcome is not Outcome.FEASIBLE and self.model.is_convex:
            with suppress(Stop, OutOfWork):
                fit = nearer_minimizer(problem, fit, self.backends)
        fit = strictly_feasible(problem, fit, self._multipliers_in(problem, fit))
        return with_exact_zeros(problem, fit)

    def tolerance(self, fit: Fit) -> float:
        problem, is_other = self.problem_of(fit), fit.columns >= self.model.sparse
        return gap_tolerance(problem, fit, self._multipliers_in(problem, fit), is_other)

    def _multipliers_in(self, problem: Problem, fit: Fit) -> list[Floats]:
        of_whole = self.derivatives.multipliers(fit)
        return [of_whole[term.number][term.rows] for term in problem.terms]

    def assign(self, fit: Fit) -> None:
        """Write a fit into the user's objects, with its multipliers if it was minimised."""
        is_minimized = fit.outcome in (Outcome.MINIMAL, Outcome.INACCURATE)
        multipliers = self.derivatives.multipliers(fit) if is_minimized else None
        fitted = fit.columns
        if is_minimized and (box := fit.primal_dual.box) is not None:
            # What holds an entry at its minimum size is no constraint of the user's.
            problem, is_pushed_down = self.model.problem, self.gradient(fit)[fitted] > 0
            own_lower = box.lower == problem.lower[fitted]
            own_upper = box.upper == problem.upper[fitted]
            fitted = fitted[np.where(is_pushed_down, own_lower, own_upper)]
        self.model.assign(fit.columns, fit.coefficients, multipliers, fitted)
