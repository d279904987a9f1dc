"""Find the epigraph variables that stand for maxima: `t` has a cost, and `r[i] <= t` holds it up.

With the cost `q * t` and the rows `u = r - a * t <= 0`, the multipliers have `a @ y == q`. So each
is at most `q / a`, and the row might as well be the loss `q / a * pos(u)`.
"""

from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Indices, dense
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.functions.piecewise import PiecewiseLinear

MOST_MAXIMA = 30  # with more, the objective is rather a sum than a maximum


class Maximum(NamedTuple):
    """An epigraph variable, with the rows that bound it from below."""

    column: int
    term: int  # its number
    rows: Indices
    weights: Floats  # `q / a`


def maxima_of(problem: Problem, first_other: int) -> list[Maximum]:
    """Find the maxima among the columns from `first_other` on. No two have a row in common."""
    columns = first_other + np.flatnonzero(problem.linear[first_other:])
    if not 0 < len(columns) <= MOST_MAXIMA:
        return []
    blocks = [dense(term.columns(columns)) for term in problem.terms]
    found: list[Maximum] = []
    for place, column in enumerate(columns.tolist()):
        holders = [number for number, block in enumerate(blocks) if block[:, place].any()]
        if len(holders) != 1:
            continue
        term = problem.terms[holders[0]]
        coefficients = blocks[holders[0]][:, place]
        rows = np.flatnonzero(coefficients)
        weights = -problem.linear[column] / coefficients[rows]
        f = term.function
        is_bound = isinstance(f, PiecewiseLinear) and f.is_constraint[rows].all()
        is_shared = any(m.term == term.number and np.isin(rows, m.rows).any() for m in found)
        if is_bound and weights.min() > 0 and not is_shared:
            found.append(Maximum(column, term.number, rows, weights))
    return found
