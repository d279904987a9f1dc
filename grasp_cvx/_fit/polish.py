"""Last touches to the point that is returned to the user."""

from dataclasses import replace

import numpy as np

from grasp_cvx._arrays import Floats
from grasp_cvx._fit.backends import Backends
from grasp_cvx._fit.domain import with_vanishing_pairs
from grasp_cvx._fit.heavy_rows import hardened
from grasp_cvx._fit.verify.feasibility import project_to_feasible
from grasp_cvx._fit.verify.optimality import Verified, verify_feasibility
from grasp_cvx._fit.verify.unbounded import RADII, within
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._tolerances import ACCURATE, FAR, NUMERICAL_ZERO
from grasp_cvx._types import Fit


def nearer_minimizer(problem: Problem, fit: Fit, backends: Backends) -> Fit:
    """Find a point that is as good in a smaller box, if the fit has run far beyond its units.

    An interior-point method drifts along an unbounded set of minimisers, until the constraints
    drown in rounding errors.
    """
    largest = np.abs(fit.coefficients / problem.unit).max(initial=0)
    nearer = None
    for radius in (radius for radius in RADII if FAR * radius < largest):
        boxed = within(problem, radius)
        nearer = backends.minimize(boxed, boxed.nearest_to_zero)
        if nearer is not None and nearer.value <= fit.loss + nearer.error:
            break
    if nearer is None or nearer.value > fit.loss + max(fit.error, nearer.error):
        return fit
    return replace(fit, coefficients=nearer.z, loss=nearer.value)


def with_exact_zeros(problem: Problem, fit: Fit) -> Fit:
    """Put zeros where the point has only a solver's errors, unless that makes it worse.

    This applies to the whole point if the minimum is at the origin, and to `x` in `x * log(x / y)`.
    """
    z = fit.coefficients
    if np.all(np.abs(z) <= NUMERICAL_ZERO * problem.unit):
        origin = verify_feasibility(problem, 0 * z)
        if origin.value <= fit.loss:
            return replace(fit, coefficients=origin.z, loss=origin.value)
    pinned = with_vanishing_pairs(problem, z)
    if pinned is problem:
        return fit
    point = verify_feasibility(problem, z.clip(pinned.lower, pinned.upper))
    is_as_good = point.value <= fit.loss + max(fit.error, ACCURATE * abs(fit.loss))
    return replace(fit, coefficients=point.z, loss=point.value) if is_as_good else fit


def strictly_feasible(problem: Problem, fit: Fit, multipliers: list[Floats]) -> Fit:
    """Move the point inside its constraints and domains to rounding, not only to a tolerance.

    If that move shows in the value, it has touched a heavy penalty, which it must then respect.
    """
    z = fit.coefficients
    point = verify_feasibility(problem, project_to_feasible(problem, z))
    if point.value > fit.loss + ACCURATE * abs(fit.loss):
        hard = hardened(problem, Verified(z, problem.arguments(z), fit.loss, multipliers))
        if hard is not None:
            other = verify_feasibility(problem, project_to_feasible(hard.problem, z))
            point = min(point, other, key=lambda each: each.value)
    if not point.is_feasible or np.array_equal(point.z, z):
        return fit
    return replace(fit, coefficients=point.z, loss=point.value)
