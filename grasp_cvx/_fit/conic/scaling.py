"""Scale a restricted problem, as solvers have absolute tolerances and expect numbers near one.

Most scales are powers of four, so that problems of like size share a compilation.
"""

import numpy as np

from grasp_cvx._arrays import Floats, typical
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.base import CvxpyForm, power_of_four
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear
from grasp_cvx._model.functions.separable import Huber, Squares
from grasp_cvx._tolerances import LEAST_SIZE

LINEAR_SHARE = 0.1  # of the linear part's size, which units estimate far worse than the terms'
MOST_INNER = 1000**0.5  # times an outer row's constant: the cap on the size of its inner sum
LEAST_RESIDUAL = 0.01  # of the rows' size: the residuals of an exact fit would give no scale


class Scaling:
    """The scales of one problem, for a solution near `guess`. A zero `guess` says nothing.

    A solver sees `z / problem.unit`, the objective over `objective`, and the outer rows over
    `outer`. By term, `row_scales` has the size of `M z`, `argument_sizes` that of `M z + c`,
    and `forms` each function that is not linear, in CVXPY.
    """

    def __init__(self, problem: Problem, guess: Floats) -> None:
        self.problem = problem
        self.row_scales: dict[Term, Floats] = {}
        self.argument_sizes: dict[Term, Floats] = {}
        self.forms: dict[Term, CvxpyForm] = {}
        for term in problem.terms:
            u = term.matrix @ guess + term.offset
            self.row_scales[term] = row_scales = term.row_scales(problem.unit)
            sizes_of = _sizes_at_solution if guess.any() else _sizes_at_first
            self.argument_sizes[term] = sizes_of(term, u, row_scales)
            if not isinstance(term.function, PiecewiseLinear | Equalities | Cone):
                self.forms[term] = term.function.to_cvxpy(self.argument_sizes[term], u)
        values = {term: self._value_sizes(term) for term in problem.terms}
        self.objective = self._objective_scale(values)
        self.outer = self._outer_scales(values) if problem.is_composite else np.ones(0)
        self.overflows = not all(np.isfinite(v / self.objective).all() for v in values.values())

    def _value_sizes(self, term: Term) -> Floats:
        """About how much each row adds to the term's value."""
        weights = term.function.weights
        if (form := self.forms.get(term)) is None:
            return np.where(np.isinf(weights), 0, weights * self.argument_sizes[term])
        values = np.zeros(len(weights))
        values[form.rows] = np.abs(form.weights)
        return values

    def _objective_scale(self, values: dict[Term, Floats]) -> float:
        """A typical row's value. It is rounded relative to a weight, so it follows any factor."""
        problem = self.problem
        objective = [term for term in problem.terms if term.is_objective]
        of_linear_part = LINEAR_SHARE * typical(problem.linear * problem.unit)
        size = max([*(typical(values[term]) for term in objective), of_linear_part])
        weight = typical(objective[0].function.weights) if objective else 1.0
        return weight * float(power_of_four(size / weight))

    def _outer_scales(self, values: dict[Term, Floats]) -> Floats:
        """An outer row's own size plus its inner rows'.

        Theirs is capped, as at a solution their sum has to balance the row's constant.
        """
        first = self.problem.terms[0]
        inner = sum(
            np.bincount(term.outer_rows, values[term], len(first.offset))
            for term in self.problem.terms
            if term.outer_rows is not None
        )
        limit = np.abs(first.offset) * MOST_INNER
        inner = np.where(limit > 0, np.minimum(inner, limit), inner)
        return power_of_four(self.row_scales[first] + inner)


def _sizes_at_first(term: Term, u: Floats, row_scales: Floats) -> Floats:
    """How large each row is expected to be at the solution, from the units and the offset."""
    if isinstance(term.function, PiecewiseLinear):
        return row_scales
    if _is_residual(term):  # an outlier says nothing of the others
        root = np.sqrt(np.abs(term.function.weights))
        return typical(row_scales * root) / root
    return np.maximum(np.abs(u), row_scales)


def _sizes_at_solution(term: Term, u: Floats, row_scales: Floats) -> Floats:
    """The same from an earlier solution, whose residuals and distances may be far smaller."""
    if term.function.interior_direction is not None:
        return np.maximum(np.abs(u), LEAST_SIZE * row_scales)
    if _is_residual(term):
        root = np.sqrt(np.abs(term.function.weights))
        return max(typical(u * root), typical(row_scales * root) * LEAST_RESIDUAL) / root
    return _sizes_at_first(term, u, row_scales)


def _is_residual(term: Term) -> bool:
    return isinstance(term.function, Squares | Huber) and term.is_objective
