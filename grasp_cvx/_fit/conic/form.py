"""A restricted problem in CVXPY, written so that one compilation serves many fits:

    minimise    linear @ z + F(v)
    subject to  v == matrix @ z + offset,    and constraints on v.

All the data are in `linear` and that one equality, the *link*. The rest depends on the support only
through its size.
"""

from collections.abc import Hashable
from itertools import pairwise

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats
from grasp_cvx._fit.conic.parts import Built, bounds_part, part_of
from grasp_cvx._fit.conic.scaling import Scaling
from grasp_cvx._fit.verify.optimality import RawSolution
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.functions.piecewise import PiecewiseLinear


class ConeForm:
    """That form of one problem, scaled for a solution near `guess`. Its `z` is in units."""

    def __init__(self, problem: Problem, guess: Floats) -> None:
        self.problem, self.scaling = problem, Scaling(problem, guess)
        self.parts = [
            *(part_of(term, self.scaling) for term in problem.terms),
            bounds_part(problem),
        ]
        self.linear = problem.linear * problem.unit / self.scaling.objective
        for term in reversed(problem.terms):
            if isinstance(term.function, PiecewiseLinear) and term.outer_rows is None:
                slope = term.adjoint(term.function.left_slope)
                self.linear = self.linear + slope * problem.unit / self.scaling.objective

    @property
    def key(self) -> Hashable:
        """Forms with the same key can share a compilation."""
        return self.problem.width, *((len(part.offset), part.key) for part in self.parts)

    def link(self) -> tuple[sp.csc_array, Floats]:
        """Its matrix and its offset."""
        matrix = sp.vstack([sp.csr_array(part.matrix) for part in self.parts])
        offset = np.concatenate([part.offset for part in self.parts])
        return sp.csc_array(matrix * self.problem.unit), offset

    def build(self, v: cp.Expression) -> Built:
        """`F(v)`, and the constraints on `v`."""
        pairs = zip(self.parts, self._slices(), strict=True)
        inputs = [(part, v[rows]) for part, rows in pairs if len(part.offset)]
        if inner_sums := [part.build(u)[0] for part, u in inputs if part.is_inner]:
            outer_part, outer_rows = inputs[0]
            inputs[0] = outer_part, sum(inner_sums, outer_rows)
        built = [part.build(u) for part, u in inputs if not part.is_inner]
        return sum(cost for cost, _ in built), [c for _, constraints in built for c in constraints]

    def raw_solution(self, z: Floats, y: Floats) -> RawSolution:
        """Undo the scaling of a solver's `z`, and of its multipliers `y` for `v`."""
        y, pairs = self.scaling.objective * y, zip(self.parts, self._slices(), strict=True)
        *of_terms, _of_bounds = (part.multipliers(y[rows]) for part, rows in pairs)
        return RawSolution(z * self.problem.unit, of_terms)

    def _slices(self) -> list[slice]:
        """Where each part's rows are in `v`."""
        ends = np.cumsum([0, *(len(part.offset) for part in self.parts)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]
