"""Turn the affine parts of an expression tree into maps of the model's flat vector."""

from collections.abc import Iterator
from functools import reduce
from operator import add

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression

from grasp_cvx._arrays import Floats, dense
from grasp_cvx._model.affine import AffineMap
from grasp_cvx._model.linear_rules import broadcast, is_linear_atom, recipe, value_of
from grasp_cvx._model.step import selection


class AffineReader:
    """Lays the variables end to end; a defined variable stands for its definition instead."""

    def __init__(self, variables: list[cp.Variable], definitions: dict[int, cp.Expression]) -> None:
        self.definitions = definitions
        self.starts: dict[int, int] = {}
        self.width = 0
        for variable in variables:
            if variable.id not in definitions:
                self.starts[variable.id] = self.width
                self.width += variable.size
        # Keyed by id(); each entry holds its node, so that the id is not reused.
        self._maps: dict[int, tuple[cp.Expression, AffineMap]] = {}

    def map(self, node: cp.Expression) -> AffineMap:
        if id(node) not in self._maps:
            self._maps[id(node)] = node, self._read(node)
        return self._maps[id(node)][1]

    def _read(self, node: cp.Expression) -> AffineMap:
        if node.is_constant():
            return AffineMap.constant(dense(value_of(node)).ravel(), self.width)
        if isinstance(node, cp.Variable):
            if node.id in self.definitions:
                return self.map(self.definitions[node.id])
            index = self.starts[node.id] + np.arange(node.size)
            return AffineMap(selection(index, self.width), np.zeros(node.size))
        if isinstance(node, AddExpression):
            steps = [broadcast(arg, node.shape) for arg in node.args]
            parts = zip(steps, map(self.map, node.args), strict=True)
            return reduce(add, (reduce(AffineMap.then, *part) for part in parts))
        operands, chain = recipe(node)
        return reduce(AffineMap.then, chain, AffineMap.stack([self.map(arg) for arg in operands]))

    def summands(
        self, node: cp.Expression, weights: Floats
    ) -> Iterator[tuple[cp.Expression, Floats]]:
        """Write `weights @ node` as a weighted sum of constants, variables and nonlinear atoms."""
        if isinstance(node, cp.Variable) and node.id in self.definitions:
            yield from self.summands(self.definitions[node.id], weights)
        elif node.is_constant() or not is_linear_atom(node):
            yield node, weights
        elif isinstance(node, AddExpression):
            for arg in node.args:
                steps = broadcast(arg, node.shape)
                yield from self.summands(arg, steps[0].adjoint(weights) if steps else weights)
        else:
            operands, steps = recipe(node)
            for step in reversed(steps):
                weights = step.adjoint(weights)
            start = 0
            for operand in operands:
                yield from self.summands(operand, weights[start : start + operand.size])
                start += operand.size
