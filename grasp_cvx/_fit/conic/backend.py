"""The general backend: the restricted problem goes through CVXPY to one of its solvers."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats
from grasp_cvx._cvxpy import first_column
from grasp_cvx._fit.conic.form import ConeForm
from grasp_cvx._fit.conic.solvers import KNOWN_LAYOUT, Compiled, compile_for, run_solver
from grasp_cvx._fit.footprint import cone_bytes
from grasp_cvx._fit.verify.optimality import RawSolution
from grasp_cvx._fit.work import COMPILATION, CONIC_SETUP, conic_step_work
from grasp_cvx._memory import fits
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._work import Work

MOST_TEMPLATES = 200  # compilations to keep


class Template(NamedTuple):
    """A compiled `ConeForm`, with the handles that its solution is read by."""

    compiled: Compiled
    z: cp.Variable
    link: cp.Constraint


class ConicBackend:
    """One of CVXPY's solvers, and the compilations that were made for it.

    Compiling takes far longer than a small solve. So if the layout of the solver's arrays is known,
    a form is compiled once with a dummy link, and each fit writes its own data in that link's
    place.
    """

    def __init__(self, name: str, options: Mapping[str, Any], work: Work) -> None:
        self.name, self.options, self.work = name, dict(options), work
        self.last_status = ""
        self._templates: dict[Hashable, Template] = {}

    def solve(self, problem: Problem, guess: Floats) -> RawSolution | None:
        """`guess` is zero, or an earlier solution of this problem, which sets the rows' scales."""
        if self.name == "CLARABEL" and not fits(sum(map(cone_bytes, problem.terms))):
            self.last_status = "too large"
            return None
        form = ConeForm(problem, guess)
        matrix, offset = form.link()
        numbers = matrix.data, offset, form.linear
        if form.scaling.overflows or not all(np.isfinite(part).all() for part in numbers):
            self.last_status = "overflow"
            return None
        self.work.add(CONIC_SETUP)
        linear = form.linear
        if not problem.width or not len(offset):  # CVXPY has no empty expressions
            matrix = sp.csc_array((max(len(offset), 1), max(problem.width, 1)))
            offset, linear = np.resize(offset, matrix.shape[0]), np.resize(linear, matrix.shape[1])
        if self.name in KNOWN_LAYOUT:
            template = self._templates.get(form.key) or self._blank(form, matrix.shape)
            compiled = _filled(template, matrix, offset, linear)
        else:
            z = cp.Variable(len(linear))
            template = self._compile(form, z, matrix @ z + offset, linear @ z)
            compiled = template.compiled
        step_work = conic_step_work(problem.own_shape)
        solution = run_solver(compiled, self.name, self.options, self.work, step_work)
        self.last_status = solution.status
        if solution.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return None
        dual = (solution.dual_vars or {}).get(template.link.id)
        if dual is None:
            raise cp.SolverError(
                f"{self.name} gave no dual values, which grasp_cvx needs for its subgradients. "
                "Choose another solver, or solver=None."
            )
        # The link's multiplier is minus the gradient in `v`.
        z = np.ravel(solution.primal_vars[template.z.id])[: problem.width]
        raw = form.raw_solution(z, -np.ravel(dual))
        return raw._replace(has_converged=solution.status == cp.OPTIMAL)

    def _blank(self, form: ConeForm, shape: tuple[int, int]) -> Template:
        """Compile with a link that only marks its own rows, by the first entry of `z`."""
        if len(self._templates) >= MOST_TEMPLATES:
            del self._templates[next(iter(self._templates))]
        z = cp.Variable(shape[1])
        self._templates[form.key] = self._compile(form, z, z[0] * np.ones(shape[0]), cp.sum(z))
        return self._templates[form.key]

    def _compile(
        self, form: ConeForm, z: cp.Variable, image: cp.Expression, linear: cp.Expression
    ) -> Template:
        self.work.add(COMPILATION)
        v = cp.Variable(image.size)
        link, (cost, constraints) = v == image, form.build(v)
        problem = cp.Problem(cp.Minimize(cost + linear), [link, *constraints])
        return Template(compile_for(problem, self.name, self.options), z, link)


def _filled(template: Template, matrix: sp.csc_array, offset: Floats, linear: Floats) -> Compiled:
    """Put the data into the solver's own arrays: `A x == b` holds the link, `c` or `q` the cost.

    Of the columns of `A` that belong to `z`, only the first has entries: the dummy's. They show in
    which row the link begins, and with which sign.
    """
    data = dict(template.compiled.data)
    A, first = sp.csc_array(data["A"]), first_column(data, template.z)
    begin, end = A.indptr[first : first + 2]
    row, sign = A.indices[begin:end].min(), A.data[begin]
    starts = A.indptr.copy()
    starts[first : first + len(linear) + 1] = begin + matrix.indptr
    starts[first + len(linear) + 1 :] += matrix.nnz - (end - begin)
    values = np.concatenate([A.data[:begin], sign * matrix.data, A.data[end:]])
    rows = np.concatenate([A.indices[:begin], row + matrix.indices, A.indices[end:]])
    data["A"] = type(data["A"])(sp.csc_array((values, rows.astype(starts.dtype), starts), A.shape))
    cost = "c" if "c" in data else "q"
    data["b"], data[cost] = data["b"].copy(), data[cost].copy()
    data["b"][row : row + len(offset)] = -sign * offset
    data[cost][first : first + len(linear)] = linear
    return template.compiled._replace(data=data)
