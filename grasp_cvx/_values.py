"""Hold the values of a model's variables apart from the model, and evaluate expressions at them."""

from collections.abc import Hashable
from copy import copy
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from grasp_cvx._model.read.checks import check_parameters, walk
from grasp_cvx._model.read.identity import identity, variables_in

Values: TypeAlias = dict[Hashable, np.ndarray]  # by each variable's identity


def values_in(parts: list[Any]) -> Values:
    """Copies of those that the variables of these parts hold now."""
    held = (variable for variable in variables_in(parts) if variable.value is not None)
    return {identity(variable): np.array(variable.value) for variable in held}


def evaluated(expression: cp.Expression, values: Values) -> Any:
    """On a copy of the expression, in which copies of its variables hold these values."""
    if isinstance(expression, cp.Minimize | cp.Maximize):
        expression = expression.expr
    if not isinstance(expression, cp.Expression):
        raise TypeError(
            f"value_of takes a CVXPY variable or expression, not a {type(expression).__name__}."
        )
    check_parameters([expression])
    copies = {}
    for variable in (node for node in walk([expression]) if isinstance(node, cp.Variable)):
        if identity(variable) not in values:
            raise ValueError(
                f"The result holds no value of the variable {variable.name()}. It has those of "
                "the model that was solved, if it has a point, and is from release 0.5.0 or later."
            )
        copies[id(variable)] = copy(variable)
        copies[id(variable)].save_value(values[identity(variable)].copy())
    value = expression.tree_copy(copies).value
    return value.item() if np.ndim(value) == 0 and hasattr(value, "item") else value
