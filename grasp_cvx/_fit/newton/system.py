"""The Newton system of the interior-point method, reduced to the size of the support.

With the variables of `Iterate`, and `grad` the gradient of the linear part and the smooth terms,
the point on the central path at `mu` solves

    grad + M.T @ y + E.T @ nu = 0                 stationarity
    M z + c = p - q,    E z + e = 0               primal feasibility
    q * v = mu,    p * w = mu                     complementarity

Put a `target` in place of `mu`, and linearise. As `dv = dy` and `dw = -dy`, the last line gives

    q + dq = (target_q - q * dy) / v,    p + dp = (target_p + p * dy) / w.              (1)

Primal feasibility, with `r = M z + c`, then gives each row's `dy`:

    dy = D * (M @ dz + rho),                                                            (2)
    D = 1 / (q / v + p / w),    rho = r + target_q / v - target_p / w.

What is left of stationarity, with `H` the Hessian of the smooth terms, has only n columns:

    (H + M.T @ diag(D) @ M) @ dz + E.T @ nu = -(grad + M.T @ y) - M.T @ (D * rho)       (3)
                                     E @ dz = -(E z + e)

`D` is the curvature of a row whose kink the barrier has smoothed. Inner terms add to some of these
quantities, as `composite.py` derives.
"""

from typing import NamedTuple

from grasp_cvx._arrays import Floats, Matrix
from grasp_cvx._fit.linalg.hessians import gram, term_hessian
from grasp_cvx._fit.linalg.kkt import KKTSystem
from grasp_cvx._fit.newton.composite import Composite
from grasp_cvx._fit.newton.form import Iterate
from grasp_cvx._fit.newton.smooth import smooth_derivatives
from grasp_cvx._model.functions.base import Hessian


class Direction(NamedTuple):
    """The solution of one Newton system."""

    dz: Floats
    nu: Floats  # the new multipliers of the equalities, and not their change
    slacks: Floats  # (2, m): dq and dp
    duals: Floats  # (2, m): dv and dw


class NewtonSystem:
    """System (3) at one iterate. It is factorised once, and then solved for several targets."""

    def __init__(
        self, composite: Composite, point: Iterate, damping: float, min_diagonal: Floats
    ) -> None:
        """`damping` is for `SmoothTerm.derivatives`, and `min_diagonal` for `KKTSystem`."""
        form, self.composite, self.point = composite.form, composite, point
        linear = form.problem.linear
        grad, self.H = smooth_derivatives(point.smooth, point.factors, linear, damping)
        self.lagrangian_gradient = grad + point.multipliers(form) @ form.M
        self.equality_residual = form.E @ point.z + form.e
        self.D, self.inner_slopes = composite.curvatures(point)
        self.M, self.r = composite.linearized(point, self.inner_slopes)
        self.matrix = self._row_hessian() + self.H if point.smooth else self._row_hessian()
        self._factors = KKTSystem(self.matrix, form.E, min_diagonal)

    def solve(self, target: Floats) -> Direction:
        """Newton's direction for `slacks * duals == target`, where all three have shape (2, m)."""
        slacks, duals = self.point.slacks, self.point.duals
        scaled_target = target / duals
        rho = self.r + scaled_target[0] - scaled_target[1]  #                   (2)
        self.composite.add_to_rho(rho, self.inner_slopes, scaled_target[1])

        right = -self.lagrangian_gradient - (self.D * rho) @ self.M  #          (3)
        dz, nu = self._factors.solve(right, -self.equality_residual)

        dy = self.D * (rho + self.M @ dz)  #                                    (2)
        self.composite.add_to_dy(dy, self.inner_slopes)
        d_duals = self._dual_changes(dy)

        d_slacks = scaled_target - slacks * (d_duals / duals + 1)  #            (1)
        return Direction(dz, nu, d_slacks, d_duals)

    def _row_hessian(self) -> Matrix:
        """`M.T @ diag(D) @ M`. Without outer rows `M` is constant, and its structure is known."""
        if self.composite.count:
            return gram(self.M, self.D)
        return term_hessian(self.composite.form.as_term, Hessian(self.D))

    def _dual_changes(self, dy: Floats) -> Floats:
        """`dv = dy` and `dw = -dy`, or 0 for a constraint."""
        changes = self.composite.form.has_pair * dy
        changes[1] *= -1
        self.composite.add_to_dw(changes[1], dy)
        return changes
