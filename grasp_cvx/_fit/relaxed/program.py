"""A small quadratic model as a dense `Program`, and the largest ridge that its squares contain.

The bounds in `_search/proof` then need only linear algebra on one Gram matrix, and no fits.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf

from grasp_cvx._arrays import Floats, Indices, Mask, dense, ratio, typical
from grasp_cvx._fit.linalg.hessians import term_hessian
from grasp_cvx._fit.relaxed.kinks import has_single_entries, with_linear_constraints, without_kinks
from grasp_cvx._fit.relaxed.linear_program import all_rows
from grasp_cvx._fit.work import CALL, FLOP
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.base import Hessian
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._tolerances import MACHINE_EPSILON
from grasp_cvx._types import Program
from grasp_cvx._work import Work

MOST_COLUMNS, QUICK_COLUMNS = 500, 250
USUAL_STEPS = 30  # of Newton's method for the ridge, each with two factorisations
MOST_ENTRIES = 20_000_000  # of the matrices, which are written out
PENALTY = 100.0  # times the unit diagonal: the weight of the squared equalities in the Gram matrix
WORST_ROUNDING = 1e-5  # a matrix that is less accurate than this bounds nothing worth having
SHARES = 0.3, 0.1, 0.03, 0.01  # of the mean ridge: the weights of the barrier, in turn
NEWTON_STEPS = 8  # for each of them


def program_of(problem: Problem, is_counted: Mask, work: Work) -> Program | None:
    """Returns None unless the problem is a small, well-conditioned quadratic program.

    `is_counted` marks the columns in which a ridge is of use: those of the sparse variable.
    """
    if not _is_program(problem):
        return None
    whole = problem.restrict(np.arange(problem.width))
    separated = without_kinks(with_linear_constraints(whole) if whole.is_composite else whole)
    if separated is None:
        return None
    whole, l1 = separated
    squares = [term for term in whole.terms if term.is_objective]
    constraints = [term for term in whole.terms if not term.is_objective]
    H = _gram(squares, whole.width)
    if not H.diagonal().any():
        return None
    scale = np.sqrt(H.diagonal())
    # A column that only an equality ties to the others, as a trade is, goes by its unit.
    scale = np.where(scale > 0, scale, typical(scale * whole.unit) / whole.unit)
    g = sum((t.adjoint(t.function.gradient(t.offset)) for t in squares), whole.linear) / scale
    at_zero = sum(float(t.function.values(t.offset).sum()) for t in squares)
    M, h, is_equality = all_rows(constraints, whole.width)
    C = M.toarray() / scale
    factor = ratio(1.0, np.linalg.norm(C, axis=1))  # gives each row a length of one
    C, h = C * factor[:, None], h * factor
    # The squared equalities vanish at feasible points, and can make up for a singular matrix.
    E, e = C[is_equality], h[is_equality]
    H = H / scale / scale[:, None] + PENALTY * E.T @ E
    g = g + PENALTY * e @ E
    at_zero += PENALTY * float(e @ e) / 2
    rounding = _rounding(H, squares)
    if rounding > WORST_ROUNDING:
        return None
    ridge = largest_diagonal(H, is_counted, work) / 2
    constant = whole.constant + at_zero
    size = at_zero + float(g @ np.linalg.solve(H, g))
    return Program(
        H,
        g,
        constant,
        l1 / scale,
        C,
        h,
        is_equality,
        scale,
        ridge,
        rounding,
        size,
        problem.is_composite,
    )


def is_quick_program(problem: Problem) -> bool:
    """Whether `program_of` takes no more than a tenth of a second, and may well succeed."""
    rows = sum(len(term.offset) for term in problem.terms)
    return problem.width <= min(QUICK_COLUMNS, rows) and _is_program(problem)


def _is_program(problem: Problem) -> bool:
    constraints = (term.function for term in problem.terms if not term.is_objective)
    is_linear = all(isinstance(function, PiecewiseLinear | Equalities) for function in constraints)
    losses = [term for term in problem.terms if term.is_objective]
    others = [term for term in losses if not isinstance(term.function, Squares)]
    is_quadratic = len(others) < len(losses) and all(map(has_single_entries, others))
    return is_quadratic and is_linear and _is_small(problem, problem.width)


def hidden_ridge(problem: Problem, is_counted: Mask, work: Work) -> Floats | None:
    """Find a ridge within any model's squares, on all the columns that they have."""
    squares = [t for t in problem.terms if t.is_objective and isinstance(t.function, Squares)]
    norms = sum((t.squared_norms(t.function.weights) for t in squares), np.zeros(problem.width))
    columns: Indices = np.flatnonzero(norms > 0)
    if not _is_small(problem, len(columns)):
        return None
    squares = [term.restrict(columns)[0] for term in squares]
    H = _gram(squares, len(columns))
    scale = np.sqrt(H.diagonal())
    H = H / scale / scale[:, None]
    rounding = _rounding(H, squares)
    if rounding > WORST_ROUNDING:
        return None
    ridge = np.zeros(problem.width)
    ridge[columns] = (1 - rounding) * largest_diagonal(H, is_counted[columns], work) * scale**2 / 2
    return ridge


def largest_diagonal(H: Floats, is_counted: Mask, work: Work) -> Floats:
    """A positive `d` with `H - diag(d)` definite, and nearly the largest sum where `is_counted`.

    Newton's method maximises `sum(d[is_counted]) / mu + log_det(H - diag(d)) + sum(log(d))`, for
    falling `mu`. It stops well inside, as a ridge that is spread evenly gives the better bounds.
    """
    step_work = CALL + 4 * FLOP * len(H) ** 3
    work.require(USUAL_STEPS * step_work)
    d = np.full(len(H), np.linalg.eigvalsh(H)[0] / 2)
    for share in (np.inf, *SHARES):
        reward = is_counted / (share * d.mean())
        for _ in range(NEWTON_STEPS * (3 if share == np.inf else 1)):
            work.add(step_work)
            W = np.linalg.inv(H - np.diag(d))
            gradient = d * (reward - W.diagonal()) + 1  # both are relative to `d`
            step = np.linalg.solve((d * W) * (d * W).T + np.eye(len(d)), gradient)
            d = d + _step_length(H, d, step) * d * step
            if gradient @ step < 1:  # the squared Newton decrement
                break
    return d


def _step_length(H: Floats, d: Floats, step: Floats) -> float:
    """Backtrack until `d` stays positive and `H - diag(d)` definite, with a tenth to spare."""
    length = 1.0
    while step.min() * length <= -0.9 or dpotrf(H - np.diag(d + 1.1 * length * d * step))[1]:
        length /= 2
    return length


def _is_small(problem: Problem, width: int) -> bool:
    entries = width * sum(len(term.offset) for term in problem.terms)
    return 0 < width <= MOST_COLUMNS and entries <= MOST_ENTRIES


def _gram(squares: list[Term], width: int) -> Floats:
    parts = (dense(term_hessian(term, Hessian(2 * term.function.weights))) for term in squares)
    return sum(parts, np.zeros((width, width)))


def _rounding(H: Floats, squares: list[Term]) -> float:
    """Forming `H`, inverting it and eliminating columns are all backward stable. So their results
    are exact for a matrix between `(1 - r) H` and `(1 + r) H`, where `r` is what this returns."""
    if not np.isfinite(H).all():
        return np.inf
    least, most = np.linalg.eigvalsh(H)[[0, -1]]
    sums = len(H) + sum(len(term.offset) for term in squares) ** 0.5
    return float(4 * sums * MACHINE_EPSILON * most / least) if least > 0 else np.inf
