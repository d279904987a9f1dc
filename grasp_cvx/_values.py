"""Hold the values of a model's variables and Parameters apart from the model."""

from collections.abc import Hashable
from copy import deepcopy
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import dense
from grasp_cvx._cvxpy import identity, set_value, variables_in, walk
from grasp_cvx._model.read.checks import check_parameters

Values: TypeAlias = dict[Hashable, np.ndarray]  # by each variable's identity


def values_in(parts: list[Any]) -> Values:
    """Copy the values that the variables of these parts hold now."""
    held = (variable for variable in variables_in(parts) if variable.value is not None)
    return {identity(variable): np.array(variable.value) for variable in held}


def evaluated(expression: cp.Expression, values: Values) -> Any:
    """Evaluate the expression with these values in its variables, and put their own back."""
    if isinstance(expression, cp.Minimize | cp.Maximize):
        expression = expression.expr
    if not isinstance(expression, cp.Expression):
        raise TypeError(
            f"value_of takes a CVXPY variable or expression, not a {type(expression).__name__}."
        )
    nodes = list(walk([expression]))
    check_parameters(node for node in nodes if isinstance(node, cp.Parameter))
    held = [(node, node.value) for node in nodes if isinstance(node, cp.Variable)]
    for variable, _ in held:
        if identity(variable) not in values:
            raise ValueError(
                f"The result holds no value of the variable {variable.name()}. It has those of "
                "the model that was solved, if it has a point, and is from release 0.5.0 or later."
            )
    try:
        for variable, _ in held:
            set_value(variable, values[identity(variable)].copy())
        value = expression.value
    finally:
        for variable, own in held:
            set_value(variable, own)
    return value.item() if np.ndim(value) == 0 and hasattr(value, "item") else value


class ParameterValues:
    """Notices a change, even in place, to a Parameter in these parts or their variables' bounds."""

    def __init__(self, parts: list[Any]) -> None:
        bounds = [bound for variable in variables_in(parts) for bound in variable.domain]
        found = {id(each): each for part in (*parts, *bounds) for each in part.parameters()}
        self._values = [(each, deepcopy(each.value)) for each in found.values()]

    @property
    def have_changed(self) -> bool:
        return not all(np.array_equal(dense(each.value), dense(old)) for each, old in self._values)
