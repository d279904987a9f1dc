"""Fit the kinks of a trading cost or a turnover into a quadratic program.

Those of the objective become `l1 @ abs(z)`, so each must lie where some column is zero. That may be
a column to which an equality ties its own: if `t == w - held`, then `abs(w - held)` is `abs(t)`.
"""

from dataclasses import replace

import numpy as np

from grasp_cvx._arrays import Floats, dense
from grasp_cvx._fit.domain import row_ranges
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear
from grasp_cvx._tolerances import ROUNDING


def has_single_entries(term: Term) -> bool:
    """Whether it is a piecewise-linear loss with about one entry in each row."""
    is_loss = isinstance(term.function, PiecewiseLinear) and term.constraint_rows is None
    return is_loss and round(term.column_counts.sum()) <= len(term.offset)


def without_kinks(problem: Problem) -> tuple[Problem, Floats] | None:
    """Keep only the linear part of those terms, and give `l1`; or None if a kink is elsewhere.

    In each row, `left_slope * u + weight * pos(u)` is `middle * u + weight / 2 * abs(u)`.
    """
    linear, constant = problem.linear, problem.constant
    l1 = np.zeros(problem.width)
    others = []
    for term in problem.terms:
        f = term.function
        if not (isinstance(f, PiecewiseLinear) and term.is_objective):
            others.append(term)
            continue
        rows = _through_ties(problem, np.column_stack([dense(term.matrix), term.offset]))
        if np.any(rows[:, -1]) or np.any(np.count_nonzero(rows, axis=1) > 1):
            return None
        middle = f.left_slope + f.weights / 2
        linear, constant = linear + term.adjoint(middle), constant + float(middle @ term.offset)
        l1 += f.weights / 2 @ np.abs(rows[:, :-1])
    return replace(problem, terms=tuple(others), linear=linear, constant=constant), l1


def _through_ties(problem: Problem, rows: Floats) -> Floats:
    """From each row of coefficients and offset, subtract a tie that cancels the offset."""
    for term in (term for term in problem.terms if isinstance(term.function, Equalities)):
        equalities = np.column_stack([dense(term.matrix), term.offset])
        is_tie = (np.count_nonzero(equalities, axis=1) == 3) & (term.offset != 0)
        for tie in equalities[is_tie]:
            new = rows - np.outer(rows[:, -1] / tie[-1], tie)
            new[np.abs(new) <= ROUNDING * np.abs(rows)] = 0
            is_simpler = np.count_nonzero(new, axis=1) < np.count_nonzero(rows, axis=1)
            rows = np.where(is_simpler[:, None], new, rows)
    return rows


def with_linear_constraints(problem: Problem) -> Problem:
    """Relax the kinks within constraints, such as a turnover limit, to planes below them.

    `pos(u)` is at least `share * u`, for any share from 0 to 1. It is 1 or 0 where the bounds fix
    the sign of `u`, and else a half.
    """
    outer, *others = problem.terms
    offset = outer.offset.copy()
    slopes: list[Floats] = [np.zeros(len(term.offset)) for term in problem.terms]
    for term, own in zip(problem.terms, slopes, strict=True):
        if term.outer_rows is not None:
            assert isinstance(term.function, PiecewiseLinear)
            lowest, highest = row_ranges(term, problem.lower, problem.upper)
            share = np.select([lowest >= 0, highest <= 0], [1, 0], 0.5)
            own[:] = term.function.left_slope + share * term.function.weights
            np.add.at(offset, term.outer_rows, own * term.offset)
    planes = replace(outer, matrix=problem.jacobian(slopes), offset=offset)
    return replace(problem, terms=(planes, *(t for t in others if t.outer_rows is None)))
