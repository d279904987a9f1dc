"""Rewrite a problem so that its booleans are plain variables, with no logic and no bounds."""

from collections.abc import Hashable
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Mask, selection
from grasp_cvx._counts import refusals
from grasp_cvx._counts.atoms import IsNonzero
from grasp_cvx._counts.refusals import refusal
from grasp_cvx._model.read.checks import walk, with_args
from grasp_cvx._model.read.identity import identity, variables_in
from grasp_cvx._model.read.source import attribute_constraints

LOGIC: Any = getattr(cp, "logic", None)  # older versions of CVXPY have none


def has_booleans(node: Any) -> bool:
    """Whether it is a variable with any boolean entry."""
    setting = node.attributes["boolean"] if isinstance(node, cp.Variable) else False
    return setting is not False and setting is not None


def is_boolean(node: Any) -> bool:
    return isinstance(node, cp.Variable) and node.attributes["boolean"] is True


def boolean_entries(variable: cp.Variable) -> Mask:
    mask = np.zeros(variable.shape or (1,), bool)
    if has_booleans(variable):
        mask[... if is_boolean(variable) else tuple(variable.boolean_idx)] = True
    return mask.reshape(variable.shape)


class PlainBooleans:
    """`constraints` gathers those that the rewritten parts need."""

    def __init__(self) -> None:
        self.constraints: list[cp.Constraint] = []
        self._by_variable: dict[Hashable, cp.Expression] = {}
        self._by_node: dict[int, tuple[Any, Any]] = {}  # each holds its node, so that ids stay
        self._replaced: list[tuple[cp.Variable, cp.Expression]] = []

    def rewritten(self, part: Any) -> Any:
        """An objective, a constraint or an expression; the same one, if it needs no change."""
        booleans = list(filter(has_booleans, walk([part])))
        if any(z.attributes["diag"] or z.attributes["sparsity"] for z in booleans):
            raise refusal(part, refusals.PATTERN)
        return self._node(part) if booleans else part

    def assign(self) -> None:
        """Give the variables that were replaced their values."""
        for variable, expression in self._replaced:
            variable.save_value(expression.value)

    def _node(self, node: Any) -> Any:
        if id(node) not in self._by_node:
            self._by_node[id(node)] = node, self._new_node(node)
        return self._by_node[id(node)][1]

    def _new_node(self, node: Any) -> Any:
        if has_booleans(node):
            return self._variable(node)
        if isinstance(node, cp.Problem | cp.transforms.indicator):
            return node
        args = [self._node(arg) for arg in node.args]
        if LOGIC is not None and isinstance(node, LOGIC.Not):
            return cp.atoms.affine.wraps.nonneg_wrap(1 - args[0])
        if LOGIC is not None and isinstance(node, LOGIC.And | LOGIC.Or | LOGIC.Xor):
            return reduce(lambda one, other: self._gate(node, one, other), args)
        if isinstance(node, IsNonzero):
            args[0], ties = without_booleans(args[0])
            self.constraints += ties
        return with_args(node, args)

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
        """Itself, if it is plain. Else new variables, with its attributes as constraints."""
        attributes = {name for name, value in variable.attributes.items() if value}
        if is_boolean(variable) and attributes <= {"boolean", "nonneg", "symmetric"}:
            return variable
        if "integer" in attributes:  # it is refused later
            return variable
        if identity(variable) not in self._by_variable:
            self._by_variable[identity(variable)] = _in_two_parts(variable)
            self.constraints += map(self._node, attribute_constraints(variable))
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
    return cp.atoms.affine.wraps.nonneg_wrap(whole) if variable.is_nonneg() else whole


def without_booleans(expression: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    """For an expression to count: a real copy of it and their equality, if it holds booleans."""
    if not any(map(is_boolean, variables_in([expression]))):
        return expression, []
    copy = cp.Variable(expression.shape)
    return copy, [copy == expression]
