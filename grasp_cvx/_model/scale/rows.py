"""The size of each row of a term, given the size of each column."""

import numpy as np

from grasp_cvx._arrays import Floats, ratio, typical
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear

DEGREES = 1, 4  # the range of a function's measured growth; beyond it, that is no power of `u`


def constraint_scales(problem: Problem, unit: Floats) -> list[Floats]:
    """How large each row of the constraints gets; 0 for the terms of the objective.

    An outer row also gets the change in its inner rows' values, to first order.
    """
    sizes = [
        term.row_scales(unit)
        if not term.is_objective or term.constraint_rows is not None
        else 0 * term.offset
        for term in problem.terms
    ]
    for term, size in zip(problem.terms, sizes, strict=True):
        if term.outer_rows is not None:
            u = sample_argument(term, np.hypot(size, term.offset))
            change = np.abs(term.function.gradient(u)) * size
            sizes[0] += np.bincount(term.outer_rows, change, len(sizes[0]))
    return sizes


def sample_argument(term: Term, size: Floats) -> Floats:
    """An argument of about this size, in the function's domain and not far up an exponential."""
    function = term.function
    if function.natural_scale:
        return np.minimum(size, function.natural_scale)
    if (direction := function.interior_direction) is None:
        return size
    return direction * np.where(size > 0, size, typical(size) or 1.0)


def violation_at_zero(term: Term) -> Floats:
    """By how much `z = 0` violates each row: the least that a solution must move it."""
    if isinstance(term.function, Equalities):
        return np.abs(term.offset)
    is_linear = isinstance(term.function, PiecewiseLinear) and term.outer_rows is None
    return term.offset.clip(0) * is_linear


def slacks_at_zero(problem: Problem) -> list[Floats]:
    """How far each row can move from `z = 0` before it meets its right-hand side.

    An inner row can move until its value, which grows as `value(1) * u**degree`, has used up the
    slack of its outer row.
    """
    slacks = [np.abs(term.offset) for term in problem.terms]
    for term, slack in zip(problem.terms, slacks, strict=True):
        if term.outer_rows is not None:
            one = sample_argument(term, np.ones(len(slack)))
            at_one, at_two = (np.abs(term.function.values(k * one)) for k in (1, 2))
            degree = np.log2(ratio(at_two, at_one)).clip(*DEGREES)
            limit = np.nan_to_num(ratio(slacks[0][term.outer_rows], at_one) ** (1 / degree))
            slack[:] = np.maximum(slack, term.function.natural_scale or limit)
    return slacks
