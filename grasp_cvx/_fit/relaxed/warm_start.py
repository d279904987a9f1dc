"""Fits for the nodes of a proof on a linear model, each from the last one's simplex basis."""

from typing import Self

import numpy as np

from grasp_cvx._fit.relaxed.simplex import Simplex, is_linear
from grasp_cvx._fit.restriction import Restriction
from grasp_cvx._fit.verify.optimality import RawSolution, verify
from grasp_cvx._fit.work import WARM_PIVOTS, setup_work, simplex_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._types import Fit, Outcome
from grasp_cvx._work import Work

MOST_SIMPLEX_WORK = 5_000  # for one warm solve; a fit on a working set costs about as much


class WarmStarts:
    """The whole model as one linear program. Nodes differ only in their bounds."""

    def __init__(self, whole: Problem, work: Work) -> None:
        self.whole, self.work = whole, work
        written_out = whole.restrict(np.arange(whole.width))
        self._simplex = Simplex(written_out, np.zeros(whole.width, bool), work)

    @classmethod
    def of(cls, whole: Problem, work: Work) -> Self | None:
        """None unless the model is linear, and a few pivots cost less than a fit."""
        shape = whole.own_shape
        is_cheap = simplex_work(shape, WARM_PIVOTS * shape.rows) <= MOST_SIMPLEX_WORK
        return cls(whole, work) if is_linear(whole) and is_cheap else None

    def fit(self, restriction: Restriction) -> Fit | None:
        """Within the restriction's box, and blind to its penalty. None unless it is minimal."""
        whole, columns = self.whole, restriction.columns
        assert restriction.box is not None
        lower, upper = np.zeros((2, whole.width))
        lower[columns], upper[columns] = restriction.box
        if (found := self._simplex.solve(np.zeros(whole.width), lower, upper)) is None:
            return None
        problem, of_whole = restriction.of(whole), self._simplex.multipliers(whole)
        self.work.add(setup_work(whole, problem))
        multipliers = [of_whole[term.number][term.rows] for term in problem.terms]
        point = verify(problem, RawSolution(found[0][columns], multipliers), self.work)
        return restriction.fit(Outcome.MINIMAL, whole, problem, point) if point.is_minimal else None
