"""Keep a problem's lowering for its next solve, unless a Parameter that went into it has changed.

A Parameter that stands only in the convex model is read afresh in each solve anyway.
"""

from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp

from grasp_cvx._counts.columns import holds_indicators
from grasp_cvx._counts.lowering import Lowering
from grasp_cvx._cvxpy import AddExpression, NegExpression, variables_in
from grasp_cvx._values import ParameterValues

_KEPT: WeakKeyDictionary[cp.Problem, tuple[Lowering, ParameterValues]] = WeakKeyDictionary()


def kept_lowering(problem: cp.Problem) -> Lowering:
    if problem not in _KEPT or _KEPT[problem][1].have_changed:
        lowering = Lowering(problem.objective, problem.constraints, None)
        _KEPT[problem] = lowering, ParameterValues(_parts_read(problem, lowering))
    return _KEPT[problem][0]


def _parts_read(problem: cp.Problem, lowering: Lowering) -> list[Any]:
    """List the parts whose numbers may have gone into the lowering."""
    parts = [*_summands(problem.objective.expr), *problem.constraints]
    read = [part for part in parts if holds_indicators([part])]
    bounds = problem.constraints if lowering.has_read_bounds else []
    return [*read, *bounds, *variables_in([problem])]


def _summands(expr: cp.Expression) -> list[cp.Expression]:
    if not isinstance(expr, AddExpression | NegExpression):
        return [expr]
    return [summand for arg in expr.args for summand in _summands(arg)]
