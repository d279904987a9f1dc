"""Minimise the objective plus a weighted l1 norm, many times over, for the search's relaxations.

These minimisers only suggest supports, so they are not certified.
"""

from dataclasses import replace

import numpy as np

from grasp_cvx._arrays import Floats, Indices, selection
from grasp_cvx._fit import domain
from grasp_cvx._fit.minimiser import Minimiser
from grasp_cvx._fit.restriction import Restriction
from grasp_cvx._fit.simplex import Simplex, is_linear
from grasp_cvx._fit.work import COLD_PIVOTS, WARM_PIVOTS, conic_price, dense_price, simplex_price
from grasp_cvx._model.functions import Kinks
from grasp_cvx._model.problem import Problem, Term
from grasp_cvx._search.protocol import Box, Fit, Outcome


class WeightedL1:
    """On some `columns` of the sparse variable, with those from `first_other` on always free."""

    def __init__(
        self, whole: Problem, columns: Indices, first_other: int, minimiser: Minimiser
    ) -> None:
        self.whole, self.columns, self.minimiser = whole, columns, minimiser
        self._all = np.append(columns, np.arange(first_other, whole.width))
        self._simplex: Simplex | None = None
        self._last = np.zeros(len(self._all))
        self._is_linear = minimiser.fast is not None and is_linear(whole)
        shape = whole.shape(self._all)
        if self._is_linear:
            self.first_price = simplex_price(shape, COLD_PIVOTS * shape.rows)
            self.price = simplex_price(shape, WARM_PIVOTS * shape.rows)
        else:
            shape = shape._replace(inequalities=shape.inequalities + len(columns), is_direct=False)
            self.first_price = self.price = min(dense_price(shape), conic_price(shape))

    def solve(self, weights: Floats, box: Box) -> Fit | None:
        count = len(self.columns)
        others = self._all[count:]
        lower = np.append(box.lower, self.whole.lower[others])
        upper = np.append(box.upper, self.whole.upper[others])
        solve = self._by_simplex if self._is_linear else self._by_backend
        if (found := solve(np.append(weights, np.zeros(len(others))), lower, upper)) is None:
            return None
        return Fit(Outcome.FEASIBLE, self.columns, found[0][:count], found[1])

    def _by_simplex(
        self, weights: Floats, lower: Floats, upper: Floats
    ) -> tuple[Floats, float] | None:
        if self._simplex is None:
            weighted = np.arange(len(weights)) < len(self.columns)
            self._simplex = Simplex(self.whole.restrict(self._all), weighted, self.minimiser.work)
        return self._simplex.solve(weights, lower, upper)

    def _by_backend(
        self, weights: Floats, lower: Floats, upper: Floats
    ) -> tuple[Floats, float] | None:
        live = (lower != 0) | (upper != 0)
        problem = Restriction(self._all[live], Box(lower[live], upper[live])).of(self.whole)
        self.minimiser.work.add_fit(problem)
        if domain.always_infinite(problem):
            return None
        problem = domain.with_equalities(*domain.pinned(problem))
        start = self._last[live].clip(problem.lower, problem.upper)
        if (z := self.minimiser.roughly(_with_l1(problem, weights[live]), start)) is None:
            return None
        self._last = np.zeros(len(live))
        self._last[live] = z
        return self._last, problem.value(z, problem.images(z))


def _with_l1(problem: Problem, weights: Floats) -> Problem:
    """The term is linear in the columns whose bounds fix their sign."""
    sign = 1.0 * (problem.lower >= 0) - (problem.upper <= 0)
    problem = replace(problem, linear=problem.linear + sign * weights)
    if not len(signed := np.flatnonzero(weights * (sign == 0))):
        return problem
    absolute = Kinks(2 * weights[signed], -weights[signed])
    term = Term(absolute, selection(signed, problem.width).tocsc(), np.zeros(len(signed)))
    return replace(problem, terms=(*problem.terms, term))
