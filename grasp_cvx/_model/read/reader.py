"""Turn the affine parts of an expression tree into maps of the model's flat vector."""

from collections.abc import Hashable, Iterator
from functools import reduce
from operator import add

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Matrix, dense, selection
from grasp_cvx._cvxpy import AddExpression, AffAtom, identity
from grasp_cvx._deadline import check_time
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.read.linear_rules import broadcast, operands_and_operators, value_of


class AffineReader:
    """Lays the variables end to end, in the order in which it meets them."""

    def __init__(self) -> None:
        self.variables: list[cp.Variable] = []
        self.width = 0
        # Both are keyed by id(); each entry holds its node, so that the id is not reused.
        self._maps: dict[int, tuple[cp.Expression, AffineMap]] = {}
        self._linear: dict[int, tuple[cp.Expression, bool]] = {}
        self._meanings: dict[Hashable, AffineMap] = {}  # by the variable's identity

    def map(self, node: cp.Expression) -> AffineMap:
        if id(node) not in self._maps:
            self._maps[id(node)] = node, self._read(node)
        return self._maps[id(node)][1]

    def substitute(
        self, meaning: AffineMap, shape: tuple[int, ...], **attributes: bool
    ) -> cp.Variable:
        """A variable that takes no columns, but is read as this map."""
        variable = cp.Variable(shape, **attributes)
        self._meanings[identity(variable)] = meaning
        return variable

    def is_linear(self, node: cp.Expression) -> bool:
        """Whether the whole tree under `node` is made of leaves and linear atoms."""
        if id(node) not in self._linear:
            leaf = isinstance(node, cp.Variable) or is_constant(node)
            linear = leaf or (isinstance(node, AffAtom) and all(map(self.is_linear, node.args)))
            self._linear[id(node)] = node, linear
        return self._linear[id(node)][1]

    def summands(
        self, node: cp.Expression, weights: Matrix
    ) -> Iterator[tuple[cp.Expression, Matrix]]:
        """Write `weights.T @ node` as such a sum over linear trees and nonlinear atoms."""
        if self.is_linear(node) or not isinstance(node, AffAtom):
            yield node, weights
        elif isinstance(node, AddExpression):
            for arg in node.args:
                share = weights
                if arg.size < node.size:
                    share = selection(broadcast(arg, node.shape), arg.size).T @ weights
                yield from self.summands(arg, share)
        else:
            operands, operators = operands_and_operators(node)
            for operator in reversed(operators):
                weights = operator.adjoint(weights)
            weights = sp.csr_array(weights) if weights.ndim == 2 else weights
            start = 0
            for operand in operands:
                part = weights[start : start + operand.size] if len(operands) > 1 else weights
                yield from self.summands(operand, part)
                start += operand.size

    def _read(self, node: cp.Expression) -> AffineMap:
        check_time()
        if isinstance(node, cp.Variable):
            if identity(node) not in self._meanings:
                self.variables.append(node)
                self.width += node.size
                own = selection(np.arange(self.width - node.size, self.width), self.width)
                self._meanings[identity(node)] = AffineMap(own, np.zeros(node.size))
            return self._meanings[identity(node)]
        if is_constant(node):
            return AffineMap.constant(dense(value_of(node)).ravel(), self.width)
        if isinstance(node, AddExpression):
            return reduce(add, (self.map(a).take(broadcast(a, node.shape)) for a in node.args))
        operands, chain = operands_and_operators(node)
        return reduce(AffineMap.then, chain, AffineMap.stack([self.map(arg) for arg in operands]))


def is_constant(node: cp.Expression) -> bool:
    """CVXPY also calls `0 * x` and `x ** 0` constant, which have no value until `x` has one."""
    return bool(node.is_constant() and (not node.args or not node.variables()))
