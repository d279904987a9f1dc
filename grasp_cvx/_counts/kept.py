"""Keep a problem's lowering for its next solve, unless a Parameter that went into it has changed.

A Parameter that stands only in the convex model is read afresh in each solve anyway.
"""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import cvxpy as cp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.unary_operators import NegExpression

from grasp_cvx._counts.columns import holds_indicators
from grasp_cvx._counts.lowering import Lowering
from grasp_cvx._model.read.identity import variables_in
from grasp_cvx._model.read.parameters import ParameterValues


class Kept(NamedTuple):
    lowering: Lowering
    values: ParameterValues


_KEPT: WeakKeyDictionary[cp.Problem, Kept] = WeakKeyDictionary()


def kept_lowering(problem: cp.Problem) -> Lowering:
    kept = _KEPT.get(problem)
    if kept is None or kept.values.have_changed:
        lowering = Lowering(problem.objective, problem.constraints, None)
        kept = _KEPT[problem] = Kept(lowering, ParameterValues(_parts_read(problem, lowering)))
    return kept.lowering


def _parts_read(problem: cp.Problem, lowering: Lowering) -> list[Any]:
    """Those whose numbers may have gone into the lowering."""
    parts = [*_summands(problem.objective.expr), *problem.constraints]
    read = [part for part in parts if holds_indicators([part])]
    bounds = problem.constraints if lowering.has_read_bounds else []
    return [*read, *bounds, *variables_in([problem])]


def _summands(expr: cp.Expression) -> list[cp.Expression]:
    if not isinstance(expr, AddExpression | NegExpression):
        return [expr]
    return [summand for arg in expr.args for summand in _summands(arg)]
