"""Minimise the objective plus a weighted l1 norm, many times over, for the search's relaxations.

    minimise f(z) + sum(weights[g] * size_g(z)),    size_g(z) = mean(scale[j] * abs(z[j]), j in g).

The largest entry would be the convex envelope of "group g is in use". But it needs an epigraph, and
gives no better supports, as the reweighting treats a group's columns alike anyway. These minimisers
only suggest supports, so they are not certified.
"""

import numpy as np

from grasp_cvx._arrays import Floats, Indices
from grasp_cvx._fit import domain
from grasp_cvx._fit.backends import Backends
from grasp_cvx._fit.relaxed.linear_program import is_linear
from grasp_cvx._fit.relaxed.simplex import Simplex
from grasp_cvx._fit.restriction import Restriction, with_l1
from grasp_cvx._fit.work import COLD_PIVOTS, WARM_PIVOTS, quickest_work, setup_work, simplex_work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._types import Box, Fit, Outcome


class WeightedL1:
    """That problem with a box on the `columns` of the sparse variable.

    `labels` has the group of each column of the sparse variable, or -1, and `scale` one over its
    unit. A linear model goes to the simplex method, which starts from its last basis, and any other
    to the backends.
    """

    def __init__(self, whole: Problem, labels: Indices, scale: Floats, backends: Backends) -> None:
        self.whole = whole
        self.backends = backends
        self.columns = np.arange(len(labels))
        self._labels = np.pad(labels, (0, whole.width - len(labels)), constant_values=-1)
        group_sizes = np.bincount(labels + 1)[labels + 1]
        self._scale = np.pad(scale[self.columns] / group_sizes, (0, whole.width - len(labels)))
        self._simplex: Simplex | None = None
        self._last = np.zeros(whole.width)
        self._is_linear = not backends.is_named and is_linear(whole)
        shape = whole.own_shape
        if self._is_linear:
            self.first_solve_work = simplex_work(shape, COLD_PIVOTS * shape.rows)
            self.solve_work = simplex_work(shape, WARM_PIVOTS * shape.rows)
        else:
            shape = shape._replace(inequalities=shape.inequalities + len(labels), is_direct=False)
            self.first_solve_work = self.solve_work = quickest_work(shape)

    def solve(self, weights: Floats, box: Box) -> Fit | None:
        is_warm = self._simplex is not None
        self.backends.work.require(self.solve_work if is_warm else self.first_solve_work)
        count = len(self.columns)
        lower = np.append(box.lower, self.whole.lower[count:])
        upper = np.append(box.upper, self.whole.upper[count:])
        solve = self._by_simplex if self._is_linear else self._by_backend
        found = solve(np.append(weights, 0)[self._labels] * self._scale, lower, upper)
        if found is None:
            return None
        return Fit(Outcome.FEASIBLE, self.columns, found[0][:count], found[1])

    def _by_simplex(self, l1: Floats, lower: Floats, upper: Floats) -> tuple[Floats, float] | None:
        if self._simplex is None:
            self._simplex = Simplex(self.whole, self._labels >= 0, self.backends.work)
        return self._simplex.solve(l1, lower, upper)

    def _by_backend(self, l1: Floats, lower: Floats, upper: Floats) -> tuple[Floats, float] | None:
        live = np.flatnonzero((lower != 0) | (upper != 0))
        problem = Restriction(live, Box(lower[live], upper[live])).of(self.whole)
        self.backends.work.add(setup_work(self.whole, problem))
        if domain.always_infinite(problem):
            return None
        problem = domain.with_implied_equalities(problem)
        start = self._last[live].clip(problem.lower, problem.upper)
        z = self.backends.unverified(with_l1(problem, l1[live]), start)
        if z is None:
            return None
        self._last = np.zeros(self.whole.width)
        self._last[live] = z
        return self._last, problem.value(z, problem.arguments(z))
