"""Functions of a problem's rows, smoothed for Newton steps on a stack of points.

Each gives a gradient `g` and a diagonal curvature `D`, and its true values. All arrays have a row
for each point of the stack, and a column for each row of the problem. `mu` is the width to which
kinks are smoothed, as a share of the mean distance from them at the start.
"""

import numpy as np

from grasp_cvx._arrays import Floats
from grasp_cvx._model.functions.base import Function
from grasp_cvx._tolerances import TINY

INSIDE = 0.9  # of its range: the most that the slope at a kink may be; with more, steps overshoot
FIRST_WIDTH = 0.05  # the `mu` that a start is taken to have been fitted with
CLOSE = 1e-4  # of its size: a constraint that is this near its limit starts out active
STIFFNESS = 1e7  # times the loss: what it costs to miss a constraint by its whole size


class Smooth:
    """A smooth function; and the base of the others, which keep what they learn in `state`.

    One that is lowest at zero gets at least its secant's curvature, as in reweighted least squares,
    since a Huber loss has none of its own in the tails.
    """

    state: np.ndarray | None = None

    def __init__(self, function: Function) -> None:
        self.function = function

    def derivatives(self, u: Floats, mu: float) -> tuple[Floats, Floats]:
        g = self.function.gradient(u)
        D = self.function.second_derivative(u)
        return g, D if self.function.natural_scale else np.maximum(D, g * u / (u * u + TINY))

    def multipliers(self, g: Floats) -> Floats:
        """The best estimate of the multipliers, where the gradient is `g`."""
        return g

    def note_step(self, u: Floats, new: Floats) -> bool:
        """Take note of a step, and say whether it changed the active constraints."""
        return False

    def values(self, u: Floats) -> Floats:
        return self.function.values(u)


class Kinks(Smooth):
    """`tilt * u + abs(u)`, with `abs(u)` smoothed to `r = sqrt(u**2 + mu**2)`.

    Newton's method on that overshoots. So the slope `y` is an unknown of its own, as in the
    primal-dual method of Chan, Golub and Mulet (1999). Linearising `r * y == u` gives

        g = u / r,    D = (1 - y * g) / r,    and then    y = g + D * du.
    """

    state: Floats

    def __init__(self, u: Floats, tilt: Floats) -> None:
        self.tilt = tilt
        self.spread = np.abs(u).mean() + TINY
        self.state = INSIDE * u / np.hypot(u, FIRST_WIDTH * self.spread)

    def derivatives(self, u: Floats, mu: float) -> tuple[Floats, Floats]:
        inverse_r = 1 / np.sqrt(u * u + (mu * self.spread) ** 2)
        self._g = u * inverse_r
        self._D = (1 - self.state * self._g) * inverse_r
        return self.tilt + self._g, self._D

    def note_step(self, u: Floats, new: Floats) -> bool:
        self.state = np.minimum(np.maximum(self._g + self._D * (new - u), -INSIDE), INSIDE)
        return False

    def values(self, u: Floats) -> Floats:
        return self.tilt * u + np.abs(u)


class Lengths(Smooth):
    """The norms of segments of `u`, by reweighted least squares. Likewise `pos(u)`, which is half
    of `u + abs(u)`."""

    def __init__(self, function: Function, u: Floats) -> None:
        self.function = function
        self.tilt = function.weights / 2 * function.is_separable
        self.weights = function.weights - self.tilt
        self.spread = np.sqrt(self._squares(u)).mean() + TINY

    def derivatives(self, u: Floats, mu: float) -> tuple[Floats, Floats]:
        D = self.weights / np.sqrt(self._squares(u) + (mu * self.spread) ** 2)
        return self.tilt + D * u, D

    def values(self, u: Floats) -> Floats:
        return self.tilt * u + self.weights * u * u / np.sqrt(self._squares(u) + TINY)

    def _squares(self, u: Floats) -> Floats:
        return self.function.segment_sums((u * u).T).T


class Constraints(Smooth):
    """A stiff square on each equality, and on each inequality that is violated.

    An active row is violated by its multiplier over the stiffness. So it is let go when that
    multiplier turns negative, as in a primal-dual active-set method. `state` has the multipliers.
    """

    state: Floats

    def __init__(
        self, is_equality: bool, sizes: Floats, magnitude: float, u: Floats, y: Floats
    ) -> None:
        self.is_equality, self.sizes = is_equality, sizes
        self.stiffness = STIFFNESS * magnitude / (sizes**2 + TINY) * (sizes > 0)
        self.state = y if is_equality else (u > -CLOSE * sizes) * (y + TINY)

    def derivatives(self, u: Floats, mu: float) -> tuple[Floats, Floats]:
        D = self.stiffness * ((self.state > 0) | self.is_equality)
        return D * u, D

    def multipliers(self, g: Floats) -> Floats:
        return self.state

    def note_step(self, u: Floats, new: Floats) -> bool:
        if self.is_equality:
            self.state = self.stiffness * new
            return False
        was_active = self.state > 0
        self.state = np.where(was_active, self.stiffness * new.clip(0), TINY * (new > 0))
        return bool(np.any((was_active != (new > 0)) | (u > CLOSE * self.sizes)))

    def values(self, u: Floats) -> Floats:
        """A curved row is met only to first order, and costs its multiplier for the rest."""
        u = np.abs(u) if self.is_equality else u.clip(0)
        return u * np.where(np.abs(self.state) > TINY, np.abs(self.state), self.stiffness * u)
