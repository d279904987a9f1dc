"""Solve again with heavy penalties as constraints.

A solver's error is relative to the largest numbers in the problem. Beside a slack that costs 1e6,
or large terms that cancel, it may be most of the value. Such an answer still shows which rows are
*heavy*: a move to one side of the kink would cost far more than the whole value. With `y` the row's
multiplier and `low <= y <= high` its slopes,

    heavy on the right    (high - y) * size > HEAVY * abs(value):    u <= 0, at the cost low * u
    heavy on the left     (y - low) * size > HEAVY * abs(value):     u >= 0, at the cost high * u
    heavy on both sides                                              u == 0, at the cost y * u

These costs join the linear part, where the large numbers cancel once and for all. The answer to the
new problem is verified on the old one, so a wrong guess costs only time.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import ALL, Floats, Mask, without_noise
from grasp_cvx._fit.verify.optimality import Verified
from grasp_cvx._fit.verify.sizes import visible_parts
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear
from grasp_cvx._tolerances import ROUNDING

HEAVY = 1e3  # times the value: below this, a solver's relative error of 1e-9 is harmless
AT_KINK = 1 / HEAVY  # of its size: a heavy row that is further from its kink is no constraint


class Hardened(NamedTuple):
    """The new problem, and the way back from its multipliers.

    Each new term's `number` and `rows` say which rows of the old problem it has.
    """

    problem: Problem
    signs: list[float]  # for each new term: what its rows were multiplied by
    slopes: list[Floats]  # for each old term: what went into the linear part

    def multipliers(self, found: list[Floats]) -> list[Floats]:
        multipliers = [slopes.copy() for slopes in self.slopes]
        for term, sign, y in zip(self.problem.terms, self.signs, found, strict=True):
            multipliers[term.number][term.rows] += sign * y
        return multipliers


def hardened(problem: Problem, point: Verified) -> Hardened | None:
    """Returns None if no row is heavy, or if the fit is exact and all of them are."""
    if not visible_parts(problem, point.z, point.arguments):
        return None
    heavy = [_heavy_sides(problem, point, number) for number in range(len(problem.terms))]
    if not any(on_left.any() or on_right.any() for on_left, on_right, _ in heavy):
        return None
    parts = []
    linear, constant = problem.linear, problem.constant
    for number, (on_left, on_right, slope) in enumerate(heavy):
        term = replace(problem.terms[number], number=number, rows=ALL)
        parts += _split(term, on_left, on_right)
        linear = linear + term.adjoint(slope)
        constant += float(slope @ term.offset)
    linear = without_noise(linear, ROUNDING * np.abs(problem.linear))
    hard = replace(problem, terms=tuple(t for t, _ in parts), linear=linear, constant=constant)
    return Hardened(hard, [sign for _, sign in parts], [slope for *_, slope in heavy])


def _heavy_sides(problem: Problem, point: Verified, number: int) -> tuple[Mask, Mask, Floats]:
    """Which of a term's rows are heavy on the left and on the right, and the slope of their cost.

    A constraint counts only if its multiplier is heavy, as it has nothing else to gain.
    """
    term = problem.terms[number]
    u, y = point.arguments[number], point.multipliers[number]
    f = term.function
    is_nested = term.outer_rows is not None or (problem.is_composite and number == 0)
    if is_nested or not isinstance(f, PiecewiseLinear | Equalities):
        return np.zeros(len(u), bool), np.zeros(len(u), bool), 0 * u
    size = term.row_scales(problem.entry_sizes(point.z)) + np.abs(term.offset)
    least = HEAVY * abs(point.value) / size
    if isinstance(f, Equalities):
        return np.abs(y) > least, np.abs(y) > least, y * (np.abs(y) > least)
    low, high = f.left_slope, f.left_slope + f.weights
    on_left = (y - low > least) & (u >= -AT_KINK * size)
    on_right = (high - y > least) & (u <= AT_KINK * size) & (on_left | ~f.is_constraint)
    return on_left, on_right, np.select([on_left & on_right, on_right, on_left], [y, low, high])


def _split(term: Term, on_left: Mask, on_right: Mask) -> list[tuple[Term, float]]:
    """Keep the light rows, and make the heavy ones constraints. Each part comes with its sign."""
    if not (on_left.any() or on_right.any()):
        return [(term, 1.0)]
    infinite = np.full(len(term.offset), np.inf)
    at_most_zero = PiecewiseLinear(infinite, np.zeros(len(infinite)))
    kinds = (
        (~on_left & ~on_right, term.function, 1.0),
        (on_left & on_right, Equalities(infinite), 1.0),
        (~on_left & on_right, at_most_zero, 1.0),
        (on_left & ~on_right, at_most_zero, -1.0),
    )
    parts = []
    for mask, function, sign in kinds:
        if len(rows := np.flatnonzero(mask)):
            matrix, offset = sign * term.matrix[rows], sign * term.offset[rows]
            parts.append((Term(function.take(rows), matrix, offset, None, term.number, rows), sign))
    return parts
