"""Solve a piecewise-linear problem again and again, each time from the last solve's basis.

Only the bounds and the weights of an l1 term change between solves, so the simplex method needs few
pivots. A weighted column that may have either sign is split as `z = z+ - z-`, which makes that term
linear.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Mask, without_noise
from grasp_cvx._fit.relaxed.linear_program import is_linear, linear_program
from grasp_cvx._fit.restriction import Restriction
from grasp_cvx._fit.verify.optimality import RawSolution
from grasp_cvx._fit.work import COLD_PIVOTS, WARM_PIVOTS, quickest_work, simplex_work
from grasp_cvx._highs.simplex import WarmProgram
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._tolerances import CANCELED
from grasp_cvx._work import SECOND, Work

QUICK = 0.005 * SECOND  # no other backend is much quicker than this, with its certificate
CREDIT = 1 * SECOND  # a first solve that takes longer waits until later ones would pay for it


class Simplex:
    """That linear program, kept in HiGHS between solves. `weighted` marks the l1 term's columns."""

    def __init__(self, whole: Problem, weighted: Mask, work: Work) -> None:
        self.whole = whole
        self.problem = problem = whole.restrict(np.arange(whole.width))  # writes the matrices out
        program, self._row_sizes = linear_program(problem)
        self._slack_count = len(program.cost) - problem.width
        # Each column in HiGHS is a column of that program, its `origin`, times a sign.
        split = np.flatnonzero(weighted & (problem.lower < 0))
        self._origin = np.insert(np.arange(len(program.cost)), problem.width, split)
        self._signs = np.insert(np.ones(len(program.cost)), problem.width, -np.ones(len(split)))
        self._is_split = np.isin(self._origin, split)
        self._program = program._replace(
            A=sp.csc_array(program.A[:, self._origin] * self._signs),
            cost=program.cost[self._origin] * self._signs,
        )
        self._solver = WarmProgram(self._program, work)

    def solve(self, weights: Floats, lower: Floats, upper: Floats) -> tuple[Floats, float] | None:
        """The minimiser with `weights @ abs(z)` added, and its objective without that term."""
        unit = self.problem.unit
        lower = self._extended(lower / unit, 0.0)
        upper = self._extended(upper / unit, np.inf)
        bounds = np.where(self._signs > 0, [lower, upper], [-upper, -lower])
        bounds[:, self._is_split] = bounds[:, self._is_split].clip(0)
        v = self._solver.solve(self._program.cost + self._extended(weights * unit, 0.0), *bounds)
        if v is None:
            return None
        z = np.bincount(self._origin, self._signs * v)[: len(unit)] * unit
        return z, float(self._program.cost @ v) + self._program.constant

    def multipliers(self) -> list[Floats]:
        """The multipliers of the last solve, for all rows of the whole problem."""
        duals = self._solver.row_duals()
        duals = -without_noise(duals, CANCELED * np.abs(duals).max(initial=0)) / self._row_sizes
        multipliers = [term.function.gradient(term.offset) for term in self.whole.terms]
        for term in self.problem.terms:
            own, duals = np.split(duals, [len(term.offset)])
            low = term.function.left_slope if isinstance(term.function, PiecewiseLinear) else 0.0
            multipliers[term.number][term.rows] = own + low
        return multipliers

    def _extended(self, values: Floats, for_slacks: float) -> Floats:
        """From an entry for each column of the problem to one for each column in HiGHS."""
        return np.append(values, np.full(self._slack_count, for_slacks))[self._origin]


class WarmStarts:
    """A whole problem as one linear program. Its restrictions differ only in their bounds."""

    name = "HIGHS"

    def __init__(self, whole: Problem, work: Work) -> None:
        self.whole = whole
        self.work = work
        shape = whole.own_shape
        self._first_solve_work = simplex_work(shape, COLD_PIVOTS * shape.rows)
        self._solve_work = simplex_work(shape, WARM_PIVOTS * shape.rows)
        self._savings = CREDIT  # what warm solves have saved, or would have

    def suits(self, restriction: Restriction, problem: Problem) -> bool:
        """Whether a few pivots on the whole problem are quicker than a fit of this restriction.

        The search keeps small fits from the simplex method, as a vertex's multipliers guide it
        less well than an interior point's. A proof needs only their bound.
        """
        penalty = restriction.penalty
        has_penalty = penalty is not None and any(weights.any() for weights in penalty)
        if not is_linear(self.whole) or has_penalty or restriction.values is not None:
            return False
        if penalty is not None and self._solve_work <= QUICK:
            return True
        other_work = quickest_work(problem.own_shape)
        if other_work <= max(self._solve_work, 2 * QUICK):
            return False
        self._savings += other_work - self._solve_work
        return self._savings >= self._first_solve_work

    def solve(self, restriction: Restriction, problem: Problem) -> RawSolution | None:
        """Solve `problem`, which restricts the whole one. Returns None if no minimum is found."""
        whole = self.whole
        columns = restriction.columns
        lower, upper = np.zeros((2, whole.width))
        lower[columns], upper[columns] = problem.lower, problem.upper
        found = self._simplex.solve(np.zeros(whole.width), lower, upper)
        if found is None:
            return None
        of_whole = self._simplex.multipliers()
        multipliers = [of_whole[term.number][term.rows] for term in problem.terms]
        return RawSolution(found[0][columns], multipliers)

    @cached_property
    def _simplex(self) -> Simplex:
        return Simplex(self.whole, np.zeros(self.whole.width, bool), self.work)
