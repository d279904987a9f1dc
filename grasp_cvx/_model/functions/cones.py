"""Semidefinite, exponential and power cones. Only the conic backend solves problems with them."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy.special import rel_entr

from grasp_cvx._arrays import Floats, Indices, Mask, selection
from grasp_cvx._model.functions.base import Function

HALVINGS = 50  # of the interval that holds the distance to the cone: down to rounding


@dataclass(frozen=True, eq=False)
class Cone(Function):
    """The constraint that `u`, cut into the arguments of `constraint`, lies in that CVXPY cone.

    With finite weights the constraint is soft, as phase one needs it: the value is then the
    distance from `u` to the cone, along `axis`.
    """

    is_separable = is_smooth = False
    is_homogeneous = True

    constraint: cp.Constraint

    @property
    def kind(self) -> Hashable:
        return id(self)

    @property
    def is_constraint(self) -> bool:
        return bool(np.isinf(self.weights[0]))

    @cached_property
    def axis(self) -> Floats:
        """A direction well inside the cone."""
        cone = self.constraint
        if isinstance(cone, cp.PSD):
            shape = cone.args[0].shape
            return np.broadcast_to(np.eye(shape[-1]), shape).ravel()
        # One entry for each argument. A power cone bounds its last one by the others.
        entries = (-1, 1, 1) if isinstance(cone, cp.ExpCone) else (1, 1, 0)[-len(cone.args) :]
        return np.repeat(entries, [arg.size for arg in cone.args]).astype(float)

    def contains(self, u: Floats) -> bool:
        cone, parts = self.constraint, self._arguments(u)
        if isinstance(cone, cp.PSD):
            return bool(np.linalg.eigvalsh(parts[0] + parts[0].swapaxes(-1, -2)).min() >= 0)
        if isinstance(cone, cp.ExpCone):
            x, y, z = parts
            return bool(np.all((y > 0) & (z > 0) & (x <= y * np.log(z / y))))
        bases = u[: -parts[-1].size]
        return bool(np.all(self._geometric_mean(bases) >= np.abs(parts[-1].ravel())))

    def distance(self, u: Floats) -> float:
        """The least `t >= 0` that puts `u + t * axis` in the cone, by bisection."""
        if not np.isfinite(u).all():
            return np.inf
        if self.contains(u) or not u.any():
            return 0.0
        outside, inside = 0.0, 2 * float(np.abs(u).sum())
        for _ in range(HALVINGS):
            middle = (outside + inside) / 2
            if self.contains(u + middle * self.axis):
                inside = middle
            else:
                outside = middle
        return inside

    def values(self, u: Floats) -> Floats:
        return np.zeros(len(u)) if self.is_constraint else self.weights * self.distance(u) / len(u)

    def gradient(self, u: Floats) -> Floats:
        return np.zeros(len(u))

    def project(self, y: Floats) -> Floats:
        """The multipliers are minus the points of the dual cone.

        A finite weight would cap them too. The cap is skipped: only phase one has such a weight,
        and it asks only whether the violation is zero, which does not depend on the weight.
        """
        parts = self._arguments(-y)
        if isinstance(self.constraint, cp.PSD):
            values, vectors = np.linalg.eigh((parts[0] + parts[0].swapaxes(-1, -2)) / 2)
            return -((vectors * values.clip(0)[..., None, :]) @ vectors.swapaxes(-1, -2)).ravel()
        if isinstance(self.constraint, cp.ExpCone):
            # Its dual cone has a <= 0, c >= 0 and b >= a + rel_entr(-a, c).
            a, b, c = (part.ravel() for part in parts)
            a, c = np.minimum(a, 0) * (c > 0), np.maximum(c, 0)
            return -np.concatenate([a, np.maximum(b, a + rel_entr(-a, c)), c])
        # The dual of a power cone has abs(last) <= prod((bases / exponents) ** exponents).
        bases = np.maximum(-y[: -parts[-1].size], 0)
        most = self._geometric_mean(bases / self._exponents)
        return -np.append(bases, parts[-1].ravel().clip(-most, most))

    def segment_sums(self, values: Floats) -> Floats:
        return (selection(self._segment, self._segment.max() + 1).T @ values)[self._segment]

    def can_drop(self, u: Floats) -> Mask:
        return np.zeros(len(u), bool)

    def as_constraint(self, v: cp.Expression) -> cp.Constraint:
        """The same cone, on the CVXPY vector `v`."""
        ends = np.cumsum([arg.size for arg in self.constraint.args])
        pairs = zip(self.constraint.args, ends, strict=True)
        parts = [cp.reshape(v[end - a.size : end], a.shape, order="C") for a, end in pairs]
        settings = self.constraint.get_data()[:-1]  # the last is the constraint's identity
        return type(self.constraint)(*parts, *settings)

    @cached_property
    def _segment(self) -> Indices:
        """Which of the constraint's cones each row belongs to."""
        cone, shape = self.constraint, self.constraint.args[0].shape
        if isinstance(cone, cp.PSD):
            return np.arange(len(self.weights)) // shape[-1] ** 2
        each = np.arange(cone.args[-1].size)
        if len(cone.args) == 3:
            return np.tile(each, 3)
        across = np.expand_dims(each, cone.axis) if len(shape) == 2 else each
        return np.append(np.broadcast_to(across, shape), each)

    @cached_property
    def _exponents(self) -> Floats:
        """Of a power cone: one for each row but those of its last argument."""
        alpha = np.ravel(self.constraint.alpha.value)
        if isinstance(self.constraint, cp.PowCone3D):
            alpha = np.broadcast_to(alpha, self.constraint.args[0].size)
            return np.append(alpha, 1 - alpha)
        return alpha

    def _geometric_mean(self, bases: Floats) -> Floats:
        """`prod(bases ** exponents)`, for each power cone."""
        return np.exp(np.bincount(self._segment[: len(bases)], self._exponents * np.log(bases)))

    def _arguments(self, u: Floats) -> list[Floats]:
        args = self.constraint.args
        parts = np.split(u, np.cumsum([arg.size for arg in args])[:-1])
        return [part.reshape(arg.shape) for part, arg in zip(parts, args, strict=True)]
