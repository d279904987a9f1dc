"""What a restriction does to the functions that are not defined everywhere, such as `log`."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Mask, dense, ratio
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.piecewise import Equalities
from grasp_cvx._model.functions.segmented import RelativeEntropy
from grasp_cvx._model.functions.spectral import OnMatrices
from grasp_cvx._tolerances import FEASIBLE, ROUNDING


def always_infinite(problem: Problem) -> list[Term]:
    """The terms that are infinite at every point within the bounds, as `-log(0)` is."""
    with_domains = (term for term in problem.terms if term.function.interior_direction is not None)
    return [term for term in with_domains if _is_infinite(problem, term)]


def _is_infinite(problem: Problem, term: Term) -> bool:
    function = term.function
    if isinstance(function, OnMatrices):
        return _share_a_null_vector(term, function.side)
    if isinstance(function, RelativeEntropy):  # 0 * log(0 / 0) is 0: see `implied_equalities`
        return False
    at_zero = _never_positive(problem, term)
    return bool(at_zero.any()) and not np.isfinite(function.values(1.0 * ~at_zero)).all()


def row_ranges(term: Term, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest value of each row of `M z + c`, for `lower <= z <= upper`."""
    table = sp.coo_array(term.matrix)
    rows, columns, values = (part[table.data != 0] for part in (table.row, table.col, table.data))
    ends = values * np.where([values < 0, values > 0], upper[columns], lower[columns])
    lowest, highest = (np.bincount(rows, end, len(term.offset)) + term.offset for end in ends)
    return lowest, highest


def _never_positive(problem: Problem, term: Term) -> Mask:
    return row_ranges(term, problem.lower, problem.upper)[1] <= 0


def _share_a_null_vector(term: Term, side: int) -> bool:
    """Whether the offset and all columns share one, as matrices. Every sum is then singular."""
    stack: Floats = np.vstack([dense(term.matrix).T, term.offset]).reshape(-1, side, side)
    stack = (stack + stack.swapaxes(1, 2)).reshape(-1, side)
    stack = stack[stack.any(axis=1)]
    for axis in (1, 0, 1, 0):  # equilibrate, so that no choice of units looks singular
        stack = stack * ratio(1.0, np.linalg.norm(stack, axis=axis, keepdims=True))
    return len(stack) < side or np.linalg.svd(stack, compute_uv=False)[-1] <= ROUNDING


def implied_equalities(problem: Problem) -> tuple[Problem, list[Term]]:
    """Take out each pair `x * log(x / y)` in which `y` can only be zero.

    Such a pair is finite only at `x == 0`, a point that no solver finds by itself. Returns the
    problem without these pairs, and the equalities `x == 0` that they stand for.
    """
    terms, equalities = [], []
    for term in problem.terms:
        is_entropy = isinstance(term.function, RelativeEntropy)
        if is_entropy and (y_is_zero := _never_positive(problem, term)[1::2]).any():
            equalities.append(_vanishing(term, y_is_zero))
            term = term.take(np.flatnonzero(~y_is_zero.repeat(2)))
        if len(term.offset):
            terms.append(term)
    return replace(problem, terms=tuple(terms)) if equalities else problem, equalities


def with_implied_equalities(problem: Problem) -> Problem:
    """The problem with those equalities in place of their pairs."""
    return with_equalities(*implied_equalities(problem))


def with_vanishing_pairs(problem: Problem, z: Floats) -> Problem:
    """The problem with `x == 0` in each pair whose `y` is zero at `z`, to a solver's accuracy.

    Constraints, and not only bounds, can leave `y` no other value. Rounding may then take it to
    exactly zero, where any other `x` makes the pair infinite.
    """
    equalities = []
    for term in problem.terms:
        if isinstance(term.function, RelativeEntropy):
            is_zero = term.matrix @ z + term.offset <= FEASIBLE * term.row_scales(problem.unit)
            if is_zero[1::2].any():
                equalities.append(_vanishing(term, is_zero[1::2]))
    return with_equalities(problem, equalities)


def _vanishing(entropy: Term, pairs: Mask) -> Term:
    """The equalities `x == 0` in these pairs."""
    x = entropy.take(2 * np.flatnonzero(pairs))
    return replace(x, function=Equalities(x.offset + np.inf), outer_rows=None)


def with_equalities(problem: Problem, equalities: list[Term]) -> Problem:
    """Add these terms. An equality on one column becomes its bounds too, so it holds exactly."""
    if not equalities:
        return problem
    lower, upper = problem.lower.copy(), problem.upper.copy()
    for term in equalities:
        matrix = dense(term.matrix)
        rows, columns = np.nonzero(matrix * (np.count_nonzero(matrix, axis=1) == 1)[:, None])
        values = -term.offset[rows] / matrix[rows, columns]
        lower[columns] = upper[columns] = values.clip(lower[columns], upper[columns])
    return replace(problem, terms=(*problem.terms, *equalities), lower=lower, upper=upper)
