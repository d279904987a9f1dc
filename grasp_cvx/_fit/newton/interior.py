"""An infeasible primal-dual interior-point method, with Mehrotra's predictor and corrector.

It solves a `NewtonForm`, and is the usual method for linear and quadratic programs, with two
additions. A row may be a loss with two slopes, so that `abs` and `pos` need no variables of their
own in the Newton system. And smooth terms that are not quadratic get a line search. It starts at
the given `z`, feasible or not, and runs until it converges or diverges.

Read `form.py` for the variables, and `system.py` for the equations.
"""

import numpy as np

from grasp_cvx._arrays import Floats, Indices
from grasp_cvx._fit.newton.composite import Composite
from grasp_cvx._fit.newton.form import Iterate, NewtonForm
from grasp_cvx._fit.newton.smooth import STALLED, LineSearch, SmoothTerm, predicted_decrease
from grasp_cvx._fit.newton.system import Direction, NewtonSystem
from grasp_cvx._fit.verify.optimality import RawSolution
from grasp_cvx._fit.verify.sizes import objective_sizes_alone
from grasp_cvx._fit.work import step_work
from grasp_cvx._tolerances import ROUNDING, TARGET, TINY
from grasp_cvx._work import Work

MIN_CURVATURE = 1e-4  # of the first gap, per unit squared: what scales a column that has none
MARGINS = 0.001, 0.05  # of the way to the boundary: the least and the most that a step leaves
CENTERING_FRACTION = 0.9  # of the way to the boundary, for a step towards the central path
FIRST_SLACK = 0.1  # of a constraint's size: the least slack that it starts with
MOST_STEPS = 70  # five times what a problem usually takes
# The objective may be far smaller at the solution than at the start, so the method first stops at a
# coarse gap, relative to its starting scale. There the scale is measured again, for `TARGET`.
COARSE_GAP = 1e-5
COARSE_INFEASIBILITY, FINAL_INFEASIBILITY = 1e-4, 1e-8  # of the first residuals, at those two gaps
MAX_GAP_GROWTH = 1e12  # a duality gap may grow for a while if the units are far off, but no further


class InteriorPoint:
    """One run of the method: its current `point`, and how far that is from a solution.

    `point.gap` measures complementarity. `infeasibility` is the product of `1 - length` over the
    steps, which is the share of the linear residuals that is left. `decrement` is `dz @ H @ dz` for
    the last step, which is about twice what the smooth terms could still lose. `scale` is the size
    of the objective at the start.
    """

    def __init__(self, form: NewtonForm, z: Floats, relative_gap: float = 1.0) -> None:
        """Start at `z`, with a duality gap of `relative_gap * scale`."""
        self.form, self.composite = form, Composite(form)
        self.pair_count = float(form.has_pair.sum())
        smooth = form.smooth_at_start(z)
        self.scale = _starting_scale(form, z, smooth)
        gap = relative_gap * self.scale
        self.point = _first_iterate(self.composite, z, smooth, gap / self.pair_count)
        self.infeasibility, self.decrement = 1.0, np.inf if smooth else 0.0
        self._min_diagonal = MIN_CURVATURE * gap / form.problem.unit**2

    def step(self, damping: float) -> float:
        """One predictor-corrector step towards the optimum. Returns its length."""
        system = NewtonSystem(self.composite, self.point, damping, self._min_diagonal)
        predictor = system.solve(target=np.zeros(self.point.slacks.shape))
        primal, dual = (min(length, 1) for length in self._max_steps(predictor))
        shrink = self._gap_after(predictor, primal, dual) / self.point.gap
        corrector = system.solve(self._corrector_target(predictor, shrink, min(primal, dual)))
        # The better the predictor did, the nearer the step may go to the boundary. A fixed
        # margin can be many times slower, as it is on a large Cox model.
        margin = min(max(shrink, MARGINS[0]), MARGINS[1])
        return self._move(system, corrector, fraction=1 - margin)

    def center(self, mu: float) -> None:
        """One Newton step towards the point of the central path at `mu`."""
        system = NewtonSystem(self.composite, self.point, 0.0, self._min_diagonal)
        self._move(system, system.solve(self.form.has_pair * mu), CENTERING_FRACTION)

    def raw_solution(self) -> RawSolution:
        point = self.point
        of_smooth = [f * each.gradient for each, f in zip(point.smooth, point.factors, strict=True)]
        return self.form.raw_solution(point.z, point.multipliers(self.form), point.nu, of_smooth)

    def _corrector_target(self, predictor: Direction, shrink: float, length: float) -> Floats:
        """Mehrotra's `sigma * mu - dq * dv`, and likewise for `p, w`, with `sigma = shrink ** 3`.

        The second-order term is that of a full step. It misleads if the predictor got only a short
        `length`, and so it is scaled down. The square root is a compromise found by trial.
        """
        sigma_mu = shrink**3 * self.point.gap / self.pair_count
        return self.form.has_pair * sigma_mu - predictor.slacks * predictor.duals * length**0.5

    def _gap_after(self, direction: Direction, primal: float, dual: float) -> float:
        slacks = self.point.slacks + primal * direction.slacks
        return float(np.vdot(slacks, self.point.duals + dual * direction.duals))

    def _max_steps(self, direction: Direction) -> tuple[float, float]:
        """The ratio test: the longest steps that keep the slacks, and the duals, nonnegative."""
        primal_rate = -float((direction.slacks / (self.point.slacks + TINY)).min())
        dual_rate = -float((direction.duals / self.point.duals).min())
        if self.point.smooth or self.composite.count:  # two lengths suit only a linear program
            primal_rate = dual_rate = max(primal_rate, dual_rate)
        return 1 / max(primal_rate, TINY), 1 / max(dual_rate, TINY)

    def _move(self, system: NewtonSystem, direction: Direction, fraction: float) -> float:
        """Go this fraction of the way to the boundary, or as far as the smooth terms allow."""
        point, dz, smooth = self.point, direction.dz, self.point.smooth
        primal, dual = (min(fraction * length, 1.0) for length in self._max_steps(direction))
        if smooth:
            line = LineSearch(smooth, point.factors, dz)
            decrease = predicted_decrease(smooth, float(dz @ system.matrix @ dz))
            primal, smooth = line.backtrack(min(primal, line.max_step), decrease)
            dual, self.decrement = primal, float(dz @ (system.H @ dz))
        self.point = Iterate(
            point.z + primal * dz,
            point.nu + dual * (direction.nu - point.nu),
            point.slacks + primal * direction.slacks,
            point.duals + dual * direction.duals,
            smooth,
        )
        self.infeasibility *= 1 - min(primal, dual)
        return min(primal, dual)


