"""Piecewise-linear losses and linear constraints, which the backends treat alike."""

from dataclasses import dataclass

import numpy as np

from grasp_cvx._arrays import Floats, Mask
from grasp_cvx._model.functions.base import Function


@dataclass(frozen=True, eq=False)
class PiecewiseLinear(Function):
    """`left_slope * u + weights * pos(u)` in each row: two linear pieces that meet at zero.

    A row's multiplier lies between its two slopes:

                        left_slope    weights
        abs(u)          -1            2
        pos(u)          0             1
        quantile q      q - 1         1
        u <= 0          0             inf
    """

    is_smooth, is_homogeneous = False, True

    left_slope: Floats

    @property
    def is_constraint(self) -> Mask:
        """The rows that are constraints."""
        return np.isinf(self.weights)

    def gradient(self, u: Floats) -> Floats:
        """At a kink, the middle of the subdifferential."""
        rise = np.where(self.is_constraint, 0, self.weights)
        return self.left_slope + rise * (np.sign(u) + 1) / 2

    def project(self, y: Floats) -> Floats:
        return y.clip(self.left_slope, self.left_slope + self.weights)

    def can_drop(self, u: Floats) -> Mask:
        return ~self.is_constraint | (u <= 0)


class Equalities(Function):
    """The constraint `u == 0`. Its weights are infinite, and its multipliers free."""

    is_smooth, is_homogeneous = False, True

    def values(self, u: Floats) -> Floats:
        return np.zeros(len(u))

    gradient = values

    def can_drop(self, u: Floats) -> Mask:
        return u == 0
