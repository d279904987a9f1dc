"""Find the columns that only loosen one inequality, as `s` does in `g(z) - a * s <= 0`.

Such a slack costs nothing, so a solver may leave it anywhere above `g / a`. Its least value says by
how much the row is broken, and so how much the slack would be missed.
"""

from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Indices, generic_vector, ratio
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._tolerances import CANCELED


class Slacks(NamedTuple):
    """The slacks of one term, by ascending column. No two have the same row."""

    columns: Indices
    rows: Indices
    weights: Floats  # `a`

    def among(self, columns: Indices, term: Term) -> "Slacks":
        """Find the slacks in a restriction of the term, and their places in it."""
        is_there = np.isin(self.columns, columns)
        rows = self.rows[is_there]
        rows = rows if isinstance(term.rows, slice) else term.rows.searchsorted(rows)
        return Slacks(columns.searchsorted(self.columns[is_there]), rows, self.weights[is_there])


def slacks_of(problem: Problem) -> dict[int, Slacks]:
    """Find the slacks of each term, by its number."""
    may_be_slack = (problem.lower == 0) & (problem.linear == 0)
    piecewise = (term for term in problem.terms if isinstance(term.function, PiecewiseLinear))
    holders = [term for term in piecewise if term.constraint_rows is not None]
    if not (holders and may_be_slack.any()):
        return {}
    is_in_term = [term.adjoint(generic_vector(len(term.offset))) != 0 for term in problem.terms]
    may_be_slack &= np.sum(is_in_term, axis=0) == 1
    found = {term.number: _of_term(term, may_be_slack) for term in holders}
    return {number: slacks for number, slacks in found.items() if len(slacks.columns)}


def _of_term(term: Term, may_be_slack: np.ndarray) -> Slacks:
    """A column with one entry gives `entry * v[row]` for any `v`, which finds the row."""
    count = len(term.offset)
    entries = term.adjoint(np.ones(count))
    numbers = ratio(-term.adjoint(np.arange(float(count))), -entries)
    rows = numbers.round().clip(0, count - 1).astype(np.intp)
    generic = generic_vector(count)
    has_one_entry = np.isclose(term.adjoint(generic), entries * generic[rows], CANCELED, 0)
    is_slack = may_be_slack & has_one_entry & (entries < 0) & np.isinf(term.function.weights[rows])
    columns = np.flatnonzero(is_slack)
    columns = np.sort(columns[np.unique(rows[columns], return_index=True)[1]])
    return Slacks(columns, rows[columns], -entries[columns])


def with_least_slacks(
    slacks: dict[int, Slacks], problem: Problem, columns: Indices, z: Floats
) -> Floats:
    """Lower the slacks as far as they go, at a point of the restriction to these columns."""
    own = {
        i: slacks[t.number].among(columns, t)
        for i, t in enumerate(problem.terms)
        if t.number in slacks
    }
    tight = z.copy()
    for each in own.values():
        tight[each.columns] = 0
    arguments = problem.arguments(tight)
    for i, each in own.items():
        tight[each.columns] = arguments[i][each.rows] / each.weights
    return tight.clip(problem.lower, np.maximum(z, problem.lower))
