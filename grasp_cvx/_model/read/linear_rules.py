"""What each affine atom does to its operands, as operators on their flattened, stacked entries."""

from collections.abc import Callable
from typing import TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Matrix, dense, selection
from grasp_cvx._cvxpy import (
    REARRANGEMENTS,
    DivExpression,
    MulExpression,
    NegExpression,
    Sum,
    Wrap,
)
from grasp_cvx._model.linear.operators import InverseOperator, Operator, transposition

Operation: TypeAlias = tuple[list[cp.Expression], list[Operator]]


def operands_and_operators(node: cp.Expression) -> Operation:
    """The operands of a linear atom other than `+`, and the operators that turn them into it."""
    if isinstance(node, REARRANGEMENTS):
        return _rearrangement(node)
    rule = next((RULES[kind] for kind in type(node).__mro__ if kind in RULES), _by_jacobian)
    return rule(node)


def broadcast(operand: cp.Expression, shape: tuple[int, ...]) -> Indices:
    """Broadcast the flat indices of the operand's entries to this shape, and flatten them."""
    return np.broadcast_to(_labels(operand.shape), shape).ravel()


def value_of(constant: cp.Expression) -> Matrix:
    """A constant's value in floats, without a copy where it is that already.

    CVXPY also calls `x ** 0` constant, but gives it no value until `x` has one. Any will do.
    """
    if constant.args and (variables := constant.variables()):
        constant = constant.tree_copy({id(v): cp.Constant(np.ones(v.shape)) for v in variables})
    value = constant.value
    value = value.real if np.iscomplexobj(value) else value  # what is left of it by now is real
    if sp.issparse(value) and value.ndim <= 2:
        return sp.csc_array(value.reshape(1, -1) if value.ndim == 1 else value, dtype=float)
    return np.asarray(dense(value), dtype=float)


def segments_of(reduction: cp.Expression) -> Indices:
    """Find the entry of an atom with an `axis` that each entry of its argument goes into."""
    shape = reduction.args[0].shape
    totals = np.empty(shape, bool).any(axis=getattr(reduction, "axis", None), keepdims=True)
    return np.broadcast_to(_labels(np.shape(totals)), shape).ravel()


def _labels(shape: tuple[int, ...]) -> Indices:
    """An array of this shape that holds each entry's flat index."""
    return np.arange(int(np.prod(shape))).reshape(shape)


def _rearrangement(node: cp.Expression) -> Operation:
    # Run the atom on the entries' numbers. They count from 1, so that 0 marks padding.
    starts = np.cumsum([1, *(arg.size for arg in node.args)])
    numbers = [_labels(arg.shape) + start for arg, start in zip(node.args, starts, strict=False)]
    moved = dense(node.numeric(numbers)).ravel().astype(np.intp)
    matrix = selection((moved - 1).clip(0), starts[-1] - 1, (moved > 0).astype(float))
    return node.args, [Operator(matrix)]


def _scaling(node: cp.Expression, operand: cp.Expression, factor: Floats | float) -> Operation:
    scale = np.broadcast_to(factor, node.shape).flatten()
    return [operand], [Operator(selection(broadcast(operand, node.shape), operand.size, scale))]


def _elementwise_product(node: cp.Expression) -> Operation:
    factor, operand = node.args if node.args[0].is_constant() else reversed(node.args)
    return _scaling(node, operand, dense(value_of(factor)).reshape(factor.shape))


def _quotient(node: cp.Expression) -> Operation:
    divisor = dense(value_of(node.args[1]))
    if not divisor.all():
        raise ValueError(f"The model divides by zero in {node}. Check the divisor.")
    return _scaling(node, node.args[0], 1 / divisor)


def _matrix_product(node: cp.Expression) -> Operation:
    left, right = node.args
    if 0 in (left.ndim, right.ndim):
        return _elementwise_product(node)
    if max(left.ndim, right.ndim) > 2:
        return _by_jacobian(node)
    if left.is_constant():
        matrix = value_of(left).reshape(-1, right.shape[0])
        return [right], [Operator(matrix, right.size // right.shape[0])]
    # X @ B is the transpose of B.T @ X.T.
    matrix = value_of(right).reshape(left.shape[-1], -1).T
    copies = left.size // left.shape[-1]
    operator = Operator(matrix.tocsc() if sp.issparse(matrix) else matrix, copies)
    if copies == 1:
        return [left], [operator]
    return [left], [transposition(left.shape), operator, transposition((matrix.shape[0], copies))]


def _sum(node: cp.Expression) -> Operation:
    return node.args, [Operator(selection(segments_of(node), node.size).T)]


def cumsum_steps(node: cp.Expression) -> tuple[Indices, Indices, Indices]:
    """Returns the flat indices where the sums begin, the others, and the one before each other."""
    labels = _labels(node.shape).reshape(node.shape or 1)
    labels = labels.ravel() if node.axis is None else np.moveaxis(labels, node.axis, 0)
    return labels[:1].ravel(), labels[1:].ravel(), labels[:-1].ravel()


def _cumsum(node: cp.Expression) -> Operation:
    """Undo a difference: the matrix of the sum itself is a full triangle."""
    _, later, earlier = cumsum_steps(node)
    shift = sp.csc_array((np.ones(len(later)), (later, earlier)), shape=(node.size, node.size))
    return node.args, [InverseOperator(sp.eye_array(node.size, format="csc") - shift)]


def _by_jacobian(node: cp.Expression) -> Operation:
    """Let CVXPY differentiate this one node (`kron`, `conv`, `trace` ...)."""
    operand = min(node.args, key=lambda arg: (arg.is_constant(), not arg.variables()))
    operand_variable = cp.Variable(operand.shape, value=np.zeros(operand.shape))
    args = [operand_variable if arg is operand else arg for arg in node.args]
    gradient = node.copy(args).grad[operand_variable]
    jacobian = sp.csr_array(gradient.T if sp.issparse(gradient) else np.atleast_2d(gradient).T)
    # CVXPY flattens in Fortran order.
    rows, columns = (_labels(shape[::-1]).T.ravel() for shape in (node.shape, operand.shape))
    return [operand], [Operator(jacobian[rows][:, columns].tocsc())]


RULES: dict[type, Callable[[cp.Expression], Operation]] = {
    NegExpression: lambda node: _scaling(node, node.args[0], -1.0),
    cp.multiply: _elementwise_product,
    DivExpression: _quotient,
    MulExpression: _matrix_product,
    Sum: _sum,
    cp.cumsum: _cumsum,
    Wrap: lambda node: (node.args, []),
    cp.real: lambda node: (node.args, []),
    cp.conj: lambda node: (node.args, []),
    cp.imag: lambda node: _scaling(node, node.args[0], 0.0),
}
