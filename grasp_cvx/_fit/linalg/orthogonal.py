"""Restate a problem with nearly dependent columns in orthonormal ones.

Every backend forms `M.T @ D @ M` in some way, which squares the condition number. With `M = Q R`
and `w = R z`, the same problem has the matrix `Q`, and the same multipliers.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import qr, solve_triangular

from grasp_cvx._arrays import Floats, dense, ratio, without_noise
from grasp_cvx._fit.work import SPARSE_FLOP, quickest_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._tolerances import CANCELED

ILL_CONDITIONED = 1e-3  # a column at a smaller angle to the others costs a backend six digits
MOST_SOLVES = 10  # the factorisation is dense, and may cost as much as this many solves
MINOR = 1e-6  # the weight of a term that sets columns apart, but may be slack or very weak


def orthogonalized(problem: Problem) -> tuple[Problem, Floats] | None:
    """The problem in `w`, and the matrix `T` with `z = T w`. None if that would not help.

    The bounds become one more term, after the others.
    """
    rows, width, shape = sum(len(t.offset) for t in problem.terms), problem.width, problem.own_shape
    work = SPARSE_FLOP * rows * width * (width + 100)  # pivoting forbids fast products
    if not 0 < work <= MOST_SOLVES * quickest_work(shape):
        return None
    if (T := _basis(problem)) is None:
        return None
    terms = [replace(term, matrix=_times(dense(term.matrix), T)) for term in problem.terms]
    limits = np.concatenate([problem.lower, -problem.upper])
    if (finite := np.isfinite(limits)).any():
        bounds = PiecewiseLinear(np.full(finite.sum(), np.inf), np.zeros(finite.sum()))
        terms.append(Term(bounds, np.vstack([-T, T])[finite], limits[finite]))
    free = np.full(T.shape[1], np.inf)
    unit = np.ones(T.shape[1])
    return Problem(tuple(terms), _times(problem.linear, T), problem.constant, -free, free, unit), T


def _times(matrix: Floats, T: Floats) -> Floats:
    return without_noise(matrix @ T, CANCELED * np.abs(matrix) @ np.abs(T))


def _basis(problem: Problem) -> Floats | None:
    """`T = inv(R)`, from a pivoted QR of the terms' matrices. None if they are well conditioned.

    The tallest term counts in full, and the others little.
    """
    tallest = max(len(term.offset) for term in problem.terms)
    blocks = [dense(term.matrix) * problem.unit for term in problem.terms]
    weights = [
        (1.0 if len(block) == tallest else MINOR) / (np.linalg.norm(block) or 1.0)
        for block in blocks
    ]
    stack = np.vstack([weight * block for weight, block in zip(weights, blocks, strict=True)])
    if not np.isfinite(stack).all():
        return None
    lengths = np.linalg.norm(stack, axis=0)
    R, order = qr(stack * ratio(1.0, lengths), mode="r", pivoting=True)
    angles = np.abs(R.diagonal())
    rank = np.count_nonzero(angles > CANCELED)
    if not rank or angles[rank - 1] > ILL_CONDITIONED:
        return None
    # Columns that the others span get the directions in which nothing but the bounds changes.
    triangle = np.eye(problem.width)
    triangle[:rank] = R[:rank]
    T = solve_triangular(triangle, np.eye(problem.width))[np.argsort(order)]
    lengths[lengths == 0] = lengths.max()
    return T * (problem.unit * np.median(lengths) / lengths)[:, None]
