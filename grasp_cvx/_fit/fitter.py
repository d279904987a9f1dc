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
from grasp_cvx._fit.backends import Minimiser, better
from grasp_cvx._fit.convex_form import convex_form
from grasp_cvx._fit.derivatives.derivatives import Derivatives
from grasp_cvx._fit.derivatives.terms import Notes, notes_of
from grasp_cvx._fit.footprint import check_columns, check_cones
from grasp_cvx._fit.newton.backend import Estimate
from grasp_cvx._fit.relaxed.program import hidden_ridge, program_of
from grasp_cvx._fit.relaxed.simplex import Simplex, is_linear
from grasp_cvx._fit.relaxed.weighted_l1 import WeightedL1
from grasp_cvx._fit.restriction import Restriction
from grasp_cvx._fit.verify.closed_gap import gap_tolerance
from grasp_cvx._fit.verify.optimality import Candidate, Verdict, judge, judge_point, mend
from grasp_cvx._fit.verify.unbounded import RADII, in_growing_boxes, within
from grasp_cvx._fit.work import WARM_PIVOTS, Work, conic_price, dense_price, simplex_price
from grasp_cvx._model.form.problem import Problem, Term
from grasp_cvx._model.functions.base import TINY, Squares, Zeros
from grasp_cvx._model.functions.segmented import RelativeEntropy
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.model import Model
from grasp_cvx._search.protocol import Box, Fit, Outcome, Penalty, Program, Quadratic, Stop
from grasp_cvx._tolerances import FAR

NAMED = 4  # a named solver's fits are dearer, so it gets this many times the work to spend
WORTHWHILE = 0.1  # of the diagonal: a smaller ridge does not pay for the rounds that it needs
DEAREST_PIVOTING = 5_000  # work; a fit on a working set costs about as much
SOLVED = Outcome.MINIMAL, Outcome.INACCURATE


