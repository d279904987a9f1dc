"""The rules of the piecewise-linear atoms. All come down to `PiecewiseLinear` rows."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Indices, dense, generic_vector
from grasp_cvx._cvxpy import VECTOR, class_of
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.read.canonicalizer import Canonicalizer, Rule, Uses
from grasp_cvx._model.read.linear_rules import broadcast, segments_of, value_of
from grasp_cvx._model.read.reader import is_constant


def flat(node: cp.Expression) -> cp.Expression:
    return node if node.ndim == 1 else cp.reshape(node, (node.size,), order="C")


def _stretched(node: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
    """Broadcast the node to this shape, and flatten it."""
    return flat(node) if node.size == np.prod(shape) else flat(node)[broadcast(node, shape)]


def positive_part(canon: Canonicalizer, node: cp.Expression) -> AffineMap | None:
    """The map of `u`, if the node is `pos(u)` for a linear `u`."""
    if isinstance(node, cp.maximum) and len(node.args) == 2:
        u, zero = sorted(node.args, key=is_constant)
        if is_constant(zero) and not dense(value_of(zero)).any() and canon.reader.is_linear(u):
            return canon.reader.map(u).take(broadcast(u, node.shape))
    return None


def max_arguments(node: cp.Expression) -> tuple[cp.Expression, Indices] | None:
    """Write each entry of the node, or of its negative, as a maximum of several numbers.

    Returns a vector of all those numbers, and the entry that each is for; or None for any other
    atom.
    """
    if isinstance(node, cp.maximum | cp.minimum):
        parts = [_stretched(arg, node.shape) for arg in node.args]
        segment = np.arange(node.size)
    elif isinstance(node, cp.max | cp.min | cp.abs | cp.norm_inf):
        arg = flat(node.args[0])
        segment = np.arange(node.size) if isinstance(node, cp.abs) else segments_of(node)
        signed = (side for side in (arg, -arg) if side.is_convex())
        parts = list(signed) if isinstance(node, cp.abs | cp.norm_inf) else [arg]
        if len(parts) == 1 and isinstance(parts[0], cp.abs):
            numbers, inner = max_arguments(parts[0])  # type: ignore[misc]
            return numbers, segment[inner]
    else:
        return None
    stacked = cp.hstack(parts) if len(parts) > 1 else parts[0]
    numbers = -stacked if isinstance(node, cp.min | cp.minimum) else stacked
    return numbers, np.tile(segment, len(parts))


def _positive_parts(canon: Canonicalizer, node: cp.Expression, uses: Uses) -> None:
    """Add `pos(node)`, for a convex node."""
    if uses.rows is not None or canon.reader.is_linear(node):
        canon.add_piece(PiecewiseLinear(uses.weights, 0 * uses.weights), canon.affine(node), uses)
    elif sides := _exclusive_sides(canon, node):
        for side in sides:
            canon.add_piece(PiecewiseLinear(uses.weights, 0 * uses.weights), side, uses)
    elif len(uses.entries):
        canon.add_inequality(flat(node)[uses.entries], uses.weights)


def linear_sides(canon: Canonicalizer, node: cp.Expression) -> tuple[cp.Expression, Indices] | None:
    """If the node's one nonlinear part is a maximum, put each of its arguments in its place.

    Returns a vector of all those, and the entry of the node that each is for.
    """
    parts = list(canon.reader.summands(node, sp.eye_array(node.size, format="csr")))
    (atom, weights), *others = sorted(parts, key=lambda part: canon.reader.is_linear(part[0]))
    table = sp.csc_array(weights)
    found = max_arguments(atom)
    alone = all(canon.reader.is_linear(part) for part, _ in others)
    if found is None or not alone or np.any(np.diff(table.indptr) != 1):
        return None
    numbers, segment = found
    uses, entry = Uses(table.indices, np.abs(table.data), None).spread(segment)
    rest = [sp.csr_array(share.T)[entry] @ flat(part) for part, share in others]
    return sum(rest, cp.multiply(uses.weights, numbers[uses.entries])), entry


def _exclusive_sides(canon: Canonicalizer, node: cp.Expression) -> list[AffineMap]:
    """`a` and `b`, if the node is `max(a, b)` and `a + b` is a constant that is at most zero.

    The two are then never both positive, so `pos(node) == pos(a) + pos(b)`, as in `abs(r) - 1`.
    """
    found = linear_sides(canon, node)
    if found is None or not canon.reader.is_linear(found[0]) or np.any(np.bincount(found[1]) != 2):
        return []
    both = canon.reader.map(found[0])
    order = np.argsort(found[1], kind="stable")
    is_constant_sum = not both.combination(generic_vector(node.size)[found[1]]).any()
    a, b = both.take(order[::2]), both.take(order[1::2])
    return [a, b] if is_constant_sum and np.all(a.offset + b.offset <= 0) else []


def _absolute_values(canon: Canonicalizer, node: cp.Expression, uses: Uses) -> None:
    """Add `abs`, or `norm1`, which is a sum of those."""
    (arg,) = node.args
    if isinstance(node, cp.norm1):
        uses = uses.spread(segments_of(node))[0]
    if not arg.is_affine():  # the DCP rules then know its sign
        canon.add(arg, uses if arg.is_nonneg() else uses.times(-1.0))
    elif uses.rows is None:
        canon.add_piece(PiecewiseLinear(2 * uses.weights, -uses.weights), canon.affine(arg), uses)
    else:  # abs(u) = -u + 2 pos(u), since the backends want an inner term's left slope to be 0
        canon.add(arg, uses.times(-1.0))
        _positive_parts(canon, arg, uses.times(2.0))


def _maximum(canon: Canonicalizer, node: cp.Expression, uses: Uses) -> None:
    """`max(a, b) = a + pos(b - a)`, for a linear `a`."""
    args = sorted(node.args, key=lambda a: (not is_constant(a), not canon.reader.is_linear(a)))
    if isinstance(node, cp.minimum):
        args = [-arg for arg in args]
        uses = uses.times(-1.0)
    base, *others = (_stretched(arg, node.shape) for arg in args)
    if not canon.reader.is_linear(base):
        base = canon.reader.substitute(canon.affine(base), base.shape)
    canon.add(base, uses)
    _positive_parts(canon, (cp.maximum(*others) if len(others) > 1 else others[0]) - base, uses)


def _max_of_entries(canon: Canonicalizer, node: cp.Expression, uses: Uses) -> None:
    """Use an epigraph variable: the least `t` with `t >= u[i]` for all `i`."""
    numbers, segment = max_arguments(node)  # type: ignore[misc]
    bound = cp.Variable(node.size)
    canon.add_inequality(numbers - bound[segment])
    canon.add(bound, uses._replace(weights=np.abs(uses.weights)))


def _sum_largest(canon: Canonicalizer, node: cp.Expression, uses: Uses) -> None:
    """The least `k * t + sum(pos(u - t))` over the threshold `t`."""
    arg = flat(node.args[0])
    segment = segments_of(node)
    if node.k >= arg.size // node.size:
        return canon.add(arg, uses.spread(segment)[0])
    if isinstance(node.args[0], cp.abs) and node.args[0].args[0].is_affine():
        arg = max_arguments(node.args[0])[0]  # type: ignore[index]
        segment = np.tile(segment, 2)
    threshold = cp.Variable(node.size)
    canon.add(threshold, uses.times(float(node.k)))
    _positive_parts(canon, arg - threshold[segment], uses.spread(segment)[0])


RULES: dict[type, Rule] = {
    class_of(cp.abs(VECTOR)): _absolute_values,
    class_of(cp.norm1(VECTOR)): _absolute_values,
    class_of(cp.maximum(VECTOR, 0)): _maximum,
    class_of(cp.minimum(VECTOR, 0)): _maximum,
    class_of(cp.max(VECTOR)): _max_of_entries,
    class_of(cp.min(VECTOR)): _max_of_entries,
    class_of(cp.norm_inf(VECTOR)): _max_of_entries,
    class_of(cp.sum_largest(VECTOR, 1)): _sum_largest,
}
