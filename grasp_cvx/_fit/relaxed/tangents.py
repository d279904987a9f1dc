"""Replace a few separate squares, as in a generator's cost, by their tangents from below.

With tangents at `t[0] < t[1] < ...`, a distance `d` apart,

    w * u**2 >= w * (2 * t[0] * u - t[0]**2) + sum(2 * w * d * pos(u - t[k] - d / 2) for each k),

and within their range the two differ by at most `w * d**2 / 4`. The result is a relaxation, and a
linear one, which HiGHS can search.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._model.functions.separable import Squares

GAPS = 16  # between the tangents of one square
MOST_SQUARES, MOST_ENTRIES = 500, 2  # in all, and in each; else the program is too large
REACH = 3.0  # units: how far a column with no bound is taken to go


def are_few_squares(curved: list[Term]) -> bool:
    """Whether these terms are all such squares."""
    rows = sum(len(term.offset) for term in curved)
    are_squares = all(
        isinstance(t.function, Squares) and t.function.weights.min() >= 0 for t in curved
    )
    entries = sum(term.column_counts.sum() for term in curved)
    return are_squares and 0 < rows <= MOST_SQUARES and entries <= MOST_ENTRIES * rows


def with_tangents(problem: Problem, squares: Term) -> Problem:
    """The problem plus that bound on a term of squares."""
    matrix, weights = (
        sp.csr_array(squares.columns(np.arange(problem.width))),
        squares.function.weights,
    )
    first, last = _range(problem, matrix, squares.offset)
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


def _range(problem: Problem, matrix: sp.csr_array, offset: Floats) -> tuple[Floats, Floats]:
    reach = REACH * problem.unit
    lower, upper = (side.clip(-reach, reach) for side in (problem.lower, problem.upper))
    middle, radius = matrix @ (lower + upper) / 2 + offset, abs(matrix) @ (upper - lower) / 2
    return middle - radius, middle + radius
