"""Refuse an `is_nonzero` that a tiny entry could turn to advantage.

It is read as a boolean that switches its entries, and a boolean may be 1 where those are zero. The
two agree if a 1 there cannot help, or if an entry has a minimum size. Else the optimum is not
attained, as in `count_nonzero(x) >= 3`.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Mask
from grasp_cvx._counts import refusals
from grasp_cvx._counts.grouping import Grouping
from grasp_cvx._counts.refusals import refusal


def check_counts(grouping: Grouping, objective: Any, nonlinear: list[Any]) -> None:
    """`nonlinear` are the constraints, and perhaps the objective, that hold it within atoms."""
    switches = grouping.switches
    rows, is_loose = switches.rows, np.zeros(switches.columns.count, bool)
    is_loose[[k for k in switches.columns.counted if not grouping.is_exact(k)]] = True
    if np.any(is_loose & (grouping.literals.costs < 0)):
        raise refusal(objective, refusals.REWARD)
    may_bind = ~rows.is_limit | (rows.weights.maximum(0).sum(axis=1) + rows.constants > 0)
    gains = (rows.weights.minimum(0) @ is_loose < 0) & may_bind & ~switches.is_own
    if gains.any():
        raise refusal(rows.constraint_of(int(gains.argmax())), refusals.TINY_ENTRY)
    for part in nonlinear:
        if _may_gain(grouping, part, is_loose):
            raise refusal(part, refusals.REWARD if part is objective else refusals.TINY_ENTRY)


def _may_gain(grouping: Grouping, part: Any, is_loose: Mask) -> bool:
    """CVXPY's rules take a convex function in its place only if a rise there cannot help."""
    columns = grouping.switches.columns

    def affine(node: cp.Expression) -> cp.Expression:
        return cp.Variable(node.shape, nonneg=True)

    def convex(node: cp.Expression) -> cp.Expression:
        return cp.square(affine(node)) if is_loose[columns.indicators(node)].any() else affine(node)

    return columns.replaced(part, affine).is_dcp() and not columns.replaced(part, convex).is_dcp()
