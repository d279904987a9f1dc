"""Look for a minimum far away, or for a ray along which the objective falls for ever.

A solver's "unbounded" is not taken on trust. Minima in growing boxes suggest a ray, and that ray is
then checked against the problem's own data.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from grasp_cvx._arrays import Floats, dense, without_noise
from grasp_cvx._fit.verify.feasibility import worst_violation
from grasp_cvx._fit.verify.optimality import Verified
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._tolerances import CANCELED, FAR

RADII = FAR**0.5, FAR**1.5, FAR**2.5  # of the boxes, in the columns' units
LEVEL = 1e-4  # of its terms: a row that changes less along a computed ray is meant to stay
FOLLOWS = 1e-4  # of a box's width: an entry that was a tenth of the last box's grows with the boxes
STAYS = FAR**-1.5  # of a box's width: an entry that is nearer to its centre is no part of a ray
DRIFT = 100  # tolerances: a violation that is no larger at the horizon is a rounding error
HORIZONS = 1e40, 1e80  # multiples of the ray: beyond any data, with squares that are still numbers


def within(problem: Problem, radius: float) -> Problem:
    """The problem in a box of this many units, around the point nearest to zero in its bounds."""
    center, room = problem.nearest_to_zero, radius * problem.unit
    lower = np.maximum(problem.lower, center - room)
    return replace(problem, lower=lower, upper=np.minimum(problem.upper, center + room))


def in_growing_boxes(
    problem: Problem, minimize: Callable[[Problem], Verified | None]
) -> tuple[Verified | None, bool]:
    """Minimise in ever larger boxes. Returns the last minimum, and whether a ray is unbounded."""
    found: list[Verified] = []
    center = problem.nearest_to_zero
    for radius in RADII:
        half_width, unit = radius * problem.unit, problem.unit
        if found:
            last = np.abs(found[-1].z)
            unit = np.where(last > FOLLOWS * half_width, np.maximum(last * FAR, unit), unit)
        point = minimize(replace(within(problem, radius), unit=unit))
        if point is None:
            break
        found.append(point)
        distance = np.abs(point.z - center)
        if np.all(distance < half_width / 2):  # the box does not bind
            break
        if len(found) > 1 and (fall := found[-2].value - point.value) > 0:
            ray = (point.z - found[-2].z) * (distance > STAYS * half_width)
            if descends(problem, found[0].z, _straightened(problem, ray), fall):
                return point, True
    return found[-1] if found else None, False


def descends(problem: Problem, z: Floats, ray: Floats, fall: float) -> bool:
    """Whether the ray from the feasible point `z` stays feasible, with an objective that is still
    falling by more than `fall` at the horizon. By convexity, both then hold all the way there."""
    if np.isfinite(np.where(ray > 0, problem.upper, problem.lower)[ray != 0]).any():
        return False
    line = _on_line(problem, z, ray)
    values = []
    for horizon in HORIZONS:
        arguments = line.arguments(t := np.array([horizon]))
        if worst_violation(replace(line, unit=t), t, arguments) > DRIFT:
            return False
        values.append(line.value(t, arguments))
    noise = CANCELED * abs(line.linear[0]) * HORIZONS[1]  # the terms may cancel the linear part
    return bool(np.isfinite(values).all() and values[1] < values[0] - fall - noise)


def _straightened(problem: Problem, ray: Floats) -> Floats:
    """The nearest ray along which the rows that hardly change do not change at all.

    It is `ray * t`, where `t` is a vector of ones projected on the null space of those rows.
    """
    rows = np.vstack([0 * ray, *(dense(term.matrix) * ray for term in problem.terms)])
    size = np.abs(rows).sum(axis=1)
    level = (np.abs(rows.sum(axis=1)) <= LEVEL * size) & (size > 0)
    if not level.any():
        return ray
    triangle = np.linalg.qr(rows[level] / size[level, None], mode="r")
    basis = null_space(triangle, CANCELED / 10)
    return ray * without_noise(basis @ basis.sum(axis=0), CANCELED)


def _on_line(problem: Problem, z: Floats, ray: Floats) -> Problem:
    """The problem in `t`, for the points `z + t * ray`."""

    def rate(matrix: Floats) -> Floats:
        return without_noise(matrix @ ray, CANCELED * (abs(matrix) @ np.abs(ray)))[:, None]

    terms = []
    for number, term in enumerate(problem.terms):
        line = replace(term, matrix=rate(term.matrix), offset=term.matrix @ z + term.offset)
        is_outer = problem.is_composite and not number
        if term.constraint_rows is not None and term.function.is_separable and not is_outer:
            line.offset[term.constraint_rows] = 0  # these hold at z, so only their rates matter
        terms.append(line)
    free = np.full(1, np.inf)
    return Problem(tuple(terms), rate(problem.linear[None])[0], 0.0, -free, free, np.ones(1))
