"""An infeasible primal-dual interior-point method, with Mehrotra's predictor and corrector.

It solves a `StackedProblem`, and is the usual method for linear and quadratic programs, with two
additions. A row may be a loss with two slopes, so that `abs` and `pos` need no variables of their
own in the Newton system. And smooth terms that are not quadratic get a line search.

Read `iterate.py` for the variables, and `system.py` for the equations.
"""

import numpy as np

from grasp_cvx._arrays import Floats
from grasp_cvx._fit.newton.composite import Composite
from grasp_cvx._fit.newton.iterate import Direction, Iterate
from grasp_cvx._fit.newton.smooth import LineSearch, predicted_decrease
from grasp_cvx._fit.newton.stacked import StackedProblem
from grasp_cvx._fit.newton.start import first_iterate, starting_scale
from grasp_cvx._fit.newton.system import NewtonSystem
from grasp_cvx._fit.verify.optimality import RawSolution
from grasp_cvx._tolerances import TINY

MIN_CURVATURE = 1e-4  # of the first gap, per unit squared: what scales a column that has none
MARGINS = 0.001, 0.05  # of the way to the boundary: the least and the most that a step leaves
CENTERING_FRACTION = 0.9  # of the way to the boundary, for a step towards the central path


class InteriorPoint:
    """One run of the method: its current `point`, and how far that is from a solution.

    `point.gap` measures complementarity. `infeasibility` is the product of `1 - length` over the
    steps, which is the share of the linear residuals that is left. `decrement` is `dz @ H @ dz` for
    the last step, which is about twice what the smooth terms could still lose. `scale` is the size
    of the objective at the start.
    """

    def __init__(self, stacked: StackedProblem, z: Floats, relative_gap: float = 1.0) -> None:
        """Start at `z`, with a duality gap of `relative_gap * scale`."""
        self.stacked, self.composite = stacked, Composite(stacked)
        self.pair_count = float(stacked.has_pair.sum())
        smooth = stacked.smooth_at_start(z)
        self.scale = starting_scale(stacked, z, smooth)
        gap = relative_gap * self.scale
        self.point = first_iterate(self.composite, z, smooth, gap / self.pair_count)
        self.infeasibility, self.decrement = 1.0, np.inf if smooth else 0.0
        self._min_diagonal = MIN_CURVATURE * gap / stacked.problem.unit**2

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
        self._move(system, system.solve(self.stacked.has_pair * mu), CENTERING_FRACTION)

    def raw_solution(self) -> RawSolution:
        point = self.point
        of_smooth = [f * each.gradient for each, f in zip(point.smooth, point.factors, strict=True)]
        return self.stacked.raw_solution(
            point.z, point.multipliers(self.stacked), point.nu, of_smooth
        )

    def _corrector_target(self, predictor: Direction, shrink: float, length: float) -> Floats:
        """Mehrotra's `sigma * mu - dq * dv`, and likewise for `p, w`, with `sigma = shrink ** 3`.

        The second-order term is that of a full step. It misleads if the predictor got only a short
        `length`, and so it is scaled down. The square root is a compromise found by trial.
        """
        sigma_mu = shrink**3 * self.point.gap / self.pair_count
        return self.stacked.has_pair * sigma_mu - predictor.slacks * predictor.duals * length**0.5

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
