"""Look for a minimum far away, or for a ray along which the objective falls for ever."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from grasp_cvx._arrays import Floats, dense, without_noise
from grasp_cvx._fit.verify.feasibility import worst_violation
from grasp_cvx._fit.verify.optimality import Verified
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._tolerances import ATTAINABLE, CANCELED, FAR, FEASIBLE

RADII = FAR**0.5, FAR**1.5, FAR**2.5  # of the boxes, in the columns' units
LEVEL = 1e-4  # of its terms: a row that changes less along a computed ray is meant to stay
HORIZONS = 1e40, 1e80  # multiples of the ray: beyond any data, with squares that are still numbers


def within(problem: Problem, radius: float) -> Problem:
    """The problem in a box of this many units, around the point nearest to zero in its bounds."""
    center, room = np.zeros(problem.width).clip(problem.lower, problem.upper), radius * problem.unit
    lower = np.maximum(problem.lower, center - room)
    return replace(problem, lower=lower, upper=np.minimum(problem.upper, center + room))


def in_growing_boxes(
    problem: Problem, minimize: Callable[[Problem], Verified | None]
) -> tuple[Verified | None, bool]:
    """Minimise in ever larger boxes. Returns the last minimum, and whether there is no end to it.

    The boxes only suggest a direction, which `descends` then has to confirm.
    """
    found: list[Verified] = []
    center: Floats = np.zeros(problem.width).clip(problem.lower, problem.upper)
    for radius in RADII:
        room, unit = radius * problem.unit, problem.unit
        if found:  # the entries that were at the last box's walls will follow them
            last = np.abs(found[-1].z)
            unit = np.where(last > room / FAR / 10, np.maximum(last * FAR, unit), unit)
        verified = minimize(replace(within(problem, radius), unit=unit))
        if verified is None:
            break
        found.append(verified)
        if np.all(np.abs(verified.z - center) < room / 2):
            break
        if len(found) > 1:
            ray = (verified.z - found[-2].z) * (np.abs(verified.z - center) > room / FAR**1.5)
            gain = found[-2].value - verified.value
            if gain > 0 and descends(problem, found[0].z, _straightened(problem, ray), gain):
                return verified, True
    return found[-1] if found else None, False


def descends(problem: Problem, z: Floats, ray: Floats, gain: float) -> bool:
    """Whether the ray from the feasible point `z` stays feasible, with an objective that is still
    falling by more than `gain` at the horizon. By convexity, both then hold all the way there."""
    if np.isfinite(np.where(ray > 0, problem.upper, problem.lower)[ray != 0]).any():
        return False
    line = _on_line(problem, z, ray)
    values = []
    for horizon in HORIZONS:
        arguments = line.arguments(t := np.array([horizon]))
        if worst_violation(line, t, arguments) > FEASIBLE / ATTAINABLE:
            return False
        values.append(line.value(t, arguments))
    noise = CANCELED * abs(line.linear[0]) * HORIZONS[1]  # the costs may cancel the linear part
    return bool(np.isfinite(values).all() and values[1] < values[0] - gain - noise)


def _straightened(problem: Problem, ray: Floats) -> Floats:
    """The nearest ray along which the rows that hardly change do not change at all."""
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
        if term.hard is not None and term.function.is_separable and not is_outer:
            line.offset[term.hard] = 0  # these hold at z, so only their rates matter
        terms.append(line)
    free = np.full(1, np.inf)
    return Problem(tuple(terms), rate(problem.linear[None])[0], 0.0, -free, free, np.ones(1))
