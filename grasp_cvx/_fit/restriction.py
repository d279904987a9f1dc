"""What sets one restricted problem apart from the whole model."""

from dataclasses import dataclass, replace

import numpy as np

from grasp_cvx._arrays import Floats, Indices, dense, selection
from grasp_cvx._fit.linalg.hessians import gram
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._types import Box, Penalty

INDEFINITE = 1e-9  # of the parts that cancel in a Hessian: a negative eigenvalue that is real


@dataclass(frozen=True)
class Restriction:
    """The columns that may be nonzero, and any changes that the search makes to the problem."""

    columns: Indices
    box: Box | None = None  # bounds in place of the model's
    values: Floats | None = None  # at which to hold the columns; NaN for those that may move
    penalty: Penalty | None = None

    def of(self, whole: Problem) -> Problem:
        """The restricted problem. `whole` is the model's problem, or one of its phase one."""
        problem = whole.restrict(self.columns)
        if self.box is not None:
            problem = replace(problem, lower=self.box.lower, upper=self.box.upper)
        if self.values is not None:
            problem = problem.fix(self.values)
        if self.penalty is not None:
            problem = _with_ridge(with_l1(problem, self.penalty.l1), self.penalty.ridge)
            problem = _with_l1_constraint(problem, self.penalty.share)
        return problem


def _with_ridge(problem: Problem, weights: Floats) -> Problem:
    """Add `weights @ z**2`."""
    columns = np.flatnonzero(weights)
    if not len(columns):
        return problem
    matrix = selection(columns, problem.width).toarray()
    ridge = Term(Squares(weights[columns]), matrix, np.zeros(len(columns)))
    return replace(problem, terms=(*problem.terms, ridge))


def _with_l1_constraint(problem: Problem, weights: Floats) -> Problem:
    """Add `weights @ abs(z) <= 1`. Unless the bounds fix its sign, `abs(z)` is `2 pos(z) - z`."""
    if not weights.any():
        return problem
    row = (weights * np.where(problem.lower >= 0, 1, -1))[None]
    outer = Term(PiecewiseLinear(np.array([np.inf]), np.zeros(1)), row, -np.ones(1))
    signed = np.flatnonzero(weights * (problem.lower < 0) * (problem.upper > 0))
    others = problem.terms
    if not len(signed):
        return replace(problem, terms=(*others, outer))
    if problem.is_composite:  # the first term must hold all outer rows
        first, others = others[0], others[1:]
        function = PiecewiseLinear.join([first.function, outer.function])
        matrix, offset = np.vstack([dense(first.matrix), row]), np.append(first.offset, -1.0)
        outer = replace(first, function=function, matrix=matrix, offset=offset)
    zeros, matrix = np.zeros(len(signed)), selection(signed, problem.width).toarray()
    last_row = np.full(len(signed), len(outer.offset) - 1)
    inner = Term(PiecewiseLinear(2 * weights[signed], zeros), matrix, zeros, last_row)
    return replace(problem, terms=(outer, *others, inner))


def with_l1(problem: Problem, weights: Floats) -> Problem:
    """Add `weights @ abs(z)`, which is linear where the bounds fix the sign."""
    sign = 1.0 * (problem.lower >= 0) - (problem.upper <= 0)
    problem = replace(problem, linear=problem.linear + sign * weights)
    signed = np.flatnonzero(weights * (sign == 0))
    if not len(signed):
        return problem
    absolute = PiecewiseLinear(2 * weights[signed], -weights[signed])
    term = Term(absolute, selection(signed, problem.width).tocsc(), np.zeros(len(signed)))
    return replace(problem, terms=(*problem.terms, term))


def convex_form(problem: Problem) -> Problem | None:
    """The problem with its squares of both signs merged into positive ones; None if not convex.

    A quadratic that is indefinite on all columns may still be convex on a few. The sum of the
    squares is `z @ Q @ z` plus an affine part, and `Q = R.T @ R` gives `sum_squares(R @ z)`.
    """
    squares = [t for t in problem.terms if isinstance(t.function, Squares) and t.is_objective]
    if all(term.function.weights.min() >= 0 for term in squares):
        return problem
    Q = sum(gram(t.matrix, t.function.weights) for t in squares)
    scale = np.sqrt(sum(t.squared_norms(np.abs(t.function.weights)) for t in squares))
    scale[scale == 0] = 1
    eigenvalues, vectors = np.linalg.eigh(Q / scale / scale[:, None])
    if eigenvalues.min(initial=0) < -INDEFINITE:
        return None
    R = (vectors * np.sqrt(eigenvalues.clip(0))).T * scale
    merged = [Term(Squares(np.ones(len(R))), R, np.zeros(len(R)))] if len(R) else []
    return replace(
        problem,
        terms=(*(term for term in problem.terms if term not in squares), *merged),
        linear=sum((t.adjoint(t.function.gradient(t.offset)) for t in squares), problem.linear),
        constant=problem.constant + sum(float(t.function.values(t.offset).sum()) for t in squares),
    )
