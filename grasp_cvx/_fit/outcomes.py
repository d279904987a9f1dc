"""Solve one restricted problem, and name the outcome that the evidence supports.

    outcome         evidence                                                    `Fit.bound`
    MINIMAL         a feasible point, with a certified bound near its value     that bound
    INACCURATE      a feasible point, and no such bound                         any certified one
    TRIAL           a feasible point, where the caller needs no bound           -inf
    CUT_OFF         a certified bound above the cutoff                          that bound
    INFEASIBLE      a certified bound above zero on the violation (phase one)   inf
    OUTSIDE_DOMAIN  a term that is infinite at all points, as `-log(0)` is,     inf
                    or constraints that leave a relative entropy no finite one
    UNBOUNDED       a feasible ray along which the objective falls for ever     -inf
    NOT_CONVEX      a negative eigenvalue of the objective's Hessian            -inf
    FAILED          none                                                        -inf

No solver's status decides a bound. Where the caller needs none, `INFEASIBLE` too may come on a
solver's word, and then with a bound of -inf. A fit outside a domain whose stand-in finds no point
is `FAILED` too, but keeps its infinite bound.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from grasp_cvx._arrays import Floats, ratio
from grasp_cvx._fit import domain
from grasp_cvx._fit.backends import Answer, Backends, Goal, better
from grasp_cvx._fit.convex_form import convex_form
from grasp_cvx._fit.derivatives.terms import PrimalDual
from grasp_cvx._fit.footprint import check_columns
from grasp_cvx._fit.newton.stopping import CutOff
from grasp_cvx._fit.relaxed.warm_start import WarmStarts
from grasp_cvx._fit.restriction import Restriction
from grasp_cvx._fit.verify.optimality import RawSolution, Verified, verify, verify_feasibility
from grasp_cvx._fit.verify.unbounded import in_growing_boxes
from grasp_cvx._fit.work import quickest_work, setup_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.slacks import with_least_slacks
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.segmented import RelativeEntropy
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._model.model import Model
from grasp_cvx._tolerances import TINY
from grasp_cvx._types import Fit, Outcome
from grasp_cvx._work import Work

CLEAR_VIOLATION = 1e-4  # of a row's size: a solver's word is enough for a trial that misses by more


class RestrictedSolver:
    """Turns a `Restriction` of one model into a `Fit`."""

    def __init__(self, model: Model, backends: Backends, work: Work) -> None:
        self.model, self.backends, self.work = model, backends, work
        self._warm_starts: dict[Problem, WarmStarts] = {}  # by the whole problem

    def solve(self, restriction: Restriction, start: Floats, goal: Goal) -> Fit:
        whole = self.model.problem
        check_columns(self.model, restriction.columns, self.backends.is_named)
        problem = restriction.of(whole)
        self.work.add(setup_work(whole, problem))
        self.work.require(quickest_work(problem.own_shape))
        start = start.clip(problem.lower, problem.upper)

        infinite = domain.always_infinite(problem)
        if infinite:
            return self._outside_domain(restriction, infinite, start)
        fit = self._minimize(restriction, whole, problem, start, goal)
        if fit.outcome is Outcome.INFEASIBLE and domain.implied_equalities(problem)[1]:
            # The domain of a relative entropy may be to blame, and not the user's constraints.
            infinite = [t for t in problem.terms if isinstance(t.function, RelativeEntropy)]
            return self._outside_domain(restriction, infinite, start)
        if self.model.slacks and fit.tier == 0 and restriction.values is None:
            z = with_least_slacks(self.model.slacks, problem, fit.columns, fit.coefficients)
            return replace(fit, coefficients=z)
        return fit

    def _minimize(
        self,
        restriction: Restriction,
        whole: Problem,
        problem: Problem,
        start: Floats,
        goal: Goal,
    ) -> Fit:
        """Try the backends on `problem`, which is the restriction of `whole`.

        Phase one runs at most once: when a backend has found no feasible point, or before them
        all if there is nothing else to minimise.
        """
        if not self.model.is_convex:
            convex = convex_form(problem)
            if convex is None:
                return Fit(Outcome.NOT_CONVEX, restriction.columns, start)
            problem = convex
        problem, implied = domain.implied_equalities(problem)
        problem = domain.with_equalities(problem, implied)
        start = start.clip(problem.lower, problem.upper)
        phase_one = partial(self._phase_one, restriction, whole, problem, implied, start, goal)

        has_constraints = self.model.has_constraints or restriction.penalty is not None
        may_need_phase_one = has_constraints or self.model.has_domains
        if may_need_phase_one and not self._has_objective(restriction):
            may_need_phase_one = False
            fit = phase_one()
            if fit:
                return fit
        answer = None
        for answer in self._answers(restriction, whole, problem, start, goal, may_need_phase_one):
            if answer is None and may_need_phase_one:
                may_need_phase_one = False
                fit = phase_one()
                if fit:
                    return fit

        if isinstance(answer, CutOff):
            return _cut_off(restriction, whole, problem, answer)
        if answer is not None and answer.is_minimal:
            outcome = Outcome.TRIAL if answer.is_trial else Outcome.MINIMAL
            return restriction.fit(outcome, whole, problem, answer)
        return self._last_resort(restriction, whole, problem, start, answer)

    def _answers(
        self,
        restriction: Restriction,
        whole: Problem,
        problem: Problem,
        start: Floats,
        goal: Goal,
        may_be_infeasible: bool,
    ) -> Iterator[Answer]:
        """Those of the backends; but first that of the simplex method, where it suits."""
        if whole not in self._warm_starts:
            self._warm_starts[whole] = WarmStarts(whole, self.work)
        simplex = self._warm_starts[whole]
        if not self.backends.is_named and simplex.suits(restriction, problem):
            raw = simplex.solve(restriction, problem)
            point = None if raw is None else verify(problem, raw, self.work, goal.certify_below)
            if point is not None and point.is_minimal:
                self.backends.note_solved(simplex.name)
                yield point
                return
            yield None
        yield from self.backends.answers(problem, start, goal, may_be_infeasible)

    def _has_objective(self, restriction: Restriction) -> bool:
        penalty = restriction.penalty
        return self.model.has_objective or (penalty is not None and bool(penalty.l1.any()))

    def _phase_one(
        self,
        restriction: Restriction,
        whole: Problem,
        problem: Problem,
        implied: list[Term],
        start: Floats,
        goal: Goal,
    ) -> Fit | None:
        """Minimise the violation of the constraints. Returns a fit if that settles the outcome.

        It does so if the problem is infeasible, or if it is feasible and has no objective.
        """
        stages = self.model.phase_one.stages
        penalties = [_as_penalty(equality, problem.unit) for equality in implied]
        plain = replace(restriction, penalty=None)
        for stage in stages:
            relaxed = domain.implied_equalities(plain.of(stage))[0]
            relaxed = replace(relaxed, terms=(*relaxed.terms, *penalties))
            *_, nearest = self._answers(
                restriction, stage, relaxed, start, Goal(np.inf, -np.inf), False
            )
            if not isinstance(nearest, Verified):
                continue
            point = verify_feasibility(problem, nearest.z)
            if point.is_feasible:
                if self._has_objective(restriction):
                    return None
                point = point._replace(bound=point.value)
                return restriction.fit(Outcome.MINIMAL, whole, problem, point)
            if goal.certify_below is None or nearest.value < CLEAR_VIOLATION:
                nearest = self._certified(relaxed, nearest, start)
            if nearest.bound > 0 or nearest.is_trial:
                fit = restriction.fit(Outcome.INFEASIBLE, stage, relaxed, nearest)
                bound = -np.inf if nearest.is_trial else np.inf
                return replace(fit, bound=bound, is_domain_distance=stage is not stages[-1])
        return None

    def _certified(self, problem: Problem, point: Verified, start: Floats) -> Verified:
        """A trial with its bound; or another answer, if its multipliers give none that is close."""
        if not point.is_trial:
            return point
        point = verify(problem, RawSolution(point.z, point.multipliers), self.work)
        return point if point.is_minimal else self.backends.minimize(problem, start) or point

    def _last_resort(
        self,
        restriction: Restriction,
        whole: Problem,
        problem: Problem,
        start: Floats,
        best: Verified | None,
    ) -> Fit:
        """No backend reached a minimum. It may lie far away, or there may be none."""

        def minimize(boxed: Problem) -> Verified | None:
            return self.backends.minimize(boxed, start.clip(boxed.lower, boxed.upper))

        last, is_unbounded = in_growing_boxes(problem, minimize) if problem.width else (None, False)
        if is_unbounded:
            return Fit(Outcome.UNBOUNDED, restriction.columns, start, -np.inf)
        if last is not None:  # its bound holds only in the box, so verify it again
            best = better(best, verify(problem, RawSolution(last.z, last.multipliers), self.work))
        if best is None or not best.is_feasible:
            return Fit(Outcome.FAILED, restriction.columns, start)
        outcome = Outcome.MINIMAL if best.is_minimal else Outcome.INACCURATE
        return restriction.fit(outcome, whole, problem, best)

    def _outside_domain(self, restriction: Restriction, infinite: list[Term], start: Floats) -> Fit:
        """Solve a finite stand-in, whose gradient shows the search which columns are missing.

        That is the objective with its domains widened, if only its own terms are `infinite`. Else,
        or if that fails, it is the distance from the interior of the domains.
        """
        if all(term.outer_rows is None for term in infinite):
            widened = self.model.phase_one.widened
            problem = restriction.of(widened)
            fit = self._minimize(restriction, widened, problem, start, Goal())
            if fit.outcome in (Outcome.INFEASIBLE, Outcome.NOT_CONVEX):
                return fit
            if fit.feasible:
                return replace(fit, outcome=Outcome.OUTSIDE_DOMAIN, bound=np.inf)
        distance = self.model.phase_one.interior
        problem = replace(restriction, penalty=None).of(distance)
        nearest = self.backends.minimize(problem, start)
        if nearest is None:
            return Fit(Outcome.FAILED, restriction.columns, start, bound=np.inf)
        fit = restriction.fit(Outcome.OUTSIDE_DOMAIN, distance, problem, nearest)
        return replace(fit, bound=np.inf, is_domain_distance=True)


def _cut_off(restriction: Restriction, whole: Problem, problem: Problem, found: CutOff) -> Fit:
    """Such a fit has no multipliers."""
    z, primal_dual = (
        found.z.clip(problem.lower, problem.upper),
        PrimalDual(whole, {}, restriction.box),
    )
    return Fit(
        Outcome.CUT_OFF, restriction.columns, z, found.value, 0.0, primal_dual, bound=found.bound
    )


def _as_penalty(equality: Term, unit: Floats) -> Term:
    """`sum((u / size) ** 2)`, as phase one has it for the model's own equalities."""
    size = np.hypot(equality.row_scales(unit), equality.offset)
    return replace(equality, function=Squares(ratio(1.0, size**2) + TINY), number=-1)
