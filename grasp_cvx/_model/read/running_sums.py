"""Write each `cumsum` as a stock and its balance equations, as a modeller of inventories would:

    stock[0] == flow[0],    stock[t] - stock[t - 1] == flow[t].

The sum's own matrix is a full triangle. These rows are sparse, and form the paths on which a
mixed-integer solver finds its cuts.
"""

from typing import Any

import cvxpy as cp
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom

from grasp_cvx._model.read.checks import walk, with_args
from grasp_cvx._model.read.linear_rules import cumsum_steps
from grasp_cvx._model.read.source import Source


def with_stocks(source: Source) -> Source | None:
    """The same model in that form, with the same sparse variable. None if it has no such sum."""
    roots = [source.objective, *source.finite_constraints]
    if not any(map(_is_running_sum, walk(roots))):
        return None
    balances: list[cp.Constraint] = []
    copies: dict[int, Any] = {}  # by id(), so that a sum that is used twice has one stock

    def rewritten(node: Any) -> Any:
        if not _can_be_copied(node):
            return node
        if id(node) not in copies:
            args = [rewritten(arg) for arg in node.args]
            if _is_running_sum(node):
                copies[id(node)] = _stock(node, args[0], balances)
            else:
                copies[id(node)] = with_args(node, args)
        return copies[id(node)]

    objective, *constraints = map(rewritten, roots)
    return Source(objective, constraints + balances, source.variable)


def _can_be_copied(node: Any) -> bool:
    """With other arguments. The rest hold a model of their own, and any sum in them stays a sum."""
    holds_model = isinstance(node, cp.perspective | SuppFuncAtom)
    return isinstance(node, Atom | cp.Constraint) and not holds_model


def _is_running_sum(node: Any) -> bool:
    is_sum = isinstance(node, cp.cumsum) and node.size > 1
    return bool(is_sum and node.is_affine() and node.is_real() and not node.is_constant())


def _stock(node: cp.cumsum, flow: cp.Expression, balances: list[cp.Constraint]) -> cp.Expression:
    """It has the sum's sign, on which the DCP rules may rely."""
    stock = cp.Variable(node.size, nonneg=node.is_nonneg(), nonpos=node.is_nonpos())
    first, later, earlier = cumsum_steps(node)
    flow = cp.vec(flow, order="C")
    balances.append(stock[first] == flow[first])
    if len(later):
        balances.append(stock[later] - stock[earlier] == flow[later])
    return cp.reshape(stock, node.shape, order="C")
