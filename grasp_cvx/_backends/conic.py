"""The general backend: every restricted problem goes through CVXPY."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Floats, Indices
from grasp_cvx._backends.derivatives import Derivatives, Duals
from grasp_cvx._backends.restricted import Data, Goal, RestrictedProblem, Solution
from grasp_cvx._backends.solvers import (
    COMPILING,
    FALLBACK_ORDER,
    Unsuitable,
    is_installed,
    run_solver,
)
from grasp_cvx._backends.units import Units
from grasp_cvx._model.link import Block
from grasp_cvx._model.model import Model
from grasp_cvx._model.outer import Outer
from grasp_cvx._search.protocol import Fit

TOLERANCE = 5e-7  # on a constraint's violation; users are promised 1e-6
ROUNDING = 1e-9  # of the numbers in a constraint: the last resort where they are huge
SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


class ConicBackend(Derivatives):
    def __init__(
        self, model: Model, free: Indices, solver: str | None, options: dict[str, Any]
    ) -> None:
        super().__init__(model, free)
        self.solvers = [solver] if solver else [s for s in FALLBACK_ORDER if is_installed(s)]
        self.options = options
        self.deadline = np.inf
        tall = [k for k in model.links if not k.radial and (k.map.products or k.idle is None)]
        self.column_cost = float(sum(link.map.rows for link in tall))
        self.successes: Counter[str] = Counter()  # by solver
        self.failures: Counter[str] = Counter()  # by what the last solver said
        self._problems: dict[Hashable, RestrictedProblem] = {}
        self._uses: Counter[Hashable] = Counter()
        self._relaxation: Goal = "distance"

    def fit(self, columns: Indices, near: Fit | None) -> Fit:
        return self._fit(columns, self.model.blocks(columns), near)

    def complete(self, columns: Indices, values: Floats) -> Fit:
        unknown = np.isnan(values)
        if not unknown.any():
            return self.evaluate(columns, values)
        values = np.where(unknown, 0, values)
        blocks = [Block(r, m[:, unknown], m @ values + c) for r, m, c in self.model.blocks(columns)]
        fit = self._fit(columns[unknown], blocks, None)
        value = fit.value + float(self.model.linear[columns] @ values)
        values[unknown] = fit.values
        if self._breaks_bounds(columns, values):
            return Fit(columns, values, np.inf, violation=np.inf, minimal=False)
        return replace(fit, columns=columns, values=values, value=value, minimal=False)

    def _breaks_bounds(self, columns: Indices, values: Floats) -> bool:
        return bool(np.any((values < self.lower[columns]) | (values > self.upper[columns])))

    def _fit(self, columns: Indices, blocks: list[Block], near: Fit | None) -> Fit:
        data = Data(self.model, columns, blocks)
        if not self.model.links and not len(columns):
            return Fit(columns, np.zeros(0), 0.0, duals=[])
        relaxed = None
        if near is not None and not near.feasible and not self.model.has_domain:
            relaxed = self._least_violation(columns, data)  # most likely still infeasible
            if relaxed is not None and relaxed.violation > 1e-4 * self._units.size:
                return relaxed

        inaccurate, statuses = None, []
        for solver in self.solvers:
            status, fit = self._minimise(columns, data, solver)
            if fit is not None and status == cp.OPTIMAL:
                self.successes[solver] += 1
                return fit
            if fit is not None and (inaccurate is None or fit.value < inaccurate[1].value):
                inaccurate = solver, fit
            statuses.append(status)
            if inaccurate is None:
                relaxed = relaxed or self._least_violation(columns, data)
                if relaxed is not None and not relaxed.feasible:
                    return relaxed
                if self._shows_unbounded(status, solver):
                    return Fit(columns, np.zeros(len(columns)), -np.inf)
        if inaccurate is not None:
            self.successes[inaccurate[0]] += 1
            return replace(inaccurate[1], error=100 * inaccurate[1].error)
        if relaxed is not None and cp.INFEASIBLE in statuses:  # by less than the tolerance
            return replace(relaxed, violation=max(relaxed.error, 1e-300))
        self.failures[f"{self.solvers[-1]} said '{statuses[-1]}'"] += 1
        return Fit(columns, np.zeros(len(columns)), np.inf, violation=np.inf)

    def _shows_unbounded(self, status: str, solver: str) -> bool:
        """Solvers also say this of a loss that only flattens out, so ask the others first."""
        claimed = status in (cp.UNBOUNDED, cp.settings.INFEASIBLE_OR_UNBOUNDED)
        doubtful = self.model.can_saturate and solver != self.solvers[-1]
        return claimed and self.floor == -np.inf and not doubtful

    def evaluate(self, columns: Indices, values: Floats) -> Fit:
        data = self._fixed(columns, values)
        outer = Outer(self.model, data.rows, data.sizes)
        value, magnitude, violation = _measure(outer, data.inputs(np.zeros(0)), 0.0)
        value += float(self.model.linear[columns] @ values)
        if violation or self._breaks_bounds(columns, values):
            return Fit(columns, values, np.inf, violation=np.inf, minimal=False)
        return Fit(columns, values, value, error=1e-12 * magnitude, minimal=False)

    def duals(self, fit: Fit) -> Duals:
        """At a point that no solve led to, fix the links' inputs and read their multipliers."""
        if fit.duals is not None or not fit.usable:
            return fit.duals
        data = self._fixed(fit.columns, fit.values)
        duals = [(rows, np.zeros(size)) for rows, size in zip(data.rows, data.sizes, strict=True)]
        if not self.model.is_smooth:
            outcomes = (self._solve(data, "slope", solver) for solver in self.solvers)
            solution = next((solution for _, solution, _ in outcomes if solution), None)
            if solution is None:
                raise cp.SolverError(
                    "No subgradient was found at this point, which may be on the edge of the "
                    "objective's domain. Try variant='debiased' or 'refined'."
                )
            duals = solution.duals
        for i, (link, rows, u) in enumerate(
            zip(self.model.links, data.rows, data.offsets, strict=True)
        ):
            if link.rule:
                duals[i] = rows, link.expand(u, rows)[1]
        return duals

    def _fixed(self, columns: Indices, values: Floats) -> Data:
        """A problem with no columns, whose links hold their values at this point."""
        fixed = [
            Block(r, np.zeros((len(c), 0)), m @ values + c)
            for r, m, c in self.model.blocks(columns)
        ]
        return Data(self.model, columns[:0], fixed)

    def _minimise(self, columns: Indices, data: Data, solver: str) -> tuple[str, Fit | None]:
        """The solver's status, and its point if that is truly feasible."""
        status, solution, outer = self._solve(data, "minimise", solver)
        if solution is None:
            return status, None
        inputs = data.inputs(solution.z)
        value, magnitude, violation = _measure(outer, inputs, float(data.linear @ solution.z))
        if violation:
            # Where a constraint's numbers are huge, this may be all that any solver can do.
            links = zip(self.model.links, inputs, data.inputs(0 * solution.z), strict=True)
            sizes = [np.abs(u).max() + np.abs(c).max() for k, u, c in links if k.in_constraint]
            if violation > ROUNDING * max(sizes, default=0):
                return cp.OPTIMAL_INACCURATE, None
            status = cp.OPTIMAL_INACCURATE
        if self._units.calibrate(magnitude, inputs):
            self._problems.clear()
            return self._minimise(columns, data, solver)
        values = (solution.z / data.unit).clip(self.lower[columns], self.upper[columns])
        error = 1e-7 * magnitude + 1e-8 * self._units.objective
        return status, Fit(columns, values, value, error=error, duals=solution.duals)

    def _least_violation(self, columns: Indices, data: Data) -> Fit | None:
        """The point nearest to feasible, with violation 0 if it is so; None if that is unknown."""
        if not self.model.constraints and not self.model.has_domain:
            return None
        for solver in self.solvers:
            try:
                status, solution, outer = self._solve(data, self._relaxation, solver)
            except Unsuitable:  # a solver without cones
                self._relaxation = "gaps"
                status, solution, outer = self._solve(data, self._relaxation, solver)
            if status == cp.INFEASIBLE:  # whatever the links hold; no column can help
                return Fit(columns, np.zeros(len(columns)), np.inf, violation=1e300, duals=[])
            if solution is not None:
                self.successes[solver] += 1
                distance = max(solution.distance, 1e-300)
                apart = self.model.has_domain or distance > 1e-8 * self._units.size
                linear = float(data.linear @ solution.z)
                violated = apart and _measure(outer, data.inputs(solution.z), linear)[2] > 0
                return Fit(
                    columns,
                    (solution.z / data.unit).clip(self.lower[columns], self.upper[columns]),
                    np.inf,
                    violation=distance * violated,
                    error=1e-6 * distance + 1e-9 * self._units.size,
                    duals=solution.duals,
                )
        return None

    def _solve(self, data: Data, goal: Goal, solver: str) -> tuple[str, Solution | None, Outer]:
        shape = data.shape(self.model)
        key = goal, solver, shape
        problem = self._problems.get(key)
        if problem is None:
            # Compiling for reuse takes longer, so a large shape must first prove to be common.
            self._uses[key] += 1
            reusable = shape is not None and (data.size < 1_000 or self._uses[key] > 2)
            with COMPILING:
                problem = RestrictedProblem(self.model, data, goal, self._units, reusable)
            if reusable:
                self._problems[key] = problem
        problem.load(data)
        try:
            status = run_solver(
                problem.problem, solver, self.options, self._units.size, self.deadline
            )
        except Unsuitable:
            if solver == self.solvers[0]:
                raise
            status = cp.SOLVER_ERROR
        return status, problem.solution(data) if status in SOLVED else None, problem.outer

    @cached_property
    def _units(self) -> Units:
        data = self._fixed(self.free[:0], np.zeros(0))
        terms, _ = Outer(self.model, data.rows, data.sizes).evaluate(data.offsets)
        return Units(self.model, float(np.abs(terms).sum()), data.offsets)


def _measure(outer: Outer, inputs: list[Floats], linear: float) -> tuple[float, float, float]:
    """The loss, the size of its parts, and the violation if it exceeds the tolerance.

    Worked out from the links' inputs and the value of the objective's linear part: what a solver
    reports holds only to its tolerance.
    """
    terms, violation = outer.evaluate(inputs)
    parts = np.array([*terms, linear])
    if not np.isfinite(parts).all() or np.isnan(violation):
        return np.inf, np.inf, np.inf
    return float(parts.sum()), float(np.abs(parts).sum()), violation * (violation > TOLERANCE)
