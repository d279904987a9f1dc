"""A piecewise-linear problem with a weighted l1 term, solved again and again from its last basis.

Each column that may have either sign is split as `z = z+ - z-`, so that the l1 term is linear. Only
the weights and the bounds change between solves, so the simplex method needs a few pivots.
"""

from functools import cached_property

import highspy
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Mask, typical, without_noise
from grasp_cvx._fit.relaxed.linear_program import linear_program
from grasp_cvx._fit.work import CALL
from grasp_cvx._highs import Refused, accepted, loaded, run_simplex
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._tolerances import CANCELED
from grasp_cvx._work import Work


class Simplex:
    """That linear program, kept in HiGHS between solves. `weighted` marks the l1 term's columns."""

    def __init__(self, problem: Problem, weighted: Mask, work: Work) -> None:
        self.problem, self.work = problem, work
        self._split = split = np.flatnonzero(weighted & (problem.lower < 0))
        program, self._row_sizes = linear_program(problem)
        A, cost, width = program.A, program.cost, problem.width
        self._cost = np.concatenate([cost[:width], -cost[split], cost[width:]])
        self._constant, self._cost_size = program.constant, 1.0
        self._bounds = np.zeros((2, len(self._cost)))
        zeros = np.zeros(len(self._cost))
        A = sp.hstack([A[:, :width], -A[:, split], A[:, width:]], format="csc")
        self._program = program._replace(A=A, cost=zeros, constant=0.0, lower=zeros, upper=zeros)

    @cached_property
    def _highs(self) -> highspy.Highs:
        return loaded(self._program, simplex_strategy=0)  # primal after new costs, else dual

    def solve(self, weights: Floats, lower: Floats, upper: Floats) -> tuple[Floats, float] | None:
        """The minimiser with `weights @ abs(z)` added, and its objective without that term."""
        unit, width = self.problem.unit, self.problem.width
        try:
            self._set_bounds(lower / unit, upper / unit)
            self._set_costs(weights * unit)
        except Refused:
            self.work.add(CALL)
            return None
        if not run_simplex(self._highs, self.work):
            return None
        v = np.array(self._highs.getSolution().col_value)
        z = v[:width].copy()
        z[self._split] -= v[width : width + len(self._split)]
        return z * unit, float(self._cost @ v) + self._constant

    def multipliers(self, whole: Problem) -> list[Floats]:
        """Of the last solve, for all rows of the problem that this one is a restriction of."""
        duals = np.array(self._highs.getSolution().row_dual)
        duals = without_noise(duals, CANCELED * np.abs(duals).max(initial=0))
        duals = -self._cost_size * duals / self._row_sizes
        multipliers, start = [term.function.gradient(term.offset) for term in whole.terms], 0
        for term in self.problem.terms:
            own = duals[start : (start := start + len(term.offset))]
            low = term.function.left_slope if isinstance(term.function, PiecewiseLinear) else 0.0
            multipliers[term.number][term.rows] = own + low
        return multipliers

    def _set_costs(self, weights: Floats) -> None:
        cost = self._cost + np.pad(
            np.append(weights, weights[self._split]),
            (0, len(self._cost) - len(weights) - len(self._split)),
        )
        if not np.isfinite(cost).all():  # HiGHS would loop for ever, past all its limits
            raise Refused
        self._cost_size = typical(cost) or 1.0  # as the solver's tolerances are absolute
        columns = np.arange(len(cost), dtype=np.int32)
        accepted(self._highs.changeColsCost(len(cost), columns, cost / self._cost_size))

    def _set_bounds(self, lower: Floats, upper: Floats) -> None:
        split, width = self._split, len(lower)
        bounds = np.zeros(self._bounds.shape)
        bounds[1] = np.inf
        bounds[:, :width] = lower, upper
        bounds[:, split] = bounds[:, split].clip(0)
        bounds[:, width : width + len(split)] = np.maximum([-upper[split], -lower[split]], 0)
        changed = np.flatnonzero((bounds != self._bounds).any(axis=0)).astype(np.int32)
        accepted(self._highs.changeColsBounds(len(changed), changed, *bounds[:, changed].copy()))
        self._bounds = bounds
