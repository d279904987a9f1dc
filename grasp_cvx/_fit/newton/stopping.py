"""Run the interior-point method until it converges, diverges, or cannot beat a cutoff."""

from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, typical
from grasp_cvx._fit.newton.interior import InteriorPoint
from grasp_cvx._fit.newton.smooth import STALLED
from grasp_cvx._fit.newton.stacked import StackedProblem
from grasp_cvx._fit.verify.certificate import certify
from grasp_cvx._fit.verify.optimality import RawSolution
from grasp_cvx._fit.verify.sizes import objective_sizes_alone
from grasp_cvx._fit.work import step_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._tolerances import ROUNDING, TARGET
from grasp_cvx._work import Work

MOST_STEPS = 70  # five times what a problem usually takes
# The objective may be far smaller at the solution than at the start, so the method first stops at a
# coarse gap, relative to its starting scale. There the scale is measured again, for `TARGET`.
COARSE_GAP = 1e-5
COARSE_INFEASIBILITY, FINAL_INFEASIBILITY = 1e-4, 1e-8  # of the first residuals, at those two gaps

# The Lagrangian says little before the gap and the residuals have fallen to these shares. The gap
# may be larger if the Lagrangian is above the cutoff by the objective's whole scale.
CUTOFF_GAP, CUTOFF_INFEASIBILITY = 0.04, 0.1
CUTOFF_ROUNDS = 2  # of correcting the multipliers; if they do not do, one more step is cheaper


class CutOff(NamedTuple):
    """A solve that was given up, as a certified bound showed the minimum to be above the cutoff."""

    z: Floats
    value: float  # an estimate of the minimum
    bound: float


def interior_point(
    stacked: StackedProblem, z: Floats, cutoff: float, max_gap_growth: float, work: Work
) -> RawSolution | CutOff | None:
    """Iterate from `z`. None if a step has no length, or the gap grows by this factor.

    The gap grows without end if the problem is infeasible. After `MOST_STEPS`, the last iterate is
    returned, as `verify` may yet accept it.
    """
    method, damping = InteriorPoint(stacked, z), 0.0
    max_gap, tolerance = max_gap_growth * method.point.gap, COARSE_GAP * method.scale
    for _ in range(MOST_STEPS):
        work.add(step_work(stacked.problem))
        length = method.step(damping)
        damping = 1.0 if length < STALLED else damping / 10
        if not (method.point.gap < max_gap and length > ROUNDING):
            return None
        if cutoff < np.inf and (cut_off := _cut_off(method, cutoff, work)) is not None:
            return cut_off
        if _has_converged(method, tolerance, COARSE_INFEASIBILITY):
            tolerance = _final_tolerance(stacked.problem, method.point.z)
            if _has_converged(method, tolerance, FINAL_INFEASIBILITY):
                break
    return method.raw_solution()


def _has_converged(method: InteriorPoint, gap: float, infeasibility: float) -> bool:
    return method.point.gap + method.decrement <= gap and method.infeasibility <= infeasibility


def _final_tolerance(problem: Problem, z: Floats) -> float:
    return TARGET * objective_sizes_alone(problem, z, problem.arguments(z)).stopping_scale


def _cut_off(method: InteriorPoint, cutoff: float, work: Work) -> CutOff | None:
    """Certify that the minimum is above the cutoff, if the iterate makes that likely."""
    if not method.infeasibility < CUTOFF_INFEASIBILITY:
        return None
    excess, gap = _dual_estimate(method) - cutoff, method.point.gap
    if not (excess > 0 and (gap < CUTOFF_GAP * method.scale or excess > method.scale)):
        return None
    problem = method.stacked.problem
    z, multipliers, _ = method.raw_solution()
    found = certify(problem, z, problem.arguments(z), multipliers, method.scale, CUTOFF_ROUNDS)
    work.add((0.5 + found.rounds) * step_work(problem))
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
