"""Newton's method for a smooth objective under linear constraints.

Each step minimises the objective's quadratic model within the constraints:

    minimise    g @ dz + dz @ H @ dz / 2
    subject to  M (z + dz) + c <= 0,    E (z + dz) + e == 0.

A primal-dual active-set method solves that. It treats a guessed set of inequalities as equalities,
and corrects the guess from the result. It may cycle, but a few guesses usually do, and cost far
less than interior-point steps. When they do not, the caller falls back on those.
"""

from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Mask, Matrix, dense, ratio
from grasp_cvx._fit.linalg.kkt import KKTSystem
from grasp_cvx._fit.newton.form import NewtonForm
from grasp_cvx._fit.newton.smooth import (
    STALLED,
    LineSearch,
    SmoothTerm,
    predicted_decrease,
    smooth_derivatives,
)
from grasp_cvx._fit.verify.optimality import RawSolution
from grasp_cvx._fit.work import step_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._tolerances import ROUNDING, TARGET, TINY
from grasp_cvx._work import Work

MOST_NEWTON_STEPS = 70
MOST_GUESSES = 7  # at the active set, for one step
CONVERGED = 1e-13  # of the sensitivity: a step that predicts less is the last, and leaves 9 digits
FLATTENED = 1e-14  # likewise, of what a loss had to lose whose infimum may not be attained
SMALL_DECREASE = 1e-8  # of the objective: if the steps run out at this, `verify` may be content
FLAT_CURVATURE = 1e-8  # of the objective, per unit squared: what scales a column that has none
LEAST_DAMPING = 1e-4  # damping falls tenfold with each good step, and from here to zero


class NewtonStep(NamedTuple):
    """The minimiser of one quadratic model, with its multipliers."""

    dz: Floats
    y: Floats  # of the inequalities
    nu: Floats  # of the equalities
    active: Mask  # the inequalities that it meets exactly


def newton(form: NewtonForm, z: Floats, work: Work) -> RawSolution | None:
    """Iterate from `z`, which need not be feasible. All rows must be constraints."""
    problem, smooth = form.problem, form.smooth_at_start(z)
    ones = [1.0] * len(smooth)
    active = (form.M @ z + form.c == 0) & (form.c != 0)
    damping, is_done = 0.0, False
    for _ in range(MOST_NEWTON_STEPS):
        work.add(step_work(problem))
        g, H = smooth_derivatives(smooth, ones, problem.linear, damping)
        size = _objective_size(problem, smooth, g)

        step = _constrained_step(form, z, g, H, size, active, work)
        if step is None:
            return None
        dz, active = step.dz, step.active

        line, before = LineSearch(smooth, ones, dz), smooth
        decrease = predicted_decrease(smooth, max(float(dz @ H @ dz), -float(g @ dz)))
        longest = min(1.0, line.max_step)
        length, smooth = line.backtrack(longest, decrease + ROUNDING * size)
        z = z + length * dz

        if length >= 1 and (problem.is_quadratic or decrease <= _negligible(before, smooth, size)):
            is_done = True
            break
        is_done = decrease <= SMALL_DECREASE * size
        if not length and damping == 1:  # even the damped step fails
            break
        damping = 1.0 if length < STALLED * longest else damping / 10 * (damping > LEAST_DAMPING)
    if not is_done or step is None:
        return None
    return form.raw_solution(z, step.y, step.nu, [each.gradient for each in smooth])


def _objective_size(problem: Problem, smooth: list[SmoothTerm], g: Floats) -> float:
    """The size of the terms' values, plus that of the change over one unit in each column."""
    of_terms = sum(float(np.abs(each.values).sum()) for each in smooth)
    return of_terms + float(np.abs(g) @ problem.unit)


def _negligible(before: list[SmoothTerm], after: list[SmoothTerm], size: float) -> float:
    """The predicted decrease at which the step between these two iterates is the last."""
    pairs = zip(before, after, strict=True)
    sensitivity = sum(float(np.abs(a.gradient) @ np.abs(b.u - b.term.offset)) for a, b in pairs)
    saturation = sum(each.term.saturation_range for each in after)
    return CONVERGED * sensitivity + FLATTENED * saturation + ROUNDING**2 * size


def _constrained_step(
    form: NewtonForm, z: Floats, g: Floats, H: Matrix, size: float, active: Mask, work: Work
) -> NewtonStep | None:
    """Minimise the quadratic model, from a first guess at the active set. None if that fails."""
    min_diagonal = FLAT_CURVATURE * size / form.problem.unit**2 + TINY
    for _ in range(MOST_GUESSES):
        step = _equality_step(form, z, g, H, min_diagonal, active)
        if not len(active):
            return step
        violation = _relative_violation(form, z, step.dz)
        if violation[active].max(initial=0) > TARGET:  # the active rows contradict each other
            return None
        entering, leaving = (violation > ROUNDING) & ~active, step.y < 0
        if not entering.any() and not leaving.any():
            return step
        active = active ^ (entering | leaving)
        work.add(0.5 * step_work(form.problem))
    return None


def _equality_step(
    form: NewtonForm, z: Floats, g: Floats, H: Matrix, min_diagonal: Floats, active: Mask
) -> NewtonStep:
    """Solve `H dz + A.T nu = -g` and `A dz = -r`, for the equalities and active rows `A z + a = r`.

    One step of iterative refinement undoes the effect of the regularisation in `KKTSystem`.
    """
    A, r = form.E, form.E @ z + form.e
    if active.any():
        A = np.vstack([dense(A), dense(form.M[active])])
        r = np.concatenate([r, (form.M @ z + form.c)[active]])
    system = KKTSystem(H, A, min_diagonal)
    dz, nu = system.solve(-g, -r)
    dz_error, nu_error = system.solve(-g - H @ dz - nu @ A, -r - A @ dz)
    dz, nu, y = dz + dz_error, nu + nu_error, np.zeros(len(active))
    y[active] = nu[len(form.e) :]
    return NewtonStep(dz, y, nu[: len(form.e)], active)


def _relative_violation(form: NewtonForm, z: Floats, dz: Floats) -> Floats:
    """Each row after the step, over the size of the numbers that are added up in it."""
    M, c = form.M, form.c
    return ratio(M @ z + c + M @ dz, abs(M) @ (np.abs(z) + np.abs(dz)) + np.abs(c))
