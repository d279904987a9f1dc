"""Find the doubleton equations `a * z[i] + b * z[j] + c == 0` with `c != 0`, as `t == w - held`.

If both columns are counted, one of them is in every support. And only one has the bounds on `w`;
which one depends on the order in which they were written.
"""

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Indices, Mask
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.functions.piecewise import Equalities
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._tolerances import FEASIBLE, PROMISED


def doubletons(problem: Problem) -> tuple[Indices, Mask]:
    """The pairs `(i, j)` whose `c` is clearly more than a rounding error, and the forced columns.

    A column is forced if it cannot be zero, as the other would then be out of its bounds.
    """
    pairs = [np.zeros((0, 2), np.intp)]
    is_forced = np.zeros(problem.width, bool)
    for term in problem.terms:
        if isinstance(term.function, Equalities) and not isinstance(term.matrix, AffineMap):
            is_doubleton = ((term.matrix != 0).sum(axis=1) == 2) & (term.offset != 0)
            rows = sp.csr_array(term.by_row[is_doubleton])
            columns = rows.indices.reshape(-1, 2)
            # The value of each column where the other is zero.
            alone = -term.offset[is_doubleton, None] / rows.data.reshape(-1, 2)
            excess = np.maximum(problem.lower[columns] - alone, alone - problem.upper[columns])
            is_forced[columns[:, ::-1][excess > FEASIBLE * np.abs(alone)]] = True
            pairs.append(columns[(np.abs(alone) > PROMISED * problem.unit[columns]).all(axis=1)])
    return np.concatenate(pairs), is_forced
