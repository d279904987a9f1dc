"""Solve one restricted problem, and name the outcome that the evidence supports.

    outcome         evidence                                                    `Fit.bound`
    MINIMAL         a feasible point, with a certified bound near its value     that bound
    INACCURATE      a feasible point, and no such bound                         any certified one
    UNCERTIFIED     a feasible point, where the caller needs no bound           -inf
    INFEASIBLE      a certified bound above zero on the violation (phase one)   inf
    OUTSIDE_DOMAIN  a term that is infinite at all points, as `-log(0)` is,     inf
                    or constraints that leave a relative entropy no finite one
    UNBOUNDED       a feasible ray along which the objective falls for ever     -inf
    NOT_CONVEX      a negative eigenvalue of the objective's Hessian            -inf
    FAILED          none                                                        -inf

No solver's status decides a bound. Where the caller needs none, `INFEASIBLE` too may come on a
solver's word, and then with a bound of -inf. A fit outside a domain whose extension finds no point
is `FAILED` too, but keeps its infinite bound.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, ratio
from grasp_cvx._fit import domain
from grasp_cvx._fit.backends import Backends, better
from grasp_cvx._fit.derivatives.terms import primal_dual_of
from grasp_cvx._fit.footprint import check_columns
from grasp_cvx._fit.relaxed.simplex import WarmStarts
from grasp_cvx._fit.restriction import Restriction, convex_form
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

CLEAR_VIOLATION = 1e-4  # of a row's size: a solver's word is enough for a fit that misses by more


class Subproblem(NamedTuple):
    """One restricted problem, where it comes from, and what the caller asks of it."""

    restriction: Restriction
    whole: Problem  # the model's problem, or one of its phase one
    problem: Problem  # the restriction of `whole`
    start: Floats
    certify_below: float | None = None  # a higher minimum needs no bound; see `Oracle.fit`

    def fit(self, outcome: Outcome, point: Verified) -> Fit:
        """The search's record of a point of this problem."""
        return Fit(
            outcome,
            self.restriction.columns,
            point.z,
            loss=point.value,
            error=point.error,
            primal_dual=primal_dual_of(self.whole, self.problem, point, self.restriction.box),
            size=200 + 2 * len(point.z) + 2 * sum(map(len, point.arguments)),
            bound=point.bound,
        )


