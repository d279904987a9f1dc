"""The equalities between two columns that cannot both be zero, as `t == w - held` is.

If both are counted, one of them is in every support. And only one has the bounds on `w`; which one
depends on the order in which they were written.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Mask
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.functions.piecewise import Equalities
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._tolerances import FEASIBLE, PROMISED


class Ties(NamedTuple):
    """A row for each `a * z[i] + b * z[j] + c == 0`."""

    columns: Indices  # `i` and `j`
    alone: Floats  # the value of each where the other is zero

    @staticmethod
    def of(problem: Problem) -> "Ties":
        found = [Ties(np.zeros((0, 2), np.intp), np.zeros((0, 2)))]
        for term in problem.terms:
            if isinstance(term.function, Equalities) and not isinstance(term.matrix, AffineMap):
                is_tie = ((term.matrix != 0).sum(axis=1) == 2) & (term.offset != 0)
                rows = sp.csr_array(term.by_row[is_tie])
                alone = -term.offset[is_tie, None] / rows.data.reshape(-1, 2)
                found.append(Ties(rows.indices.reshape(-1, 2), alone))
        return Ties(*map(np.concatenate, zip(*found, strict=True)))

    def forced(self, problem: Problem) -> Mask:
        """The columns that cannot be zero, as the other would then be out of its bounds."""
        lower, upper = problem.lower[self.columns], problem.upper[self.columns]
        is_out = np.maximum(lower - self.alone, self.alone - upper) > FEASIBLE * np.abs(self.alone)
        return np.isin(np.arange(problem.width), self.columns[:, ::-1][is_out])

    def pairs(self, problem: Problem) -> Indices:
        """Those in which `c` is clearly more than a rounding error."""
        is_clear = np.abs(self.alone) > PROMISED * problem.unit[self.columns]
        return self.columns[is_clear.all(axis=1)]
