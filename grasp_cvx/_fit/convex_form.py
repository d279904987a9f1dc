"""A quadratic that is indefinite on all columns may still be convex on a few."""

from dataclasses import replace

import numpy as np

from grasp_cvx._fit.linalg.hessians import gram
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.separable import Squares

INDEFINITE = 1e-9  # of the parts that cancel in a Hessian: a negative eigenvalue that is real


def convex_form(problem: Problem) -> Problem | None:
    """The problem with its squares of both signs merged into positive ones; None if not convex.

    Their sum is `z @ Q @ z` plus an affine part, and `Q = R.T @ R` gives `sum_squares(R @ z)`.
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
