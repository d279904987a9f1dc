"""Constraints that are neither linear nor norms. Only the CVXPY backend solves with them."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Floats, Mask
from grasp_cvx._model.functions import Function

HALVINGS = 50  # of the interval that holds the distance to the cone: down to rounding


@dataclass(frozen=True, eq=False)
class Cone(Function):
    """`u`, cut into the arguments of `constraint`, meets it.

    With finite weights it need not: it pays for its distance to the cone, along `axis`.
    """

    is_separable = is_smooth = False

    constraint: cp.Constraint

    @property
    def kind(self) -> Hashable:
        return id(self)

    @property
    def is_hard(self) -> bool:
        return bool(np.isinf(self.weights[0]))

    @cached_property
    def axis(self) -> Floats:
        """A direction well inside the cone."""
        shapes = [arg.shape for arg in self.constraint.args]
        if isinstance(self.constraint, cp.PSD):
            return np.broadcast_to(np.eye(shapes[0][-1]), shapes[0]).ravel()
        levels = (
            (-1, 1, 1) if isinstance(self.constraint, cp.ExpCone) else (1, 1, 0)[-len(shapes) :]
        )
        return np.repeat(levels, [arg.size for arg in self.constraint.args]).astype(float)

    def contains(self, u: Floats) -> bool:
        cone, parts = self.constraint, self._arguments(u)
        if isinstance(cone, cp.PSD):
            return bool(np.linalg.eigvalsh(parts[0] + parts[0].swapaxes(-1, -2)).min() >= 0)
        if isinstance(cone, cp.ExpCone):
            x, y, z = parts
            return bool(np.all((y > 0) & (z > 0) & (x <= y * np.log(z / y))))
        alpha = np.asarray(cone.alpha.value)
        if isinstance(cone, cp.PowCone3D):
            mean = parts[0] ** alpha * parts[1] ** (1 - alpha)
        else:
            mean = np.prod(parts[0] ** alpha, axis=cone.axis)
        return bool(np.all(mean >= np.abs(parts[-1])))

    def distance(self, u: Floats) -> float:
        """How far `u` must move along `axis` to enter the cone."""
        if not np.isfinite(u).all():
            return np.inf
        outside, inside = 0.0, 0.0 if self.contains(u) else 2 * float(np.abs(u).sum())
        for _ in range(HALVINGS if inside else 0):
            middle = (outside + inside) / 2
            outside, inside = (
                (outside, middle) if self.contains(u + middle * self.axis) else (middle, inside)
            )
        return inside

    def costs(self, u: Floats) -> Floats:
        return np.zeros(len(u)) if self.is_hard else self.weights * self.distance(u) / len(u)

    def slopes(self, u: Floats) -> Floats:
        return np.zeros(len(u))

    def gap(self, u: Floats, slopes: Floats, factor: Floats | float) -> float:
        return abs(float(self.costs(u).sum() - slopes @ u))

    def is_idle(self, u: Floats) -> Mask:
        return np.zeros(len(u), bool)

    def in_cvxpy(self, v: cp.Expression) -> cp.Constraint:
        ends = np.cumsum([arg.size for arg in self.constraint.args])
        pairs = zip(self.constraint.args, ends, strict=True)
        parts = [cp.reshape(v[end - a.size : end], a.shape, order="C") for a, end in pairs]
        settings = self.constraint.get_data()[:-1]  # the last is the constraint's identity
        return type(self.constraint)(*parts, *settings)

    def _arguments(self, u: Floats) -> list[Floats]:
        args = self.constraint.args
        parts = np.split(u, np.cumsum([arg.size for arg in args])[:-1])
        return [part.reshape(arg.shape) for part, arg in zip(parts, args, strict=True)]
