"""Rewrite a problem so that its booleans are plain variables, with no logic and no bounds."""

from collections.abc import Hashable
from functools import partial, reduce
from typing import Any

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Mask, selection
from grasp_cvx._counts.atoms import IsNonzero
from grasp_cvx._cvxpy import (
    Rewriter,
    declared_booleans,
    identity,
    nonneg_wrap,
    set_value,
    walk,
    with_args,
)
from grasp_cvx._model.read.advice import refusal
from grasp_cvx._model.read.source import attribute_constraints

LOGIC: Any = getattr(cp, "logic", None)  # older versions of CVXPY have none
PATTERN = (
    "has a boolean with the attribute 'diag' or 'sparsity'. In place of such bounds or a pattern, "
    "write z[where] == 0; or use solver='SCIP'"
)


def has_booleans(node: Any) -> bool:
    """Whether it is a variable with any boolean entry."""
    setting = node.attributes["boolean"] if isinstance(node, cp.Variable) else False
    return setting is not False and setting is not None


def is_boolean(node: Any) -> bool:
    return isinstance(node, cp.Variable) and node.attributes["boolean"] is True


def boolean_entries(variable: cp.Variable) -> Mask:
    if has_booleans(variable) and not is_boolean(variable):
        return declared_booleans(variable)
    return np.full(variable.shape, is_boolean(variable))


class PlainBooleans:
    """Rewrites the parts of one problem, and gathers the `constraints` that they then need."""

    def __init__(self) -> None:
        self.constraints: list[cp.Constraint] = []
        self._by_variable: dict[Hashable, cp.Expression] = {}
        self._rewrite = Rewriter(self._replacement)
        self._replaced: list[tuple[cp.Variable, cp.Expression]] = []

    def rewritten(self, part: Any) -> Any:
        """Rewrite an objective, a constraint or an expression. Most need no change."""
        booleans = list(filter(has_booleans, walk([part])))
        if any(z.attributes["diag"] or z.attributes["sparsity"] for z in booleans):
            raise refusal(part, PATTERN)
        return self._rewrite(part) if booleans else part

    def countable(self, expression: cp.Expression) -> cp.Expression:
        """Rewrite an expression that is counted. If it holds booleans, it gets a real copy."""
        if not any(map(has_booleans, walk([expression]))):
            return expression
        copy = cp.Variable(expression.shape)
        self.constraints.append(copy == self.rewritten(expression))
        return copy

    def assign(self) -> None:
        """Give the variables that were replaced their values."""
        for variable, expression in self._replaced:
            set_value(variable, expression.value)

    def _replacement(self, node: Any) -> cp.Expression | None:
        if has_booleans(node):
            return self._variable(node)
        if isinstance(node, IsNonzero):
            return with_args(node, [self.countable(node.args[0])])
        if LOGIC is not None and isinstance(node, LOGIC.Not):
            return nonneg_wrap(1 - self._rewrite(node.args[0]))
        if LOGIC is not None and isinstance(node, LOGIC.And | LOGIC.Or | LOGIC.Xor):
            return reduce(partial(self._gate, node), list(map(self._rewrite, node.args)))
        return None

    def _gate(self, node: cp.Expression, a: cp.Expression, b: cp.Expression) -> cp.Variable:
        """A new boolean, which the usual linear rows make the and, the or, or the xor of two."""
        z = cp.Variable(node.shape, boolean=True)
        if isinstance(node, LOGIC.And):
            self.constraints += [z <= a, z <= b, z >= a + b - 1]
        elif isinstance(node, LOGIC.Or):
            self.constraints += [z >= a, z >= b, z <= a + b]
        else:
            self.constraints += [z >= a - b, z >= b - a, z <= a + b, z <= 2 - a - b]
        return z

    def _variable(self, variable: cp.Variable) -> cp.Expression:
        """A plain variable stays. Any other gets new ones, and its attributes as constraints."""
        attributes = {name for name, value in variable.attributes.items() if value}
        if is_boolean(variable) and attributes <= {"boolean", "nonneg", "symmetric"}:
            return variable
        if "integer" in attributes:  # it is refused later
            return variable
        if identity(variable) not in self._by_variable:
            self._by_variable[identity(variable)] = _in_two_parts(variable)
            self.constraints += map(self._rewrite, attribute_constraints(variable))
        self._replaced.append((variable, self._by_variable[identity(variable)]))
        return self._replaced[-1][1]


def _in_two_parts(variable: cp.Variable) -> cp.Expression:
    """An expression of its shape, in a new real variable and a new boolean one."""
    is_discrete = boolean_entries(variable).ravel()
    parts = [
        selection(np.flatnonzero(where), variable.size).T @ cp.Variable(where.sum(), boolean=kind)
        for where, kind in ((~is_discrete, False), (is_discrete, True))
        if where.any()
    ]
    whole = cp.reshape(sum(parts), variable.shape, order="C")
    return nonneg_wrap(whole) if variable.is_nonneg() else whole
