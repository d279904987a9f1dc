"""A lower bound on a restricted problem, by weak duality.

For the problem `min q @ z + sum(f(M z + c))` with `lower <= z <= upper`, any multipliers `y` give

    minimum >= sum(y @ c - f*(y)) + min(g @ z for lower <= z <= upper),    g = q + sum(M.T @ y),

where `f*` is the conjugate. The last part is finite only if `g` vanishes in each column that no
bound holds. A backend's multipliers leave a small residual there, and no guess at the distance to
the minimum can say what that costs. So they are corrected until the residual is a rounding error:

    abs(g) <= ROUNDING * (abs(q) + sum(abs(M).T @ abs(y))),    column by column.

The bound is then exact for data that differ from the given ones in the 14th digit, whatever the
columns' units, offsets and angles. Guessed sizes steer the correction, and never enter the bound.

A term that a constraint owns has the multipliers `y = y[owner] * slopes`, where `slopes` are those
of its own function. For all other terms, `y` is `slopes`.
"""

from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Mask, ratio
from grasp_cvx._fit.verify.correction import Correction
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._tolerances import ROUNDING, TARGET

MOST_ROUNDS = 16  # of correcting; one or two do, unless the multipliers keep leaving their ranges
SECOND_TRY = 8  # the round in which the correction begins again, without negligible multipliers
LAST_BIT = np.finfo(float).eps


class Certificate(NamedTuple):
    bound: float  # minus infinity if nothing is certified
    multipliers: list[Floats]  # those behind the bound; else the given ones, within their ranges
    rounds: int  # of correcting, for the count of work


def certify(
    problem: Problem,
    z: Floats,
    images: list[Floats],
    multipliers: list[Floats],
    scale: float,
    most_rounds: int = MOST_ROUNDS,
) -> Certificate:
    """Correct these multipliers of a point `z`, at which the objective is of size `scale`."""
    slopes = first = _own_slopes(problem, multipliers)
    correction = None
    for rounds in range(most_rounds + 1):
        y = _multipliers(problem, slopes)
        gradient, size = _gradient_and_size(problem, y)
        if not np.isfinite(size).all():
            break
        held = _held_by_bounds(problem, z, gradient, scale)
        if np.all(held | (np.abs(gradient) <= ROUNDING * size)):
            corner = np.where(held, np.where(gradient > 0, problem.lower, problem.upper), z)
            last_part = float(gradient @ corner - LAST_BIT * size @ np.abs(corner))
            bound = _dual_value(problem, slopes, y) + last_part
            if np.isfinite(bound):
                return Certificate(bound, y, rounds)
            break
        if rounds == most_rounds:
            break
        if correction is None:
            correction = Correction(problem, z, images, y, scale)
            if correction.has_forced_zeros:
                slopes = correction.with_forced_zeros(slopes)
                continue
        if rounds == SECOND_TRY:
            slopes = correction.without_negligible(first)
            continue
        try:
            slopes = correction.step(slopes, gradient, held)
        except np.linalg.LinAlgError:
            break
    return Certificate(-np.inf, _multipliers(problem, first), rounds)


def _own_slopes(problem: Problem, multipliers: list[Floats]) -> list[Floats]:
    slopes: list[Floats] = []
    for term, y in zip(problem.terms, multipliers, strict=True):
        own = y if term.owners is None else ratio(y, slopes[0][term.owners])
        slopes.append(term.function.project(own))
    return slopes


def _multipliers(problem: Problem, slopes: list[Floats]) -> list[Floats]:
    pairs = zip(problem.terms, slopes, strict=True)
    return [own if term.owners is None else slopes[0][term.owners] * own for term, own in pairs]


def _gradient_and_size(problem: Problem, multipliers: list[Floats]) -> tuple[Floats, Floats]:
    """`g`, and the size of the numbers that are added up in each of its entries."""
    gradient, size = problem.linear, np.abs(problem.linear)
    for term, y in zip(problem.terms, multipliers, strict=True):
        # Rows that act together, as in a cone, share their rounding errors.
        sizes = y if term.function.is_separable else np.sqrt(term.function.total(y * y))
        gradient, size = gradient + y @ term.matrix, size + term.absolute_adjoint(sizes)
    return gradient, size


def _held_by_bounds(problem: Problem, z: Floats, gradient: Floats, scale: float) -> Mask:
    """The columns whose gradient is left to a bound, as that is near or costs next to nothing."""
    room = np.where(gradient > 0, z - problem.lower, problem.upper - z)
    return (room <= np.abs(z)) | (np.abs(gradient) * room * len(z) <= TARGET * scale)


def _dual_value(problem: Problem, slopes: list[Floats], multipliers: list[Floats]) -> float:
    """`sum(y @ c - f*(y))` and the constant, less what rounding may have added."""
    value, size = problem.constant, 0.0
    for term, own, y in zip(problem.terms, slopes, multipliers, strict=True):
        conjugate = term.function.conjugate(own)
        if term.owners is not None:
            factor = slopes[0][term.owners]
            conjugate = np.where(factor > 0, factor * conjugate, 0.0)
        value += float(y @ term.offset - conjugate.sum())
        size += float(np.abs(y) @ np.abs(term.offset) + np.abs(conjugate).sum())
    return value - LAST_BIT * size
