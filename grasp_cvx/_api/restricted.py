"""`RestrictedProblem`: the fits and subgradients of one model, for a pursuit of your own."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from grasp_cvx._api import arguments
from grasp_cvx._api.job import Job, guarded, source_of
from grasp_cvx._api.report import INACCURATE, OTHER_SOLVER
from grasp_cvx._api.rule_keywords import mask_of, selections_of
from grasp_cvx._api.user_problem import UserProblem
from grasp_cvx._arrays import Floats, Indices
from grasp_cvx._search.slopes import local_gradient
from grasp_cvx._tolerances import allowed_violation
from grasp_cvx._types import Fit, Outcome
from grasp_cvx._values import ParameterValues
from grasp_cvx._warnings import warn


@dataclass(frozen=True, eq=False)
class Point:
    """A point of a `RestrictedProblem`.

    Attributes
    ----------
    x : ndarray
        The sparse variable, in its own shape.
    support : ndarray of int
        `np.flatnonzero(x)`.
    value : float
        The objective. If there is no feasible point it is infinite, with the worse sign.
    gradient : ndarray
        In the variable's shape: the subgradient of the loss that the paper's variants use. It has
        the constraints' multipliers in it, and is zero where a bound forbids the descent. The loss
        of a `Maximize` is minus its objective. With no feasible point, the loss is the violation.
    """

    x: Floats
    support: Indices
    value: float
    gradient: Floats


class RestrictedProblem:
    """A model that is read once, and then minimised on any supports or evaluated at any points.

    After each call the model's variables hold the point, or None if it is not feasible. The
    model is read again when a Parameter has changed. Each argument is as in `solve`.
    """

    def __init__(
        self,
        objective: cp.Expression | cp.Minimize | cp.Maximize | cp.Problem,
        variable: cp.Expression | None = None,
        *,
        constraints: Iterable[cp.Constraint] = (),
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._options = arguments.Options("standard", solver, solver_options).for_problem(False)
        self._problem = UserProblem(*arguments.problem(objective, constraints))
        parts = [self._problem.objective, *self._problem.constraints]
        self._sparse = arguments.sparse_variable(variable, parts)
        self._parts = [*parts, self._sparse]
        self._read()

    def _read(self) -> None:
        problem = self._problem
        with guarded():
            source = source_of(problem.objective, self._sparse, problem.constraints)
            selections = selections_of(source.variable)
            job = Job(problem, source, selections, None, self._options, 0.0)
            self._search = job.prepare(None).search
        self._model, self._fitter, self._variable = job.model, job.fitter, source.variable
        self._parameters = ParameterValues(self._parts)

    def _follow_parameters(self) -> None:
        if self._parameters.have_changed:
            self._read()

    def solve(self, support: ArrayLike) -> Point:
        """Minimise over these flat indices, and the other variables. All other entries are zero."""
        self._follow_parameters()
        model, problem = self._model, self._model.problem
        is_free = np.ones(problem.width, bool)
        chosen = mask_of("support", support, self._variable.shape)
        is_free[: model.sparse] = np.tile(chosen, len(model.source.parts))
        with guarded():
            nearest = problem.nearest_to_zero
            if nearest[~is_free].any() or np.any(problem.lower > problem.upper):
                return self._beyond_bounds(nearest * is_free, nearest)
            return self._point(self._fitter.fit(np.flatnonzero(is_free), None))

    def evaluate(self, x: ArrayLike) -> Point:
        """Take this value of the sparse variable, and minimise over the other variables."""
        self._follow_parameters()
        model, problem = self._model, self._model.problem
        z = model.columns_of(arguments.point("x", x, self._variable))
        with guarded():
            nearest = z.clip(problem.lower, problem.upper)
            allowed = allowed_violation(problem.entry_sizes(z), problem.capped_sizes(z))
            if np.any(np.abs(z - nearest) > allowed):
                return self._beyond_bounds(z, nearest)
            columns = np.flatnonzero(nearest)
            return self._point(self._fitter.evaluate(columns, nearest[columns]))

    def _beyond_bounds(self, z: Floats, nearest: Floats) -> Point:
        """The violation is half the squared distance to the nearest point within the bounds."""
        self._model.source.assign(None, None)
        return self._packed(self._model.in_entries(z), np.inf, z - nearest)

    def _point(self, fit: Fit) -> Point:
        self._check(fit)
        gradient, model = local_gradient(self._search, fit), self._model
        if fit.feasible:
            self._fitter.assign(fit := self._fitter.polished(fit))
        else:
            model.source.assign(None, None)
        return self._packed(model.entries(fit.columns, fit.coefficients), fit.value, gradient)

    def _packed(self, x: Floats, loss: float, gradient: Floats) -> Point:
        model, shape = self._model, self._variable.shape
        slopes = model.in_entries(gradient).reshape(shape)
        return Point(x.reshape(shape), np.flatnonzero(x), model.source.sign * loss, slopes)

    def _check(self, fit: Fit) -> None:
        if fit.outcome is Outcome.UNBOUNDED:
            raise ValueError(
                "The objective is unbounded here. Use a smaller support, bounds or a penalty."
            )
        if fit.outcome is Outcome.NOT_CONVEX:
            raise cp.DCPError(
                "A matrix in psd_wrap is not positive semidefinite on this support. Use a smaller "
                "one, or add a ridge term."
            )
        if not fit.usable:
            complaint = self._fitter.backends.complaint
            raise cp.SolverError(f"The problem could not be solved: {complaint}. {OTHER_SOLVER}")
        if fit.outcome is Outcome.INACCURATE:
            warn(INACCURATE)
