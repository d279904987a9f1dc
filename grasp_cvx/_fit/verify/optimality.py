"""Decide whether a backend's point is feasible, and whether it is a minimum.

A backend gives only a point and a multiplier for each row, and its own status is ignored. The point
is a minimum if it is feasible, and `certificate.py` proves a lower bound that is near its value.
"""

from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats
from grasp_cvx._fit.verify.certificate import certify
from grasp_cvx._fit.verify.feasibility import is_projectable, project_to_feasible, worst_violation
from grasp_cvx._fit.verify.sizes import ObjectiveSizes, objective_sizes, unfitted_magnitude
from grasp_cvx._fit.work import step_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._tolerances import ACCURATE, CANCELED, ROUNDING, TARGET
from grasp_cvx._work import Work

OF_MAGNITUDE = 10 * ACCURATE  # a gap beyond this can only have passed through the sensitivity
OF_UNFITTED = 1e-7  # what a conic solver leaves of an objective whose minimum is zero


class RawSolution(NamedTuple):
    """A backend's answer, before it is verified."""

    z: Floats
    multipliers: list[Floats]  # `y` for each term; for a smooth term of the objective, its gradient
    has_converged: bool = True  # by the backend's own account


class Verified(NamedTuple):
    """What is known of a point."""

    z: Floats
    arguments: list[Floats]  # `M z + c` for each term
    value: float  # infinite if the point is not feasible
    multipliers: list[Floats]  # those behind the bound
    bound: float = -np.inf  # certified: no feasible point has a lower value
    error: float = 0.0  # values that differ by less than this are a tie
    magnitude: float = 0.0  # of the objective; see `sizes.py`
    is_minimal: bool = False  # the bound is as close to the value as a solver can be asked to get
    is_uncertified: bool = False  # there is no bound, and `is_minimal` is the solver's word

    @property
    def is_feasible(self) -> bool:
        return self.value < np.inf


def verify_feasibility(problem: Problem, z: Floats) -> Verified:
    """The point's value, if it is feasible. A point that nearly is so is first projected."""
    point, violation = _measured(problem, z.clip(problem.lower, problem.upper))
    if is_projectable(violation) and not point.is_feasible:
        point, _ = _measured(problem, project_to_feasible(problem, point.z))
    return point


def _measured(problem: Problem, z: Floats) -> tuple[Verified, float]:
    """The point as it is, and its `worst_violation`."""
    arguments = problem.arguments(z)
    violation = worst_violation(problem, z, arguments)
    value = problem.value(z, arguments)
    is_feasible = violation <= 1 and np.isfinite(value)
    multipliers = [0 * u for u in arguments]
    return Verified(z, arguments, value if is_feasible else np.inf, multipliers), violation


def verify(
    problem: Problem, raw: RawSolution, work: Work, certify_below: float | None = None
) -> Verified:
    """Verify the point's feasibility, and certify a lower bound if one is wanted."""
    point = verify_feasibility(problem, raw.z)
    if not point.is_feasible:
        return point
    sizes = objective_sizes(problem, point.z, point.arguments, raw.multipliers)
    is_high = certify_below is not None and point.value > certify_below + ACCURATE * sizes.scale
    point = point._replace(error=_value_error(point.value, sizes), magnitude=sizes.magnitude)
    if is_high and raw.has_converged:
        return point._replace(multipliers=raw.multipliers, is_minimal=True, is_uncertified=True)
    bound, multipliers = _lower_bound(problem, point, raw.multipliers, sizes.scale, work)
    point = point._replace(multipliers=multipliers, bound=bound)
    gap = point.value - bound
    if _is_minimal(problem, gap, sizes):
        return point._replace(error=point.error + abs(gap), is_minimal=True)
    return point


def _lower_bound(
    problem: Problem, point: Verified, multipliers: list[Floats], scale: float, work: Work
) -> tuple[float, list[Floats]]:
    """A certified bound and its multipliers: the corrected ones, or zeros if those do better."""
    bound = -np.inf
    at_zero = problem.zero_multiplier_bound
    if point.value > at_zero or not problem.width:
        bound, multipliers, rounds = certify(problem, point.z, point.arguments, multipliers, scale)
        work.add_done(rounds * step_work(problem))
    if not problem.width:  # there is no other point
        return point.value, multipliers
    if bound < at_zero and at_zero >= point.value - ACCURATE * scale:
        return at_zero, [0 * u for u in point.arguments]
    return bound, multipliers


def _is_minimal(problem: Problem, gap: float, sizes: ObjectiveSizes) -> bool:
    """Whether this duality gap is within `ACCURATE` of the objective's scale.

    Near an exact fit, that scale comes from the sensitivity, which leans on estimated units. So a
    gap that is not small beside the magnitude must also be small beside the unfitted magnitude,
    if there is one. Neither of those leans on units.
    """
    if not abs(gap) <= ACCURATE * sizes.scale + ROUNDING * sizes.magnitude:
        return False
    excess = gap - OF_MAGNITUDE * sizes.magnitude
    if excess <= 0:
        return True
    unfitted = unfitted_magnitude(problem, np.ones(problem.width, bool))
    return not 0 < OF_UNFITTED * unfitted < excess


def _value_error(value: float, sizes: ObjectiveSizes) -> float:
    """What the backends aim for, plus the effect of rounding the terms' arguments.

    That effect is of first order, and at an exact fit of second.
    """
    rounding = ROUNDING * (abs(value) + sizes.first_order + CANCELED * sizes.sensitivity)
    return TARGET * min(sizes.tie_scale, abs(value)) + rounding
