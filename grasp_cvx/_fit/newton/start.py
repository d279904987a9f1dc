"""The first iterate of the interior-point method. It keeps the given `z`, feasible or not."""

import numpy as np

from grasp_cvx._arrays import Floats, Indices
from grasp_cvx._fit.newton.composite import Composite
from grasp_cvx._fit.newton.iterate import Iterate
from grasp_cvx._fit.newton.smooth import SmoothTerm
from grasp_cvx._fit.newton.stacked import StackedProblem
from grasp_cvx._fit.verify.sizes import objective_sizes_alone
from grasp_cvx._tolerances import TINY

FIRST_SLACK = 0.1  # of a constraint's size: the least slack that it starts with


def starting_scale(stacked: StackedProblem, z: Floats, smooth: list[SmoothTerm]) -> float:
    """The size of the objective at `z`, or 1 if it has none. The first duality gap follows it."""
    problem, inside = stacked.problem, {each.term: each.u for each in smooth}
    arguments = [inside.get(t, u) for t, u in zip(problem.terms, problem.arguments(z), strict=True)]
    sizes = objective_sizes_alone(problem, z if z.any() else problem.unit, arguments)
    return sizes.starting_scale if 0 < sizes.magnitude + sizes.sensitivity < np.inf else 1.0


def first_iterate(composite: Composite, z: Floats, smooth: list[SmoothTerm], mu: float) -> Iterate:
    """Slacks and multipliers with which the product of every complementary pair is `mu`."""
    stacked = composite.stacked
    r = composite.rows(z, smooth)
    for rows, outer_rows, cap in composite.inner:
        composite.add_to_outer(r, outer_rows, cap * r[rows].clip(0))

    is_loss = np.isfinite(stacked.cap)
    slacks, duals = _on_central_path(r, np.where(is_loss, stacked.cap, 1.0), mu)
    if len(constraints := np.flatnonzero(~is_loss)):
        q = _first_slacks(stacked, constraints, z, r)
        slacks[0, constraints], duals[0, constraints] = q, mu / q
        slacks[1, constraints], duals[1, constraints] = 0, 1
    for rows, outer_rows, cap in composite.inner:  # their ranges follow the outer multipliers
        slacks[:, rows], duals[:, rows] = _on_central_path(r[rows], cap * duals[0, outer_rows], mu)
    return Iterate(z, np.zeros(len(stacked.e)), slacks, duals, smooth)


def _on_central_path(r: Floats, cap: Floats, mu: float) -> tuple[Floats, Floats]:
    """Solve `p - q = r`, `v + w = cap` and `q v = p w = mu`, for the slacks and the duals.

    With `x = cap * r / mu`, the slacks are `mu / cap * (1 + t)` for the two values of
    `t = (sqrt(x**2 + 4) +- x) / 2`. The smaller `t` is one over the larger, which does not cancel.
    """
    x = cap * r / mu
    larger = (np.sqrt(x * x + 4) + np.abs(x)) / 2
    slacks = mu / cap * (1 + np.where([x < 0, x >= 0], larger, 1 / larger))
    return slacks, mu / slacks


def _first_slacks(stacked: StackedProblem, constraints: Indices, z: Floats, r: Floats) -> Floats:
    """`q = abs(r)`, or more if that is small. Where `q != -r`, the steps close the difference."""
    size = abs(stacked.M[constraints]) @ np.maximum(np.abs(z), FIRST_SLACK * stacked.problem.unit)
    size += np.abs(stacked.c[constraints]) * (constraints < stacked.outer_count) + TINY
    return np.maximum(np.abs(r[constraints]), FIRST_SLACK * size)
