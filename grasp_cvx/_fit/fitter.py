"""Fits for the search: restrict the model, minimise, and say only what the evidence supports."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask, ratio
from grasp_cvx._fit import domain
from grasp_cvx._fit.backends import Backends, better
from grasp_cvx._fit.convex_form import convex_form
from grasp_cvx._fit.derivatives.derivatives import Derivatives
from grasp_cvx._fit.derivatives.terms import PrimalDual, primal_dual_of
from grasp_cvx._fit.footprint import check_columns, check_cones
from grasp_cvx._fit.newton.backend import CutOff
from grasp_cvx._fit.relaxed.program import hidden_ridge, program_of
from grasp_cvx._fit.relaxed.simplex import Simplex, is_linear
from grasp_cvx._fit.relaxed.weighted_l1 import WeightedL1
from grasp_cvx._fit.restriction import Restriction
from grasp_cvx._fit.verify.closed_gap import gap_tolerance
from grasp_cvx._fit.verify.optimality import (
    Candidate,
    Verified,
    project_to_feasible,
    verify,
    verify_feasibility,
)
from grasp_cvx._fit.verify.unbounded import RADII, in_growing_boxes, within
from grasp_cvx._fit.work import WARM_PIVOTS, Work, conic_work, newton_work, simplex_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.piecewise import Equalities
from grasp_cvx._model.functions.segmented import RelativeEntropy
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.model import Model
from grasp_cvx._search.protocol import Box, Fit, Outcome, Penalty, Program, Quadratic, Stop
from grasp_cvx._tolerances import FAR, TINY

NAMED = 4  # a named solver's fits are dearer, so it gets this many times the work to spend
WORTHWHILE = 0.1  # of the diagonal: a smaller ridge does not pay for the rounds that it needs
MOST_SIMPLEX_WORK = 5_000  # work; a fit on a working set costs about as much
SOLVED = Outcome.MINIMAL, Outcome.INACCURATE


class Fitter:
    """The search's `Oracle`."""

    def __init__(
        self, model: Model, solver: str | None = None, options: Mapping[str, Any] | None = None
    ) -> None:
        check_cones(model, solver)
        self.model, self.sign_bound = model, model.sign_bound
        self.scale: Floats = model.scale
        self.is_convex, self.first_other = model.is_convex, model.sparse
        self.fit_work = 0.0
        self.outcomes: Counter[Outcome] = Counter()
        self._work = Work()
        self._finished: tuple[Fit, Fit] | None = None
        self.backends = Backends(solver, options, self._work)
        self.derivatives = Derivatives(model, self._work)
        terms = model.problem.terms
        self.has_exact_norms = all(term.has_exact_norms for term in terms)
        self._has_rules = any(term.hard is not None for term in terms)
        self.has_domains = any(term.function.interior_direction is not None for term in terms)
        self.is_quadratic = model.is_convex and all(
            isinstance(t.function, Squares | Equalities) for t in terms
        )
        bounded = np.isfinite(model.problem.lower).any() or np.isfinite(model.problem.upper).any()
        self.is_plain = model.is_smooth and not (self._has_rules or self.has_domains or bounded)

    @property
    def deadline(self) -> float:
        return self._work.deadline

    @deadline.setter
    def deadline(self, deadline: float) -> None:
        self._work.deadline = deadline

    def spend(self, work: float) -> None:
        self._work.add(work)

    @property
    def mean_fit_work(self) -> float:
        return self.fit_work / max(self.outcomes.total(), 1)

    def forecast(self, columns: Indices) -> float:
        shape = self.model.problem.shape(columns)
        return min(newton_work(shape), conic_work(shape))

    @property
    def work(self) -> float:
        return self._work.done / (1 if self.backends.fast else NAMED)

    @cached_property
    def program(self) -> Program | None:
        return program_of(self.model.problem, self._is_sparse, self._work)

    @property
    def ridge(self) -> Floats:
        return self._ridge[0]

    @cached_property
    def _ridge(self) -> tuple[Floats, dict[Term, Mask]]:
        """The ridge, and the rows that hold it: the squares of single columns, or all squares."""
        problem = self.model.problem
        squares = [t for t in problem.terms if isinstance(t.function, Squares) and t.is_objective]
        rows = {
            t: (t.matrix != 0).sum(axis=1) == 1
            for t in squares
            if not isinstance(t.matrix, AffineMap)
        }
        parts = (term.squared_norms(term.function.weights * own) for term, own in rows.items())
        written = sum(parts, np.zeros(problem.width))
        hidden = hidden_ridge(problem, self._is_sparse, self._work)
        if hidden is not None:
            whole = sum(term.squared_norms(term.function.weights) for term in squares)
            if np.mean(ratio(hidden - written, whole)[self._is_sparse]) > WORTHWHILE:  # type: ignore[arg-type]
                return hidden, {term: np.ones(len(term.offset), bool) for term in squares}
        return written, rows

    @property
    def _is_sparse(self) -> Mask:
        return np.arange(len(self.scale)) < self.model.sparse

    def fit(
        self, columns: Indices, near: Fit | None, cutoff: float = np.inf, box: Box | None = None
    ) -> Fit:
        start = np.zeros(len(columns)) if near is None else np.nan_to_num(near.on(columns))
        doubtful = near is not None and near.outcome is Outcome.INFEASIBLE
        return self._fit(Restriction(columns, box), start, cutoff, doubtful)

    def penalized(self, columns: Indices, near: Fit | None, box: Box, penalty: Penalty) -> Fit:
        start = np.zeros(len(columns)) if near is None else near.on(columns)
        restriction = Restriction(columns, box, penalty=penalty)
        fit = None if penalty.share.any() or penalty.l1.any() else self._by_simplex(restriction)
        return fit or self._fit(restriction, start, np.inf, False)

    @cached_property
    def _simplex(self) -> Simplex | None:
        """The whole model as one linear program, if a few pivots cost less than a fit."""
        whole, shape = self.model.problem, self.model.problem.own_shape
        price = simplex_work(shape, WARM_PIVOTS * shape.rows)
        if self.backends.fast is None or not is_linear(whole) or price > MOST_SIMPLEX_WORK:
            return None
        return Simplex(
            whole.restrict(np.arange(whole.width)), np.zeros(whole.width, bool), self._work
        )

    def _by_simplex(self, restriction: Restriction) -> Fit | None:
        """The nodes of a proof differ in a few bounds, so each starts from the last one's basis."""
        whole, columns = self.model.problem, restriction.columns
        if self._simplex is None or restriction.box is None:
            return None
        lower, upper = np.zeros((2, whole.width))
        lower[columns], upper[columns] = restriction.box
        if (found := self._simplex.solve(np.zeros(whole.width), lower, upper)) is None:
            return None
        problem, multipliers = restriction.of(whole), self._simplex.multipliers(whole)
        self._work.add_fit(whole, problem)
        multipliers = [multipliers[term.number][term.rows] for term in problem.terms]
        verified = verify(problem, Candidate(found[0][columns], multipliers), self._work)
        return (
            _fit_of(Outcome.MINIMAL, whole, problem, restriction, verified)
            if verified.is_minimal
            else None
        )

    def weighted_l1(self, columns: Indices, labels: Indices) -> WeightedL1:
        model = self.model
        forms = [model.problem, model.unreduced] if model.has_substitutions else [model.problem]
        columns, labels = columns[columns < model.sparse], labels[: model.sparse]
        options = (WeightedL1(form, columns, labels, self.scale, self.backends) for form in forms)
        return min(options, key=lambda option: option.solve_work)

    def evaluate(self, columns: Indices, values: Floats) -> Fit:
        if np.any(
            (values < self.model.problem.lower[columns])
            | (values > self.model.problem.upper[columns])
        ):
            return Fit(Outcome.FAILED, columns, values)
        values = np.where(self.model.is_auxiliary[columns], np.nan, values)
        unknown = np.isnan(values)
        fit = self._fit(Restriction(columns, values=values), np.zeros(unknown.sum()), np.inf, False)
        values[unknown] = fit.coefficients
        return replace(
            fit, outcome=Outcome.FEASIBLE if fit.feasible else fit.outcome, coefficients=values
        )

    def polished(self, fit: Fit) -> Fit:
        """The same point, inside its constraints and domains to rounding, and judged again."""
        problem = self._problem_of(fit)
        if fit.outcome is not Outcome.FEASIBLE:
            with suppress(Stop):
                fit = self._drawn_in(problem, fit)
        z = project_to_feasible(problem, fit.coefficients)
        if z is fit.coefficients:
            return fit
        verified = verify_feasibility(problem, z)
        return (
            replace(fit, coefficients=verified.z, loss=verified.value)
            if verified.is_feasible
            else fit
        )

    def _drawn_in(self, problem: Problem, fit: Fit) -> Fit:
        """A nearer point that is as good. An interior-point method drifts far out along an
        unbounded set of minimisers, where the constraints drown in rounding errors."""
        reach, nearer = np.abs(fit.coefficients / problem.unit).max(initial=0), None
        for radius in (r for r in RADII if FAR * r < reach and self.model.is_convex):
            boxed = within(problem, radius)
            nearer = self.backends.minimize(
                boxed, (0 * fit.coefficients).clip(boxed.lower, boxed.upper)
            )
            if nearer is not None and nearer.value <= fit.loss + nearer.error:
                break
        if nearer is None or nearer.value > fit.loss + max(fit.error, nearer.error):
            return fit
        return replace(fit, coefficients=nearer.z, loss=nearer.value)

    def tolerance(self, fit: Fit) -> float:
        problem = self._problem_of(fit)
        every = self.derivatives.multipliers(fit)
        multipliers = [every[term.number][term.rows] for term in problem.terms]
        is_other, own_gap = fit.columns >= self.model.sparse, abs(fit.loss - fit.bound)
        return gap_tolerance(problem, fit.coefficients, multipliers, is_other, own_gap)

    def slope_beside_ridge(self, fit: Fit) -> Floats:
        """A certificate's multipliers need not be the ridge's exact slopes, so put those back."""
        z, multipliers = np.zeros(len(self.scale)), self.derivatives.multipliers(fit)
        z[fit.columns] = fit.coefficients
        slope = self.gradient(fit) - 2 * self.ridge * z
        for term, rows in self._ridge[1].items():
            if rows.any():
                exact = term.function.gradient(term.matrix @ z + term.offset)
                slope += term.adjoint(rows * (exact - multipliers[term.number]))
        return slope

    def _problem_of(self, fit: Fit) -> Problem:
        problem = Restriction(fit.columns, fit.primal_dual.box).of(self.model.problem)
        return domain.with_equalities(*domain.pinned(problem))

    def keeps_falling(self, fit: Fit) -> bool:
        """Whether the loss is no higher far out along the point, or along its largest effect,
        although that takes a term which flattens out a long way, or a fit has run away already.
        """
        if not self.model.can_saturate and fit.outcome is not Outcome.INACCURATE:
            return False
        values = np.where(self.model.is_auxiliary[fit.columns], 0.0, fit.coefficients)
        scaled_sizes = np.abs(values) * self.scale[fit.columns]
        unit = self.model.problem.unit[fit.columns]
        flattening = [
            t for t in self._problem_of(fit).terms if t.is_objective and t.function.natural_scale
        ]
        for ray in (values, values * (scaled_sizes == scaled_sizes.max(initial=0))):
            far = self.evaluate(fit.columns, fit.coefficients + FAR * ray)
            has_moved = any(
                np.abs(term.matrix @ (far.coefficients - fit.coefficients)).max()
                > term.function.natural_scale
                for term in flattening
            )
            ran_away = fit.outcome is Outcome.INACCURATE and bool(np.any(np.abs(ray) > FAR * unit))
            if far.value <= fit.loss + fit.error and (has_moved or ran_away):
                return True
        return False

    def assign(self, fit: Fit) -> None:
        """Write a fit into the user's objects, with its multipliers if it is a minimum."""
        multipliers = None if fit.outcome not in SOLVED else self.derivatives.multipliers(fit)
        fitted = np.ones(len(fit.columns), bool)
        if multipliers is not None and (box := fit.primal_dual.box) is not None:
            # What holds an entry at its minimum size is no constraint of the user's.
            problem, gradient = self.model.problem, self.gradient(fit)[fit.columns]
            fitted = np.where(
                gradient > 0,
                box.lower == problem.lower[fit.columns],
                box.upper == problem.upper[fit.columns],
            )
        self.model.assign(fit.columns, fit.coefficients, multipliers, fit.columns[fitted])

    def gradient(self, fit: Fit) -> Floats:
        return self.derivatives.gradient(self._with_multipliers(fit))

    def kink_radius(self, fit: Fit) -> Floats | float:
        return self.derivatives.kink_radius(self._with_multipliers(fit))

    def hessian(self, fit: Fit, columns: Indices) -> Floats:
        return self.derivatives.hessian(self._with_multipliers(fit), columns)

    def quadratic(
        self, fit: Fit, own: Indices, pool: Indices | None, smoothing: float
    ) -> Quadratic:
        smoothed = self.derivatives.smoothed(fit, own, smoothing)
        return self.derivatives.quadratic(
            smoothed or self._with_multipliers(fit), own, pool, smoothing
        )

    def quadratic_work(self, own: Indices, pool: Indices | None) -> float:
        return self.derivatives.quadratic_work(self.model.problem, own, pool)

    def _with_multipliers(self, fit: Fit) -> Fit:
        """A fit that was given up has no multipliers, so finish it."""
        if fit.outcome is not Outcome.CUT_OFF:
            return fit
        if self._finished is None or self._finished[0] is not fit:
            self._finished = fit, self.fit(fit.columns, fit, box=fit.primal_dual.box)
        return self._finished[1] if self._finished[1].usable else fit

    def _fit(self, restriction: Restriction, start: Floats, cutoff: float, doubtful: bool) -> Fit:
        began = self.work
        fit = self._decide(restriction, start, cutoff, doubtful)
        if restriction.values is None:
            self.fit_work += self.work - began
            self.outcomes[fit.outcome] += 1
        return fit

    def _decide(
        self, restriction: Restriction, start: Floats, cutoff: float, doubtful: bool
    ) -> Fit:
        """Minimise if the support reaches the functions' domains; else show the way to them."""
        model = self.model
        check_columns(model, restriction.columns, self.backends.fast is None)
        problem = restriction.of(model.problem)
        self._work.add_fit(model.problem, problem)
        start = start.clip(problem.lower, problem.upper)
        if not (blocked := domain.always_infinite(problem)):
            fit = self._minimize(model.problem, problem, restriction, start, cutoff, doubtful)
            if fit.outcome is not Outcome.INFEASIBLE or not domain.pinned(problem)[1]:
                return fit
            blocked = [t for t in problem.terms if isinstance(t.function, RelativeEntropy)]
        if all(term.outer_rows is None for term in blocked):
            goal = model.phase_one.widened
            fit = self._minimize(goal, restriction.of(goal), restriction, start, np.inf, doubtful)
            if fit.outcome in (Outcome.INFEASIBLE, Outcome.NOT_CONVEX):
                return fit
            if fit.feasible:
                return replace(fit, outcome=Outcome.OUTSIDE_DOMAIN, bound=np.inf)
        goal = model.phase_one.interior
        problem = replace(restriction, penalty=None).of(goal)
        if (nearest := self.backends.minimize(problem, start)) is None:
            return Fit(Outcome.FAILED, restriction.columns, start, bound=np.inf)
        fit = _fit_of(Outcome.OUTSIDE_DOMAIN, goal, problem, restriction, nearest)
        return replace(fit, bound=np.inf, is_first_phase=True)

    def _minimize(
        self,
        goal: Problem,
        problem: Problem,
        restriction: Restriction,
        start: Floats,
        cutoff: float,
        doubtful: bool,
    ) -> Fit:
        """`problem` is the restriction of `goal`. If `doubtful`, it is probably infeasible."""
        model, columns = self.model, restriction.columns
        if not model.is_convex and (problem := convex_form(problem)) is None:  # type: ignore[assignment]
            return Fit(Outcome.NOT_CONVEX, columns, start)
        problem, pins = domain.pinned(problem)
        problem = domain.with_equalities(problem, pins)
        start = start.clip(problem.lower, problem.upper)

        def done(verified: Verified) -> Fit:
            outcome = Outcome.MINIMAL if verified.is_minimal else Outcome.INACCURATE
            return _fit_of(outcome, goal, problem, restriction, verified)

        # The least violation settles feasibility, whatever a backend says about it.
        nearest: Fit | Verified | None = None
        asked = not (self._has_rules or self.has_domains) and restriction.penalty is None
        if not asked and (doubtful or not model.has_objective):
            asked, nearest = True, self._least_violation(restriction, problem, pins, start)
        best, backends = None, self.backends.backends
        if not asked and backends[0] is self.backends.fast:
            backends.insert(0, self.backends.hasty)
        for backend in backends:
            if isinstance(nearest, Fit):
                return nearest
            if nearest is not None and not model.has_objective:
                return done(nearest._replace(bound=nearest.value, is_minimal=True))
            found = self.backends.attempt(backend, problem, start, cutoff)
            if isinstance(found, CutOff):
                z, primal_dual = (
                    found.z.clip(problem.lower, problem.upper),
                    PrimalDual(goal, {}, restriction.box),
                )
                return Fit(
                    Outcome.CUT_OFF,
                    columns,
                    z,
                    found.value,
                    primal_dual=primal_dual,
                    bound=found.bound,
                )
            if (best := better(best, found)) is not None and best.is_minimal:
                return done(best)
            if best is None and not asked:
                asked, nearest = True, self._least_violation(restriction, problem, pins, start)
        if isinstance(nearest, Fit):
            return nearest
        if problem.width:
            boxed, descends = in_growing_boxes(
                problem, lambda p: self.backends.minimize(p, start.clip(p.lower, p.upper))
            )
            if descends:
                return Fit(Outcome.UNBOUNDED, columns, start, -np.inf)
            if boxed is not None:  # its bound holds only in the box, so judge it again
                best = better(
                    best, verify(problem, Candidate(boxed.z, boxed.multipliers), self._work)
                )
        return (
            done(best)
            if best is not None and best.is_feasible
            else Fit(Outcome.FAILED, columns, start)
        )

    def _least_violation(
        self, restriction: Restriction, problem: Problem, pins: list[Term], start: Floats
    ) -> Fit | Verified | None:
        """A fit if the problem is certified to be infeasible, a verdict if feasible, else None."""
        phases = self.model.phase_one.stages
        soft_pins = [
            replace(
                t,
                function=Squares(
                    ratio(1.0, np.hypot(t.row_scales(problem.unit), t.offset) ** 2) + TINY
                ),
                number=-1,
            )
            for t in pins
        ]
        for goal in phases:
            relaxed = domain.pinned(replace(restriction, penalty=None).of(goal))[0]
            relaxed = replace(relaxed, terms=(*relaxed.terms, *soft_pins))
            if (nearest := self.backends.minimize(relaxed, start)) is None:
                continue
            if (verified := verify_feasibility(problem, nearest.z)).is_feasible:
                return verified
            if nearest.bound > 0:
                fit = _fit_of(Outcome.INFEASIBLE, goal, relaxed, restriction, nearest)
                return replace(fit, bound=np.inf, is_first_phase=goal is not phases[-1])
        return None


def _fit_of(
    outcome: Outcome, goal: Problem, problem: Problem, restriction: Restriction, verified: Verified
) -> Fit:
    primal_dual = primal_dual_of(goal, problem, verified, restriction.box)
    size = 200 + 2 * len(verified.z) + 2 * sum(map(len, verified.arguments))
    return Fit(
        outcome,
        restriction.columns,
        verified.z,
        verified.value,
        verified.error,
        primal_dual,
        size,
        verified.bound,
    )
