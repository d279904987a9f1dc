"""The metric `W` in which `correction.py` moves the multipliers of one term.

A large `W` lets a multiplier move freely. For a smooth function, `W` is its Hessian. For kinks,
constraints and cones it is the inverse Hessian of a logarithmic barrier on the multipliers, so
those of active rows move freely, and those of slack rows hardly at all.
"""

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Floats, ratio
from grasp_cvx._model.functions.base import Function, Hessian
from grasp_cvx._model.functions.cones import Cone

# Of a row's size: a row nearer to its kink counts as active. Active and slack rows then differ in
# weight by 1e8, which keeps the slack ones still and the system solvable.
ACTIVE = 1e-4


def metric(
    function: Function, u: Floats, y: Floats, factor: Floats | float, size: Floats, mu: float
) -> Hessian:
    """`W` at the argument `u`, whose rows have this `size`, and the multipliers `y`.

    `factor` multiplies the function in the Lagrangian, and `mu` is the barrier's weight.
    """
    margin = ACTIVE * size
    if isinstance(function, Cone):
        u = u + function.distance(u) * function.axis
        if isinstance(function.constraint, cp.PSD):
            return _semidefinite_barrier(u, function.constraint.args[0].shape[-1], margin, mu)
    if function.is_homogeneous:
        return _barrier(function, u, y, margin, mu)
    # The Hessian is taken a little inside the domain, as it may be infinite on the boundary.
    inward = 1.0 if function.interior_direction is None else function.interior_direction
    return function.hessian(u + ACTIVE * margin * inward, factor)


def _barrier(function: Function, u: Floats, y: Floats, margin: Floats, mu: float) -> Hessian:
    """On each segment of rows, or each row if the function is separable:

        W = inv(inv(D) + outer(u, u) / mu),    D = (abs(y) + mu / norm(u))**2 / mu.

    `inv(D)` keeps a change `dy` small beside `y` itself. `D` is a barrier's `y**2 / mu` in an
    active row, and `mu / u**2` in a slack one, where `y` may be zero. The second part keeps
    `u @ dy` small, which is what the change adds to the duality gap. The inverse is by Sherman and
    Morrison.
    """
    distance = np.sqrt(function.segment_sums(u * u)) + margin
    D = (np.abs(y) + ratio(mu, distance)) ** 2 / mu
    denominator = function.segment_sums(D * u * u) + mu
    if function.is_separable:
        return Hessian(D * mu / denominator)
    v = (D * u / np.sqrt(denominator))[:, None]
    return Hessian(D, lambda block: D[:, None] * block - v * function.segment_sums(v * block))


def _semidefinite_barrier(u: Floats, side: int, margin: Floats, mu: float) -> Hessian:
    """`W(B) = mu inv(U) B inv(U)`, for each matrix `U` of the cone, moved a little inside."""
    U, shift = u.reshape(-1, side, side), margin.reshape(-1, side, side) / side**2
    inside = (U + U.swapaxes(-1, -2)) / 2 + (shift + (shift == 0)) * np.eye(side)
    S = mu**0.5 * np.linalg.inv(inside)

    def product(block: Floats) -> Floats:
        B = block.T.reshape(-1, *S.shape)
        return (S @ (B + B.swapaxes(-1, -2)) @ S).reshape(block.shape[::-1]).T / 2

    diagonal = S.diagonal(axis1=1, axis2=2)
    return Hessian((diagonal[:, :, None] * diagonal[:, None, :]).ravel(), product)
