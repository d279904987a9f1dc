"""The smooth terms along the iterates of a Newton method: their derivatives and the line search."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np

from grasp_cvx._arrays import Floats, Matrix
from grasp_cvx._fit.linalg.hessians import term_hessian
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.base import Hessian
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._tolerances import ROUNDING, TINY

NEAR_BOUNDARY = 1e-6  # of its size: a row this near its domain's boundary is too steep to start at
MOVED_INSIDE = 0.1  # of its size: how far inside such a row starts instead
TO_BOUNDARY = 0.99  # of the way to the boundary of a domain: the longest step
ARMIJO = 0.1  # the share of the predicted decrease that a step must achieve
BACKTRACKING = 3  # divides a step that does not
STALLED = 0.05  # of a full step: after a shorter one, the next Hessian is damped

# What multiplies a term in the Lagrangian: 1, or for an inner term its outer rows' multipliers.
Factor: TypeAlias = Floats | float


class SmoothTerm:
    """A smooth term `f(M z + c)` at an argument `u` that is inside the domain of `f`.

    Usually `u == M z + c`. If the start is outside the domain, `u` starts inside instead, as in an
    infeasible-start Newton method. There is then a `residual = M z + c - u`, which a step of length
    `t` multiplies by `1 - t`.
    """

    def __init__(self, term: Term, u: Floats, residual: Floats | None = None) -> None:
        self.term, self.function, self.u, self.residual = term, term.function, u, residual
        self.values = self.function.values(u)

    @classmethod
    def at_start(cls, term: Term, z: Floats, unit: Floats) -> Self:
        """The term at the first iterate `z`, with its argument moved inside the domain."""
        function, u = term.function, term.matrix @ z + term.offset
        if (inward := function.interior_direction) is None:
            return cls(term, u)
        size = term.row_scales(unit) + np.abs(term.offset)
        size = np.where(size > 0, size, 1.0) if function.is_separable else (size * inward).max()
        distance = function.distance_to_boundary(u)
        if not np.any(is_outside := distance <= NEAR_BOUNDARY * size):
            return cls(term, u)
        residual = inward * is_outside * (distance - MOVED_INSIDE * size)
        return cls(term, u - residual, residual)

    @cached_property
    def gradient(self) -> Floats:
        """Of `f` at `u`, with an entry for each row."""
        return self.function.gradient(self.u)

    def derivatives(self, factor: Factor, damping: float) -> tuple[Floats, Matrix]:
        """The gradient `M.T @ (f' + W @ residual)` and the Hessian `M.T @ W @ M`, both in `z`.

        `f'` and `W` are the gradient and the Hessian of `factor * f` at `u`.
        """
        slopes, W = factor * self.gradient, self.function.hessian(self.u, factor)
        if self.residual is not None:
            slopes = slopes + W.times(self.residual[:, None])[:, 0]
        hessian = term_hessian(self.term, W)
        if damping and self.function.interior_direction is None:
            hessian = hessian + term_hessian(self.term, self._damping(slopes, damping))
        return self.term.adjoint(slopes), hessian

    def _damping(self, slopes: Floats, damping: float) -> Hessian:
        """The secant curvature `abs(f' / u)`, for Levenberg-Marquardt damping.

        Far out, `huber` and `logistic` have a slope and no curvature, so Newton's step is useless.
        """
        size = np.abs(self.u) + self.function.natural_scale
        return Hessian(damping * np.abs(slopes) / (size + 0.1 * size.mean() + TINY))

    def direction(self, dz: Floats) -> Floats:
        """`du`: the change in `u` over a full step `dz`."""
        du = self.term.matrix @ dz
        return du if self.residual is None else du + self.residual

    def max_step(self, du: Floats) -> float:
        """The longest step along `du` that stays well inside the domain."""
        if self.function.interior_direction is None:
            return np.inf
        return TO_BOUNDARY * self.function.max_step(self.u, du)

    def moved(self, du: Floats, length: float) -> "SmoothTerm":
        residual = None if self.residual is None or length == 1 else (1 - length) * self.residual
        return SmoothTerm(self.term, self.u + length * du, residual)

    def above_tangent(
        self, moved: "SmoothTerm", du: Floats, length: float, factor: Factor
    ) -> float:
        """`f(u + length * du) - f(u) - length * f' @ du`, less what rounding explains."""
        if isinstance(self.function, Squares):
            return 0.0  # Newton's model of a square is exact, so it never calls for a shorter step
        change = factor * (moved.values - self.values - ROUNDING * np.abs(self.values))
        return float(change.sum() - length * (factor * self.gradient) @ du)


class LineSearch:
    """Backtracking along one direction `dz`. `max_step` is the longest step in all the domains."""

    def __init__(self, terms: list[SmoothTerm], factors: Sequence[Factor], dz: Floats) -> None:
        self.terms, self.factors = terms, factors
        self.directions = [term.direction(dz) for term in terms]
        self.max_step = min(t.max_step(du) for t, du in zip(terms, self.directions, strict=True))

    def backtrack(self, length: float, decrease: float) -> tuple[float, list[SmoothTerm]]:
        """The first length from this one down that meets Armijo's rule, or 0; and the terms there.

        The tangent predicts that the objective falls by `length * decrease`. The rule is that the
        terms' rise above their tangents leaves `ARMIJO` of that.
        """
        while length > ROUNDING:
            moved = [t.moved(du, length) for t, du in zip(self.terms, self.directions, strict=True)]
            each = zip(self.terms, moved, self.directions, self.factors, strict=True)
            rise = sum(old.above_tangent(new, du, length, factor) for old, new, du, factor in each)
            if rise <= (1 - ARMIJO) * length * decrease:
                return length, moved
            length /= BACKTRACKING
        return 0.0, self.terms


def predicted_decrease(terms: list[SmoothTerm], decrease: float) -> float:
    """The same, or a vast one while there is a residual: closing that may raise the objective."""
    return 1 / TINY if any(term.residual is not None for term in terms) else decrease


def smooth_derivatives(
    terms: list[SmoothTerm], factors: Sequence[Factor], linear: Floats, damping: float
) -> tuple[Floats, Matrix]:
    """The gradient and the Hessian of `linear @ z` plus the terms. With none, the Hessian is 0."""
    gradient, hessian = linear, 0
    for term, factor in zip(terms, factors, strict=True):
        own_gradient, own_hessian = term.derivatives(factor, damping)
        gradient, hessian = gradient + own_gradient, hessian + own_hessian
    return gradient, hessian
