"""An objective as a function that can be evaluated and differentiated at given points."""

from dataclasses import replace
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from grasp_cvx._arguments import point
from grasp_cvx._arrays import Floats, Indices
from grasp_cvx._job import choose_backend, guarded, read_model
from grasp_cvx._search.protocol import Fit

Objective: TypeAlias = cp.Expression | cp.Minimize | cp.Maximize


class Function:
    def __init__(self, objective: Any, variable: Any) -> None:
        if isinstance(objective, cp.Problem) and objective.constraints:
            raise ValueError("The theory is about objectives alone. Pass problem.objective.")
        self.model = read_model(objective, variable, ())
        self.shape, self.size = self.model.variable.shape, self.model.variable.size
        self._others = np.arange(self.size, self.model.width)
        self._backend = choose_backend(self.model, self._others)

    def at(self, x: Floats) -> Fit:
        """The value at a flat point, which is infinite outside the domain."""
        z = np.concatenate([x, np.full(len(self._others), np.nan)])
        columns = np.flatnonzero(z)
        fit = self._backend.complete(columns, z[columns])
        return replace(fit, value=np.inf) if np.any(self.model.excludes_zero & (z == 0)) else fit

    def inside(self, name: str, given: Any) -> tuple[Floats, Fit]:
        """Check a user's point, at which `f` must be finite."""
        x = point(name, given, self.shape)
        fit = self.at(x)
        if not np.isfinite(fit.value):
            raise ValueError(
                f"The objective is not finite at `{name}`. Choose a point in its domain."
            )
        return x, fit

    def subgradient(self, fit: Fit) -> Floats:
        return self._backend.gradient(fit)[: self.size]

    def divergence(self, x: Floats, fit: Fit, delta: Floats) -> float:
        """`B(x + delta || x)`, where `fit` is `at(x)`."""
        return max(0.0, self.at(x + delta).value - fit.value - float(self.subgradient(fit) @ delta))

    def hessian(self, fit: Fit, columns: Indices) -> Floats:
        """The Hessian of the smooth terms on these (sorted) columns."""
        columns = np.concatenate([columns, self._others])
        smooth_part = replace(fit, columns=columns, values=fit.on(columns), duals=[])
        return self._backend.curvature(smooth_part, "own").cross


def restricted_subgradient(
    objective: Objective, variable: cp.Variable | None = None, *, at: ArrayLike
) -> Floats:
    """A vector `g` with `f(at + d) - f(at) >= g @ d` for every `d`, sparse or not.

    It is the gradient where `f` is smooth. At a kink it is one of the subgradients, correct to the
    solver's tolerance.

    Parameters
    ----------
    objective, variable
        As for `grasp_cvx.solve`. Their values are not changed.
    at : array_like
        A point of the variable's shape, which the result has too.
    """
    with guarded():
        f = Function(objective, variable)
        return f.subgradient(f.inside("at", at)[1]).reshape(f.shape)


def bregman_divergence(
    objective: Objective, variable: cp.Variable | None = None, *, at: ArrayLike, to: ArrayLike
) -> float:
    """The restricted Bregman divergence `B(to || at) = f(to) - f(at) - g @ (to - at)`.

    `g` is `restricted_subgradient` at `at`, so this is how far `f` lies above its tangent plane.
    """
    with guarded():
        f = Function(objective, variable)
        x, fit = f.inside("at", at)
        return f.divergence(x, fit, point("to", to, f.shape) - x)
