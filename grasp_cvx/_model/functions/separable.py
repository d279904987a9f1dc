"""The smooth functions that are a weighted sum over the rows. Each docstring gives one row."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.special import expit, xlog1py, xlogy

from grasp_cvx._arrays import Floats, typical
from grasp_cvx._model.functions.base import CvxpyForm, Function, power_of_four
from grasp_cvx._tolerances import TINY


class Squares(Function):
    """`u ** 2`. Negative weights come from a matrix that is convex only on sparse supports."""

    def values(self, u: Floats) -> Floats:
        return self.weights * u * u

    def gradient(self, u: Floats) -> Floats:
        return 2 * self.weights * u

    def second_derivative(self, u: Floats) -> Floats:
        return 2 * self.weights

    def conjugate(self, y: Floats) -> Floats:
        return y * y / (4 * self.weights)

    def to_cvxpy(self, size: Floats, guess: Floats) -> CvxpyForm:
        scale = power_of_four(size)
        return CvxpyForm(cp.square, self.weights * scale**2, scale)


@dataclass(frozen=True, eq=False)
class Huber(Function):
    """`u ** 2` for `abs(u) <= width`, and `2 * width * abs(u) - width ** 2` beyond."""

    width: Floats

    def values(self, u: Floats) -> Floats:
        clipped = u.clip(-self.width, self.width)
        return self.weights * clipped * (2 * u - clipped)

    def gradient(self, u: Floats) -> Floats:
        return 2 * self.weights * u.clip(-self.width, self.width)

    def second_derivative(self, u: Floats) -> Floats:
        return 2 * self.weights * (np.abs(u) <= self.width)

    def conjugate(self, y: Floats) -> Floats:
        return y * y / (4 * self.weights)

    def project(self, y: Floats) -> Floats:
        return y.clip(-2 * self.weights * self.width, 2 * self.weights * self.width)

    def to_cvxpy(self, size: Floats, guess: Floats) -> CvxpyForm:
        """CVXPY's atom takes one width for all rows, so each row is scaled to have that."""
        width = float(power_of_four(typical(self.width / (size + TINY))))
        scale = self.width / width
        return CvxpyForm(lambda v: cp.huber(v, width), self.weights * scale**2, scale, key=width)


class Logistic(Function):
    """`log(1 + exp(u))`. Its conjugate is `p log(p) + (1 - p) log(1 - p)`, for `0 <= p <= 1`."""

    natural_scale = 1.0

    def values(self, u: Floats) -> Floats:
        return self.weights * (np.maximum(u, 0) + np.log1p(np.exp(-np.abs(u))))

    def gradient(self, u: Floats) -> Floats:
        return self.weights * expit(u)

    def second_derivative(self, u: Floats) -> Floats:
        tail = np.exp(-np.abs(u))
        return self.weights * tail / (1 + tail) ** 2

    def conjugate(self, y: Floats) -> Floats:
        p = y / self.weights
        return self.weights * (xlogy(p, p) + xlog1py(1 - p, -p))

    def project(self, y: Floats) -> Floats:
        return y.clip(0, self.weights)

    def to_cvxpy(self, size: Floats, guess: Floats) -> CvxpyForm:
        return CvxpyForm(cp.logistic, self.weights)


class Exp(Function):
    """`exp(u)`. Its conjugate is `y log(y) - y`, for `y >= 0`."""

    natural_scale = 1.0

    def values(self, u: Floats) -> Floats:
        return self.weights * np.exp(u)

    gradient = second_derivative = values

    def conjugate(self, y: Floats) -> Floats:
        return xlogy(y, y / self.weights) - y

    def project(self, y: Floats) -> Floats:
        return np.maximum(y, 0)

    def to_cvxpy(self, size: Floats, guess: Floats) -> CvxpyForm:
        """Shifted, so that the largest exponential is of order one.

        The shift is a multiple of 4, so that like guesses share a compilation.
        """
        shift = 4 * np.trunc(guess.max() / 4)
        return CvxpyForm(cp.exp, self.weights * np.exp(shift), shift=shift)


class OnPositives(Function):
    """The base of the functions whose domain is `u > 0`, or its closure."""

    @property
    def interior_direction(self) -> Floats | None:
        return np.ones(len(self.weights))


class MinusLog(OnPositives):
    """`-log(u)`. Its conjugate is `-1 - log(-y)`, for `y < 0`."""

    def values(self, u: Floats) -> Floats:
        return -self.weights * np.log(u)

    def gradient(self, u: Floats) -> Floats:
        return -self.weights / np.maximum(u, TINY)

    def second_derivative(self, u: Floats) -> Floats:
        return self.weights / np.maximum(u, TINY) ** 2

    def conjugate(self, y: Floats) -> Floats:
        return -self.weights * (1 + np.log(-y / self.weights))

    def project(self, y: Floats) -> Floats:
        return np.minimum(y, 0)

    def to_cvxpy(self, size: Floats, guess: Floats) -> CvxpyForm:
        scale = power_of_four(size)
        return CvxpyForm(lambda v: -cp.log(v), self.weights, scale, constants=self.values(scale))


class MinusEntropy(OnPositives):
    """`u * log(u)`. Its conjugate is `exp(y - 1)`."""

    def values(self, u: Floats) -> Floats:
        return self.weights * xlogy(u, u)

    def gradient(self, u: Floats) -> Floats:
        return self.weights * (1 + np.log(np.maximum(u, TINY)))

    def second_derivative(self, u: Floats) -> Floats:
        return self.weights / np.maximum(u, TINY)

    def conjugate(self, y: Floats) -> Floats:
        return self.weights * np.exp(y / self.weights - 1)

    def to_cvxpy(self, size: Floats, guess: Floats) -> CvxpyForm:
        scale = float(power_of_four(typical(size)))
        return CvxpyForm(
            lambda v: np.log(scale) * v - cp.entr(v), self.weights * scale, scale, key=scale
        )


@dataclass(frozen=True, eq=False)
class Power(OnPositives):
    """`max(u, 0) ** p` for `p > 1`; else `u ** p`, with the sign that makes it convex."""

    p: float

    @property
    def interior_direction(self) -> Floats | None:
        return None if self.p > 1 else super().interior_direction

    def values(self, u: Floats) -> Floats:
        return self._signed * (np.maximum(u, 0) if self.p > 1 else u) ** self.p

    def gradient(self, u: Floats) -> Floats:
        return self._signed * self.p * np.maximum(u, 0 if self.p > 1 else TINY) ** (self.p - 1)

    def second_derivative(self, u: Floats) -> Floats:
        second = self._signed * self.p * (self.p - 1) * np.maximum(u, TINY) ** (self.p - 2)
        return second * (u > 0) if self.p > 1 else second

    def conjugate(self, y: Floats) -> Floats:
        """With `u` the point whose gradient is `y`, this is `(p - 1) f(u)`."""
        power = self.p / (self.p - 1)
        return (self.p - 1) * self._signed * np.abs(y / (self.p * self.weights)) ** power

    def project(self, y: Floats) -> Floats:
        return np.maximum(y, 0) if self.p > 1 else np.minimum(y, 0)

    def to_cvxpy(self, size: Floats, guess: Floats) -> CvxpyForm:
        scale, p = power_of_four(size), self.p
        return CvxpyForm(
            lambda v: cp.power(cp.pos(v), p) if p > 1 else np.sign(-p) * cp.power(v, p),
            self.weights * scale**p,
            scale,
            key=p,
        )

    @property
    def _signed(self) -> Floats:
        return -self.weights if 0 < self.p < 1 else self.weights
