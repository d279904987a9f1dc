"""What sets one fit apart from the whole model."""

from dataclasses import dataclass, replace

import numpy as np

from grasp_cvx._arrays import Floats, Indices, dense, selection
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._search.protocol import Box, Penalty


@dataclass(frozen=True)
class Restriction:
    columns: Indices
    box: Box | None = None
    values: Floats | None = None  # at which to hold the columns; NaN for those that may move
    penalty: Penalty | None = None

    def of(self, whole: Problem) -> Problem:
        problem = whole.restrict(self.columns)
        if self.box is not None:
            problem = replace(problem, lower=self.box.lower, upper=self.box.upper)
        if self.values is not None:
            problem = problem.fix(self.values)
        return problem if self.penalty is None else _penalized(problem, self.penalty)


def _penalized(problem: Problem, penalty: Penalty) -> Problem:
    problem = with_l1(problem, penalty.l1)
    terms = list(problem.terms)
    if len(ridged := np.flatnonzero(penalty.ridge)):
        matrix = selection(ridged, problem.width).toarray()
        terms.append(Term(Squares(penalty.ridge[ridged]), matrix, np.zeros(len(ridged))))
    if not penalty.share.any():
        return replace(problem, terms=tuple(terms))
    # abs(z) is -z + 2 pos(z), unless the bounds know the sign.
    row = (penalty.share * np.where(problem.lower >= 0, 1, -1))[None]
    budget = Term(PiecewiseLinear(np.array([np.inf]), np.zeros(1)), row, -np.ones(1))
    signed = np.flatnonzero(penalty.share * (problem.lower < 0) * (problem.upper > 0))
    if not len(signed):
        return replace(problem, terms=(*terms, budget))
    if problem.is_composite:  # one first term holds all the owners
        first = terms.pop(0)
        function = PiecewiseLinear.join([first.function, budget.function])
        matrix = np.vstack([dense(first.matrix), row])
        budget = replace(
            first, function=function, matrix=matrix, offset=np.append(first.offset, -1.0)
        )
    zeros, matrix = np.zeros(len(signed)), selection(signed, problem.width).toarray()
    hinges = Term(
        PiecewiseLinear(2 * penalty.share[signed], zeros),
        matrix,
        zeros,
        np.full(len(signed), len(budget.offset) - 1),
    )
    return replace(problem, terms=(budget, *terms, hinges))


def with_l1(problem: Problem, weights: Floats) -> Problem:
    """Add `weights @ abs(z)`, which is linear where the bounds fix the sign."""
    sign = 1.0 * (problem.lower >= 0) - (problem.upper <= 0)
    problem = replace(problem, linear=problem.linear + sign * weights)
    if not len(signed := np.flatnonzero(weights * (sign == 0))):
        return problem
    absolute = PiecewiseLinear(2 * weights[signed], -weights[signed])
    term = Term(absolute, selection(signed, problem.width).tocsc(), np.zeros(len(signed)))
    return replace(problem, terms=(*problem.terms, term))
