"""The built-in backend: choose between Newton's method and the interior-point method."""

from dataclasses import replace

import numpy as np

from grasp_cvx._arrays import Floats
from grasp_cvx._fit.newton.active_set import newton
from grasp_cvx._fit.newton.form import NewtonForm
from grasp_cvx._fit.newton.interior import interior_point
from grasp_cvx._fit.verify.optimality import RawSolution
from grasp_cvx._fit.work import COMPILATION, conic_work, newton_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._tolerances import TARGET
from grasp_cvx._work import Work


def suits(problem: Problem) -> bool:
    """Whether this backend takes the problem, and is cheaper for it than a conic solver."""
    if any(isinstance(term.function, Cone) for term in problem.terms):
        return False
    return newton_work(shape := problem.own_shape) <= conic_work(shape) + COMPILATION / 2


class NewtonBackend:
    """Solves restricted problems without CVXPY. Its answers are verified like any solver's."""

    name = "NEWTON"

    def __init__(self, work: Work) -> None:
        self.work = work

    def solve(self, problem: Problem, start: Floats) -> RawSolution | None:
        """None if the problem does not suit this backend, or the method fails."""
        if not suits(problem):
            return None
        if problem.lone_norm is not None:
            return self._solve_squared(problem, problem.lone_norm, start)
        form = NewtonForm(problem)
        if _suits_active_set(form) and (found := newton(form, start, self.work)) is not None:
            return found
        if not len(form.c):  # with no rows, the interior-point method is Newton's again
            return None
        return interior_point(form, start, self.work)

    def _solve_squared(self, problem: Problem, norm: Term, start: Floats) -> RawSolution | None:
        """Minimise `norm(u) ** 2 / 2`, which has the same minimiser and is smooth at `u = 0`.

        Its multipliers are `norm(u)` times those of the norm.
        """
        square = replace(norm, function=Squares(norm.function.weights / 2))
        terms = tuple(square if term is norm else term for term in problem.terms)
        found = self.solve(replace(problem, terms=terms), start)
        if found is None:
            return None
        length = np.linalg.norm(norm.matrix @ found.z + norm.offset)
        is_exact_fit = length <= TARGET * np.linalg.norm(norm.offset)
        factor = 0.0 if is_exact_fit else 1 / length
        return RawSolution(found.z, [y * factor for y in found.multipliers])


def _suits_active_set(form: NewtonForm) -> bool:
    """A smooth objective under linear constraints. Active rows go into a dense matrix."""
    has_sparse_rows = form.is_sparse and len(form.c) > 0
    has_linear_constraints = not form.problem.is_composite and np.isinf(form.cap).all()
    return bool(form.smooth and has_linear_constraints and not has_sparse_rows)
