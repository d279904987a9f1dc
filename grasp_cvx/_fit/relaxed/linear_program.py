"""A piecewise-linear problem as a linear program.

Each row with a kink gets a slack `p >= max(0, M z + c)`. The program's columns are `z / unit` and
then the slacks, and its rows have norm one in `z`.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Mask
from grasp_cvx._fit.domain import row_ranges
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._types import LinearProgram

GAPS = 16  # between the tangents of one square
MOST_SQUARES, MOST_ENTRIES = 500, 2  # in all, and in each; else the program is too large
REACH = 3.0  # units: how far a column with no bound is taken to go


def is_linear(problem: Problem) -> bool:
    return all(map(_is_linear_term, problem.terms))


def is_nearly_linear(problem: Problem) -> bool:
    """Whether all that is not linear is a few squares in the objective."""
    curved = [term for term in problem.terms if not _is_linear_term(term)]
    are_convex_squares = all(
        t.is_objective and isinstance(t.function, Squares) and t.function.weights.min() >= 0
        for t in curved
    )
    rows = sum(len(term.offset) for term in curved)
    entries = sum(term.column_counts.sum() for term in curved)
    return are_convex_squares and 0 < rows <= MOST_SQUARES and entries <= MOST_ENTRIES * rows


def linear_part(problem: Problem, has_tangents: bool) -> Problem | None:
    """Drop the objective's nonlinear terms, or replace those of a nearly linear one by tangents.

    Returns None if the feasible set is not linear.
    """
    curved = [term for term in problem.terms if not _is_linear_term(term)]
    if not all(term.is_objective and term.constraint_rows is None for term in curved):
        return None
    if any(term.function.interior_direction is not None for term in curved):
        return None
    if not curved:
        return problem
    linear = replace(problem, terms=tuple(filter(_is_linear_term, problem.terms)))
    return reduce(_with_tangents, curved, linear) if has_tangents else linear


def _is_linear_term(term: Term) -> bool:
    return isinstance(term.function, PiecewiseLinear | Equalities)


def linear_program(problem: Problem) -> tuple[LinearProgram, Floats]:
    """The program of a problem whose matrices are written out, and what each row is divided by."""
    M, c, is_equality = all_rows(problem.terms, problem.width)
    slacks, slack_cost = _slacks(problem)
    linear, constant = _at_zero_slacks(problem)
    M = M @ sp.diags_array(problem.unit)
    size = np.sqrt((M * M).sum(axis=1))
    size = np.where(size > 0, size, np.where(c != 0, np.abs(c), 1.0))
    slack_unit = (slacks < 0).T @ size  # that of its own row
    A = sp.hstack([M, slacks @ sp.diags_array(slack_unit)], format="csr")
    program = LinearProgram(
        A=sp.csc_array(sp.diags_array(1 / size) @ A),
        row_lower=np.where(is_equality, -c / size, -np.inf),
        row_upper=-c / size,
        cost=np.append(linear * problem.unit, slack_cost * slack_unit),
        constant=constant,
        lower=np.append(problem.lower / problem.unit, np.zeros(len(slack_cost))),
        upper=np.append(problem.upper / problem.unit, np.full(len(slack_cost), np.inf)),
        unit=problem.unit,
    )
    return program, size


def all_rows(terms: Sequence[Term], width: int) -> tuple[sp.csr_array, Floats, Mask]:
    """`M` and `c` of these terms together, and which rows are equalities."""
    blocks = [sp.csr_array((0, width)), *(sp.csr_array(term.matrix) for term in terms)]
    is_equality = [np.full(len(t.offset), isinstance(t.function, Equalities)) for t in terms]
    return (
        sp.vstack(blocks, format="csr"),
        np.concatenate([np.zeros(0), *(term.offset for term in terms)]),
        np.concatenate([np.zeros(0, bool), *is_equality]),
    )


def _slacks(problem: Problem) -> tuple[sp.csc_array, Floats]:
    """The slacks' columns and costs. That of an inner row adds to its outer row instead."""
    terms = problem.terms
    nothing = np.zeros(0, np.intp)
    weights = np.concatenate([nothing, *(term.function.weights for term in terms)])
    outer = (np.full(len(t.offset), -1) if t.outer_rows is None else t.outer_rows for t in terms)
    rows = np.flatnonzero(np.isfinite(weights))
    weight = weights[rows]
    outer_row = np.concatenate([nothing, *outer])[rows]
    slack = np.arange(len(rows))
    inner = outer_row >= 0
    shape = (len(weights), len(rows))
    own_rows = sp.csc_array((-np.ones(len(rows)), (rows, slack)), shape)
    into_outer_rows = sp.csc_array((weight[inner], (outer_row[inner], slack[inner])), shape)
    return own_rows + into_outer_rows, weight * ~inner


def _at_zero_slacks(problem: Problem) -> tuple[Floats, float]:
    """The objective where all slacks are zero."""
    linear, constant = problem.linear, problem.constant
    for term in problem.terms:
        if isinstance(term.function, PiecewiseLinear):
            linear = linear + term.adjoint(term.function.left_slope)
            constant += float(term.function.left_slope @ term.offset)
    return linear, constant


def _with_tangents(problem: Problem, squares: Term) -> Problem:
    """The problem plus a piecewise-linear bound from below on a term of squares.

    With tangents at `t[0] < t[1] < ...`, a distance `d` apart,

        w * u**2 >= w * (2 * t[0] * u - t[0]**2) + sum(2 * w * d * pos(u - t[k] - d / 2) for all k),

    and within their range the two differ by at most `w * d**2 / 4`.
    """
    matrix = sp.csr_array(squares.columns(np.arange(problem.width)))
    weights = squares.function.weights
    reach = REACH * problem.unit
    lower, upper = (side.clip(-reach, reach) for side in (problem.lower, problem.upper))
    first, last = row_ranges(replace(squares, matrix=matrix), lower, upper)
    step = (last - first) / GAPS
    kinks = first + step * (np.arange(GAPS)[:, None] + 0.5)
    hinges = PiecewiseLinear(np.tile(2 * weights * step, GAPS), np.zeros(kinks.size))
    term = Term(hinges, sp.vstack([matrix] * GAPS, format="csc"), (squares.offset - kinks).ravel())
    return replace(
        problem,
        terms=(*problem.terms, term),
        linear=problem.linear + (2 * weights * first) @ matrix,
        constant=problem.constant + float(weights * first @ (2 * squares.offset - first)),
    )