def _starting_scale(form: NewtonForm, z: Floats, smooth: list[SmoothTerm]) -> float:
    """The size of the objective at `z`, or 1 if it has none. The first duality gap follows it."""
    problem, inside = form.problem, {each.term: each.u for each in smooth}
    arguments = [inside.get(t, u) for t, u in zip(problem.terms, problem.arguments(z), strict=True)]
    sizes = objective_sizes_alone(problem, z if z.any() else problem.unit, arguments)
    return sizes.starting_scale if 0 < sizes.magnitude + sizes.sensitivity < np.inf else 1.0


def _first_iterate(composite: Composite, z: Floats, smooth: list[SmoothTerm], mu: float) -> Iterate:
    """Slacks and multipliers with which the product of every complementary pair is `mu`."""
    form = composite.form
    r = composite.rows(z, smooth)
    for rows, outer_rows, cap in composite.inner:
        composite.add_to_outer(r, outer_rows, cap * r[rows].clip(0))

    is_loss = np.isfinite(form.cap)
    slacks, duals = _on_central_path(r, np.where(is_loss, form.cap, 1.0), mu)
    if len(constraints := np.flatnonzero(~is_loss)):
        q = _first_slacks(form, constraints, z, r)
        slacks[0, constraints], duals[0, constraints] = q, mu / q
        slacks[1, constraints], duals[1, constraints] = 0, 1
    for rows, outer_rows, cap in composite.inner:  # their ranges follow the outer multipliers
        slacks[:, rows], duals[:, rows] = _on_central_path(r[rows], cap * duals[0, outer_rows], mu)
    return Iterate(z, np.zeros(len(form.e)), slacks, duals, smooth)


def _on_central_path(r: Floats, cap: Floats, mu: float) -> tuple[Floats, Floats]:
    """Solve `p - q = r`, `v + w = cap` and `q v = p w = mu`, for the slacks and the duals.

    With `x = cap * r / mu`, the slacks are `mu / cap * (1 + t)` for the two values of
    `t = (sqrt(x**2 + 4) +- x) / 2`. The smaller `t` is one over the larger, which does not cancel.
    """
    x = cap * r / mu
    larger = (np.sqrt(x * x + 4) + np.abs(x)) / 2
    slacks = mu / cap * (1 + np.where([x < 0, x >= 0], larger, 1 / larger))
    return slacks, mu / slacks


def _first_slacks(form: NewtonForm, constraints: Indices, z: Floats, r: Floats) -> Floats:
    """`q = abs(r)`, or more if that is small. Where `q != -r`, the steps close the difference."""
    size = abs(form.M[constraints]) @ np.maximum(np.abs(z), FIRST_SLACK * form.problem.unit)
    size += np.abs(form.c[constraints]) * (constraints < form.outer_count) + TINY
    return np.maximum(np.abs(r[constraints]), FIRST_SLACK * size)


def interior_point(form: NewtonForm, z: Floats, work: Work) -> RawSolution | None:
    """Iterate from `z`. Returns None if a step has no length, or the gap grows too far.

    The gap grows without end if the problem is infeasible. After `MOST_STEPS`, the last iterate is
    returned, as `verify` may yet accept it.
    """
    method = InteriorPoint(form, z)
    max_gap = MAX_GAP_GROWTH * method.point.gap
    tolerance = COARSE_GAP * method.scale
    damping = 0.0
    for _ in range(MOST_STEPS):
        work.add(step_work(form.problem))
        length = method.step(damping)
        damping = 1.0 if length < STALLED else damping / 10
        if not (method.point.gap < max_gap and length > ROUNDING):
            return None
        if _has_converged(method, tolerance, COARSE_INFEASIBILITY):
            z = method.point.z
            sizes = objective_sizes_alone(form.problem, z, form.problem.arguments(z))
            tolerance = TARGET * sizes.stopping_scale
            if _has_converged(method, tolerance, FINAL_INFEASIBILITY):
                break
    return method.raw_solution()


def _has_converged(method: InteriorPoint, gap: float, infeasibility: float) -> bool:
    return method.point.gap + method.decrement <= gap and method.infeasibility <= infeasibility
