"""Minimise the objective plus a weighted l1 norm, many times over, for the search's relaxations.

    minimise f(z) + sum(weights[g] * size_g(z)),    size_g(z) = max(scale[j] * abs(z[j]), j in g).

In a box, the largest entry is the convex envelope of "group g is in use". A group of several
columns gets one more column for it, its epigraph variable. These minimisers only suggest supports,
so they are not certified.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Matrix, selection
from grasp_cvx._fit import domain
from grasp_cvx._fit.backends import Backends
from grasp_cvx._fit.relaxed.linear_program import is_linear
from grasp_cvx._fit.relaxed.simplex import Simplex
from grasp_cvx._fit.restriction import Restriction, with_l1
from grasp_cvx._fit.work import COLD_PIVOTS, WARM_PIVOTS, quickest_work, setup_work, simplex_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._types import Box, Fit, Outcome


class WeightedL1:
    """That problem with a box on the `columns` of the sparse variable.

    `labels` has the group of each column of the sparse variable, or -1, and `scale` one over its
    unit. A linear model goes to the simplex method, which starts from its last basis, and any other
    to the backends.
    """

    def __init__(self, whole: Problem, labels: Indices, scale: Floats, backends: Backends) -> None:
        self.whole, self.columns, self.backends = whole, np.arange(len(labels)), backends
        others = whole.width - len(labels)
        self._all = np.arange(whole.width)
        self._labels = np.pad(labels, (0, others), constant_values=-1)
        self._scale = np.pad(scale[self.columns], (0, others))
        shared = np.bincount(self._labels + 1)[self._labels + 1] > 1
        self._is_grouped = shared & (self._labels >= 0)
        self._simplex: Simplex | None = None
        self._last = np.zeros(len(self._all))
        self._is_linear = not backends.is_named and is_linear(whole)
        self.first_solve_work, self.solve_work = self._forecast()

    def _forecast(self) -> tuple[float, float]:
        """The work of the first solve, and of each later one."""
        own, epigraph_rows = self.whole.shape(self._all), int(self._is_grouped.sum())
        shape = own._replace(rows=own.rows + epigraph_rows)
        if self._is_linear:
            cold, warm = COLD_PIVOTS * own.rows, WARM_PIVOTS * shape.rows
            return simplex_work(shape, cold), simplex_work(shape, warm)
        inequalities = own.inequalities + len(self.columns) + epigraph_rows
        shape = shape._replace(inequalities=inequalities, is_direct=False)
        if epigraph_rows:  # they tie all blocks together
            shape = shape._replace(is_coupled=True, sparse_products=shape.products)
        work = quickest_work(shape)
        return work, work

    def solve(self, weights: Floats, box: Box) -> Fit | None:
        is_warm = self._simplex is not None
        self.backends.work.require(self.solve_work if is_warm else self.first_solve_work)
        count = len(self.columns)
        others = self._all[count:]
        lower = np.append(box.lower, self.whole.lower[others])
        upper = np.append(box.upper, self.whole.upper[others])
        solve = self._by_simplex if self._is_linear else self._by_backend
        found = solve(weights, lower, upper)
        if found is None:
            return None
        return Fit(Outcome.FEASIBLE, self.columns, found[0][:count], found[1])

    def _by_simplex(
        self, weights: Floats, lower: Floats, upper: Floats
    ) -> tuple[Floats, float] | None:
        groups = np.unique(self._labels[self._is_grouped])
        if self._simplex is None:
            labels = np.where(self._is_grouped, self._labels, -1)
            problem = _with_epigraphs(self.whole.restrict(self._all), labels, self._scale)
            weighted = np.pad((self._labels >= 0) & ~self._is_grouped, (0, len(groups)))
            self._simplex = Simplex(problem, weighted, self.backends.work)
        return self._simplex.solve(
            np.append(self._single_weights(weights), weights[groups]),
            np.pad(lower, (0, len(groups))),
            np.append(upper, np.full(len(groups), np.inf)),
        )

    def _by_backend(
        self, weights: Floats, lower: Floats, upper: Floats
    ) -> tuple[Floats, float] | None:
        live = (lower != 0) | (upper != 0)
        problem = Restriction(self._all[live], Box(lower[live], upper[live])).of(self.whole)
        self.backends.work.add(setup_work(self.whole, problem))
        if domain.always_infinite(problem):
            return None
        problem = domain.with_implied_equalities(problem)
        is_weighted = self._is_grouped & (np.append(weights, 0)[self._labels] > 0)
        labels = np.where(is_weighted, self._labels, -1)[live]
        relaxed = _with_epigraphs(problem, labels, self._scale[live])
        each = np.append(
            self._single_weights(weights)[live], weights[np.unique(labels[labels >= 0])]
        )
        start = np.pad(self._last[live], (0, relaxed.width - problem.width))
        z = self.backends.unverified(
            with_l1(relaxed, each), start.clip(relaxed.lower, relaxed.upper)
        )
        if z is None:
            return None
        self._last = np.zeros(len(live))
        self._last[live] = z = z[: problem.width]
        return self._last, problem.value(z, problem.arguments(z))

    def _single_weights(self, weights: Floats) -> Floats:
        """The weight on `abs(z)`, in the columns that are a group by themselves."""
        return np.append(weights, 0)[self._labels] * self._scale * ~self._is_grouped


def _with_epigraphs(problem: Problem, labels: Indices, scale: Floats) -> Problem:
    """With a last column `t >= scale * abs(z)` for each label but -1, in the labels' order."""
    grouped = np.flatnonzero(labels >= 0)
    if not len(grouped):
        return problem
    names, group = np.unique(labels[grouped], return_inverse=True)
    count = len(names)
    sizes, t = selection(grouped, problem.width, scale[grouped]), selection(group, count)
    is_needed = np.append(problem.upper[grouped] > 0, problem.lower[grouped] < 0)
    rows = sp.block_array([[sizes, -t], [-sizes, -t]], format="csr")[is_needed].tocsc()
    zeros = np.zeros(rows.shape[0])
    terms = [replace(term, matrix=_widened(term.matrix, count)) for term in problem.terms]
    unit = np.zeros(count)
    np.maximum.at(unit, group, (scale * problem.unit)[grouped])
    return Problem(
        (*terms, Term(PiecewiseLinear(zeros + np.inf, zeros), rows, zeros)),
        np.pad(problem.linear, (0, count)),
        problem.constant,
        np.pad(problem.lower, (0, count)),
        np.append(problem.upper, np.full(count, np.inf)),
        np.append(problem.unit, np.where(unit > 0, unit, 1.0)),
    )


def _widened(matrix: Matrix, count: int) -> Matrix:
    if sp.issparse(matrix):
        return sp.hstack([matrix, sp.csc_array((matrix.shape[0], count))], format="csc")
    return np.pad(matrix, ((0, 0), (0, count)))
