"""Correct nearly optimal multipliers `y`, so that the gradient `g` of the Lagrangian vanishes.

Of all changes `dy` with `M.T @ dy == -g`, the one that minimises `dy @ inv(W) @ dy` is

    dy = -W M d,    where (M.T W M) d = g.

The metric `W` is chosen so that this adds little to the duality gap. For a smooth function, it is
the Hessian. For kinks, constraints and cones it is the inverse Hessian of a logarithmic barrier on
the multipliers, so those of active rows move freely, and those of slack rows hardly at all.

The new multipliers are then projected on their ranges, which may bring some of `g` back, so
`certify` repeats the step.

Nothing here needs to be exact, or even right: `certificate.py` checks the result.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Floats, Mask, ratio
from grasp_cvx._fit.linalg.kkt import REGULARIZATION, solve_normal
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.functions.base import Function, Hessian
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.functions.piecewise import Equalities
from grasp_cvx._tolerances import TINY

CUT_SHORT = 0.01  # of a step: a multiplier that loses more to its range is frozen from then on
VANISHED = 1e-6  # of a multiplier: if a step leaves less, it was aiming at zero
NEGLIGIBLE = 1e-6  # of the objective: multipliers that add less are a solver's way of writing zero
# Of a row's size: a row nearer to its kink counts as active. Active and slack rows then differ in
# weight by 1e8, which keeps the slack ones still and the system solvable.
ACTIVE = 1e-4


class Correction:
    """The metric at one point, and which multipliers may still move.

    All lists have an array for each term. The methods take and return the *unscaled* multipliers
    `s` of `certificate.py`.
    """

    def __init__(
        self, problem: Problem, z: Floats, arguments: list[Floats], y: list[Floats], scale: float
    ) -> None:
        """At the point `z`, with its arguments and multipliers. `scale` is the objective's size."""
        self.problem, sizes = problem, problem.entry_sizes(z)
        mu = ACTIVE * scale / max(sum(map(len, arguments)), 1) + TINY
        self._metrics: list[Hessian] = []
        self._is_negligible: list[Mask] = []
        for term, u, own in zip(problem.terms, arguments, y, strict=True):
            f = term.function
            size = f.segment_sums(term.row_scales(sizes) + np.abs(term.offset))
            factor = 1.0 if term.outer_rows is None else y[0][term.outer_rows]
            self._metrics.append(_metric(f, u, own, factor, size, mu))
            may_vanish = f.interior_direction is None and term.outer_rows is None
            is_small = f.segment_sums(np.abs(own)) * size <= NEGLIGIBLE * scale
            self._is_negligible.append(is_small & may_vanish)
        # A column at its bound has the bound's multiplier to take up `g`, in a barrier's metric.
        to_bound = np.minimum(z - problem.lower, problem.upper - z)
        self._bound_metric = mu / (to_bound + ACTIVE * sizes) ** 2
        self._is_forced = _forced_to_zero(problem)
        self._is_movable = [~rows for rows in self._is_forced]

    @property
    def has_forced_zeros(self) -> bool:
        return any(rows.any() for rows in self._is_forced)

    def with_forced_zeros(self, s: list[Floats]) -> list[Floats]:
        return [own * ~rows for own, rows in zip(s, self._is_forced, strict=True)]

    def without_negligible(self, s: list[Floats]) -> list[Floats]:
        """The multipliers with the negligible ones at zero. From now on only those are frozen.

        Where the minimisers form an unbounded set, the rows that go slack along it must have
        multipliers of exactly zero, which steps in a barrier's metric only ever approach.
        """
        terms = self.problem.terms
        zero = [a | b for a, b in zip(self._is_negligible, self._is_forced, strict=True)]
        self._is_movable = [
            ~(own if term.outer_rows is None else zero[0][term.outer_rows])
            for term, own in zip(terms, zero, strict=True)
        ]
        return [
            t.function.project(own * ~rows) for t, own, rows in zip(terms, s, zero, strict=True)
        ]

    def step(self, s: list[Floats], gradient: Floats, held: Mask) -> list[Floats]:
        """One correction. The gradient in the columns that are `held` by a bound may stay."""
        terms = self.problem.terms
        if self.problem.is_composite:  # an outer multiplier also scales those of its inner rows
            terms = replace(terms[0], matrix=self.problem.jacobian(s)), *terms[1:]
        Ws = [_masked(*pair) for pair in zip(self._metrics, self._is_movable, strict=True)]
        self._bound_metric = self._bound_metric * held
        d = solve_normal(terms, Ws, self._bound_metric, gradient * ~held)

        corrected = []
        for term, W, old, is_movable in zip(terms, Ws, s, self._is_movable, strict=True):
            dy = -W.times((term.matrix @ d)[:, None])[:, 0]
            ds = dy if term.outer_rows is None else ratio(dy, s[0][term.outer_rows])
            new, is_within_range = _projected(term.function, old, ds)
            is_movable &= is_within_range
            corrected.append(new)
        return corrected


def _projected(function: Function, s: Floats, ds: Floats) -> tuple[Floats, Mask]:
    """`s + ds` within its range, and the rows whose step the projection has left nearly whole."""
    moved, sums = s + ds, function.segment_sums
    moved[np.abs(moved) <= VANISHED * np.abs(s)] = 0
    projected = function.project(moved)
    lost = sums(np.abs(projected - moved)) - REGULARIZATION * sums(np.abs(s))  # less rounding
    return projected, lost <= CUT_SHORT * sums(np.abs(ds))


def _forced_to_zero(problem: Problem) -> list[Mask]:
    """The equalities that have a column to themselves, with no cost and no bounds.

    That column's gradient is their multiplier alone, so it must be exactly zero.
    """
    forced = [np.zeros(len(term.offset), bool) for term in problem.terms]
    if any(isinstance(term.function, Equalities) for term in problem.terms):
        uses = sum((term.matrix != 0).sum(axis=0) for term in problem.terms)
        is_idle = (problem.linear == 0) & np.isinf(problem.lower) & np.isinf(problem.upper)
        for rows, term in zip(forced, problem.terms, strict=True):
            if isinstance(term.function, Equalities):
                rows[:] = abs(term.matrix) @ (1.0 * ((uses == 1) & is_idle)) > 0
    return forced


def _masked(W: Hessian, is_movable: Mask) -> Hessian:
    """`W` with zeros for the frozen rows. Segments freeze whole, so masking one side is enough."""
    if is_movable.all():
        return W
    product = None if W.product is None else lambda block: is_movable[:, None] * W.times(block)
    return Hessian(W.diagonal * is_movable, product)


def _metric(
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
