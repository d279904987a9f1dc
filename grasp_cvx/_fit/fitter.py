"""The one door from the search to the model: fits, their derivatives, and relaxations."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask
from grasp_cvx._fit import domain
from grasp_cvx._fit.backends import Backends
from grasp_cvx._fit.derivatives.central_path import on_central_path
from grasp_cvx._fit.derivatives.derivatives import Derivatives
from grasp_cvx._fit.derivatives.reweighted import reweighted
from grasp_cvx._fit.footprint import check_cones
from grasp_cvx._fit.outcomes import RestrictedSolver
from grasp_cvx._fit.polish import nearer_minimizer, strictly_feasible, with_exact_zeros
from grasp_cvx._fit.relaxed.linear_program import (
    is_linear,
    is_nearly_linear,
    linear_part,
    linear_program,
)
from grasp_cvx._fit.relaxed.program import is_quick_program, program_of
from grasp_cvx._fit.relaxed.ridge import Ridge
from grasp_cvx._fit.relaxed.weighted_l1 import WeightedL1
from grasp_cvx._fit.restriction import Restriction
from grasp_cvx._fit.stack.fits import MOST_COLUMNS, Stack, suits_stacks, with_maxima_as_kinks
from grasp_cvx._fit.verify.closed_gap import gap_tolerance
from grasp_cvx._fit.work import gradient_work, quickest_work, restriction_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.stand_in import has_kinks
from grasp_cvx._model.functions.piecewise import Equalities
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._model.model import Model
from grasp_cvx._types import Box, Fit, LinearProgram, Outcome, Penalty, Program, Quadratic
from grasp_cvx._work import OutOfWork, Stop, Work

DENSE = 0.2  # of the entries; a network or a cover has far fewer
NAMED_RATE = 0.25  # a named solver's fits take longer, so their work counts for less


class Fitter:
    """Implements `_search.oracle.Oracle`, which documents its methods. It passes each call on."""

    def __init__(
        self,
        model: Model,
        solver: str | None = None,
        options: Mapping[str, Any] | None = None,
        work: Work | None = None,
    ) -> None:
        check_cones(model, solver)
        self.model, self.work = model, work or Work(NAMED_RATE if solver else 1.0)
        self.backends = Backends(solver, options, self.work)
        self.derivatives = Derivatives(model, self.work)
        self._solver = RestrictedSolver(model, self.backends, self.work)
        self.outcomes: Counter[Outcome] = Counter()  # of all fits so far
        self._programs: dict[bytes, Program | None] = {}
        self._typical_work: dict[int, float] = {}
        self._weighted_l1: WeightedL1 | None = None  # it keeps its basis from search to search
        self._finished: tuple[Fit, Fit] | None = None  # the last fit that was cut off, and its end

        problem = model.problem
        self.inverse_unit: Floats = model.inverse_unit
        self.first_other, self.sign_bound = model.sparse, model.sign_bound
        self.has_objective = model.has_objective
        self.is_convex, self.has_domains = model.is_convex, model.has_domains
        self.is_linear = is_linear(problem)
        self.is_nearly_linear = is_nearly_linear(problem)
        self.has_exact_norms = all(term.has_exact_norms for term in problem.terms)
        losses = [term.function for term in problem.terms if term.is_objective]
        self.has_quadratic_loss = bool(losses) and all(isinstance(f, Squares) for f in losses)
        self.is_quadratic = model.is_convex and all(
            isinstance(term.function, Squares | Equalities) for term in problem.terms
        )
        self.is_small_quadratic_program = is_quick_program(problem)
        self.has_kinks = (
            has_kinks(problem, model.maxima) and model.is_convex and not model.has_domains
        )
        self.has_slacks = bool(model.slacks)
        self.has_maxima = bool(model.maxima)
        has_bounds = np.isfinite(problem.lower).any() or np.isfinite(problem.upper).any()
        is_constrained = model.has_constraints or model.has_domains or has_bounds
        self.is_smooth_and_unconstrained = model.is_smooth and not is_constrained

    # Work.

    def fit_work(self, columns: Indices) -> float:
        return quickest_work(self.model.problem.shape(columns))

    def quadratic_work(self, own: Indices, pool: Indices | None) -> float:
        return self.derivatives.quadratic_work(self.model.problem, own, pool)

    def typical_fit_work(self, count: int, labels: Indices) -> float:
        if count not in self._typical_work:
            spread = np.linspace(0, labels.max(), min(count, labels.max() + 1)).round()
            columns = np.flatnonzero(np.isin(labels, [-1, *spread]))
            self._typical_work[count] = self.fit_work(columns)
        return self._typical_work[count]

    # Fits.

    def fit(
        self,
        columns: Indices,
        near: Fit | None,
        cutoff: float = np.inf,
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
        return width <= MOST_COLUMNS and self._suits_stacks

    @cached_property
    def _suits_stacks(self) -> bool:
        return self.is_convex and not self.has_domains and suits_stacks(self._for_stacks)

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
        return Fitter(
            self.model.smoothed(fit.on(np.arange(len(self.inverse_unit)))), work=self.work
        )

    def _counted(self, restriction: Restriction, start: Floats, certify_below: float | None) -> Fit:
        fit = self._solver.solve(restriction, start, certify_below)
        self.outcomes[fit.outcome] += 1
        return fit

    # Derivatives.

    def gradient(self, fit: Fit) -> Floats:
        return self.derivatives.gradient(self._with_multipliers(fit))

    def kink_radius(self, fit: Fit) -> Floats | float:
        return self.derivatives.kink_radius(self._with_multipliers(fit))

    def hessian(self, fit: Fit, columns: Indices) -> Floats:
        return self.derivatives.hessian(self._with_multipliers(fit), columns)

    def quadratic(
        self, fit: Fit, own: Indices, pool: Indices | None, smoothing: float
    ) -> Quadratic:
        if fit.outcome is Outcome.APPROXIMATE:
            center = reweighted(fit, self._for_stacks, smoothing)
        else:
            center = on_central_path(fit, own, smoothing, self.work) or self._with_multipliers(fit)
        return self.derivatives.quadratic(center, own, pool, smoothing)

    def _with_multipliers(self, fit: Fit) -> Fit:
        """A fit that was cut off has no multipliers, so finish it."""
        if fit.outcome is not Outcome.CUT_OFF:
            return fit
        if self._finished is None or self._finished[0] is not fit:
            self._finished = fit, self.fit(fit.columns, fit, box=fit.primal_dual.box)
        return self._finished[1] if self._finished[1].usable else fit

    # Relaxations.

    def weighted_l1(self, labels: Indices) -> WeightedL1:
        if self._weighted_l1 is None:
            labels = labels[: self.model.sparse]
            options = (
                WeightedL1(f, labels, self.inverse_unit, self.backends) for f in self.model.forms
            )
            self._weighted_l1 = min(options, key=lambda option: option.solve_work)
        return self._weighted_l1

    def penalized(self, columns: Indices, near: Fit | None, box: Box, penalty: Penalty) -> Fit:
        start = np.zeros(len(columns)) if near is None else near.on(columns)
        return self._counted(Restriction(columns, box, penalty=penalty), start, None)

    def program(self, is_counted: Mask) -> Program | None:
        key = is_counted.tobytes()
        if key not in self._programs:
            self._programs[key] = program_of(self.model.problem, is_counted, self.work)
        return self._programs[key]

    @cached_property
    def is_dense(self) -> bool:
        shape = min((form.own_shape for form in self.model.forms), key=lambda shape: shape.entries)
        return shape.entries > DENSE * shape.rows * shape.width

    @cached_property
    def linear_size(self) -> tuple[int, int, float] | None:
        if self._linear_form is None:
            return None
        shape = self._linear_form.own_shape
        return shape.rows, shape.width, shape.entries

    @cached_property
    def linear_program(self) -> LinearProgram:
        assert self._linear_form is not None
        whole = self._linear_form
        self.work.add(restriction_work(whole, whole.width, 10 * whole.own_shape.entries))
        return linear_program(whole.restrict(np.arange(whole.width)))[0]

    @cached_property
    def _linear_form(self) -> Problem | None:
        if self.backends.is_named:
            return None
        kind = self.is_linear, self.is_nearly_linear
        forms = [
            f
            for f in self.model.forms
            if (is_linear(f), is_nearly_linear(f)) == kind or not any(kind)
        ]
        parts = [part for part in map(linear_part, forms) if part is not None]
        return min(parts, key=lambda part: part.own_shape.entries, default=None)

    @property
    def ridge(self) -> Floats:
        return self._ridge.weights

    def gradient_without_ridge(self, fit: Fit) -> Floats:
        z, multipliers = np.zeros(len(self.inverse_unit)), self.derivatives.multipliers(fit)
        z[fit.columns] = fit.coefficients
        return self._ridge.gradient_without(z, self.gradient(fit), multipliers)

    @cached_property
    def _ridge(self) -> Ridge:
        return Ridge.of(self.model.problem, self._is_sparse, self.work)

    @property
    def _is_sparse(self) -> Mask:
        return np.arange(len(self.inverse_unit)) < self.model.sparse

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
            own_lower, own_upper = (
                box.lower == problem.lower[fitted],
                box.upper == problem.upper[fitted],
            )
            fitted = fitted[np.where(is_pushed_down, own_lower, own_upper)]
        self.model.assign(fit.columns, fit.coefficients, multipliers, fitted)
