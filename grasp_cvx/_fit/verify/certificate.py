"""A lower bound on a restricted problem, by weak duality.

The problem is

    minimise linear @ z + constant + sum(f(M z + c) for each term)    for lower <= z <= upper.

Fenchel's inequality, `f(u) >= y @ u - f*(y)`, holds for any multipliers `y`. Adding it up gives

    minimum >= constant + sum(y @ c - f*(y)) + min(g @ z for lower <= z <= upper),
    g = linear + sum(M.T @ y),

where `f*` is the conjugate and `g` the gradient of the Lagrangian. The last part is finite only if
`g` vanishes in each column that no bound holds. A backend's multipliers leave a small residual
there, and what that costs depends on the distance to the minimum, which is not known. So the
multipliers are corrected (`correction.py`) until the residual is a rounding error:

    abs(g) <= ROUNDING * (abs(linear) + sum(abs(M).T @ abs(y))),    column by column.

For rows that act together, as in a norm or a cone, `abs(y)` is the norm of their multipliers.

This is a backward error: the bound is exact for data that differ from the given ones in the 14th
digit, whatever the columns' units, offsets and angles. A problem whose minimum such a change would
move is beyond double precision. Estimated sizes steer the correction, and never enter the bound.

An inner term `h` of a composite row (see `Term`) enters the Lagrangian as `lambda * h(u)`, where
`lambda` is the multiplier of its outer row. Its multipliers are `y = lambda * s`, and its conjugate
part is `lambda * h*(s)`. The correction works on `s`, here called the *unscaled* multipliers,
because their range does not depend on `lambda`. For all other terms, `s` is `y`.
"""

from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Mask, ratio
from grasp_cvx._fit.verify.correction import Correction
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._tolerances import MACHINE_EPSILON, ROUNDING, TARGET

MOST_ROUNDS = 16  # of correcting; one or two do, unless the multipliers keep leaving their ranges
SECOND_TRY = 8  # the round in which the correction begins again, without negligible multipliers


class Certificate(NamedTuple):
    """A lower bound, and the multipliers that prove it."""

    bound: float  # minus infinity if nothing is certified
    multipliers: list[Floats]  # those behind the bound; else the given ones, within their ranges
    rounds: int  # of correcting, for the count of work


def certify(
    problem: Problem, z: Floats, arguments: list[Floats], multipliers: list[Floats], scale: float
) -> Certificate:
    """Correct the multipliers of a point `z` until they are dual feasible, and give their bound.

    `arguments` and `multipliers` have a vector for each term: its `M z + c`, and its `y`. `scale`
    is the size of the objective at `z`. Poor inputs can lose the bound, but never make it false.
    """
    unscaled = given = _unscaled(problem, multipliers)
    correction = None
    for rounds in range(MOST_ROUNDS + 1):
        y = _scaled(problem, unscaled)
        gradient, size = _lagrangian_gradient(problem, y)
        if not np.isfinite(size).all():
            break
        held = _held_by_bounds(problem, z, gradient, size, scale)
        if np.all(held | (np.abs(gradient) <= ROUNDING * size)):
            bound = _dual_value(problem, unscaled, y) + _box_term(problem, z, gradient, size, held)
            if np.isfinite(bound):
                return Certificate(bound, y, rounds)
            break
        if rounds == MOST_ROUNDS:
            break
        if correction is None:
            correction = Correction(problem, z, arguments, y, scale)
            if correction.has_forced_zeros:
                unscaled = correction.with_forced_zeros(unscaled)
                continue
        if rounds == SECOND_TRY:
            unscaled = correction.without_negligible(given)
            continue
        try:
            unscaled = correction.step(unscaled, gradient, held)
        except np.linalg.LinAlgError:
            break
    return Certificate(-np.inf, _scaled(problem, given), rounds)


def _unscaled(problem: Problem, multipliers: list[Floats]) -> list[Floats]:
    """`s` from `y`, projected on the domain of each conjugate."""
    unscaled: list[Floats] = []
    for term, y in zip(problem.terms, multipliers, strict=True):
        s = y if term.outer_rows is None else ratio(y, unscaled[0][term.outer_rows])
        unscaled.append(term.function.project(s))
    return unscaled


def _scaled(problem: Problem, unscaled: list[Floats]) -> list[Floats]:
    """`y` from `s`."""
    pairs = zip(problem.terms, unscaled, strict=True)
    return [s if term.outer_rows is None else unscaled[0][term.outer_rows] * s for term, s in pairs]


def _lagrangian_gradient(problem: Problem, multipliers: list[Floats]) -> tuple[Floats, Floats]:
    """`g = linear + sum(M.T @ y)`, and the size of the numbers that are added up in each entry."""
    gradient, size = problem.linear, np.abs(problem.linear)
    for term, y in zip(problem.terms, multipliers, strict=True):
        # Rows that act together, as in a cone, share their rounding errors.
        sizes = y if term.function.is_separable else np.sqrt(term.function.segment_sums(y * y))
        gradient = gradient + y @ term.matrix
        size = size + term.absolute_adjoint(sizes)
    return gradient, size


def _held_by_bounds(
    problem: Problem, z: Floats, gradient: Floats, size: Floats, scale: float
) -> Mask:
    """The columns in which `g` need not vanish, because a bound stops the descent.

    Leaving `g[j]` to its bound adds `abs(g[j]) * distance` to the duality gap. That is valid for
    any finite bound, and is chosen if the bound is near or the cost is negligible. The cost
    includes the rounding error of `g[j]`, which may happen to be exactly zero.
    """
    distance = np.where(gradient > 0, z - problem.lower, problem.upper - z)
    cost = (np.abs(gradient) + MACHINE_EPSILON * size) * distance
    return (distance <= np.abs(z)) | (cost * len(z) <= TARGET * scale)


def _box_term(problem: Problem, z: Floats, gradient: Floats, size: Floats, held: Mask) -> float:
    """`min(g @ z)` over the bounds of the `held` columns, less what rounding may have added.

    In the other columns `g` is zero to rounding, so they stay at `z`.
    """
    corner = np.where(held, np.where(gradient > 0, problem.lower, problem.upper), z)
    return float(gradient @ corner - MACHINE_EPSILON * size @ np.abs(corner))


def _dual_value(problem: Problem, unscaled: list[Floats], multipliers: list[Floats]) -> float:
    """`sum(y @ c - f*(y))` and the constant, less what rounding may have added."""
    value, size = problem.constant, 0.0
    for term, s, y in zip(problem.terms, unscaled, multipliers, strict=True):
        conjugate = term.function.conjugate(s)
        if term.outer_rows is not None:
            outer = unscaled[0][term.outer_rows]
            conjugate = np.where(outer > 0, outer * conjugate, 0.0)
        value += float(y @ term.offset - conjugate.sum())
        size += float(np.abs(y) @ np.abs(term.offset) + np.abs(conjugate).sum())
    return value - MACHINE_EPSILON * size