class RestrictedSolver:
    """Turns a `Restriction` of one model into a `Fit`."""

    def __init__(self, model: Model, backends: Backends, work: Work) -> None:
        self.model = model
        self.backends = backends
        self.work = work
        self._warm_starts: dict[Problem, WarmStarts] = {}  # by the whole problem

    def solve(self, restriction: Restriction, start: Floats, certify_below: float | None) -> Fit:
        whole = self.model.problem
        check_columns(self.model, restriction.columns, self.backends.is_named)
        problem = restriction.of(whole)
        self.work.add(setup_work(whole, problem))
        self.work.require(quickest_work(problem.own_shape))
        start = start.clip(problem.lower, problem.upper)

        if infinite := domain.always_infinite(problem):
            return self._outside_domain(restriction, infinite, start)
        fit = self._minimize(Subproblem(restriction, whole, problem, start, certify_below))
        if fit.outcome is Outcome.INFEASIBLE and domain.implied_equalities(problem)[1]:
            # The domain of a relative entropy may be to blame, and not the user's constraints.
            infinite = [t for t in problem.terms if isinstance(t.function, RelativeEntropy)]
            return self._outside_domain(restriction, infinite, start)
        if self.model.slacks and fit.tier == 0 and restriction.values is None:
            z = with_least_slacks(self.model.slacks, problem, fit.columns, fit.coefficients)
            return replace(fit, coefficients=z)
        return fit

    def _minimize(self, sub: Subproblem) -> Fit:
        """Try the backends.

        Phase one runs at most once: when a backend has found no feasible point, or before them
        all if there is nothing else to minimise.
        """
        problem = sub.problem if self.model.is_convex else convex_form(sub.problem)
        if problem is None:
            return Fit(Outcome.NOT_CONVEX, sub.restriction.columns, sub.start)
        problem, implied = domain.implied_equalities(problem)
        problem = domain.with_equalities(problem, implied)
        sub = sub._replace(problem=problem, start=sub.start.clip(problem.lower, problem.upper))

        has_constraints = self.model.has_constraints or sub.restriction.penalty is not None
        may_need_phase_one = has_constraints or self.model.has_domains
        if may_need_phase_one and not self._has_objective(sub.restriction):
            may_need_phase_one = False
            if fit := self._phase_one(sub, implied):
                return fit
        answer = None
        for answer in self._answers(sub):
            if answer is None and may_need_phase_one:
                may_need_phase_one = False
                if fit := self._phase_one(sub, implied):
                    return fit

        if answer is not None and answer.is_minimal:
            outcome = Outcome.UNCERTIFIED if answer.is_uncertified else Outcome.MINIMAL
            return sub.fit(outcome, answer)
        return self._last_resort(sub, answer)

    def _answers(self, sub: Subproblem) -> Iterator[Verified | None]:
        """The answers of the backends, after that of the simplex method where it suits."""
        restriction, whole, problem, start, certify_below = sub
        if whole not in self._warm_starts:
            self._warm_starts[whole] = WarmStarts(whole, self.work)
        simplex = self._warm_starts[whole]
        if not self.backends.is_named and simplex.suits(restriction, problem):
            raw = simplex.solve(restriction, problem)
            point = None if raw is None else verify(problem, raw, self.work, certify_below)
            if point is not None and point.is_minimal:
                self.backends.note_solved(simplex.name)
                yield point
                return
            yield None
        yield from self.backends.answers(problem, start, certify_below)

    def _has_objective(self, restriction: Restriction) -> bool:
        penalty = restriction.penalty
        return self.model.has_objective or (penalty is not None and bool(penalty.l1.any()))

    def _phase_one(self, sub: Subproblem, implied: list[Term]) -> Fit | None:
        """Minimise the violation of the constraints. Returns a fit if that settles the outcome.

        It does so if the problem is infeasible, or if it is feasible and has no objective.
        """
        stages = self.model.phase_one.stages
        penalties = [_as_penalty(equality, sub.problem.unit) for equality in implied]
        plain = replace(sub.restriction, penalty=None)
        for stage in stages:
            relaxed = domain.implied_equalities(plain.of(stage))[0]
            relaxed = replace(relaxed, terms=(*relaxed.terms, *penalties))
            violation = sub._replace(whole=stage, problem=relaxed, certify_below=-np.inf)
            *_, nearest = self._answers(violation)
            if nearest is None:
                continue
            point = verify_feasibility(sub.problem, nearest.z)
            if point.is_feasible:
                if self._has_objective(sub.restriction):
                    return None
                return sub.fit(Outcome.MINIMAL, point._replace(bound=point.value))
            if sub.certify_below is None or nearest.value < CLEAR_VIOLATION:
                nearest = self._certified(relaxed, nearest, sub.start)
            if nearest.bound > 0 or nearest.is_uncertified:
                fit = violation.fit(Outcome.INFEASIBLE, nearest)
                bound = -np.inf if nearest.is_uncertified else np.inf
                return replace(fit, bound=bound, is_domain_distance=stage is not stages[-1])
        return None

    def _certified(self, problem: Problem, point: Verified, start: Floats) -> Verified:
        """Certify a point; or solve again, if its multipliers give no bound that is close."""
        if not point.is_uncertified:
            return point
        point = verify(problem, RawSolution(point.z, point.multipliers), self.work)
        return point if point.is_minimal else self.backends.minimize(problem, start) or point

    def _last_resort(self, sub: Subproblem, best: Verified | None) -> Fit:
        """No backend reached a minimum. It may lie far away, or there may be none."""
        restriction, _, problem, start, _ = sub

        def minimize(boxed: Problem) -> Verified | None:
            return self.backends.minimize(boxed, start.clip(boxed.lower, boxed.upper))

        last, is_unbounded = in_growing_boxes(problem, minimize) if problem.width else (None, False)
        if is_unbounded:
            return Fit(Outcome.UNBOUNDED, restriction.columns, start, -np.inf)
        if last is not None:  # its bound holds only in the box, so verify it again
            best = better(best, verify(problem, RawSolution(last.z, last.multipliers), self.work))
        if best is None or not best.is_feasible:
            return Fit(Outcome.FAILED, restriction.columns, start)
        return sub.fit(Outcome.MINIMAL if best.is_minimal else Outcome.INACCURATE, best)

    def _outside_domain(self, restriction: Restriction, infinite: list[Term], start: Floats) -> Fit:
        """Solve a finite extension, whose gradient shows the search which columns are missing.

        That is the objective with its domains widened, if only its own terms are `infinite`. Else,
        or if that fails, it is the distance from the interior of the domains.
        """
        if all(term.outer_rows is None for term in infinite):
            widened = self.model.phase_one.widened
            sub = Subproblem(restriction, widened, restriction.of(widened), start)
            fit = self._minimize(sub)
            if fit.outcome in (Outcome.INFEASIBLE, Outcome.NOT_CONVEX):
                return fit
            if fit.feasible:
                return replace(fit, outcome=Outcome.OUTSIDE_DOMAIN, bound=np.inf)
        distance = self.model.phase_one.interior
        problem = replace(restriction, penalty=None).of(distance)
        nearest = self.backends.minimize(problem, start)
        if nearest is None:
            return Fit(Outcome.FAILED, restriction.columns, start, bound=np.inf)
        fit = Subproblem(restriction, distance, problem, start).fit(Outcome.OUTSIDE_DOMAIN, nearest)
        return replace(fit, bound=np.inf, is_domain_distance=True)


def _as_penalty(equality: Term, unit: Floats) -> Term:
    """`sum((u / size) ** 2)`, as phase one has it for the model's own equalities."""
    size = np.hypot(equality.row_scales(unit), equality.offset)
    return replace(equality, function=Squares(ratio(1.0, size**2) + TINY), number=-1)
