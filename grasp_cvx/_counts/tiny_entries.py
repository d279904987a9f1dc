"""Refuse an `is_nonzero` that a tiny entry could turn to advantage.

It is read as a boolean that switches its entries, and a boolean may be 1 where those are zero. The
two agree if a 1 there cannot help, or if an entry has a minimum size. Else the optimum is not
attained, as in `count_nonzero(x) >= 3`.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Mask
from grasp_cvx._counts.columns import Columns
from grasp_cvx._counts.grouping import Grouping
from grasp_cvx._model.read.advice import refusal

CURE = "Give each entry a minimum size, as x >= m * is_nonzero(x) does, or use a boolean"
REWARD = f"rewards a count, which a tiny entry could raise. {CURE}"
TINY_ENTRY = (
    "gains from a count, which a tiny entry could raise: as a lower count does, or a link to "
    f"entries that it does not count. {CURE}"
)


def check_counts(grouping: Grouping, objective: Any, nonlinear: list[Any]) -> None:
    """`nonlinear` are the constraints, and perhaps the objective, that hold it within atoms."""
    rows, columns = grouping.switches.rows, grouping.switches.columns
    is_loose = np.zeros(columns.count, bool)
    is_loose[[k for k in columns.counted if not grouping.is_exact(k)]] = True
    if np.any(is_loose & (grouping.literals.costs < 0)):
        raise refusal(objective, REWARD)
    gains = (rows.weights.minimum(0) @ is_loose < 0) & rows.may_bind & ~grouping.switches.is_own
    if gains.any():
        raise refusal(rows.constraint_of(int(gains.argmax())), TINY_ENTRY)
    for part in nonlinear:
        if _may_gain(columns, part, is_loose):
            raise refusal(part, REWARD if part is objective else TINY_ENTRY)


def _may_gain(columns: Columns, part: Any, is_loose: Mask) -> bool:
    """CVXPY's rules take a convex function in its place only if a rise there cannot help."""

    def affine(node: cp.Expression) -> cp.Expression:
        return cp.Variable(node.shape, nonneg=True)

    def convex(node: cp.Expression) -> cp.Expression:
        return cp.square(affine(node)) if is_loose[columns.indicators(node)].any() else affine(node)

    return columns.replacing(affine)(part).is_dcp() and not columns.replacing(convex)(part).is_dcp()
