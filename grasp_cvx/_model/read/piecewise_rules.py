"""The rules of the piecewise-linear atoms, which all come down to rows with one kink each."""

from functools import reduce

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Indices, dense
from grasp_cvx._model.functions.base import Kinks
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.read.canonicalizer import Lowering, Rule, Uses
from grasp_cvx._model.read.linear_rules import broadcast, total_of_each_entry, value_of
from grasp_cvx._model.read.reader import is_constant


def flat(node: cp.Expression) -> cp.Expression:
    return node if node.ndim == 1 else cp.reshape(node, (node.size,), order="C")


def broadcast_map(affine: AffineMap, node: cp.Expression, shape: tuple[int, ...]) -> AffineMap:
    return reduce(AffineMap.then, broadcast(node, shape), affine)


def _stretched(node: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
    """The node, broadcast to this shape and flattened."""
    steps = broadcast(node, shape)
    return flat(node)[steps[0].matrix.indices] if steps else flat(node)


def positive_part(low: Lowering, node: cp.Expression) -> AffineMap | None:
    """The map of `u`, if the node is `pos(u)` for a linear `u`."""
    if isinstance(node, cp.maximum) and len(node.args) == 2:
        u, zero = sorted(node.args, key=is_constant)
        if is_constant(zero) and not dense(value_of(zero)).any() and low.reader.is_linear(u):
            return broadcast_map(low.reader.map(u), u, node.shape)
    return None


def contenders(node: cp.Expression) -> tuple[cp.Expression, Indices] | None:
    """If each entry of the node, or of its negative, is the greatest of some numbers: those
    numbers, and the entry that each is for."""
    if isinstance(node, cp.maximum | cp.minimum):
        parts, cell = [_stretched(arg, node.shape) for arg in node.args], np.arange(node.size)
    elif isinstance(node, cp.max | cp.min | cp.abs | cp.norm_inf):
        arg = flat(node.args[0])
        cell = np.arange(node.size) if isinstance(node, cp.abs) else total_of_each_entry(node)
        signed = (side for side in (arg, -arg) if side.is_convex())
        parts = list(signed) if isinstance(node, cp.abs | cp.norm_inf) else [arg]
        if len(parts) == 1 and isinstance(parts[0], cp.abs):
            numbers, inner = contenders(parts[0])  # type: ignore[misc]
            return numbers, cell[inner]
    else:
        return None
    stacked = cp.hstack(parts) if len(parts) > 1 else parts[0]
    return -stacked if isinstance(node, cp.min | cp.minimum) else stacked, np.tile(cell, len(parts))


def _hinges(low: Lowering, node: cp.Expression, uses: Uses) -> None:
    """Add `pos(node)`, for a convex node."""
    if uses.rows is not None or low.reader.is_linear(node):
        low.add_piece(Kinks(uses.weights, 0 * uses.weights), low.affine(node), uses)
    elif len(uses.entries):
        low.add_rows(flat(node)[uses.entries], uses.weights)


def _magnitudes(low: Lowering, arg: cp.Expression, uses: Uses) -> None:
    """Add `abs(arg)`."""
    if not arg.is_affine():  # the DCP rules then know its sign
        low.add(arg, uses if arg.is_nonneg() else uses.times(-1.0))
    elif uses.rows is None:
        low.add_piece(Kinks(2 * uses.weights, -uses.weights), low.affine(arg), uses)
    else:  # the kinks that a row owns are all hinges
        low.add(arg, uses.times(-1.0))
        _hinges(low, arg, uses.times(2.0))


def _maximum(low: Lowering, node: cp.Expression, uses: Uses) -> None:
    """`max(a, b) = a + pos(b - a)`, for a linear `a`."""
    args = sorted(node.args, key=lambda arg: (not is_constant(arg), not low.reader.is_linear(arg)))
    if isinstance(node, cp.minimum):
        args, uses = [-arg for arg in args], uses.times(-1.0)
    base, *others = (_stretched(arg, node.shape) for arg in args)
    if not low.reader.is_linear(base):
        base = low.reader.stand_in(low.affine(base), base.shape)
    low.add(base, uses)
    _hinges(low, (cp.maximum(*others) if len(others) > 1 else others[0]) - base, uses)


def _greatest(low: Lowering, node: cp.Expression, uses: Uses) -> None:
    numbers, cell = contenders(node)  # type: ignore[misc]
    bound = cp.Variable(node.size)
    low.add_rows(numbers - bound[cell])
    low.add(bound, uses._replace(weights=np.abs(uses.weights)))


def _sum_largest(low: Lowering, node: cp.Expression, uses: Uses) -> None:
    """The least `k * t + sum(pos(u - t))` over the threshold `t`."""
    cell, arg = total_of_each_entry(node), flat(node.args[0])
    if node.k >= arg.size // node.size:
        return low.add(arg, uses.spread(cell)[0])
    if isinstance(node.args[0], cp.abs) and node.args[0].args[0].is_affine():
        arg, cell = contenders(node.args[0])[0], np.tile(cell, 2)  # type: ignore[index]
    threshold = cp.Variable(node.size)
    low.add(threshold, uses.times(float(node.k)))
    _hinges(low, arg - threshold[cell], uses.spread(cell)[0])


RULES: dict[str, Rule] = {
    "abs": lambda low, node, uses: _magnitudes(low, node.args[0], uses),
    "norm1": lambda low, node, uses: _magnitudes(
        low, node.args[0], uses.spread(total_of_each_entry(node))[0]
    ),
    "maximum": _maximum,
    "minimum": _maximum,
    "max": _greatest,
    "min": _greatest,
    "norm_inf": _greatest,
    "sum_largest": _sum_largest,
}
