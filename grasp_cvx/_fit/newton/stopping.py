"""Run the interior-point method until it converges, diverges, or cannot beat a cutoff."""

from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, typical
from grasp_cvx._fit.newton.interior import InteriorPoint
from grasp_cvx._fit.newton.smooth import STALLED
from grasp_cvx._fit.newton.stacked import StackedProblem
from grasp_cvx._fit.verify.certificate import certify
from grasp_cvx._fit.verify.optimality import Candidate
from grasp_cvx._fit.verify.sizes import objective_sizes_alone
from grasp_cvx._fit.work import Work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._tolerances import LEAST_SIZE, ROUNDING, TARGET

MOST_STEPS = 70  # five times what a problem usually takes
CLOSE = 1e-5  # of the first scale: at this gap the objective's scale is measured again
NEARLY_FEASIBLE = 0.1  # of the first residuals: with more left, the Lagrangian says nothing
ROUGH = 0.04  # of the first scale: the gap from which the Lagrangian is compared with the cutoff
QUICK_ROUNDS = 2  # of correcting the multipliers; if they do not do, one more step is cheaper


class CutOff(NamedTuple):
    """A solve that was given up, as a certified bound showed the minimum to be above the cutoff."""

    z: Floats
    value: float  # an estimate of the minimum
    bound: float


def interior_point(
    stacked: StackedProblem, z: Floats, cutoff: float, max_gap_growth: float, work: Work
) -> Candidate | CutOff | None:
    """Iterate from `z`. None if the steps stall, or the gap grows by this factor.

    The gap grows without end if the problem is infeasible. After `MOST_STEPS`, the last iterate is
    returned, as `verify` may yet accept it.
    """
    method, damping = InteriorPoint(stacked, z), 0.0
    max_gap, tolerance = max_gap_growth * method.point.gap, CLOSE * method.scale
    for _ in range(MOST_STEPS):
        work.add_step(stacked.problem)
        length = method.step(damping)
        damping = 1.0 if length < STALLED else damping / 10
        if not (method.point.gap < max_gap and length > ROUNDING):
            return None
        if cutoff < np.inf and (cut_off := _cut_off(method, cutoff, work)) is not None:
            return cut_off
        if _is_within(method, tolerance, 10 * CLOSE):
            tolerance = _final_tolerance(stacked.problem, method.point.z)
            if _is_within(method, tolerance, 10 * TARGET):
                break
    return method.candidate()


def _is_within(method: InteriorPoint, gap: float, infeasibility: float) -> bool:
    return method.point.gap + method.decrement <= gap and method.infeasibility <= infeasibility


def _final_tolerance(problem: Problem, z: Floats) -> float:
    """The gap to aim for near `z`, where the objective may be far smaller than at the start.

    The sensitivity keeps it above zero at an exact fit, and small beside a large constant.
    """
    magnitude, sensitivity, _ = objective_sizes_alone(problem, z, problem.arguments(z))
    return TARGET * min(magnitude + LEAST_SIZE * sensitivity, 100 * sensitivity)


def _cut_off(method: InteriorPoint, cutoff: float, work: Work) -> CutOff | None:
    """Certify that the minimum is above the cutoff, if the iterate makes that likely."""
    if not method.infeasibility < NEARLY_FEASIBLE:
        return None
    excess, gap = _dual_estimate(method) - cutoff, method.point.gap
    if not (excess > 0 and (gap < ROUGH * method.scale or excess > method.scale)):
        return None
    problem, (z, multipliers) = method.stacked.problem, method.candidate()
    found = certify(problem, z, problem.arguments(z), multipliers, method.scale, QUICK_ROUNDS)
    work.add_step(problem, 0.5 + found.rounds)
    if not found.bound > cutoff:
        return None
    middle_of_gap = cutoff + excess + min(gap, excess + method.scale) / 2
    return CutOff(z, max(middle_of_gap, found.bound), found.bound)


def _dual_estimate(method: InteriorPoint) -> float:
    """The Lagrangian, less about what a move of `z` could still take off it. This is no bound."""
    stacked, point, problem = method.stacked, method.point, method.stacked.problem
    z, y = point.z, point.multipliers(stacked)
    smooth = sum(each.values.sum() for each in point.smooth if each.term.outer_rows is None)
    rows = y @ method.composite.rows(z, point.smooth) + point.nu @ (stacked.E @ z + stacked.e)
    lagrangian = float(problem.constant + problem.linear @ z + smooth + rows)
    if point.smooth:
        return lagrangian - method.decrement
    gradient = problem.linear + y @ stacked.M + point.nu @ stacked.E
    distance = np.maximum(np.abs(z), typical(z / problem.unit) * problem.unit)
    return lagrangian - float(np.abs(gradient) @ distance)
