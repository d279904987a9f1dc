"""A small quadratic model as a dense `Program`, and the largest ridge that its squares contain.

The bounds in `_search/proof` then need only linear algebra on one Gram matrix, and no fits.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dpotrf

from grasp_cvx._arrays import Floats, Indices, Mask, dense, ratio, typical
from grasp_cvx._fit.domain import row_ranges
from grasp_cvx._fit.linalg.hessians import term_hessian
from grasp_cvx._fit.relaxed.linear_program import all_rows
from grasp_cvx._fit.work import CALL, FLOP
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.base import Hessian
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._tolerances import MACHINE_EPSILON, ROUNDING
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
    separated = _without_kinks(_with_linear_constraints(whole) if whole.is_composite else whole)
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
    is_quadratic = len(others) < len(losses) and all(map(_has_single_entries, others))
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


def _has_single_entries(term: Term) -> bool:
    """Whether it is a piecewise-linear loss with about one entry in each row."""
    is_loss = isinstance(term.function, PiecewiseLinear) and term.constraint_rows is None
    return is_loss and round(term.column_counts.sum()) <= len(term.offset)


def _without_kinks(problem: Problem) -> tuple[Problem, Floats] | None:
    """Turn the kinks of a trading cost into `l1 @ abs(z)` and a linear part. None if that fails.

    Each kink must lie where some column is zero. That may be a column to which an equality ties its
    own: if `t == w - held`, then `abs(w - held)` is `abs(t)`.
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


def _with_linear_constraints(problem: Problem) -> Problem:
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
