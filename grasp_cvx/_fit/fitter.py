"""Fits for the search: restrict the model, minimise, and say only what the evidence supports."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from grasp_cvx._arrays import Floats, Indices
from grasp_cvx._fit import evidence
from grasp_cvx._fit.check import Candidate, Verdict, judge, mend
from grasp_cvx._fit.derivatives import Derivatives
from grasp_cvx._fit.fast import Estimate
from grasp_cvx._fit.local import Notes, notes_of
from grasp_cvx._fit.minimiser import Minimiser, better
from grasp_cvx._fit.restriction import Restriction
from grasp_cvx._fit.work import Work
from grasp_cvx._model.functions import Squares
from grasp_cvx._model.model import Model
from grasp_cvx._model.problem import Problem
from grasp_cvx._search.protocol import Box, Fit, Outcome, Penalty, Quadratic

NAMED = 4  # a named solver's fits are dearer, so it gets this many times the work to spend


class Fitter:
    """The search's `Oracle`."""

    def __init__(
        self, model: Model, solver: str | None = None, options: Mapping[str, Any] | None = None
    ) -> None:
        self.model, self.floor = model, model.floor
        self.scale: Floats = model.scale
        self.deadline = np.inf
        self.outcomes: Counter[Outcome] = Counter()
        self._work = Work()
        self._finished: tuple[Fit, Fit] | None = None
        self.minimiser = Minimiser(solver, options, self._work)
        self.derivatives = Derivatives(model, self._work)
        terms = model.problem.terms
        self._has_rules = any(term.hard is not None for term in terms)
        self.has_edges = any(term.function.inward is not None for term in terms)
        bounded = np.isfinite(model.problem.lower).any() or np.isfinite(model.problem.upper).any()
        self.is_plain = model.is_smooth and not (self._has_rules or self.has_edges or bounded)

    @property
    def work(self) -> float:
        return self._work.done / (1 if self.minimiser.fast else NAMED)

    @cached_property
    def ridge(self) -> Floats:
        weights = np.zeros(len(self.scale))
        for term in self.model.problem.terms:
            if (
                isinstance(term.function, Squares)
                and term.is_cost
                and not hasattr(term.matrix, "products")
            ):
                alone = (term.matrix != 0).sum(axis=1) == 1
                weights += term.squared_norms(term.function.weights * alone)
        return weights

    def fit(
        self, columns: Indices, near: Fit | None, rival: float = np.inf, box: Box | None = None
    ) -> Fit:
        start = np.zeros(len(columns)) if near is None else np.nan_to_num(near.on(columns))
        doubtful = near is not None and near.outcome is Outcome.INFEASIBLE
        return self._fit(Restriction(columns, box), start, rival, doubtful)

    def penalised(self, columns: Indices, near: Fit | None, box: Box, penalty: Penalty) -> Fit:
        start = np.zeros(len(columns)) if near is None else near.on(columns)
        return self._fit(Restriction(columns, box, penalty=penalty), start, np.inf, False)

    def evaluate(self, columns: Indices, values: Floats) -> Fit:
        if np.any(
            (values < self.model.problem.lower[columns])
            | (values > self.model.problem.upper[columns])
        ):
            return Fit(Outcome.FAILED, columns, values)
        values = np.where(self.model.is_auxiliary[columns], np.nan, values)
        unknown = np.isnan(values)
        fit = self._fit(Restriction(columns, values=values), np.zeros(unknown.sum()), np.inf, False)
        if not fit.feasible:
            return Fit(Outcome.FAILED, columns, np.nan_to_num(values))
        values[unknown] = fit.values
        return replace(fit, outcome=Outcome.FEASIBLE, values=values)

    def polished(self, fit: Fit) -> Fit:
        """The same point, inside its constraints and domains to rounding, and judged again."""
        problem = Restriction(fit.columns, fit.notes.box).of(self.model.problem)
        z = mend(problem, fit.values)
        if z is fit.values:
            return fit
        verdict = _judge_point(problem, z)
        return replace(fit, values=verdict.z, loss=verdict.value) if verdict.is_feasible else fit

    def assign(self, fit: Fit) -> None:
        """Write a fit into the user's objects, with its multipliers if it is a minimum."""
        slopes = self.derivatives.slopes(fit) if fit.outcome is Outcome.MINIMAL else None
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

    def _with_notes(self, fit: Fit) -> Fit:
        """A fit that was given up has no multipliers, so finish it."""
        if fit.outcome is not Outcome.BEATEN:
            return fit
        if self._finished is None or self._finished[0] is not fit:
            self._finished = fit, self.fit(fit.columns, fit, box=fit.notes.box)
        return self._finished[1] if self._finished[1].usable else fit

    def _fit(self, restriction: Restriction, start: Floats, rival: float, doubtful: bool) -> Fit:
        for backend in self.minimiser.conic:
            backend.deadline = self.deadline
        fit = self._decide(restriction, start, rival, doubtful)
        if restriction.values is None:
            self.outcomes[fit.outcome] += 1
        return fit

    def _decide(self, restriction: Restriction, start: Floats, rival: float, doubtful: bool) -> Fit:
        model, columns = self.model, restriction.columns
        goal, problem = model.problem, restriction.of(model.problem)
        self._work.add_fit(problem)
        if not model.is_convex and (problem := evidence.convex_form(problem)) is None:  # type: ignore[assignment]
            return Fit(Outcome.NOT_CONVEX, columns, start)
        if outside := evidence.misses_domain(problem):
            goal, problem, rival = model.widened, restriction.of(model.widened), np.inf
        start = start.clip(problem.lower, problem.upper)

        def done(verdict: Verdict) -> Fit:
            outcome = Outcome.MINIMAL if verdict.is_minimal else Outcome.INACCURATE
            notes = notes_of(goal, problem, verdict, restriction.box)
            return Fit(
                Outcome.OUTSIDE if outside else outcome,
                columns,
                verdict.z,
                verdict.value,
                verdict.error,
                notes,
                _size(verdict),
            )

        # The least violation settles feasibility, whatever a backend says about it.
        nearest: Fit | Verdict | None = None
        asked = not self._has_rules and restriction.penalty is None
        if not asked and (doubtful or not model.has_objective):
            asked, nearest = True, self._least_violation(restriction, problem, start)
        best, backends = None, self.minimiser.backends
        if not asked and backends[0] is self.minimiser.fast:
            backends.insert(0, self.minimiser.hasty)
        for backend in backends:
            if isinstance(nearest, Fit):
                return nearest
            if nearest is not None and not model.has_objective:
                return done(nearest._replace(is_minimal=True))
            found = self.minimiser.attempt(backend, problem, start, rival)
            if isinstance(found, Estimate):
                return Fit(
                    Outcome.BEATEN,
                    columns,
                    found.z.clip(problem.lower, problem.upper),
                    found.value,
                    0.0,
                    Notes(goal, {}, restriction.box),
                )
            if (best := better(best, found)) is not None and best.is_minimal:
                return done(best)
            if best is None and not asked:
                asked, nearest = True, self._least_violation(restriction, problem, start)
        if isinstance(nearest, Fit):
            return nearest
        if problem.width:
            boxed, descends = evidence.in_growing_boxes(
                problem, lambda p: self.minimiser.minimise(p, start.clip(p.lower, p.upper))
            )
            if descends and not outside and model.floor == -np.inf:
                return Fit(Outcome.UNBOUNDED, columns, start, -np.inf)
            best = better(best, boxed)
        return Fit(Outcome.FAILED, columns, start) if best is None else done(best)

    def _least_violation(
        self, restriction: Restriction, problem: Problem, start: Floats
    ) -> Fit | Verdict | None:
        """A fit if the problem is shown to be infeasible, a verdict if feasible, else None."""
        goal = self.model.violation
        relaxed = replace(restriction, penalty=None).of(goal)
        if (nearest := self.minimiser.minimise(relaxed, start)) is None:
            return None
        verdict = _judge_point(problem, nearest.z)
        if verdict.is_feasible:
            return verdict
        if not nearest.is_minimal or nearest.value <= nearest.error:
            return None
        notes = notes_of(goal, relaxed, nearest, restriction.box)
        return Fit(
            Outcome.INFEASIBLE,
            restriction.columns,
            nearest.z,
            nearest.value,
            nearest.error,
            notes,
            _size(nearest),
        )


def _judge_point(problem: Problem, z: Floats) -> Verdict:
    """Of a point that has no multipliers: only its feasibility and its value mean anything."""
    return judge(problem, Candidate(z, [0 * term.offset for term in problem.terms]))


def _size(verdict: Verdict) -> int:
    return 200 + 2 * len(verdict.z) + 2 * sum(map(len, verdict.images))
