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

from grasp_cvx._arrays import Floats, Indices, Mask, without_noise
from grasp_cvx._fit.verify.optimality import Verified
from grasp_cvx._fit.verify.sizes import visible_parts
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear
from grasp_cvx._tolerances import ROUNDING

HEAVY = 1e3  # times the value: below this, a solver's relative error of 1e-9 is harmless
AT_KINK = 1 / HEAVY  # of its size: a heavy row that is further from its kink is no constraint


class Part(NamedTuple):
    """Some rows of a term, as a term of the new problem. Their multipliers are `sign` times its."""

    term: Term
    origin: int
    rows: Indices
    sign: float


class Hardened(NamedTuple):
    """The new problem, and the way back from its multipliers."""

    problem: Problem
    parts: list[Part]
    slopes: list[Floats]  # that went into the linear part, for each of the old terms

    def multipliers(self, found: list[Floats]) -> list[Floats]:
        multipliers = [slopes.copy() for slopes in self.slopes]
        for part, y in zip(self.parts, found, strict=True):
            multipliers[part.origin][part.rows] += part.sign * y
        return multipliers


def hardened(problem: Problem, point: Verified) -> Hardened | None:
    """None if no row is heavy, or if the fit is exact and all of them are."""
    if not visible_parts(problem, point.z, point.arguments):
        return None
    parts, slopes, linear, has_heavy = [], [], problem.linear, False
    for origin, term in enumerate(problem.terms):
        on_left, on_right, slope = _heavy_sides(problem, point, origin)
        parts += _split(term, origin, on_left, on_right)
        slopes.append(slope)
        linear = linear + term.adjoint(slope)
        has_heavy |= bool(on_left.any() or on_right.any())
    if not has_heavy:
        return None
    linear = without_noise(linear, ROUNDING * np.abs(problem.linear))
    constant = problem.constant + sum(
        float(s @ t.offset) for s, t in zip(slopes, problem.terms, strict=True)
    )
    terms = tuple(part.term for part in parts)
    return Hardened(replace(problem, terms=terms, linear=linear, constant=constant), parts, slopes)


def _heavy_sides(problem: Problem, point: Verified, origin: int) -> tuple[Mask, Mask, Floats]:
    """Which of a term's rows are heavy on the left and on the right, and the slope of their cost.

    A constraint counts only if its multiplier is heavy, as it has nothing else to gain.
    """
    term, u, y = problem.terms[origin], point.arguments[origin], point.multipliers[origin]
    f, none = term.function, np.zeros(len(u), bool)
    is_nested = term.outer_rows is not None or (problem.is_composite and origin == 0)
    if is_nested or not isinstance(f, PiecewiseLinear | Equalities):
        return none, none, 0 * u
    size = term.row_scales(problem.entry_sizes(point.z)) + np.abs(term.offset)
    least = HEAVY * abs(point.value) / size
    if isinstance(f, Equalities):
        return np.abs(y) > least, np.abs(y) > least, y * (np.abs(y) > least)
    low, high = f.left_slope, f.left_slope + f.weights
    on_left = (y - low > least) & (u >= -AT_KINK * size)
    on_right = (high - y > least) & (u <= AT_KINK * size) & (on_left | ~f.is_constraint)
    return on_left, on_right, np.select([on_left & on_right, on_right, on_left], [y, low, high])


def _split(term: Term, origin: int, on_left: Mask, on_right: Mask) -> list[Part]:
    """The light rows as they are, and the heavy ones as constraints."""
    if not (on_left.any() or on_right.any()):
        return [Part(term, origin, np.arange(len(term.offset)), 1.0)]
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
            own = Term(function.take(rows), sign * term.matrix[rows], sign * term.offset[rows])
            parts.append(Part(own, origin, rows, sign))
    return parts
