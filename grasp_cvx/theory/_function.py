"""An objective as a function that can be evaluated and differentiated at given points."""

from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from grasp_cvx._api.arguments import point
from grasp_cvx._api.job import guarded, read_model, source_of
from grasp_cvx._arrays import Floats, Indices, inverse
from grasp_cvx._fit.fitter import Fitter
from grasp_cvx._types import Fit, Outcome

Objective: TypeAlias = cp.Expression | cp.Minimize | cp.Maximize


class Evaluator:
    def __init__(self, objective: Any, variable: Any) -> None:
        if isinstance(objective, cp.Problem) and objective.constraints:
            raise ValueError("The theory is about objectives alone. Pass problem.objective.")
        source = source_of(objective, variable, ())
        if source.variable.is_complex():
            raise ValueError("The theory is about real variables. Give each part its own column.")
        self.variable = source.variable
        self.shape = source.variable.shape
        self.size = source.variable.size
        self.model = read_model(source, np.zeros(self.size, bool))
        self.is_quadratic = self.model.is_smooth and self.model.problem.is_quadratic
        self._fitter = Fitter(self.model)

    def at(self, x: Floats) -> Fit:
        """The value at a flat point, which is infinite outside the domain."""
        z, problem = self.model.columns_of(x), self.model.problem
        if np.any((z < problem.lower) | (z > problem.upper)):
            return Fit(Outcome.FAILED, np.flatnonzero(z), z[z != 0])
        # Near the edge of a domain, the slope of a row that a fit leaves out is only a guide.
        columns = np.arange(len(z)) if self._fitter.model.has_domains else np.flatnonzero(z)
        return self._fitter.evaluate(columns, z[columns])

    def inside(self, name: str, given: Any) -> tuple[Floats, Fit]:
        """Check a user's point, at which `f` must be finite."""
        x = point(name, given, self.variable)
        fit = self.at(x)
        if not np.isfinite(fit.value):
            raise ValueError(
                f"The objective is not finite at `{name}`. Choose a point in its domain."
            )
        return x, fit

    def subgradient(self, fit: Fit) -> Floats:
        return self._fitter.gradient(fit)[: self.size]

    def divergence(self, x: Floats, fit: Fit, delta: Floats) -> float:
        """`B(x + delta || x)`, where `fit` is `at(x)`."""
        return max(0.0, self.at(x + delta).value - fit.value - float(self.subgradient(fit) @ delta))

    def hessian(self, fit: Fit, columns: Indices) -> Floats:
        """The Hessian of the smooth terms on these columns, with the other variables refitted."""
        others, k = np.arange(self.size, self.model.problem.width), len(columns)
        parts = self._fitter.derivatives.term_hessians(fit, np.concatenate([columns, others]))
        smooth = (part for term, part in parts if term.function.is_smooth)
        H = sum(smooth, np.zeros((k + len(others),) * 2))
        return H[:k, :k] - H[:k, k:] @ inverse(H[k:, k:]) @ H[k:, :k]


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
        f = Evaluator(objective, variable)
        return f.subgradient(f.inside("at", at)[1]).reshape(f.shape)


def bregman_divergence(
    objective: Objective, variable: cp.Variable | None = None, *, at: ArrayLike, to: ArrayLike
) -> float:
    """The restricted Bregman divergence `B(to || at) = f(to) - f(at) - g @ (to - at)`.

    `g` is `restricted_subgradient` at `at`, so this is how far `f` lies above its tangent plane.
    """
    with guarded():
        f = Evaluator(objective, variable)
        x, fit = f.inside("at", at)
        return f.divergence(x, fit, point("to", to, f.variable) - x)
