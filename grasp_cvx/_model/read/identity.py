"""Tell variables apart, even in a model that was pickled in another process.

CVXPY knows a variable by a number, from a counter that starts again in each process. An unpickled
variable keeps its number, so a new variable may be given the same one.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import cvxpy as cp
from cvxpy.lin_ops.lin_utils import ID_COUNTER

from grasp_cvx._model.read.checks import walk


def identity(variable: cp.Variable) -> Hashable:
    """Equal for copies of one variable, as there are if a model's parts were pickled apart."""
    return variable.id, variable.name(), variable.shape


def variables_in(roots: Iterable[Any]) -> list[cp.Variable]:
    """One copy of each."""
    found = (node for node in walk(roots) if isinstance(node, cp.Variable))
    return list({identity(variable): variable for variable in found}.values())


def reserve_ids(roots: Iterable[Any]) -> None:
    """Move CVXPY's counter past the number of each variable, parameter and constraint here."""
    nodes = list(walk(roots))
    duals = [dual for node in nodes for dual in getattr(node, "dual_variables", ())]
    highest = max(getattr(node, "id", 0) for node in (*nodes, *duals))
    if ID_COUNTER.count <= highest:
        ID_COUNTER.count = highest + 1
