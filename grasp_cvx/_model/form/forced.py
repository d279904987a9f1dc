"""The columns that another column's bounds keep away from zero.

If `w` and `w - held` are both counted, an equality ties the two, and only one of them has the
bounds on `w`. Which one depends on the order in which they were written.
"""

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Mask
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.functions.piecewise import Equalities
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._tolerances import FEASIBLE


def forced_by_ties(problem: Problem) -> Mask:
    """Each `z[i]` with an equality `a * z[i] + b * z[j] + c == 0`, and `-c / b` out of bounds."""
    is_forced = np.zeros(problem.width, bool)
    for term in problem.terms:
        if isinstance(term.function, Equalities) and not isinstance(term.matrix, AffineMap):
            is_tie = (term.matrix != 0).sum(axis=1) == 2
            ties = sp.csr_array(term.by_row[is_tie])
            columns = ties.indices.reshape(-1, 2)
            alone = -term.offset[is_tie, None] / ties.data.reshape(-1, 2)  # if the other is zero
            miss = np.maximum(problem.lower[columns] - alone, alone - problem.upper[columns])
            is_forced[columns[:, ::-1][miss > FEASIBLE * np.abs(alone)]] = True
    return is_forced
