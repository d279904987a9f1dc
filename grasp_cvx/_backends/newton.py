"""The fast backend: damped Newton steps, for unconstrained models whose atoms are all smooth."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from grasp_cvx._arrays import Floats, Indices
from grasp_cvx._backends.conic import ConicBackend
from grasp_cvx._backends.derivatives import Duals
from grasp_cvx._model.link import Block
from grasp_cvx._model.model import Model
from grasp_cvx._model.smooth import Curvature
from grasp_cvx._search.protocol import Fit

MOST_COLUMNS = 3_000  # the restricted Hessian is dense
MOST_STEPS = 100


def suits_newton(model: Model) -> bool:
    return bool(model.terms) and model.is_smooth_and_unconstrained


class Point(NamedTuple):
    z: Floats
    value: float
    magnitude: float  # of the value's parts, which sets its rounding error
    duals: Duals
    curvatures: list[Curvature]


class NewtonBackend(ConicBackend):
    """Hands any fit that it cannot finish to CVXPY, through its base class."""

    def __init__(self, model: Model, free: Indices) -> None:
        super().__init__(model, free, None, {})
        self.column_cost /= 20
        self._quadratic = model.is_quadratic

    def _fit(self, columns: Indices, blocks: list[Block], near: Fit | None) -> Fit:
        fit = self._newton(columns, blocks, near) if len(columns) <= MOST_COLUMNS else None
        if fit is None:
            return super()._fit(columns, blocks, near)
        self.successes["NEWTON"] += 1
        return fit

    def evaluate(self, columns: Indices, values: Floats) -> Fit:
        point = self._point(self.model.blocks(columns), self.model.linear[columns], values)
        if not np.isfinite(point.value):
            return Fit(columns, values, np.inf, violation=np.inf, minimal=False)
        error = 1e-12 * point.magnitude
        return Fit(columns, values, point.value, error=error, minimal=False, duals=point.duals)

    def _newton(self, columns: Indices, blocks: list[Block], near: Fit | None) -> Fit | None:
        linear = self.model.linear[columns]
        # Where the infimum is not attained (separable classes), stop once the loss is negligible.
        negligible = self._origin.magnitude * (1e-26 if self._quadratic else 1e-12)
        minimum = None
        if near is not None and len(columns) and not self._quadratic:
            guess = near.on(columns)
            warm = self._point(blocks, linear, np.where(np.isnan(guess), 0, guess))
            if warm.value < self._origin.value:
                minimum = self._descend(blocks, linear, warm, negligible)
        if minimum is None:  # a warm start fails if it lies so far out that the loss is flat
            cold = self._point(blocks, linear, np.zeros(len(columns)))
            minimum = self._descend(blocks, linear, cold, negligible) if len(columns) else cold
        if minimum is None or not np.isfinite(minimum.value):
            return None
        error = 1e-10 * minimum.magnitude + 10 * negligible
        return Fit(columns, minimum.z, minimum.value, error=error, duals=minimum.duals)

    def _descend(
        self, blocks: list[Block], linear: Floats, point: Point, negligible: float
    ) -> Point | None:
        factor = None
        for _ in range(MOST_STEPS):
            pairs = zip(blocks, point.duals, strict=True)
            gradient = sum((block.matrix.T @ dual for block, (_, dual) in pairs), linear)
            if factor is None or not self._quadratic:
                factor = _factorise(blocks, point.curvatures)
            step = -dpotrs(factor, gradient)[0]
            decrement = -float(gradient @ step)  # twice what the step should gain
            if decrement <= 1e-22 * point.magnitude:
                return point
            if decrement <= 1e-8 * point.magnitude + negligible:  # the last step squares this
                last = self._point(blocks, linear, point.z + step)
                return last if last.value <= point.value + 1e-14 * point.magnitude else point
            damped = self._damped(blocks, linear, point, step, decrement)
            if damped is None:
                return None
            point = damped
        return None  # most likely unbounded, which CVXPY can prove

    @cached_property
    def _origin(self) -> Point:
        return self._point(self.model.blocks(self.free[:0]), np.zeros(0), np.zeros(0))

    def _damped(
        self, blocks: list[Block], linear: Floats, point: Point, step: Floats, decrement: float
    ) -> Point | None:
        """Shorten the step until it gains a fair share of what it promised."""
        length = 1.0
        while length > 1e-14:
            trial = self._point(blocks, linear, point.z + length * step)
            if trial.value <= point.value - 0.1 * length * decrement:
                return trial
            length /= 3
        return None

    def _point(self, blocks: list[Block], linear: Floats, z: Floats) -> Point:
        value = float(linear @ z)
        magnitude, duals, curvatures = abs(value), [], []
        for link, (rows, matrix, offset) in zip(self.model.links, blocks, strict=True):
            term, dual, curvature = link.expand(matrix @ z + offset, rows)
            value, magnitude = value + term, magnitude + abs(term)
            duals.append((rows, dual))
            curvatures.append(curvature)
        return Point(z, value, magnitude, duals, curvatures)


def _factorise(blocks: list[Block], curvatures: list[Curvature]) -> Floats:
    """The Cholesky factor of the Hessian, with a small ridge if the Hessian is singular."""
    pairs = zip(blocks, curvatures, strict=True)
    first, *rest = (bend.between(block.matrix, block.matrix) for block, bend in pairs)
    hessian = sum(rest, first)
    diagonal = hessian.diagonal()
    factor, failed = dpotrf(hessian)
    if not failed and (factor.diagonal() ** 2 > 1e-13 * diagonal).all():
        return factor
    # A column with no curvature at all (Huber, far from the fit) takes its ridge from its norm.
    norms = sum((block.matrix**2).sum(axis=0) for block in blocks)
    ridge = 1e-9 * np.where(diagonal > 0, diagonal, np.where(norms > 0, norms, 1.0))
    factor, failed = dpotrf(hessian + np.diag(ridge))
    return factor * np.nan if failed else factor