class Fitter:
    """The search's `Oracle`."""

    def __init__(
        self, model: Model, solver: str | None = None, options: Mapping[str, Any] | None = None
    ) -> None:
        check_cones(model, solver)
        self.model, self.floor = model, model.floor
        self.scale: Floats = model.scale
        self.is_convex, self.first_other = model.is_convex, model.sparse
        self.fit_work = 0.0
        self.outcomes: Counter[Outcome] = Counter()
        self._work = Work()
        self._finished: tuple[Fit, Fit] | None = None
        self.minimiser = Minimiser(solver, options, self._work)
        self.derivatives = Derivatives(model, self._work)
        terms = model.problem.terms
        self.has_exact_norms = all(term.has_exact_norms for term in terms)
        self._has_rules = any(term.hard is not None for term in terms)
        self.has_edges = any(term.function.inward is not None for term in terms)
        self.is_quadratic = model.is_convex and all(
            isinstance(t.function, Squares | Zeros) for t in terms
        )
        bounded = np.isfinite(model.problem.lower).any() or np.isfinite(model.problem.upper).any()
        self.is_plain = model.is_smooth and not (self._has_rules or self.has_edges or bounded)

    @property
    def deadline(self) -> float:
        return self._work.deadline

    @deadline.setter
    def deadline(self, deadline: float) -> None:
        self._work.deadline = deadline

    def spend(self, work: float) -> None:
        self._work.add(work)

    @property
    def fit_price(self) -> float:
        return self.fit_work / max(self.outcomes.total(), 1)

    def forecast(self, columns: Indices) -> float:
        shape = self.model.problem.shape(columns)
        return min(dense_price(shape), conic_price(shape))

    @property
    def work(self) -> float:
        return self._work.done / (1 if self.minimiser.fast else NAMED)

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
        squares = [t for t in problem.terms if isinstance(t.function, Squares) and t.is_cost]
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
        self, columns: Indices, near: Fit | None, rival: float = np.inf, box: Box | None = None
    ) -> Fit:
        start = np.zeros(len(columns)) if near is None else np.nan_to_num(near.on(columns))
        doubtful = near is not None and near.outcome is Outcome.INFEASIBLE
        return self._fit(Restriction(columns, box), start, rival, doubtful)

    def penalised(self, columns: Indices, near: Fit | None, box: Box, penalty: Penalty) -> Fit:
        start = np.zeros(len(columns)) if near is None else near.on(columns)
        restriction = Restriction(columns, box, penalty=penalty)
        fit = None if penalty.share.any() or penalty.l1.any() else self._by_simplex(restriction)
        return fit or self._fit(restriction, start, np.inf, False)

    @cached_property
    def _simplex(self) -> Simplex | None:
        """The whole model as one linear program, if a few pivots cost less than a fit."""
        whole, shape = self.model.problem, self.model.problem.own_shape
        price = simplex_price(shape, WARM_PIVOTS * shape.rows)
        if self.minimiser.fast is None or not is_linear(whole) or price > DEAREST_PIVOTING:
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
        slopes = [multipliers[term.number][term.rows] for term in problem.terms]
        verdict = judge(problem, Candidate(found[0][columns], slopes), self._work)
        return (
            _fit_of(Outcome.MINIMAL, whole, problem, restriction, verdict)
            if verdict.is_minimal
            else None
        )

    def weighted_l1(self, columns: Indices, labels: Indices) -> WeightedL1:
        model = self.model
        forms = [model.problem, model.unreduced] if model.has_substitutions else [model.problem]
        columns, labels = columns[columns < model.sparse], labels[: model.sparse]
        options = (WeightedL1(form, columns, labels, self.scale, self.minimiser) for form in forms)
        return min(options, key=lambda option: option.price)

    def evaluate(self, columns: Indices, values: Floats) -> Fit:
        if np.any(
            (values < self.model.problem.lower[columns])
            | (values > self.model.problem.upper[columns])
        ):
            return Fit(Outcome.FAILED, columns, values)
        values = np.where(self.model.is_auxiliary[columns], np.nan, values)
        unknown = np.isnan(values)
        fit = self._fit(Restriction(columns, values=values), np.zeros(unknown.sum()), np.inf, False)
        values[unknown] = fit.values
        return replace(
            fit, outcome=Outcome.FEASIBLE if fit.feasible else fit.outcome, values=values
        )

    def polished(self, fit: Fit) -> Fit:
        """The same point, inside its constraints and domains to rounding, and judged again."""
        problem = self._problem_of(fit)
        if fit.outcome is not Outcome.FEASIBLE:
            with suppress(Stop):
                fit = self._drawn_in(problem, fit)
        z = mend(problem, fit.values)
        if z is fit.values:
            return fit
        verdict = judge_point(problem, z)
        return replace(fit, values=verdict.z, loss=verdict.value) if verdict.is_feasible else fit

    def _drawn_in(self, problem: Problem, fit: Fit) -> Fit:
        """A nearer point that is as good. An interior-point method drifts far out along an
        unbounded set of minimisers, where the constraints drown in rounding errors."""
        reach, nearer = np.abs(fit.values / problem.unit).max(initial=0), None
        for radius in (r for r in RADII if FAR * r < reach and self.model.is_convex):
            boxed = within(problem, radius)
            nearer = self.minimiser.minimise(boxed, (0 * fit.values).clip(boxed.lower, boxed.upper))
            if nearer is not None and nearer.value <= fit.loss + nearer.error:
                break
        if nearer is None or nearer.value > fit.loss + max(fit.error, nearer.error):
            return fit
        return replace(fit, values=nearer.z, loss=nearer.value)

    def tolerance(self, fit: Fit) -> float:
        problem = self._problem_of(fit)
        every = self.derivatives.slopes(fit)
        slopes = [every[term.number][term.rows] for term in problem.terms]
        is_other, own_gap = fit.columns >= self.model.sparse, abs(fit.loss - fit.bound)
        return gap_tolerance(problem, fit.values, slopes, is_other, own_gap)

    def slope_beside_ridge(self, fit: Fit) -> Floats:
        """A certificate's multipliers need not be the ridge's exact slopes, so put those back."""
        z, slopes = np.zeros(len(self.scale)), self.derivatives.slopes(fit)
        z[fit.columns] = fit.values
        slope = self.gradient(fit) - 2 * self.ridge * z
        for term, rows in self._ridge[1].items():
            if rows.any():
                exact = term.function.slopes(term.matrix @ z + term.offset)
                slope += term.adjoint(rows * (exact - slopes[term.number]))
        return slope

    def _problem_of(self, fit: Fit) -> Problem:
        problem = Restriction(fit.columns, fit.notes.box).of(self.model.problem)
        return domain.with_equalities(*domain.pinned(problem))

    def keeps_falling(self, fit: Fit) -> bool:
        """Whether the loss is no higher far out along the point, or along its largest effect,
        although that takes a term which flattens out a long way, or a fit has run away already.
        """
        if not self.model.can_saturate and fit.outcome is not Outcome.INACCURATE:
            return False
        values = np.where(self.model.is_auxiliary[fit.columns], 0.0, fit.values)
        effects = np.abs(values) * self.scale[fit.columns]
        unit = self.model.problem.unit[fit.columns]
        flattening = [t for t in self._problem_of(fit).terms if t.is_cost and t.function.own_size]
        for ray in (values, values * (effects == effects.max(initial=0))):
            far = self.evaluate(fit.columns, fit.values + FAR * ray)
            has_moved = any(
                np.abs(term.matrix @ (far.values - fit.values)).max() > term.function.own_size
                for term in flattening
            )
            ran_away = fit.outcome is Outcome.INACCURATE and bool(np.any(np.abs(ray) > FAR * unit))
            if far.value <= fit.loss + fit.error and (has_moved or ran_away):
                return True
        return False

    def assign(self, fit: Fit) -> None:
        """Write a fit into the user's objects, with its multipliers if it is a minimum."""
        slopes = None if fit.outcome not in SOLVED else self.derivatives.slopes(fit)
        fitted = np.ones(len(fit.columns), bool)
        if slopes is not None and (box := fit.notes.box) is not None:
            # What holds an entry at its minimum size is no constraint of the user's.
            problem, gradient = self.model.problem, self.gradient(fit)[fit.columns]
            fitted = np.where(
                gradient > 0,
                box.lower == problem.lower[fit.columns],
                box.upper == problem.upper[fit.columns],
            )
        self.model.assign(fit.columns, fit.values, slopes, fit.columns[fitted])

    def gradient(self, fit: Fit) -> Floats:
        return self.derivatives.gradient(self._with_notes(fit))

    def friction(self, fit: Fit) -> Floats | float:
        return self.derivatives.friction(self._with_notes(fit))

    def hessian(self, fit: Fit, columns: Indices) -> Floats:
        return self.derivatives.hessian(self._with_notes(fit), columns)

    def quadratic(
        self, fit: Fit, own: Indices, pool: Indices | None, smoothing: float
    ) -> Quadratic:
        smoothed = self.derivatives.smoothed(fit, own, smoothing)
        return self.derivatives.quadratic(smoothed or self._with_notes(fit), own, pool, smoothing)

    def quadratic_price(self, own: Indices, pool: Indices | None) -> float:
        return self.derivatives.quadratic_price(self.model.problem, own, pool)

    def _with_notes(self, fit: Fit) -> Fit:
        """A fit that was given up has no multipliers, so finish it."""
        if fit.outcome is not Outcome.BEATEN:
            return fit
        if self._finished is None or self._finished[0] is not fit:
            self._finished = fit, self.fit(fit.columns, fit, box=fit.notes.box)
        return self._finished[1] if self._finished[1].usable else fit

    def _fit(self, restriction: Restriction, start: Floats, rival: float, doubtful: bool) -> Fit:
        began = self.work
        fit = self._decide(restriction, start, rival, doubtful)
        if restriction.values is None:
            self.fit_work += self.work - began
            self.outcomes[fit.outcome] += 1
        return fit

    def _decide(self, restriction: Restriction, start: Floats, rival: float, doubtful: bool) -> Fit:
        """Minimise if the support reaches the functions' domains; else show the way to them."""
        model = self.model
        check_columns(model, restriction.columns, self.minimiser.fast is None)
        problem = restriction.of(model.problem)
        self._work.add_fit(model.problem, problem)
        start = start.clip(problem.lower, problem.upper)
        if not (blocked := domain.always_infinite(problem)):
            fit = self._minimise(model.problem, problem, restriction, start, rival, doubtful)
            if fit.outcome is not Outcome.INFEASIBLE or not domain.pinned(problem)[1]:
                return fit
            blocked = [t for t in problem.terms if isinstance(t.function, RelativeEntropy)]
        if all(term.owners is None for term in blocked):
            goal = model.violations.widened
            fit = self._minimise(goal, restriction.of(goal), restriction, start, np.inf, doubtful)
            if fit.outcome in (Outcome.INFEASIBLE, Outcome.NOT_CONVEX):
                return fit
            if fit.feasible:
                return replace(fit, outcome=Outcome.OUTSIDE, bound=np.inf)
        goal = model.violations.interior
        problem = replace(restriction, penalty=None).of(goal)
        if (nearest := self.minimiser.minimise(problem, start)) is None:
            return Fit(Outcome.FAILED, restriction.columns, start, bound=np.inf)
        fit = _fit_of(Outcome.OUTSIDE, goal, problem, restriction, nearest)
        return replace(fit, bound=np.inf, is_first_phase=True)

    def _minimise(
        self,
        goal: Problem,
        problem: Problem,
        restriction: Restriction,
        start: Floats,
        rival: float,
        doubtful: bool,
    ) -> Fit:
        """`problem` is the restriction of `goal`. If `doubtful`, it is probably infeasible."""
        model, columns = self.model, restriction.columns
        if not model.is_convex and (problem := convex_form(problem)) is None:  # type: ignore[assignment]
            return Fit(Outcome.NOT_CONVEX, columns, start)
        problem, pins = domain.pinned(problem)
        problem = domain.with_equalities(problem, pins)
        start = start.clip(problem.lower, problem.upper)

        def done(verdict: Verdict) -> Fit:
            outcome = Outcome.MINIMAL if verdict.is_minimal else Outcome.INACCURATE
            return _fit_of(outcome, goal, problem, restriction, verdict)

        # The least violation settles feasibility, whatever a backend says about it.
        nearest: Fit | Verdict | None = None
        asked = not (self._has_rules or self.has_edges) and restriction.penalty is None
        if not asked and (doubtful or not model.has_objective):
            asked, nearest = True, self._least_violation(restriction, problem, pins, start)
        best, backends = None, self.minimiser.backends
        if not asked and backends[0] is self.minimiser.fast:
            backends.insert(0, self.minimiser.hasty)
        for backend in backends:
            if isinstance(nearest, Fit):
                return nearest
            if nearest is not None and not model.has_objective:
                return done(nearest._replace(bound=nearest.value, is_minimal=True))
            found = self.minimiser.attempt(backend, problem, start, rival)
            if isinstance(found, Estimate):
                z, notes = (
                    found.z.clip(problem.lower, problem.upper),
                    Notes(goal, {}, restriction.box),
                )
                return Fit(Outcome.BEATEN, columns, z, found.value, notes=notes, bound=found.bound)
            if (best := better(best, found)) is not None and best.is_minimal:
                return done(best)
            if best is None and not asked:
                asked, nearest = True, self._least_violation(restriction, problem, pins, start)
        if isinstance(nearest, Fit):
            return nearest
        if problem.width:
            boxed, descends = in_growing_boxes(
                problem, lambda p: self.minimiser.minimise(p, start.clip(p.lower, p.upper))
            )
            if descends:
                return Fit(Outcome.UNBOUNDED, columns, start, -np.inf)
            if boxed is not None:  # its bound holds only in the box, so judge it again
                best = better(best, judge(problem, Candidate(boxed.z, boxed.slopes), self._work))
        return (
            done(best)
            if best is not None and best.is_feasible
            else Fit(Outcome.FAILED, columns, start)
        )

    def _least_violation(
        self, restriction: Restriction, problem: Problem, pins: list[Term], start: Floats
    ) -> Fit | Verdict | None:
        """A fit if the problem is certified to be infeasible, a verdict if feasible, else None."""
        phases = self.model.violations.phases
        soft_pins = [
            replace(
                t,
                function=Squares(ratio(1.0, np.hypot(t.reach(problem.unit), t.offset) ** 2) + TINY),
                number=-1,
            )
            for t in pins
        ]
        for goal in phases:
            relaxed = domain.pinned(replace(restriction, penalty=None).of(goal))[0]
            relaxed = replace(relaxed, terms=(*relaxed.terms, *soft_pins))
            if (nearest := self.minimiser.minimise(relaxed, start)) is None:
                continue
            if (verdict := judge_point(problem, nearest.z)).is_feasible:
                return verdict
            if nearest.bound > 0:
                fit = _fit_of(Outcome.INFEASIBLE, goal, relaxed, restriction, nearest)
                return replace(fit, bound=np.inf, is_first_phase=goal is not phases[-1])
        return None


def _fit_of(
    outcome: Outcome, goal: Problem, problem: Problem, restriction: Restriction, verdict: Verdict
) -> Fit:
    notes = notes_of(goal, problem, verdict, restriction.box)
    size = 200 + 2 * len(verdict.z) + 2 * sum(map(len, verdict.images))
    return Fit(
        outcome,
        restriction.columns,
        verdict.z,
        verdict.value,
        verdict.error,
        notes,
        size,
        verdict.bound,
    )
