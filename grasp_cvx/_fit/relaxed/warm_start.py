"""Fits of a linear model by the simplex method, each from the last one's basis."""

from functools import cached_property

import numpy as np

from grasp_cvx._fit.relaxed.linear_program import is_linear
from grasp_cvx._fit.relaxed.simplex import Simplex
from grasp_cvx._fit.restriction import Restriction
from grasp_cvx._fit.verify.optimality import RawSolution
from grasp_cvx._fit.work import COLD_PIVOTS, WARM_PIVOTS, quickest_work, simplex_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._work import SECOND, Work

QUICK = 0.005 * SECOND  # no other backend is much quicker than this, with its certificate
CREDIT = 1 * SECOND  # a first solve that takes longer waits until later ones would pay for it


class WarmStarts:
    """A whole problem as one linear program. Its restrictions differ only in their bounds."""

    name = "HIGHS"

    def __init__(self, whole: Problem, work: Work) -> None:
        self.whole, self.work = whole, work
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
        """`problem` is the restriction of the whole one. None if no minimum was found."""
        whole, columns = self.whole, restriction.columns
        lower, upper = np.zeros((2, whole.width))
        lower[columns], upper[columns] = problem.lower, problem.upper
        found = self._simplex.solve(np.zeros(whole.width), lower, upper)
        if found is None:
            return None
        of_whole = self._simplex.multipliers(whole)
        multipliers = [of_whole[term.number][term.rows] for term in problem.terms]
        return RawSolution(found[0][columns], multipliers)

    @cached_property
    def _solve_work(self) -> float:
        shape = self.whole.own_shape
        return simplex_work(shape, WARM_PIVOTS * shape.rows)

    @cached_property
    def _first_solve_work(self) -> float:
        shape = self.whole.own_shape
        return simplex_work(shape, COLD_PIVOTS * shape.rows)

    @cached_property
    def _simplex(self) -> Simplex:
        written_out = self.whole.restrict(np.arange(self.whole.width))
        return Simplex(written_out, np.zeros(self.whole.width, bool), self.work)
