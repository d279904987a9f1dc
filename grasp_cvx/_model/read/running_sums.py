"""Write each `cumsum` as a stock and its balance equations, as a modeller of inventories would:

    stock[0] == flow[0],    stock[t] - stock[t - 1] == flow[t].

The sum's own matrix is a full triangle. These rows are sparse, and form the paths on which a
mixed-integer solver finds its cuts.
"""

from typing import Any

import cvxpy as cp

from grasp_cvx._cvxpy import Rewriter
from grasp_cvx._model.read.linear_rules import cumsum_steps
from grasp_cvx._model.read.source import Source


def with_stocks(source: Source) -> Source | None:
    """Write the constraints in that form. Returns None if they have no such sum."""
    balances: list[cp.Constraint] = []
    rewrite: Rewriter = Rewriter(
        lambda node: (
            _stock(node, rewrite(node.args[0]), balances) if _is_running_sum(node) else None
        )
    )
    constraints = list(map(rewrite, source.finite_constraints))
    return Source(source.objective, constraints + balances, source.variable) if balances else None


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
